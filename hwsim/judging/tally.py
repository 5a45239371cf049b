"""The figures of a run, from its frames in order."""

import math
from dataclasses import dataclass

import numpy as np

from hwsim.instrument.state import DISTURBANCE, RESIDUAL, UNPREDICTED
from hwsim.judging.curves import Latencies, Spectra, Trace
from hwsim.judging.recovery import Recoveries
from hwsim.outcome import Curves, Figures
from hwsim.scenario import Scenario


@dataclass
class Moments:
    count: int = 0
    total: float = 0.0
    squares: float = 0.0
    low: float = math.inf
    high: float = -math.inf

    def add(self, values: np.ndarray) -> None:
        """NaN stands for no value."""
        values = values[~np.isnan(values)]
        if values.size:
            self.count, self.total = self.count + values.size, self.total + float(values.sum())
            self.squares += float(np.square(values).sum())
            self.low, self.high = min(self.low, float(values.min())), max(self.high, float(values.max()))

    @property
    def mean(self) -> float | None:
        return self.total / self.count if self.count else None

    @property
    def root_mean(self) -> float | None:
        return math.sqrt(self.total / self.count) if self.count else None

    @property
    def rms(self) -> float | None:
        return math.sqrt(self.squares / self.count) if self.count else None

    @property
    def largest(self) -> float | None:
        return max(-self.low, self.high) if self.count else None


class Tally:
    def __init__(self, scenario: Scenario, lockstep: bool, steps: int) -> None:
        self._scenario, self._lockstep, self._rate_hz = scenario, lockstep, scenario.flight.loop.rate_hz
        self._settle_s = min(scenario.judging.settle_s, scenario.duration_s / 2)
        self._counted = Figures()
        # The first three hold each frame's mean square.
        self._residual, self._on_time, self._unpredicted = Moments(), Moments(), Moments()
        self._peak, self._disturbance, self._visibility = Moments(), Moments(), Moments()
        self._error, self._prediction, self._jump = Moments(), Moments(), Moments()
        self._trace, self._latencies = Trace(), Latencies()
        sample_hz = self._rate_hz * steps
        self._spectra = Spectra(sample_hz, (scenario.duration_s - self._settle_s) * sample_hz)
        self._last_miss = -math.inf
        self.recoveries = Recoveries(self._rate_hz)

    def add(self, frames: np.ndarray, paths_m: np.ndarray) -> None:
        index = self._counted.frames + np.arange(len(frames))
        missed = self._count(frames)
        settled = frames["time_s"] >= self._settle_s
        judged = settled & ~frames["slewing"]
        squares = np.einsum("kfs,kfs->kf", paths_m, paths_m) / paths_m.shape[2]
        peaks_m = np.maximum.reduce([*np.abs(paths_m[RESIDUAL]).T])
        last_miss = np.maximum.accumulate(np.where(missed, index, self._last_miss))
        self._last_miss = last_miss[-1]
        on_time = index - last_miss > self._scenario.judging.aftermath_s * self._rate_hz
        self._residual.add(squares[RESIDUAL][judged])
        self._on_time.add(squares[RESIDUAL][judged & on_time])
        self._unpredicted.add(squares[UNPREDICTED][judged])
        self._peak.add(peaks_m[judged])
        self._disturbance.add(paths_m[DISTURBANCE, :, -1][judged])
        self._visibility.add(frames["visibility"][judged])
        self._error.add(frames["error_m"])
        self._prediction.add(frames["prediction_error_m"][settled])
        self._jump.add(frames["jump_m"][settled & (frames["answers"] > 0)])
        columns = [judged, squares[RESIDUAL] * judged, squares[UNPREDICTED] * judged, missed]
        self._trace.add(int(index[0]), columns, peaks_m * judged)
        for stretch in np.split(np.arange(len(frames)), np.flatnonzero(np.diff(judged)) + 1):
            if judged[stretch[0]]:
                self._spectra.add(paths_m[:, stretch[0] : stretch[-1] + 1].reshape(3, -1))
            else:
                self._spectra.interrupt()
        near = ~judged | (peaks_m <= self._scenario.judging.recovered_m)
        self.recoveries.add(index, frames["status"], near)

    def _count(self, frames: np.ndarray) -> np.ndarray:
        """Returns which frames missed their deadline, which is the next frame's tick."""
        counted, whole, answers = self._counted, frames["whole"], frames["answers"]
        periods = frames["latency_s"] * self._rate_hz
        late, never = whole & (periods > 1 - 1e-6), whole & (answers == 0)
        missed = late | never
        if not self._lockstep:
            missed |= whole & (frames["status"] > 1) & (periods >= self._scenario.flight.loop.cutoff_periods)
            self._latencies.add(frames["latency_s"][whole & (answers > 0)])
        statuses = np.bincount(frames["status"] + 1, minlength=5)[1:]
        sums = dict(zip(("good", "degraded", "coasting", "holding"), statuses, strict=True))
        sums |= {"frames": len(frames), "misses": missed.sum(), "answered_twice": (answers > 1).sum()}
        for name, count in (sums | {"answered_late": late.sum(), "answered_never": never.sum()}).items():
            setattr(counted, name, getattr(counted, name) + int(count))
        return missed

    def finish(self) -> tuple[Figures, Curves]:
        figures, residual, latencies = self._counted, self._residual, self._latencies
        figures.residual_rms_m, figures.residual_max_m = residual.root_mean, self._peak.largest
        figures.residual_on_time_rms_m, figures.unpredicted_rms_m = (
            self._on_time.root_mean,
            self._unpredicted.root_mean,
        )
        if residual.mean:
            figures.late_share = max(1 - (self._on_time.mean or 0.0) / residual.mean, 0.0)
        if self._disturbance.rms is not None and self._disturbance.mean is not None:
            figures.disturbance_rms_m = math.sqrt(
                max(self._disturbance.rms**2 - self._disturbance.mean**2, 0.0)
            )
        if self._visibility.count:
            figures.visibility, figures.visibility_min = self._visibility.mean, self._visibility.low
        figures.error_rms_m, figures.error_max_m = self._error.rms, self._error.largest
        figures.prediction_rms_m, figures.prediction_max_m = self._prediction.rms, self._prediction.largest
        figures.jump_m = self._jump.largest
        figures.recovery_s = self.recoveries.longest_s
        figures.latency_p50_s, figures.latency_p99_s = (
            latencies.percentile_s(0.5),
            latencies.percentile_s(0.99),
        )
        figures.latency_p999_s, figures.latency_max_s = latencies.percentile_s(0.999), latencies.longest_s
        trace = self._trace.curves(figures.frames, self._rate_hz)
        return figures, Curves(trace, self._spectra.curves(), latencies.curves())
