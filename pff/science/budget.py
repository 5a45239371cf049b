"""The error budget of a regularized delay: noise that averages down, and errors that do not.

An error in what the loop believes shifts its baseline by a constant, which the astrometric solution
absorbs. What remains is second order: the error times the motion. Those couplings are measured on the
loop's own solver, by central differences against exact readings.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pff import Solver, geometry
from pff.config import Config
from pff.science.gains import baseline_gains
from pff.science.motion import move
from pff.sky.celestial import MICROARCSECOND, MILLIARCSECOND

STEP = 3e-5  # in metres or radians: the square is far above rounding, and the fourth power below it
MAP_POINTS = 31


@dataclass(frozen=True)
class Assumptions:
    """Rms values: per sample for noise, and per axis or coordinate for the rest."""

    gauge_noise_m: float
    guide_noise_m: float
    roll_noise_m: float
    science_noise_m: float
    rotation_rad: float
    flex_m: float
    star_error_mas: float
    fiducial_error_m: float
    constant_error_m: float
    constant_drift_m: float
    survey: Literal["coordinate", "gauge"] = "coordinate"  # what `fiducial_error_m` is the error of each of


@dataclass(frozen=True)
class Source:
    """One line of the budget. Its variance at the target s is sᵀ C s + `everywhere_m`²."""

    name: str
    covariance_m2: np.ndarray
    everywhere_m: float = 0.0

    def at(self, targets: np.ndarray) -> np.ndarray:
        variance = np.einsum("...i,ij,...j", targets, self.covariance_m2, targets) + self.everywhere_m**2
        return np.sqrt(variance.clip(0))


@dataclass(frozen=True)
class Budget:
    config: Config
    gains: np.ndarray  # as from `baseline_gains`
    noise: list[Source]  # per frame
    offsets: list[Source]  # constant over a tile
    systematic: list[Source]

    @property
    def target(self) -> np.ndarray:
        return geometry.unit(self.config.tile.target)

    def metres_per_uas(self, targets: np.ndarray) -> np.ndarray:
        baseline_m = geometry.span(self.config.truss, self.config.truss.science)
        return MICROARCSECOND * np.linalg.norm(np.cross(baseline_m, targets), axis=-1)

    def integration_s(self, accuracy_uas: float) -> float:
        """The dwell on the target that reaches this accuracy; infinite if the systematic errors exceed it."""
        room_m2 = (accuracy_uas * self.metres_per_uas(self.target)) ** 2 - total(self.systematic).at(
            self.target
        ) ** 2
        if room_m2 <= 0:
            return math.inf
        return max(1.0, float(total(self.noise).at(self.target) ** 2 / room_m2)) / self.config.loop.rate_hz

    def field(self) -> tuple[np.ndarray, np.ndarray]:
        """Offsets in degrees, and the directions on that grid, indexed [along the baseline, across it]."""
        offsets_deg = np.linspace(-0.5, 0.5, MAP_POINTS) * min(self.config.field.width_deg, 160)
        across, along = np.meshgrid(*[np.tan(np.radians(offsets_deg))] * 2)
        grid = np.stack([across, along, np.ones_like(across)], axis=-1) @ geometry.field_axes(self.config)
        return offsets_deg, grid / np.linalg.norm(grid, axis=-1, keepdims=True)


def total(sources: list[Source]) -> Source:
    covariance_m2 = np.sum([source.covariance_m2 for source in sources], axis=0)
    return Source("total", covariance_m2, math.hypot(*(source.everywhere_m for source in sources)))


def make_budget(config: Config, assumed: Assumptions) -> Budget:
    gains, nothing = baseline_gains(config), np.zeros((3, 3))
    noise = [
        _source("gauges", assumed.gauge_noise_m * gains.T[:-3]),
        _source("guide 1", assumed.guide_noise_m * gains.T[-3]),
        _source("guide 2", assumed.guide_noise_m * gains.T[-2]),
        _source("roll", assumed.roll_noise_m * gains.T[-1]),
        Source("science fringe", nothing, assumed.science_noise_m),
    ]
    coordinates = 3 * len(config.truss.fiducials_m)
    motion = np.repeat([assumed.rotation_rad, assumed.flex_m], [3, coordinates])[:, None]
    shifts, couplings, movements = _derivatives(config)
    star_rad = assumed.star_error_mas * MILLIARCSECOND
    if assumed.survey == "gauge":  # the fiducials were found from the gauges' absolute lengths
        inverse = geometry.pseudoinverse(config.truss)
        shifts, couplings = (
            np.concatenate([by[:9], np.tensordot(inverse.T, by[9:], 1)]) for by in (shifts, couplings)
        )
    errors = (
        ("guide star positions", slice(0, 6), star_rad),
        ("constant terms", slice(6, 9), assumed.constant_error_m),
        ("fiducial positions", slice(9, None), assumed.fiducial_error_m),
    )
    offsets = [_source(name, size * shifts[rows]) for name, rows, size in errors]
    systematic = [_source(f"{name} × motion", size * motion * couplings[rows]) for name, rows, size in errors]
    swing_m2 = _source("", star_rad * motion * movements).covariance_m2  # δs · δb, with δs normal to s
    systematic += [
        Source("target position × motion", -swing_m2, math.sqrt(np.trace(swing_m2))),
        _source("drift of guide and roll constants", assumed.constant_drift_m * gains.T[-3:]),
        Source("drift of the science constant", nothing, assumed.constant_drift_m),
    ]
    return Budget(config, gains, noise, offsets, systematic)


def _source(name: str, vectors_m: np.ndarray) -> Source:
    """Independent baseline errors, each of one standard deviation."""
    rows = vectors_m.reshape(-1, 3)
    return Source(name, rows.T @ rows)


def _derivatives(config: Config) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the baseline's error e, parameters p and motions m: ∂e/∂p, ∂²e/∂p∂m, and the baseline's ∂b/∂m.

    The parameters are the two guide stars (3 each), the guide and roll constants (3) and the fiducials.
    The motions are the rotation (3) and the flex of the fiducials.
    """
    solver, coordinates = Solver(config), 3 * len(config.truss.fiducials_m)
    steps = STEP * np.eye(3 + coordinates)
    motions = np.vstack([steps, -steps, np.zeros(3 + coordinates)])
    shifts, couplings = [], []
    for step in STEP * np.eye(9 + coordinates):
        up, down = (np.subtract(*_baselines(config, solver, sign * step, motions)) for sign in (1, -1))
        slopes = (up - down) / (2 * STEP)
        shifts.append(slopes[-1])
        couplings.append(np.subtract(*np.split(slopes[:-1], 2)) / (2 * STEP))
    true_m = _baselines(config, solver, np.zeros(9 + coordinates), motions)[1]
    return np.array(shifts), np.array(couplings), np.subtract(*np.split(true_m[:-1], 2)) / (2 * STEP)


def _baselines(
    config: Config, solver: Solver, error: np.ndarray, motions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The solved and the true baselines of an instrument that differs from `config` by `error`."""
    truss, tile = config.truss, config.tile
    stars = np.array(
        [
            geometry.unit(geometry.unit(g) + e)
            for g, e in zip(tile.guide_stars, error[:6].reshape(2, 3), strict=True)
        ]
    )
    fiducials_m = truss.fiducials_m + error[9:].reshape(-1, 3)
    frames = move(fiducials_m, motions[:, :3], motions[:, 3:].reshape(len(motions), -1, 3))
    delays_m = frames.span(truss.guide) @ stars.T + tile.guide_constants_m + error[6:8]
    roll_m = frames.span(truss.roll) @ geometry.unit(tile.roll_axis or stars[0]) + error[8]
    return solver.solve(frames.links_m(truss), delays_m, roll_m).baseline_m, frames.span(truss.science)
