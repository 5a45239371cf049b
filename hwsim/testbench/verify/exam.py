"""The frames that flight software is examined on, with their exact answers.

The motion is smooth and free of noise. The packets go through one lawful oddity after another, with plain
frames between, so that a failure can be laid at the door of one of them.
"""

from typing import NamedTuple

import msgpack
import numpy as np
from scipy.spatial.transform import Rotation

from hwsim.testbench.verify.spelling import Fields
from pff.config import Config, Pair
from pff.geometry import span, unit

ROTATION_RAD = 50e-6
FLEX_M = 10e-6
FIRST_SEQ = 2**32 - 100  # a 32-bit counter wraps during the exam
FIRST_NS = 10**15
FEWEST_FRAMES = 600

PLAIN = "plain frames"
REORDERED = "`guide` before `metrology`, with the keys in reverse"
UNKNOWN_KEYS = "unknown keys"
FLOATS = "`seq` and `t_ns` spelt as floats"
REPEATED = "repeated packets and a `tick` after the frame"
MALFORMED = "malformed packets between frames"
NO_GAUGE = "a nil gauge reading"
NO_GUIDE = "a `tick` in place of `guide`"
ODDITIES = (REORDERED, UNKNOWN_KEYS, FLOATS, REPEATED, MALFORMED, NO_GAUGE, NO_GUIDE)


class Exam(NamedTuple):
    """One entry for each frame; frame k has seq FIRST_SEQ + k."""

    kinds: list[str]
    packets: list[list[bytes]]
    t_ns: np.ndarray
    baseline_m: np.ndarray  # the true science baseline, in the inertial frame


def motion(config: Config, frames: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Link changes, guide delays and the science baseline, from exact distances and rotations."""
    truss, tile = config.truss, config.tile
    random = np.random.default_rng(0)

    def swing(peak: float, *shape: int) -> np.ndarray:
        turns = np.multiply.outer(np.arange(frames), 1 / random.uniform(1000, 2000, shape))
        return peak * random.uniform(-1, 1, shape) * np.sin(np.pi * turns) ** 2  # it starts at rest

    places_m = np.array(truss.fiducials_m) + swing(FLEX_M, len(truss.fiducials_m), 3)

    def between(pair: Pair) -> np.ndarray:
        return places_m[:, pair[1] - 1] - places_m[:, pair[0] - 1]

    # Roll so that κ keeps its configured value, and the software needs no `roll_m`.
    axis, tau = unit(tile.roll_axis or tile.guide_stars[0]), span(truss, truss.roll)
    kappa_m = axis @ tau if tile.roll_m is None else tile.roll_m
    lever, turn = np.cross(tau, axis), swing(ROTATION_RAD, 3)
    for _ in range(6):
        off_m = kappa_m - Rotation.from_rotvec(turn).apply(between(truss.roll)) @ axis
        turn += np.outer(off_m, lever) / (lever @ lever)
    attitude = Rotation.from_rotvec(turn)

    links_m = [
        np.linalg.norm(between(pair), axis=1) - np.linalg.norm(span(truss, pair)) for pair in truss.links
    ]
    stars = np.array([unit(star) for star in tile.guide_stars])
    delays_m = attitude.apply(between(truss.guide)) @ stars.T + tile.guide_constants_m
    return np.transpose(links_m), delays_m, attitude.apply(between(truss.science))


def set_exam(config: Config, frames: int) -> Exam:
    frames = max(frames, FEWEST_FRAMES)
    links_m, delays_m, baseline_m = motion(config, frames)
    t_ns = FIRST_NS + np.round(np.arange(frames) * 1e9 / config.loop.rate_hz).astype(np.int64)
    stretch = frames // (len(ODDITIES) + 3)
    kinds = [PLAIN] * frames
    for number, oddity in enumerate(ODDITIES, start=2):
        for k in range(number * stretch, number * stretch + stretch // 2, 10 if oddity == NO_GUIDE else 1):
            kinds[k] = oddity
    packets = []
    for k, kind in enumerate(kinds):
        stamp = {"seq": FIRST_SEQ + k, "t_ns": int(t_ns[k])}
        metrology = {"type": "metrology", **stamp, "links_m": links_m[k].tolist()}
        packets.append(_spell(kind, metrology, {"type": "guide", **stamp, "delays_m": delays_m[k].tolist()}))
    return Exam(kinds, packets, t_ns, baseline_m)


def _spell(kind: str, metrology: Fields, guide: Fields) -> list[bytes]:
    stamp = {"seq": guide["seq"], "t_ns": guide["t_ns"]}
    tick = {"type": "tick", **stamp}
    maps, junk = [metrology, guide], []
    if kind == REORDERED:
        maps = [dict(reversed(fields.items())) for fields in (guide, metrology)]
    elif kind == UNKNOWN_KEYS:
        maps = [{"note": {"seq": [1, "two", None]}, **fields, "v": 1, "raw": b"\x00"} for fields in maps]
    elif kind == FLOATS:
        maps = [fields | {key: float(value) for key, value in stamp.items()} for fields in maps]
    elif kind == REPEATED:
        maps = [metrology, guide, guide, metrology, tick]
    elif kind == MALFORMED:
        short = metrology | {"links_m": metrology["links_m"][:-1]}
        future = guide | {"v": 99, "delays_m": [0.0, 0.0]}
        junk = [b"\xc1", msgpack.packb(guide)[:-3], *map(msgpack.packb, ([1, 2], short, future))]
    elif kind == NO_GAUGE:
        maps = [metrology | {"links_m": [None, *metrology["links_m"][1:]]}, guide]
    elif kind == NO_GUIDE:
        maps = [metrology, tick]
    return junk + [msgpack.packb(fields) for fields in maps]
