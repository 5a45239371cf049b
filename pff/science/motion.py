"""Exact readings of a turned and flexed truss, for the analyses that compare an estimate with the truth."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from pff.config import Pair, Truss


@dataclass(frozen=True)
class Frames:
    """Inertial fiducial positions, of shape (frames, fiducials, 3), and those at the start of the tile."""

    positions_m: np.ndarray
    start_m: np.ndarray

    def span(self, pair: Pair) -> np.ndarray:
        return self.positions_m[:, pair[1] - 1] - self.positions_m[:, pair[0] - 1]

    def links_m(self, truss: Truss) -> np.ndarray:
        starts, ends = np.transpose(truss.links) - 1
        now, then = (
            np.linalg.norm(x[..., ends, :] - x[..., starts, :], axis=-1)
            for x in (self.positions_m, self.start_m)
        )
        return now - then


def move(fiducials_m: np.ndarray, rotations_rad: np.ndarray, flexes_m: np.ndarray) -> Frames:
    """Flex the fiducials, then turn them by each frame's rotation vector."""
    turns = Rotation.from_rotvec(rotations_rad).as_matrix()
    return Frames((fiducials_m + flexes_m) @ turns.transpose(0, 2, 1), fiducials_m)
