"""With the trim on: which frames come before the fringe is held, and how long it took to find."""

import math

import numpy as np

from hwsim.scenario import Scenario


class Finding:
    """The fringe is found once a setpoint is truly within a quarter of one, and its bound claims a whole one.

    That is asked afresh after each slew. A fringe that is lost later counts in the residual.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._fringe_m, self._rate_hz = scenario.science.wavelength_m, scenario.flight.loop.rate_hz
        self._settle = min(scenario.judging.settle_s, scenario.duration_s / 2) * self._rate_hz
        self._began, self._found = 0, math.inf
        self._slewing, self._longest = True, 0.0

    def add(self, index: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Returns which frames come after it was found, and the trim has had its time to settle."""
        held = (abs(frames["prediction_error_m"]) <= self._fringe_m / 4) & ~(
            frames["bound_m"] > self._fringe_m
        )
        starts = np.flatnonzero(frames["slewing"] & ~np.r_[self._slewing, frames["slewing"][:-1]])
        settled = np.zeros(len(index), bool)
        for number, rows in enumerate(np.split(np.arange(len(index)), starts)):
            if number:
                self._longest = max(self._longest, self._found - self._began)
                self._began, self._found = int(index[rows[0]]), math.inf
            if self._found == math.inf and (found := rows[held[rows] & ~frames["slewing"][rows]]).size:
                self._found = int(index[found[0]])
            settled[rows] = index[rows] >= self._found + self._settle
        self._slewing = bool(frames["slewing"][-1])
        return settled

    @property
    def longest_s(self) -> float:
        return max(self._longest, self._found - self._began) / self._rate_hz
