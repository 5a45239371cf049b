"""The instrument as a whole. It makes frames ahead of a player, and hands them over graded behind it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hwsim.instrument import faults
from hwsim.instrument.faults import COLUMNS, Fault, Mail
from hwsim.instrument.grading import grade
from hwsim.instrument.motion import Motion
from hwsim.instrument.randomness import stream
from hwsim.instrument.sensors import Sensors, true_direction
from hwsim.instrument.state import Frame, Instrument, Post, Rings
from hwsim.scenario import Scenario
from hwsim.timeline import Event
from pff import geometry
from pff.config import Vec3
from pff.errors import InputError

GRID_HZ = 4000  # the truth and the delay line are stepped at least this often, within MAX_STEPS a frame
MAX_STEPS = 40
BLOCK = 1024  # the most frames that are made at once
LOOKAHEAD_S = 0.25  # how far ahead frames are made in real time
PATIENCE_S = 0.5  # how long a frame waits for its command before it is graded; at least PATIENCE frames
PATIENCE = 1100
SHORTEST_SLEW_S = 0.02
SPARE_STARS = 4096
MISSING = (
    *("position_m", "science_m", "visibility", "latency_s", "estimate_m", "delay_m", "solved_m"),
    *("truth_m", "error_m", "prediction_error_m"),
)


class Simulator:
    def __init__(self, scenario: Scenario, lockstep: bool) -> None:
        self.scenario, self._lockstep = scenario, lockstep
        self.rate_hz = scenario.flight.loop.rate_hz
        self.steps = min(math.ceil(GRID_HZ / self.rate_hz), MAX_STEPS)
        self.patience = max(self.frames_in(PATIENCE_S), PATIENCE)
        self._motion = Motion(scenario, 1 / (self.rate_hz * self.steps))
        self._sensors, self._science_noise = Sensors(scenario), stream(scenario.seed, "science")
        self.state, self.rings = self._new_state(), self._new_rings()
        self._blank = Frame.array(1)
        self._blank[[*MISSING]] = (np.nan,) * len(MISSING)
        self._blank[["status", "travel_m", "slewing"]] = -1, np.inf, True
        self._faults: list[Fault] = []
        self._injected = 0
        self._waiting = Post.array(0)
        self._tiles: dict[int, tuple[int, Sequence[Vec3], Vec3 | None]] = {}
        self._tile, self._still = 0, range(0)
        self._rests_at = 0 if scenario.flight.tile.zero_on_start else -1
        self._rest: np.ndarray | None = None
        self._next_seq, self._clock_from = scenario.clock.first_seq, 0
        for target in (
            *(observation.target for observation in scenario.flight.plan),
            scenario.flight.tile.target,
        ):
            self.add_target(target)
        self._add_stars([(star.believed, star.true) for star in scenario.errors.stars])

    def frames_in(self, seconds: float) -> int:
        return round(seconds * self.rate_hz)

    def add_fault(self, event: Event, first: int, end: int) -> None:
        self._injected += 1
        self._faults.append(Fault(event, first, end, stream(self.scenario.seed, f"fault {self._injected}")))

    def add_tile(self, first: int, still: int, guide_stars: Sequence[Vec3], roll_axis: Vec3 | None) -> None:
        """Lock on new guide stars at frame `first`, and keep still for `still` frames."""
        self._tiles[first] = still, guide_stars, roll_axis

    def add_target(self, target: Vec3) -> None:
        """Give a target its position error, unless the scenario says where it is."""
        if error_rad := self.scenario.errors.targets_rad:
            self._add_stars([(target, true_direction(self.scenario, target, error_rad))])

    def release(self, end: int) -> None:
        """Make the frames up to `end`, which is at most BLOCK ahead, ready to play."""
        while (first := self.state.released) < end:
            restarts = (fault.end for fault in self._faults if fault.event.fault == "instrument_restart")
            tiles = (start + part for start, (still, *_) in self._tiles.items() for part in (0, still))
            turns = [*restarts, *tiles, self._still.stop, (first | len(self.rings.frames) - 1) + 1]
            self._release(first, min([end, *(turn for turn in turns if turn > first)]))

    def graded(self, first: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """Frames with their errors filled in, and their paths by kind, frame and step."""
        grade(self.state, self.rings, first, end)
        slots = np.arange(first, end) % len(self.rings.frames)
        return np.asarray(self.rings.frames).take(slots), self.rings.paths_m.take(slots, axis=1)

    def _release(self, first: int, end: int) -> None:
        scenario, rings, count = self.scenario, self.rings, end - first
        slots = slice(first % len(rings.frames), first % len(rings.frames) + count)
        frames: Any = rings.frames[slots]
        frames.view(np.uint8).reshape(count, -1)[:] = self._blank.view(np.uint8)
        frames["time_s"] = times_s = np.arange(first, end) / self.rate_hz
        if any(fault.event.fault == "instrument_restart" and fault.end == first for fault in self._faults):
            self._restart(first)
        active = list(faults.during(self._faults, first, end))
        poses = self._poses(first, count)
        for fault in active:
            faults.shake(*fault, poses.reshape(count, self.steps, -1), scenario.flight)
        readings_m, moved_m = self._sensors.read(poses, times_s)
        for fault in active:
            faults.misread(*fault, readings_m, scenario.gauges.wavelength_m / 2, 1 / self.rate_hz)
        rings.readings_m[slots], rings.moved_m[slots] = readings_m, moved_m.reshape(count, self.steps, 2, 3)
        frames["tile"], frames["retiling"] = self._tile, first in self._still
        constant_m = scenario.flight.tile.science_constant_m + scenario.errors.constants_m[2]
        frames["constant_m"] = constant_m + scenario.errors.constants_m_s[2] * times_s
        if scenario.science.noise_m:
            frames["science_noise_m"] = scenario.science.noise_m * self._science_noise.standard_normal(count)
        self._stamp(frames, first, active)
        self._post(frames, first, active)
        self._faults = [f for f in self._faults if f.end >= end or f.event.fault in faults.LASTING]
        self.state.released = end

    def _restart(self, first: int) -> None:
        """`seq` and the clock go back to where they began, and the gauges count afresh."""
        self._next_seq, self._clock_from = self.scenario.clock.first_seq, first
        self._faults = [f for f in self._faults if f.first >= first or f.event.fault not in faults.LASTING]

    def _poses(self, first: int, count: int) -> np.ndarray:
        """Motion counts from the pose in which the tile began."""
        if first in self._tiles:
            still, guide_stars, roll_axis = self._tiles.pop(first)
            self._sensors.begin_tile(guide_stars, roll_axis)
            self._tile, self._still = self._tile + 1, range(first, first + still)
            self._rests_at = first + still - 1
        poses = self._motion.poses(count * self.steps)
        if first <= self._rests_at < first + count:
            self._rest = poses[(self._rests_at - first) * self.steps].copy()
        if first in self._still:
            poses[:] = 0.0
        elif self._rest is not None:
            poses -= self._rest
        return poses

    def _stamp(self, frames: np.ndarray, first: int, active: list[Any]) -> None:
        """A pause stops `seq`, but not the clock."""
        clock, counted = self.scenario.clock, np.ones(len(frames), np.int64)
        for fault, rows, _ in active:
            counted[rows] *= fault.event.fault != "instrument_pause"
        frames["seq"] = self._next_seq + np.cumsum(counted) - counted
        self._next_seq += int(counted.sum())
        elapsed_ns = (first - self._clock_from + np.arange(len(frames))) * self.state.period_ns
        frames["t_ns"] = round(clock.offset_s * 1e9) + np.rint(elapsed_ns).astype(np.int64)

    def _post(self, frames: np.ndarray, first: int, active: list[Any]) -> None:
        """Queue the packets that are due in these frames, and keep back those that are later still."""
        usual = [0, 0, 0, 1, 1, self.scenario.science.publish, self._lockstep]
        stamps = (np.repeat(frames[key][:, None], len(COLUMNS), axis=1) for key in ("seq", "t_ns"))
        mail = Mail(np.tile(usual, (len(frames), 1)), np.zeros((len(frames), len(COLUMNS))), *stamps)
        cutoff = min(self.scenario.flight.loop.cutoff_periods, 0.999)
        mail.late[:, faults.TICK] = cutoff
        for fault, rows, ages in active:
            faults.misdeliver(fault, rows, ages, mail, frames)
        mail.copies[mail.late > self.patience] = 0  # no queue holds more
        timely = (mail.copies > 0) & (mail.late == 0)
        frames["whole"] = timely[:, faults.METROLOGY] & timely[:, faults.GUIDE]
        sent = np.flatnonzero(mail.copies)
        posts, (rows, columns) = Post.array(len(sent)), np.divmod(sent, len(COLUMNS))
        posts["frame"], posts["kind"], posts["due"] = (
            first + rows,
            COLUMNS[columns],
            first + rows + mail.late.take(sent),
        )
        posts["copies"], posts["seq"], posts["t_ns"] = (
            part.take(sent) for part in (mail.copies, mail.seq, mail.t_ns)
        )
        if active or len(self._waiting):
            posts = np.concatenate([self._waiting, posts])
            for cut in (f.first for f, *_ in active if f.event.fault in faults.DISCONNECTING):
                posts = posts[(posts["frame"] >= cut) | (posts["due"] < cut)]  # the rest go with the link
            posts = posts[np.argsort(posts["due"], kind="stable")]
            posts, self._waiting = np.split(posts, [np.searchsorted(posts["due"], first + len(frames))])
        slots = (self.state.posted + np.arange(len(posts))) & (len(self.rings.posts) - 1)
        np.asarray(self.rings.posts).put(slots, posts)
        self.state.posted += len(posts)

    def _add_stars(self, pairs: Sequence[tuple[Any, Any]]) -> None:
        state, stars = self.state, self.rings.stars
        if state.star_count + len(pairs) > len(stars):
            raise InputError(f"more than {SPARE_STARS} targets were commanded beyond the scenario's own")
        for pair in pairs:
            stars[state.star_count] = [geometry.unit(direction) for direction in pair]
            state.star_count += 1

    def _new_rings(self) -> Rings:
        scenario = self.scenario
        size = 1 << (self.patience + self.frames_in(LOOKAHEAD_S) + 4 * BLOCK).bit_length()
        stars = len(scenario.errors.stars) + len(scenario.flight.plan) + len(scenario.timeline) + SPARE_STARS
        plan = [(*geometry.unit(each.target), each.dwell_s * self.rate_hz) for each in scenario.flight.plan]
        return Rings(
            frames=Frame.array(size),
            posts=Post.array(8 * size),
            readings_m=np.zeros((size, 3 + len(scenario.flight.truss.links))),
            moved_m=np.zeros((size, self.steps, 2, 3)),
            paths_m=np.zeros((3, size, self.steps)),
            stars=np.zeros((stars, 2, 3)),
            plan=np.array(plan, float).reshape(-1, 4),
        )

    def _new_state(self) -> Instrument:
        scenario, state, rate_hz = self.scenario, Instrument.new(), self.rate_hz
        line, fringe, settings = state.line, state.fringe, scenario.delay_line
        state.period_ns, state.steps, state.fresh = 1e9 / rate_hz, self.steps, True
        state.lockstep, state.latency = self._lockstep, scenario.clock.latency_s * rate_hz
        state.turnaround = scenario.clock.turnaround(rate_hz)
        state.rest_m[:] = self._sensors.spans_m[:2]
        aim, flight = state.aim, scenario.flight
        aim.target[:] = aim.asked_target[:] = geometry.unit((flight.plan or [flight.tile])[0].target)
        aim.planning, aim.tracking = bool(flight.plan), flight.loop.start == "track"
        fringe.wavenumber, fringe.coherence_m = (
            2 * np.pi / scenario.science.wavelength_m,
            scenario.science.coherence_m,
        )
        fringe.exposure = max(self.frames_in(scenario.science.exposure_s), 1)
        fringe.shortest_slew = 0.0 if settings.ideal else SHORTEST_SLEW_S * rate_hz
        line.ideal, line.timeout = settings.ideal, max(settings.timeout_s * rate_hz, 2.0)
        step_s = 1 / (rate_hz * self.steps)
        for stage, given in zip(
            line.stages, (settings.motor, settings.voice_coil, settings.piezo), strict=True
        ):
            angle = 2 * np.pi * given.bandwidth_hz * step_s
            stage.pole, stage.ramp = np.exp(-angle), -np.expm1(-angle) / angle
            stage.stroke_m, stage.slew_m = given.stroke_m, given.slew_m_s * step_s
            stage.delay = 0.0 if settings.ideal else given.delay_s * rate_hz
        return state
