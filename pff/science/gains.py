"""First-order sensitivities: how an error in each reading reaches the science baseline."""

from dataclasses import dataclass

import numpy as np

from pff import geometry
from pff.config import Config, Pair

UNSEEN = 1e-9  # a share of the residual below this is rounding: no other link checks the gauge


@dataclass(frozen=True)
class Redundancy:
    """What the other links can tell about each gauge. Faults are infinite where they tell nothing."""

    smallest_fault_m: np.ndarray  # the smallest that raises the residual to its threshold
    delay_error_m: np.ndarray  # what a fault of that size does to the science delay


def reading_names(config: Config) -> list[str]:
    return [f"gauge {start}-{end}" for start, end in config.truss.links] + ["guide 1", "guide 2", "roll"]


def baseline_gains(config: Config) -> np.ndarray:
    """∂b/∂reading, of shape (3, links + 3). A target's unit vector times it is the gain to its delay."""
    truss, tile = config.truss, config.tile
    moves = geometry.pseudoinverse(truss).reshape(len(truss.fiducials_m), 3, -1)

    def flexed(pair: Pair) -> np.ndarray:
        return moves[pair[1] - 1] - moves[pair[0] - 1]

    first, second = map(geometry.unit, tile.guide_stars)
    sensors = (
        (first, truss.guide),
        (second, truss.guide),
        (geometry.unit(tile.roll_axis or first), truss.roll),
    )
    rows = [np.cross(geometry.span(truss, pair), axis) for axis, pair in sensors]
    readings = np.hstack([[-axis @ flexed(pair) for axis, pair in sensors], np.eye(3)])
    gains = np.cross(np.linalg.solve(rows, readings), geometry.span(truss, truss.science), axis=0)
    gains[:, :-3] += flexed(truss.science)
    return gains


def delay_gains(config: Config) -> np.ndarray:
    """Metres of science delay per metre of each reading, at the tile's target."""
    return geometry.unit(config.tile.target) @ baseline_gains(config)


def redundancy(config: Config) -> Redundancy:
    """A fault f on gauge j leaves a residual of length f √R_jj, where R = I − F′P."""
    shares = 1 - np.diag(geometry.jacobian(config.truss) @ geometry.pseudoinverse(config.truss))
    seen = shares > UNSEEN
    faults_m = config.screen.residual_m / np.sqrt(shares.clip(UNSEEN))
    errors_m = faults_m * abs(delay_gains(config)[:-3])
    return Redundancy(np.where(seen, faults_m, np.inf), np.where(seen, errors_m, np.inf))
