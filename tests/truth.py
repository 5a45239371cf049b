"""A small instrument in extended precision, which shares nothing with pff's solver or with hwsim."""

from itertools import combinations
from typing import NamedTuple

import msgpack
import numpy as np

from pff.configure import parse_config
from pff.core.actions import action
from pff.realtime.handle import LoopHandle

WIDE = np.longdouble
SLIP_M = 659.5e-9
ARCSEC = np.pi / 648_000
LINES = ((100e-9, 7.3), (30e-9, 23), (15e-9, 41), (4e-9, 115))


class Frames(NamedTuple):
    links_m: np.ndarray
    delays_m: np.ndarray
    roll_m: np.ndarray
    baseline_m: np.ndarray
    delay_m: np.ndarray


def configured(**tables):
    return parse_config(tables, "test", None)


def unit(vector):
    vector = np.array(vector, WIDE)
    return vector / np.sqrt(vector @ vector)


def observe(config, rotation, flex, science=None):
    """Exact readings for rotation vectors (n, 3) and displacements (n, fiducials, 3)."""
    rest, rotation = np.array(config.truss.fiducials_m, WIDE), rotation.astype(WIDE)
    bent = rest + flex
    angle = np.sqrt((rotation**2).sum(-1, keepdims=True)) + WIDE(1e-300)
    axis = rotation / angle

    def span(points, pair):
        return points[..., pair[1] - 1, :] - points[..., pair[0] - 1, :]

    def length(points, pair):
        return np.sqrt((span(points, pair) ** 2).sum(-1))

    def turned(pair):
        v = span(bent, pair)
        across = np.cross(axis, v)
        return v + np.sin(angle) * across + 2 * np.sin(angle / 2) ** 2 * np.cross(axis, across)

    stars = [unit(star) for star in config.tile.guide_stars]
    baseline = turned(science or config.truss.science)
    exact = (
        np.stack([length(bent, pair) - length(rest, pair) for pair in config.truss.links], -1),
        np.stack([turned(config.truss.guide) @ star for star in stars], -1),
        turned(config.truss.roll) @ stars[0],
        baseline,
        baseline @ unit(config.tile.target),
    )
    return Frames(*(array.astype(float) for array in exact))


def unrelated(config, count, rotation_rad, flex_m, seed=0):
    random = np.random.default_rng(seed)
    flex = random.uniform(-flex_m, flex_m, (count, len(config.truss.fiducials_m), 3))
    return observe(config, random.uniform(-rotation_rad, rotation_rad, (count, 3)), flex)


def smooth(config, count, rotation_rad=1e-5, flex_m=1e-6, flex_hz=8.0, seed=0, science=None):
    """Slow pointing, and every coordinate of the truss ringing, at 1 kHz."""
    random, t_s = np.random.default_rng(seed), np.arange(count) * 1e-3

    def waves(size, top_hz, *shape):
        phase = np.multiply.outer(t_s, random.uniform(0.3, 1, shape) * top_hz) + random.random(shape)
        return size * np.sin(2 * np.pi * phase)

    flex = waves(flex_m, flex_hz, len(config.truss.fiducials_m), 3)
    return observe(config, waves(rotation_rad, 0.5, 3), flex, science)


def ringing(config, t_s, lines=LINES, drift_m=20 * ARCSEC):
    """Pitch that moves the delay by a drift at 0.1 Hz and vibration lines."""
    pitch = sum(size_m / 10 * np.sin(2 * np.pi * hz * t_s + hz) for size_m, hz in ((drift_m, 0.1), *lines))
    return observe(config, np.outer(pitch, [1, 0, 0]), np.zeros((len(t_s), 1, 1)))


def braced_truss(fiducials, links, seed=0):
    """The reference fiducials and more, with shuffled links."""
    random = np.random.default_rng(seed)
    extra = random.uniform([-2, 0, -3], [2, 10, 1], (fiducials - 6, 3)).tolist()
    pairs = list(combinations(range(1, fiducials + 1), 2))
    chosen = [list(random.permutation(pairs[k]).tolist()) for k in random.permutation(len(pairs))[:links]]
    return {"fiducials_m": [*map(list, configured().truss.fiducials_m), *extra], "links": chosen}


def packets(frames, k, seq=None, t_ns=None):
    head = {"seq": k if seq is None else seq}
    head["t_ns"] = head["seq"] * 1_000_000 if t_ns is None else t_ns
    guide = {"delays_m": frames.delays_m[k].tolist(), "roll_m": float(frames.roll_m[k])}
    return [
        {"type": "metrology", **head, "links_m": frames.links_m[k].tolist()},
        {"type": "guide", **head, **guide},
        {"type": "tick", **head},
    ]


class Flown:
    """A lockstep loop, and the commands that it has sent."""

    def __init__(self, config=None):
        self.handle, self.commands = LoopHandle(config or configured(), lockstep=True), []

    def send(self, *messages):
        replies = [self.handle.feed(m if isinstance(m, bytes) else msgpack.packb(m)) for m in messages]
        answers = [msgpack.unpackb(reply) for reply in replies if reply]
        self.commands += [answer for answer in answers if answer["type"] == "command"]
        return answers

    def fly(self, frames, start=0, stop=None):
        for k in range(start, stop or len(frames.delay_m)):
            self.send(*packets(frames, k)[:2])
        return self

    def act(self, *arguments, **keywords):
        return self.handle.act(action(*arguments, **keywords))

    def __getitem__(self, key):
        return np.array([command[key] for command in self.commands])

    def events(self):
        counts = self.handle.status()["counts"]
        return {name: counts[name] for name in list(counts)[5:] if counts[name]}

    def worst_good_m(self, frames):
        """The largest error of an estimate marked 0 or 1."""
        return abs(self["estimate_m"] - frames.delay_m[self["seq"]])[self["status"] <= 1].max()
