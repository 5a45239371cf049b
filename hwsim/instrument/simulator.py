"""The instrument as a whole. It makes frames ahead of a player, and hands them over graded behind it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hwsim.instrument import faults
from hwsim.instrument.delay_line import POINTS, Stage
from hwsim.instrument.faults import Acting, Fault
from hwsim.instrument.grading import grade
from hwsim.instrument.mail import PostOffice
from hwsim.instrument.motion import Motion, steps_per_frame
from hwsim.instrument.ordering import hand_over
from hwsim.instrument.randomness import stream
from hwsim.instrument.science import ScienceCamera
from hwsim.instrument.sensors import Sensors, true_direction
from hwsim.instrument.stages import fill_stage
from hwsim.instrument.stamps import Stamper
from hwsim.instrument.state import Frame, Instrument, Post, Rings
from hwsim.scenario import Scenario
from hwsim.settings import UNLIMITED
from hwsim.timeline import Event
from pff import geometry
from pff.config import Vec3
from pff.errors import InputError

BLOCK = 1024  # the most frames that are made at once
LOOKAHEAD_S = 0.25  # how far ahead frames are made in real time
PATIENCE_S = 0.5  # how long a frame waits for its command before it is graded; at least PATIENCE frames
PATIENCE = 1100
SHORTEST_SLEW_S = 0.02
ARRIVED_M = 1e-9  # how near a slew must come, unless a second stage's stroke says
SPARE_STARS = 4096
MISSING = (
    *("position_m", "science_m", "visibility", "latency_s", "estimate_m", "delay_m", "solved_m"),
    *("truth_m", "error_m", "prediction_error_m", "rate_m_s", "bound_m", "guide_time", "trim_m"),
)


class Simulator:
    def __init__(self, scenario: Scenario, lockstep: bool) -> None:
        self.scenario, self._lockstep = scenario, lockstep
        self.rate_hz = scenario.flight.loop.rate_hz
        self.steps = steps_per_frame(self.rate_hz)
        self.patience = max(self.frames_in(PATIENCE_S), PATIENCE)
        self._motion = Motion(scenario, 1 / (self.rate_hz * self.steps))
        self._sensors, self._science = Sensors(scenario), ScienceCamera(scenario)
        self._camera, self._stage_noise = self._sensors.camera, stream(scenario.seed, "stages")
        self._stage_noise_m = np.array([stage.noise_m for stage in scenario.delay_line.in_order])
        self._stamper = Stamper(scenario, self._camera)
        self._post_office = PostOffice(scenario, self._camera, self._science, lockstep, self.patience)
        self.state, self.rings = self._new_state(), self._new_rings()
        self._blank = Frame.array(1)
        self._blank[[*MISSING]] = (np.nan,) * len(MISSING)
        self._blank[["status", "travel_m", "slewing"]] = -1, np.inf, True
        self._faults: list[Fault] = []
        self._injected = 0
        self._tiles: dict[int, tuple[int, Sequence[Vec3], Vec3 | None]] = {}
        zeroing = self._camera.frames_to_settle if scenario.flight.tile.zero_on_start else 0
        self._tile, self._still, self._rests_at = 0, range(zeroing if zeroing > 1 else 0), zeroing - 1
        self._rest: np.ndarray | None = None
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
        if event.fault.startswith(("guide", "roll")):  # however short, it hits a sample
            end = max(end, first + math.ceil(self._camera.period))
        random = stream(self.scenario.seed, f"fault {self._injected}")
        self._faults.append(Fault(event, first, end, random, self.rate_hz))

    def delays_packets(self, frame: int) -> bool:
        """Whether a fault may keep an earlier frame's packets back until this frame."""
        delaying = (fault for fault in self._faults if fault.event.fault in faults.DELAYING)
        return any(f.first < frame <= f.end + f.keys.get("frames", 1) for f in delaying)

    def add_tile(self, first: int, still: int, guide_stars: Sequence[Vec3], roll_axis: Vec3 | None) -> None:
        """Lock on new guide stars at frame `first`, and keep still for at least `still` frames."""
        self._tiles[first] = still - 1 + self._camera.frames_to_settle, guide_stars, roll_axis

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
        acting = faults.during(self._faults, first, end)
        readings_m, group_delays_m, moved_m = self._sensors.read(self._poses(first, count, acting), frames)
        for fault, rows, ages in acting:
            faults.misread(fault, rows, ages, readings_m, scenario)
        rings.readings_m[slots], rings.moved_m[slots] = readings_m, moved_m.reshape(count, self.steps, 2, 3)
        rings.group_delays_m[slots] = np.where(np.isnan(readings_m[:, 1:3]), np.nan, group_delays_m)
        frames["tile"], frames["retiling"] = self._tile, first in self._still
        constant_m = scenario.flight.tile.science_constant_m + scenario.errors.constants_m[2]
        frames["constant_m"] = constant_m + scenario.errors.constants_m_s[2] * times_s
        self._science.plan(frames, first)
        if self._stage_noise_m.any():
            drawn = self._stage_noise.standard_normal(rings.noise_m[slots].shape)
            rings.noise_m[slots] = self._stage_noise_m * drawn
        self._stamper.stamp(frames, first, acting)
        posts = self._post_office.posts(rings.frames, first, end, acting, self._faults)
        posted = int(self.state.posted)
        np.asarray(rings.posts).put((posted + np.arange(len(posts))) & (len(rings.posts) - 1), posts)
        # A fault is kept for as long as a packet that it delayed may be waiting.
        self._faults = [fault for fault in self._faults if fault.until + self.patience >= end]
        hand_over(self.state, int(end), posted + len(posts))

    def _restart(self, first: int) -> None:
        """The counters and the clock go back to where they began, and the gauges count afresh."""
        self._stamper.restart(first)
        self._faults = [
            f for f in self._faults if f.first >= first or f.event.fault not in faults.RESET_BY_RESTART
        ]

    def _poses(self, first: int, count: int, acting: list[Acting]) -> np.ndarray:
        """Motion counts from the pose in which the tile began."""
        if first in self._tiles:
            still, guide_stars, roll_axis = self._tiles.pop(first)
            self._sensors.begin_tile(guide_stars, roll_axis)
            self._tile, self._still = self._tile + 1, range(first, first + still)
            self._rests_at, self._camera.locked_at = first + still - 1, first
        poses = self._motion.poses(count * self.steps, faults.vibration_gain(acting, count, self.steps))
        for fault, rows, ages in acting:
            faults.shake(fault, rows, ages, poses.reshape(count, self.steps, -1), self.scenario.flight)
        if first <= self._rests_at < first + count:
            self._rest = poses[(self._rests_at - first) * self.steps].copy()
        if first in self._still:
            poses[:] = 0.0
        elif self._rest is not None:
            poses -= self._rest
        return poses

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
            group_delays_m=np.zeros((size, 2)),
            moved_m=np.zeros((size, self.steps, 2, 3)),
            paths_m=np.zeros((3, size, self.steps)),
            stars=np.zeros((stars, 2, 3)),
            stages=self._new_stages(),
            points_m=np.empty(POINTS),  # none is read before it is written
            noise_m=np.zeros(
                (size if self._stage_noise_m.any() else 1, self.steps, len(self._stage_noise_m))
            ),
            plan=np.array(plan, float).reshape(-1, 4),
        )

    def _new_state(self) -> Instrument:
        scenario, state, rate_hz = self.scenario, Instrument.new(), self.rate_hz
        line, fringe, settings = state.line, state.fringe, scenario.delay_line
        state.period_ns, state.steps, state.fresh = 1e9 / rate_hz, self.steps, True
        state.lockstep, state.latency = self._lockstep, scenario.clock.latency_s * rate_hz
        state.turnaround, state.wrap_ns = scenario.clock.turnaround(rate_hz), self._stamper.wrap_ns
        state.rest_m[:] = self._sensors.spans_m[:2]
        aim, flight = state.aim, scenario.flight
        aim.target[:] = aim.asked_target[:] = geometry.unit((flight.plan or [flight.tile])[0].target)
        aim.planning, aim.tracking = bool(flight.plan), flight.loop.start == "track"
        fringe.wavenumber, fringe.coherence_m = (
            2 * np.pi / scenario.science.wavelength_m,
            scenario.science.coherence_m,
        )
        fringe.exposure = max(self.frames_in(scenario.science.exposure_s), 1)
        fringe.has_camera = self._science.exposure > 0
        fringe.shortest_slew = 0.0 if settings.ideal else SHORTEST_SLEW_S * rate_hz
        line.ideal, line.timeout = settings.ideal, max(settings.timeout_s * rate_hz, 2.0)
        strokes_m = [stage.stroke_m for stage in settings.in_order[1:2] if stage.stroke_m < UNLIMITED]
        line.arrived_m = 0.01 * strokes_m[0] if strokes_m else ARRIVED_M
        return state

    def _new_stages(self) -> Any:
        line = self.scenario.delay_line
        stages = Stage.array(len(line.in_order))
        for stage, given in zip(stages, line.in_order, strict=True):
            fill_stage(stage, given, 1 / (self.rate_hz * self.steps))
            stage.delay = 0.0 if line.ideal else given.delay_s * self.rate_hz
        return stages
