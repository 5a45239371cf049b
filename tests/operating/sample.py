"""Remakes format-1.mcap, the recording that every later version must still read.

Run `python -m tests.operating.sample` only when a deliberate change to the cycle changes its commands.
"""

from pathlib import Path

import msgpack

from pff.config import Config
from pff.runtime.control import to_action
from pff.runtime.engine import Engine
from pff.runtime.recorder import Recorder
from tests.operating.peers import feed, frame

SAMPLE = Path(__file__).with_name("format-1.mcap")
STAR = (0.0, 0.05, 1.0)


def record(path):
    """Sixty commands, from mid-run: a new target, a bad packet, a masked gauge and a frame with no guide."""
    engine = Engine(Config(), lockstep=True)
    feed(engine, range(10))
    with Recorder(engine, path, overwrite=True) as recorder:
        commands = feed(engine, range(10, 30))
        recorder.flush()
        engine.act(to_action(engine.config, "set_target", {"target": STAR}))
        engine.feed(b"metrology")
        engine.feed(msgpack.packb({"type": "science", "seq": 29, "t_ns": 29_000_000, "delay_m": 0.25}))
        commands += feed(engine, range(30, 50))
        recorder.flush()
        engine.act(to_action(engine.config, "mask", {"gauge": "2-5"}))
        engine.feed(frame(50)[0])
        commands.append(engine.feed(msgpack.packb({"type": "tick", "seq": 50, "t_ns": 50_000_000})))
        commands += feed(engine, range(51, 70))
    return [msgpack.unpackb(command) for command in commands]


if __name__ == "__main__":
    record(SAMPLE)
