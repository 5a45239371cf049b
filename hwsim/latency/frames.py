"""The probe's frames: a gently ringing, noisy instrument, so that the cycle does its usual work."""

import msgpack
import numpy as np

from hwsim.latency.probe import Frames
from pff import geometry
from pff.config import Config
from pff.errors import InputError
from pff.realtime.handle import LoopHandle
from pff.wire.packets import Status

PATTERN = 1000  # frames, after which the readings repeat
SWAY_M, FLEX_M = 1e-5, 1e-7  # at up to 1 kHz. At higher rates they shrink, so that the speeds stay the same


def sample_frames(config: Config) -> Frames:
    """The right answers are those that the loop gives with no clock to race."""
    links_m, delays_m = sample_readings(config)
    loop, estimates_m = LoopHandle(config, lockstep=True), np.zeros(PATTERN)
    for seq, (links, delays) in enumerate(zip(links_m.tolist(), delays_m.tolist(), strict=True)):
        stamp = {"seq": seq, "t_ns": int(seq * 1e9 / config.loop.rate_hz)}
        loop.feed(msgpack.packb({"type": "metrology", "links_m": links} | stamp))
        reply = loop.feed(msgpack.packb({"type": "guide", "delays_m": delays} | stamp))
        command = msgpack.unpackb(reply) if reply else {}
        if command.get("status") != Status.GOOD:
            events = ", ".join(name for name, count in loop.counts().items() if count)
            raise InputError(f"with this configuration the loop cannot solve the probe's frames ({events})")
        estimates_m[seq] = command["estimate_m"]
    return Frames(_stack("metrology", "links_m", links_m), _stack("guide", "delays_m", delays_m), estimates_m)


def sample_readings(config: Config) -> tuple[np.ndarray, np.ndarray]:
    """Each sine fits the pattern a whole number of times, so the motion runs on smoothly where it repeats."""
    random, phase = np.random.default_rng(0), 2 * np.pi * np.arange(PATTERN)[:, None] / PATTERN
    jacobian, scale = geometry.jacobian(config.truss), min(1.0, 1000 / config.loop.rate_hz)
    flex_m = scale * FLEX_M * np.sin(7 * phase + random.uniform(0, 7, jacobian.shape[1]))
    links_m = flex_m @ jacobian.T + random.normal(0, 1e-10, (PATTERN, len(jacobian)))
    baseline_m = geometry.span(config.truss, config.truss.guide)
    rest_m = [geometry.unit(star) @ baseline_m for star in config.tile.guide_stars]
    moved_m = scale * SWAY_M * np.sin(phase) + random.normal(0, 2e-9, (PATTERN, 2))
    return links_m, np.add(rest_m, config.tile.guide_constants_m) + moved_m


def _stack(kind: str, key: str, readings: np.ndarray) -> np.ndarray:
    wide = -(2**62)  # takes all eight bytes, for the probe to overwrite
    packets = [
        msgpack.packb({"type": kind, key: row, "seq": wide, "t_ns": wide}) for row in readings.tolist()
    ]
    return np.frombuffer(bytearray(b"".join(packets)), np.uint8).reshape(len(packets), -1)
