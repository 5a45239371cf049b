"""Remakes format-1.mcap, the recording that every later version must still read.

Run `python -m tests.pff.recording.sample` only when a deliberate change to the cycle changes its commands.
"""

from pathlib import Path

import msgpack

from pff.config import Config
from pff.realtime.handle import LoopHandle
from pff.recording.recorder import Recorder
from pff.runtime.control import to_action
from tests.peers import feed, frame

SAMPLE = Path(__file__).with_name("format-1.mcap")
STAR = (0.0, 0.05, 1.0)


def record(path):
    """Sixty commands, from mid-run: a new target, a bad packet, a masked gauge and a frame with no guide."""
    handle = LoopHandle(Config(), lockstep=True)
    feed(handle, range(10))
    with Recorder(handle, path, overwrite=True) as recorder:
        commands = feed(handle, range(10, 30))
        recorder.flush()
        handle.act(to_action(handle.config, "set_target", {"target": STAR}))
        handle.feed(b"metrology")
        handle.feed(msgpack.packb({"type": "science", "seq": 29, "t_ns": 29_000_000, "delay_m": 0.25}))
        commands += feed(handle, range(30, 50))
        recorder.flush()
        handle.act(to_action(handle.config, "mask", {"gauge": "2-5"}))
        handle.feed(frame(50)[0])
        commands.append(handle.feed(msgpack.packb({"type": "tick", "seq": 50, "t_ns": 50_000_000})))
        commands += feed(handle, range(51, 70))
    return [msgpack.unpackb(command) for command in commands]


if __name__ == "__main__":
    record(SAMPLE)
