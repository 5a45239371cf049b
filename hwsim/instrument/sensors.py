"""What the sensors read: the true truss and stars, with noise, offsets and constant terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hwsim import settings
from hwsim.instrument.camera import Camera
from hwsim.instrument.disturbances import rough_sin
from hwsim.instrument.mechanics import GUIDE, ROLL, Structure, measure
from hwsim.instrument.motion import steps_per_frame
from hwsim.instrument.pace import Pace
from hwsim.instrument.randomness import stream
from hwsim.scenario import Scenario
from pff import geometry
from pff.config import Vec3

PHOTONS = 4e10  # per second and square metre from a star of magnitude 0, in a band 400 nm wide
SAME_STAR_RAD = 1e-9
TILE_OFFSET_M = 1e-3  # rms of the arbitrary reading at which a new guide star locks


def guide_noise_m(guides: settings.Guides, rate_hz: float) -> np.ndarray:
    """Each guide's noise in an exposure of 1 / `rate_hz`. Photon noise is λ / (2π V √N)."""
    if guides.magnitudes is None:
        return np.full(2, guides.noise_m)
    area_m2 = 2 * np.pi * (guides.aperture_m / 2) ** 2
    photons = PHOTONS * 10 ** (-0.4 * np.array(guides.magnitudes)) * area_m2 * guides.throughput / rate_hz
    return np.hypot(guides.noise_m, guides.wavelength_m / (2 * np.pi * guides.visibility * np.sqrt(photons)))


def true_direction(scenario: Scenario, believed: Vec3, error_rad: float) -> np.ndarray:
    """Where a star really is. The same star is always off in the same way."""
    direction = geometry.unit(believed)
    for star in scenario.errors.stars:
        if np.linalg.norm(geometry.unit(star.believed) - direction) < SAME_STAR_RAD:
            return geometry.unit(star.true)
    if not error_rad:
        return direction
    random = stream(scenario.seed, f"star {(direction.round(7) + 0.0).tolist()}")
    across = geometry.unit(np.cross(direction, random.standard_normal(3)))
    return np.cos(error_rad) * direction + np.sin(error_rad) * across


class Sensors:
    """A row of readings is κ, the two guide delays, and then each link."""

    def __init__(self, scenario: Scenario) -> None:
        truss, tile, errors = scenario.flight.truss, scenario.flight.tile, scenario.errors
        self._scenario, self._random = scenario, stream(scenario.seed, "noise")
        self._offsets, self._group_noise = stream(scenario.seed, "offsets"), stream(scenario.seed, "group")
        fiducials_m = np.array(errors.true_fiducials_m or truss.fiducials_m)
        fiducials_m += errors.fiducials_m * stream(scenario.seed, "survey").standard_normal(fiducials_m.shape)
        self._ends = np.array([truss.science, truss.auxiliary, truss.guide, truss.roll, *truss.links]) - 1
        self.spans_m = fiducials_m[self._ends[:, 1]] - fiducials_m[self._ends[:, 0]]
        links, self._pace = len(truss.links), Pace(scenario, steps_per_frame(scenario.flight.loop.rate_hz))
        self.camera, exposure_s = Camera(scenario), scenario.guides.exposure_s
        guides_m = guide_noise_m(scenario.guides, 1 / exposure_s if exposure_s else self.camera.rate_hz)
        self._noise_m = np.array([scenario.roll.noise_m, *guides_m, *[scenario.gauges.noise_m] * links])
        self._cyclic_turns = stream(scenario.seed, "cyclic").random(links)
        self._at_rest_m = np.zeros(3 + links)
        self._at_rest_m[3:] = scenario.gauges.offset_m * self._offsets.standard_normal(links)
        self._last_m = np.zeros(links)
        believed_roll_m = geometry.unit(tile.roll_axis or tile.guide_stars[0]) @ geometry.span(
            truss, truss.roll
        )
        bias_m = 0.0 if tile.roll_m is None or tile.zero_on_start else tile.roll_m - believed_roll_m
        self._lock_on(tile.guide_stars, tile.roll_axis, scenario.guides.offset_m, float(bias_m))

    def begin_tile(self, guide_stars: Sequence[Vec3], roll_axis: Vec3 | None) -> None:
        """The gauges count on from where they are, and the new guides lock at arbitrary readings."""
        self._at_rest_m[3:] += self._last_m
        self._lock_on(guide_stars, roll_axis, self._scenario.guides.offset_m or TILE_OFFSET_M, 0.0)

    def read(self, poses: np.ndarray, frames: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each frame's readings and group delays, and the science baselines' true motion at each pose."""
        gauges, times_s = self._scenario.gauges, frames["time_s"]
        first = round(times_s[0] * self._scenario.flight.loop.rate_hz)
        moved_m, readings_m = np.empty((len(poses), 2, 3)), np.empty((len(times_s), len(self._noise_m)))
        guides_m = np.empty((len(poses) * self.camera.interpolates, 3))
        measure(self._structure, np.ascontiguousarray(poses.T), moved_m, guides_m, readings_m)
        if self._scenario.clock.uneven_s:
            self._read_early(poses, frames, first, moved_m, readings_m)
        if self.camera.interpolates:
            self.camera.expose(first, guides_m, readings_m[:, :3])
        self._last_m = readings_m[-1, 3:].copy()
        readings_m += self._at_rest_m
        readings_m[:, 1:3] += np.outer(times_s, self._scenario.errors.constants_m_s[:2])
        group_delays_m = self._group_delays_m(readings_m[:, 1:3], first)
        if gauges.cyclic_m:
            turns = 2 / gauges.wavelength_m * readings_m[:, 3:] + self._cyclic_turns
            readings_m[:, 3:] += gauges.cyclic_m * rough_sin(turns)
        if self._noise_m.any():
            readings_m += self._noise_m * self._random.standard_normal(readings_m.shape)
        return readings_m, group_delays_m, moved_m

    def _read_early(
        self, poses: np.ndarray, frames: Any, first: int, moved_m: np.ndarray, readings_m: np.ndarray
    ) -> None:
        """Guides with a rate of their own keep to it."""
        frames["early_ns"], sampled = self._pace.sample(poses, first - self.camera.locked_at)
        then_m, read_m = np.empty((len(frames), 2, 3)), np.empty_like(readings_m)
        measure(self._structure, np.ascontiguousarray(sampled.T), then_m, np.empty((0, 3)), read_m)
        frames["early_m"] = then_m - moved_m[:: len(poses) // len(frames)]
        moved = slice(0 if self.camera.is_framed else 3, None)
        readings_m[:, moved] = read_m[:, moved]

    def _group_delays_m(self, true_m: np.ndarray, first: int) -> np.ndarray:
        """They have their own noise and zero, and follow the star whatever fringe the tracker is on."""
        guides, found_m = self._scenario.guides, np.full(true_m.shape, np.nan)
        if guides.group_delay_noise_m is not None:
            rows = self.camera.every(guides.group_delay_every, first, first + len(true_m)) - first
            noise_m = guides.group_delay_noise_m * self._group_noise.standard_normal((len(rows), 2))
            found_m[rows] = true_m[rows] + guides.group_delay_bias_m + noise_m
        return found_m

    def _lock_on(self, stars: Sequence[Vec3], roll_axis: Vec3 | None, offset_m: float, bias_m: float) -> None:
        scenario = self._scenario
        guides = [true_direction(scenario, star, scenario.errors.guide_stars_rad) for star in stars]
        sights = np.array([guides[0] if roll_axis is None else geometry.unit(roll_axis), *guides])
        self._structure = Structure(self._ends, self.spans_m, sights, scenario.roll.kind == "rigid", bias_m)
        constants_m = np.add(scenario.flight.tile.guide_constants_m, scenario.errors.constants_m[:2])
        self._at_rest_m[0] = sights[0] @ self.spans_m[ROLL]
        self._at_rest_m[1:3] = sights[1:] @ self.spans_m[GUIDE] + constants_m
        self._at_rest_m[1:3] += offset_m * self._offsets.standard_normal(2)
