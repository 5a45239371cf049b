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


def motion(config: Config, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Link changes, guide delays and the science baseline, from exact distances and rotations.

    `frames` are the times wanted, and need not be whole.
    """
    truss, tile = config.truss, config.tile
    random = np.random.default_rng(0)

    def swing(peak: float, *shape: int) -> np.ndarray:
        turns = np.multiply.outer(frames, 1 / random.uniform(1000, 2000, shape))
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
    links_m, _, baseline_m = motion(config, np.arange(frames))
    t_ns = _stamps_ns(frames, config.loop.rate_hz)
    stretch = frames // (len(ODDITIES) + 3)
    kinds = [PLAIN] * frames
    for number, oddity in enumerate(ODDITIES, start=2):
        if oddity == NO_GUIDE and config.guides.rate_hz:  # a frame is then its metrology alone
            continue
        for k in range(number * stretch, number * stretch + stretch // 2, 10 if oddity == NO_GUIDE else 1):
            kinds[k] = oddity
    packets = []
    for k, guides in enumerate(_guides(config, t_ns)):
        metrology = {"type": "metrology", "seq": FIRST_SEQ + k, "t_ns": int(t_ns[k])}
        metrology["links_m"] = links_m[k].tolist()
        packets.append(
            _spell(kinds[k], [*guides, metrology] if config.guides.rate_hz else [metrology, *guides])
        )
    return Exam(kinds, packets, t_ns, baseline_m)


def _stamps_ns(count: int, rate_hz: float) -> np.ndarray:
    return FIRST_NS + np.round(np.arange(count) * 1e9 / rate_hz).astype(np.int64)


def _guides(config: Config, frames_ns: np.ndarray) -> list[list[Fields]]:
    """For each frame, the guide samples taken since the frame before."""
    t_ns = _stamps_ns(
        int(len(frames_ns) * config.guide_rate_hz / config.loop.rate_hz) + 1, config.guide_rate_hz
    )
    t_ns = t_ns[t_ns <= frames_ns[-1]]
    delays_m = motion(config, np.arange(len(t_ns)) * (config.loop.rate_hz / config.guide_rate_hz))[1]
    guides: list[list[Fields]] = [[] for _ in frames_ns]
    for k, frame in enumerate(np.searchsorted(frames_ns, t_ns)):
        stamp = {"seq": FIRST_SEQ + k, "t_ns": int(t_ns[k])}
        guides[frame].append({"type": "guide", **stamp, "delays_m": delays_m[k].tolist()})
    return guides


def _spell(kind: str, maps: list[Fields]) -> list[bytes]:
    metrology = next(fields for fields in maps if "links_m" in fields)
    stamp = {key: metrology[key] for key in ("seq", "t_ns")}
    tick, junk = {"type": "tick", **stamp}, []
    if kind == REORDERED:
        maps = [dict(reversed(fields.items())) for fields in sorted(maps, key=lambda fields: fields["type"])]
    elif kind == UNKNOWN_KEYS:
        maps = [{"note": {"seq": [1, "two", None]}, **fields, "v": 1, "raw": b"\x00"} for fields in maps]
    elif kind == FLOATS:
        maps = [fields | {key: float(fields[key]) for key in stamp} for fields in maps]
    elif kind == REPEATED:
        maps = [*maps, *reversed(maps), tick]
    elif kind == MALFORMED:
        short = metrology | {"links_m": metrology["links_m"][:-1]}
        future = {"type": "guide", **stamp, "delays_m": [0.0, 0.0], "v": 99}
        junk = [b"\xc1", msgpack.packb(maps[-1])[:-3], *map(msgpack.packb, ([1, 2], short, future))]
    elif kind == NO_GAUGE:
        metrology["links_m"][0] = None
    elif kind == NO_GUIDE:
        maps = [metrology, tick]
    return junk + [msgpack.packb(fields) for fields in maps]
