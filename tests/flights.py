"""Whole flights of an instrument with its own rates, clocks and faults, fed to the cycle at compiled speed.

The truth is exact geometry at any time, and shares nothing with pff's solver or with hwsim.
"""

from copy import copy
from types import SimpleNamespace

import msgpack
import numpy as np

from pff.compiled.intrinsics import copy as copy_record
from pff.compiled.jit import entry
from pff.core.build import new_cycle
from pff.core.cycle import accept, adapt, answer
from pff.core.intake.frames import Heard
from pff.core.state import Cycle
from pff.realtime.readout import describe_cycle
from pff.wire.encode import Answer
from tests.truth import ARCSEC, configured

THREE_LINES = ((100e-9, 7.3), (30e-9, 23), (15e-9, 41))
_SPARE = Cycle.new()  # one serves every copy, since a new one costs more than a short flight


def waves(lines, axes, random):
    """A function of time: the sum of (size, frequency) lines, each along its own axis."""
    sizes, hz = np.array(lines, float).reshape(-1, 2).T
    phases = random.uniform(0, 2 * np.pi, len(hz))
    return lambda t_s: np.tensordot(sizes * np.sin(2 * np.pi * np.outer(t_s, hz) + phases), axes, 1)


def pointing(lines=THREE_LINES, drift_m=20 * ARCSEC, broadband_m=0.0, seed=0):
    """Drift at 0.1 Hz and lines, as path on a baseline of 10 m. Broadband motion has a corner at 0.5 Hz."""
    random = np.random.default_rng(seed)
    hz = np.geomspace(0.1, 60, 80 if broadband_m else 0) * random.uniform(
        0.97, 1.03, 80 if broadband_m else 0
    )
    sizes = np.sqrt(hz / (1 + (hz / 0.5) ** 4))
    lines = [
        (drift_m, 0.1),
        *lines,
        *zip(sizes * broadband_m / np.sqrt(np.sum(sizes**2) / 2 + 1e-30), hz, strict=True),
    ]
    axes = np.column_stack([np.ones(len(lines)), random.normal(0, 0.3, (len(lines), 2))])
    return waves(lines, axes / 10, random)


def flexing(config, lines=((10e-9, 5.6), (4e-9, 12.4)), seed=0):
    random = np.random.default_rng(seed)
    return waves(lines, random.normal(0, 0.6, (len(lines), len(config.truss.fiducials_m), 3)), random)


def ring_down(at_s, size_m, hz, damping=0.02, axis=(1, 0, 0.3)):
    def rotation(t_s):
        angle = 2 * np.pi * hz * np.maximum(t_s - at_s, 0)
        return np.outer(size_m / 10 * np.exp(-damping * angle) * np.sin(angle), axis)

    return rotation


def slew(at_s, size_rad, for_s, axis=(1, 0, 0.3)):
    return lambda t_s: np.outer(size_rad * np.sin(np.pi / 2 * np.clip((t_s - at_s) / for_s, 0, 1)) ** 2, axis)


def _turned(vectors, rotation):
    angle = np.linalg.norm(rotation, axis=1, keepdims=True) + 1e-300
    across = np.cross(rotation, vectors)
    return (
        vectors
        + np.sinc(angle / np.pi) * across
        + 0.5 * np.sinc(angle / 2 / np.pi) ** 2 * np.cross(rotation, across)
    )


class Flight:
    """Its `gauges`, `guides` and `ticks` are arrays by sample, for a test to spoil before it calls `fly`.

    Each has `seq`, `t_ns`, the true time `t_s`, and `sent_s`, which is NaN for a packet that is lost.
    """

    def __init__(self, config=None, seconds=3.0, rotation=None, flex=None, seed=0, **sensors):
        self.config = config = config or configured()
        self.sensors = {
            "noise_m": 2e-9,
            "gauge_noise_m": 1e-10,
            "group_noise_m": None,  # no group delays are sent
            "jitter_s": 0,
            "phase_s": 0,
            "latency_s": 0,
        } | sensors
        self.random, self.period_s = np.random.default_rng(seed), 1 / config.loop.rate_hz
        guide_hz = sensors.get("guide_hz", config.guide_rate_hz)
        frames_s = np.arange(0, seconds, self.period_s)
        guides_s = np.arange(self.sensors["phase_s"], seconds, 1 / guide_hz)
        if "periods_s" in sensors:  # uneven frames. Slow guides keep their own pace
            frames_s = np.r_[0, np.cumsum(sensors["periods_s"])]
            guides_s = guides_s[guides_s < frames_s[-1]] if config.guides.rate_hz else frames_s
        self.gauges, self.guides = self._stream(frames_s, 0.1), self._stream(guides_s, 0.05)
        self.guides.sent_s += self.sensors["latency_s"]
        self.ticks = SimpleNamespace(**{key: value.copy() for key, value in vars(self.gauges).items()})
        self.ticks.sent_s += 0.65 * self.period_s
        self.gauges.true_s = self.gauges.t_ns * 1e-9
        rotation, flex, rest = (
            rotation or pointing(),
            flex or flexing(config),
            np.array(config.truss.fiducials_m),
        )

        def pose(t_s, pair):
            bent = rest + flex(t_s)
            return SimpleNamespace(
                t_s=t_s, span_m=bent[:, pair[1] - 1] - bent[:, pair[0] - 1], rotation=rotation(t_s)
            )

        ends, bent = np.array(config.truss.links) - 1, flex(self.gauges.t_s)
        link_m, moved_m = rest[ends[:, 1]] - rest[ends[:, 0]], bent[:, ends[:, 1]] - bent[:, ends[:, 0]]
        lengths_m = np.linalg.norm(link_m + moved_m, axis=2) + np.linalg.norm(link_m, axis=1)
        self.gauges.readings_m = ((2 * link_m + moved_m) * moved_m).sum(2) / lengths_m
        self.gauges.readings_m += self.random.normal(0, self.sensors["gauge_noise_m"], lengths_m.shape)
        self.guides.errors_m = self.random.normal(0, self.sensors["noise_m"], (len(self.guides.t_s), 2))
        self.guides.group_errors_m = np.random.default_rng([seed, 1]).normal(
            0, self.sensors["group_noise_m"] or 0, self.guides.errors_m.shape
        )
        self._poses = {
            "guides": pose(self.guides.t_s, config.truss.guide),
            "now": pose(self.gauges.t_s, config.truss.science),
            "lead": pose(self.gauges.true_s + config.predictor.lead_s, config.truss.science),
        }
        self._truth = lambda t_s: pose(t_s, config.truss.science)
        self.cycle, self.science = new_cycle(config, lockstep=True), None
        self.disturb()

    def _stream(self, t_s, delay):
        jitter_s = self.random.uniform(-1, 1, len(t_s)) * np.sqrt(3) * self.sensors["jitter_s"]
        t_ns = np.rint((t_s + jitter_s) * 1e9).astype(np.int64)
        return SimpleNamespace(
            seq=np.arange(len(t_s)), t_ns=t_ns, t_s=t_s, sent_s=t_s + delay * self.period_s
        )

    def _seen(self, pose, stars):
        stars = np.array(stars, float)
        return _turned(pose.span_m, pose.rotation) @ (stars.T / np.linalg.norm(stars, axis=-1))

    def disturb(self, *rotations):
        """Add real motion. Call it before the guides' readings are spoilt."""
        for rotation in rotations:
            for pose in self._poses.values():
                pose.rotation = pose.rotation + rotation(pose.t_s)
        true_m = self._seen(self._poses["guides"], self.config.tile.guide_stars)
        self.guides.readings_m = true_m + self.guides.errors_m
        self.guides.group_m = true_m + self.guides.group_errors_m
        self.gauges.now_m, self.gauges.lead_m = (
            self._seen(self._poses[k], self.config.tile.target) for k in ("now", "lead")
        )
        return self

    def film(self, t_s, sent_s, exposure_s, delay_m):
        """Add a science camera's packets."""
        self.science = SimpleNamespace(
            seq=np.arange(len(t_s)), t_ns=np.rint(t_s * 1e9).astype(np.int64), t_s=t_s
        )
        self.science.sent_s, self.science.delay_m = sent_s, delay_m
        self.science.exposure_ns = np.full(len(t_s), round(exposure_s * 1e9))

    def truth_m(self, t_s):
        """Without what `disturb` added."""
        return self._seen(self._truth(t_s), self.config.tile.target)

    def after(self, start_s):
        """The rest of the flight, with a copy of the cycle as it now is."""
        rest = copy(self)
        for name in ("gauges", "guides", "ticks"):
            stream = getattr(self, name)
            first = np.searchsorted(stream.sent_s, start_s)
            setattr(
                rest,
                name,
                SimpleNamespace(**{key: value[first:].copy() for key, value in vars(stream).items()}),
            )
        counts = {"guides": len(rest.guides.t_s), "now": len(rest.gauges.t_s), "lead": len(rest.gauges.t_s)}
        rest._poses = {
            name: SimpleNamespace(**{key: value[-counts[name] :] for key, value in vars(pose).items()})
            for name, pose in self._poses.items()
        }
        rest.cycle = _SPARE
        rest.cycle.base.view(np.uint8)[:] = self.cycle.base.view(np.uint8)
        return rest

    def packets(self, from_s=-np.inf, until_s=np.inf):
        """Rows of bytes in the order of sending, their sizes, when each is sent, and which frame it is of."""
        group_delays = {"group_delays_m": self.guides.group_m} if self.sensors["group_noise_m"] else {}
        parts = [
            _rows(self.gauges, "metrology", links_m=self.gauges.readings_m),
            _rows(self.guides, "guide", delays_m=self.guides.readings_m, **group_delays),
            _rows(self.ticks, "tick"),
        ]
        streams = [self.gauges, self.guides, self.ticks]
        if science := self.science:
            streams.append(science)
            parts.append(_rows(science, "science", delay_m=science.delay_m, exposure_ns=science.exposure_ns))
        sizes = np.concatenate([np.full(len(part), part.shape[1]) for part in parts])
        rows, ends = np.zeros((len(sizes), max(sizes)), np.uint8), np.cumsum([len(part) for part in parts])
        for part, end in zip(parts, ends, strict=True):
            rows[end - len(part) : end, : part.shape[1]] = part
        sent_s, t_s = (
            np.concatenate([getattr(stream, key) for stream in streams]) for key in ("sent_s", "t_s")
        )
        order = np.flatnonzero((sent_s >= from_s) & (sent_s < until_s))
        order = order[np.argsort(sent_s[order], kind="stable")]
        return (
            rows[order],
            sizes[order],
            sent_s[order],
            np.searchsorted(self.gauges.t_s[:-1] + np.diff(self.gauges.t_s) / 2, t_s[order]),
        )

    def fly(self, from_s=-np.inf, until_s=np.inf):
        """The commands as arrays, with `t_s`, `error_m` of the setpoint and `estimate_error_m`."""
        rows, sizes, _, frames = self.packets(from_s, until_s)
        commands, causes = Answer.array(len(rows)), np.zeros(len(rows), np.int64)
        paths_m = np.zeros((len(rows), self.config.path_points))
        count = _feed(self.cycle, rows, sizes, commands, paths_m, causes)
        flown = SimpleNamespace(**{key: commands[key][:count] for key in Answer.dtype.names})
        frame = frames[causes[:count]]
        flown.t_s, flown.path_m, flown.solved = self.gauges.t_s[frame], paths_m[:count], flown.status <= 1
        flown.error_m = flown.delay_m - self.gauges.lead_m[frame]
        flown.estimate_error_m = flown.estimate_m - self.gauges.now_m[frame]
        flown.beyond = flown.solved & (abs(flown.error_m) > flown.error_bound_m)
        return flown

    def status(self):
        return describe_cycle(self.cycle)

    def events(self):
        counts = self.cycle.state.counts
        return {name: int(counts[name]) for name in counts.dtype.names[5:] if counts[name]}


def _rows(stream, kind, **readings_m):
    """Each sample's packet as a row of bytes, with every number spelt in eight."""

    def text(*words, then=b""):
        spelt = b"".join(word if isinstance(word, bytes) else msgpack.packb(word) for word in words) + then
        return np.tile(np.frombuffer(spelt, np.uint8), (len(stream.seq), 1))

    def number(values, dtype):
        return values.astype(dtype)[:, None].view(np.uint8)

    parts = [
        text(bytes([0x83 + len(readings_m)]), "type", kind, "seq", then=b"\xd3"),
        number(stream.seq, ">i8"),
    ]
    parts += [text("t_ns", then=b"\xd3"), number(stream.t_ns, ">i8")]
    for key, values in readings_m.items():
        parts.append(text(key, then=b"\xdc" + values.shape[1].to_bytes(2) if values.ndim > 1 else b""))
        parts += [
            part for column in np.atleast_2d(values.T) for part in (text(b"\xcb"), number(column, ">f8"))
        ]
    return np.hstack(parts)


@entry
def _feed(cycle, rows, sizes, commands, paths_m, causes):
    count = 0
    for row in range(len(rows)):
        if accept(cycle, rows[row], sizes[row]) == Heard.FRAME:
            answer(cycle, 0)
            adapt(cycle)
            copy_record(commands[count], cycle.state.command)
            for point in range(paths_m.shape[1]):
                paths_m[count, point] = cycle.state.setpoint.path_m[point]
            causes[count] = row
            count += 1
    return count


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
