"""Remakes revision.mcap, which today's cycle must replay to the bit for as long as REVISION stands.

After a change to the cycle's results, raise pff.core.REVISION and run `python -m tests.pff.recording.sample`.
"""

from pathlib import Path

import msgpack
import numpy as np

from pff.config import Config, Predictor
from pff.realtime.handle import LoopHandle
from pff.recording.recorder import Recorder
from pff.runtime.control import carry_out
from tests.peers import GUIDES, feed, frame

SAMPLE = Path(__file__).with_name("revision.mcap")
STAR = (0.0, 0.05, 1.0)


def record(path):
    """Sixty commands, from mid-run: a new target, a bad packet, a masked gauge and a frame with no guide."""
    handle = LoopHandle(Config(), lockstep=True)
    feed(handle, range(10))
    with Recorder(handle, path, overwrite=True) as recorder:
        commands = feed(handle, range(10, 30))
        recorder.flush()
        carry_out(handle, "set_target", {"target": STAR})
        handle.feed(b"metrology")
        handle.feed(msgpack.packb({"type": "science", "seq": 29, "t_ns": 29_000_000, "delay_m": 0.25}))
        commands += feed(handle, range(30, 50))
        recorder.flush()
        carry_out(handle, "mask", {"gauge": "2-5"})
        handle.feed(frame(50)[0])
        commands.append(handle.feed(msgpack.packb({"type": "tick", "seq": 50, "t_ns": 50_000_000})))
        commands += feed(handle, range(51, 70))
    return [msgpack.unpackb(command) for command in commands]


def record_faults(path):
    """From mid-run, with noise and vibration, through a round of learning and one fault of each family."""
    handle, noise = LoopHandle(Config(predictor=Predictor(taps=16)), lockstep=True), np.random.default_rng(1)
    requests = {
        1000: ("set_target", {"target": STAR}),
        1030: ("mask", {"gauge": "2-4"}),
        1040: ("unmask", {"gauge": "2-4"}),
        1200: ("begin_tile", {"guide_stars": GUIDES}),
    }

    def fly(seqs):
        for seq in seqs:
            if seq in requests:
                carry_out(handle, *requests[seq])
            metrology, guide = map(msgpack.unpackb, frame(seq))
            metrology["links_m"][2] += 659.5e-9 * (seq >= 960)  # a slip
            guide["delays_m"][0] += 5e-8 * np.sin(0.15 * seq) + noise.normal(0, 2e-9) + 5e-6 * (seq == 1080)
            guide["delays_m"][1] += 6e-7 * (seq >= 1130)  # a hop
            tick = {"type": "tick", "seq": seq, "t_ns": metrology["t_ns"]}
            for packet in (metrology, tick if 1100 <= seq < 1104 else guide) * (seq != 1060):
                handle.feed(msgpack.packb(packet))

    fly(range(940))
    with Recorder(handle, path, overwrite=True):
        fly(range(940, 1220))


if __name__ == "__main__":
    record_faults(SAMPLE)
