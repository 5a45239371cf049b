"""When the science camera exposes, and what spoils its samples. Time is in frames."""

from typing import Any

import numpy as np

from hwsim.instrument.randomness import stream
from hwsim.scenario import Scenario


class ScienceCamera:
    """An exposure is whole frames long, and ends at the first frame of each of the camera's periods."""

    def __init__(self, scenario: Scenario) -> None:
        self._science, rate_hz = scenario.science, scenario.flight.loop.rate_hz
        self._period = rate_hz / (self._science.rate_hz or rate_hz)
        self._walk_m = scenario.errors.science_walk_m / rate_hz**0.5
        self._noise, self._wrong, self._walk = (
            stream(scenario.seed, name) for name in ("science", "wrong", "walk")
        )
        self._walked_m = 0.0
        longest = int(self._period + 1e-6) if self._science.rate_hz else 0
        self.exposure = min(max(round(self._science.exposure_s * rate_hz), 1), longest)  # 0 for an instant
        self.exposure_ns = round(1e9 * self.exposure / rate_hz)

    def plan(self, frames: Any, first: int) -> None:
        science, count, index = self._science, len(frames), first + np.arange(len(frames))
        number = np.floor((index - 1) / self._period + 1e-9).astype(int) + 1  # of the next sample
        left = np.ceil(number * self._period - 1e-6).astype(int) - index
        frames["exposed"] = left < self.exposure
        reads_out = (left == 0) & (index >= self.exposure)
        frames["science_seq"] = np.where(reads_out, number, -1)
        if science.noise_m:
            frames["science_noise_m"] = science.noise_m * self._noise.standard_normal(count)
        if science.wrong_fringe:
            drawn = self._wrong.uniform(-1, 1, count)
            frames["science_noise_m"] += (
                science.wavelength_m * np.sign(drawn) * (abs(drawn) < science.wrong_fringe)
            )
        if self._walk_m:
            walked_m = np.cumsum([self._walked_m, *self._walk_m * self._walk.standard_normal(count)])
            frames["constant_m"] += walked_m[1:]
            self._walked_m = walked_m[-1]
