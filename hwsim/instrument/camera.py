"""When the guides take their samples, and what they see between the frames. Time is in frames."""

import math

import numpy as np

from hwsim.instrument.motion import steps_per_frame
from hwsim.scenario import Scenario

NODES = 6  # of the truth's grid, that a reading is interpolated from
MIDDLE = (NODES - 1) / 2
LAGRANGE = np.linalg.inv(np.vander(np.arange(NODES) - MIDDLE))  # from powers to the nodes' weights
ROUNDING = 6  # digits of a frame


def lagrange(places: np.ndarray) -> np.ndarray:
    """The weights of NODES steps of the truth, for each place that is counted from the first of them."""
    powers = np.vander((places - MIDDLE).ravel(), NODES).reshape(*places.shape, NODES)
    return np.einsum("...p,pn->...n", powers, LAGRANGE)


class Camera:
    """A sample's time is the middle of its exposure. It belongs to the first frame that follows its end."""

    def __init__(self, scenario: Scenario) -> None:
        guides, rate_hz = scenario.guides, scenario.flight.loop.rate_hz
        self.rate_hz = guides.rate_hz or scenario.flight.guide_rate_hz
        self.period, self._phase = rate_hz / self.rate_hz, guides.phase_s * rate_hz
        self._half = guides.exposure_s * rate_hz / 2
        self.latency = round(max(guides.latency_s * rate_hz, self._half), ROUNDING)
        self.interpolates = bool(self._half or self.period % 1 or self._phase % 1)
        self._steps = steps_per_frame(rate_hz)
        self._reach = self._half + (NODES - 1) / self._steps if self.interpolates else 0.0
        self._recent_m = np.zeros((math.ceil((2 * self._reach + 1) * self._steps), 3))
        count = 2 + math.ceil(2 * self._half * self._steps) if self._half else 1
        self._instants, self._weights = np.polynomial.legendre.leggauss(min(count, 64))
        self.is_framed = self.period == 1 and not self.interpolates  # it samples when the gauges do
        self.locked_at = 0  # the frame at which the tile began

    @property
    def frames_to_settle(self) -> int:
        """How long the truss must keep still for the loop to have a tile's first readings of every sensor."""
        if self.period == 1 and not (self._phase or self.latency):
            return 1
        return math.ceil(self._phase + self._reach + 2 * self.period + self.latency) + 1

    def samples(self, first: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """The frame and the time of each sample that belongs to these frames."""
        earliest = max(math.floor((first - 1 - self._half - self._phase) / self.period), 0)
        numbers = np.arange(earliest, math.ceil(end / self.period) + 1)
        frames, times = self._sample(numbers)
        inside = (first <= frames) & (frames < end)
        return frames[inside], times[inside]

    def every(self, count: int, first: int, end: int) -> np.ndarray:
        """Among these frames, those of one sample in every `count`."""
        frames, times = self.samples(first, end)
        return frames[np.rint((times - self._phase) / self.period) % count == 0]

    def newest(self, frames: np.ndarray) -> np.ndarray:
        """For each frame, the frame of the newest sample that has been read out by then; -1 if none has."""
        numbers = np.floor(np.round((frames - self.latency - self._phase) / self.period, ROUNDING))
        return np.where(numbers < 0, -1, np.minimum(self._sample(numbers)[0], frames))

    def is_whole(self, times: np.ndarray) -> np.ndarray:
        """An exposure that began before the tile did is thrown away."""
        return times - self._reach >= self.locked_at

    def expose(self, first: int, grid_m: np.ndarray, readings_m: np.ndarray) -> None:
        """Put each sample in its frame's row, from what the guides see at every step. Calls come in order."""
        frames, times = self.samples(first, first + len(readings_m))
        known_m, start = np.concatenate([self._recent_m, grid_m]), first * self._steps - len(self._recent_m)
        self._recent_m = known_m[len(grid_m) :]
        places = (times[:, None] + self._half * self._instants) * self._steps
        # No node is taken from a later frame, which may not have been made yet.
        bases = np.minimum(np.floor(places) - NODES // 2 + 1, (frames[:, None] + 1) * self._steps - NODES)
        weights = lagrange(places - bases) * (self._weights[:, None] / 2)
        nodes_m = known_m[bases.astype(int)[..., None] + np.arange(NODES) - start]
        readings_m[frames - first] = np.einsum("sin,sing->sg", weights, nodes_m)

    def _sample(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        times = self._phase + numbers * self.period
        return np.ceil(np.round(times + self._half, ROUNDING)).astype(int), times
