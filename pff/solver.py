"""The feed-forward solution by itself, for one frame or many."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pff.compiled.lanes import LANES
from pff.config import Config
from pff.configure import validate
from pff.core.build import fill_tile, fill_truss
from pff.core.solve.feedforward import Tile, solve_frames
from pff.core.solve.truss import Flex, Truss
from pff.errors import InputError


class Solution(NamedTuple):
    baseline_m: np.ndarray  # the science baseline in the inertial frame
    estimate_m: np.ndarray | float  # the science delay
    dz_ff: np.ndarray | float


class Solver:
    """Solves each frame on its own, with the loop's kernels but without its screening or prediction."""

    def __init__(self, config: Config | None = None) -> None:
        config = config or Config()
        validate(config)
        self._truss, self._tile = Truss.new(), Tile.new()
        fill_truss(self._truss, config)
        fill_tile(self._tile, config)
        self._rest_m, screen = np.array(self._truss.baselines[0].rest_m), config.screen
        flex_m = np.sqrt(2 * len(config.truss.fiducials_m)) * screen.max_flex_m
        self._reach_m = np.linalg.norm(self._rest_m) * screen.max_rotation_rad + flex_m

    def solve(self, links_m: ArrayLike, delays_m: ArrayLike, roll_m: ArrayLike | None = None) -> Solution:
        """Leading axes count frames, and broadcast. A frame with a NaN reading gives NaN.

        So does one that moves the baseline further than the solver's range allows, as wrong units do.
        """
        count = int(self._truss.link_count)
        links = _readings("links_m", links_m, count)
        delays = _readings("delays_m", delays_m, 2)
        roll = _readings("roll_m", self._tile.roll_m if roll_m is None else roll_m)
        try:
            frames = np.broadcast_shapes(links.shape[:-1], delays.shape[:-1], roll.shape)
        except ValueError:
            shapes = f"links_m {links.shape}, delays_m {delays.shape} and roll_m {roll.shape}"
            raise InputError(f"{shapes} do not hold the same number of frames") from None
        gauges, sensors, out = (np.zeros((*frames, width)) for width in (count + -count % LANES, 3, 5))
        gauges[..., :count], sensors[..., 0], sensors[..., 1:] = links, roll, delays
        rows = [array.reshape(-1, array.shape[-1]) for array in (gauges, sensors, out)]
        solve_frames(self._truss, self._tile, Flex.new(), *rows)
        with np.errstate(all="ignore"):
            out[np.linalg.norm(out[..., :3] - self._rest_m, axis=-1) > self._reach_m] = np.nan
        return Solution(out[..., :3], out[..., 3][()], out[..., 4][()])


def _readings(name: str, values: ArrayLike, count: int | None = None) -> np.ndarray:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers") from None
    if count is not None and array.shape[-1:] != (count,):
        raise InputError(f"{name} needs {count} readings per frame, but its shape is {array.shape}")
    return array
