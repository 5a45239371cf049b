"""The figures of a run, from its frames in order."""

import math
from dataclasses import dataclass

import numpy as np

from hwsim.instrument.state import DISTURBANCE, RESIDUAL, UNPREDICTED
from hwsim.judging.curves import Course, Histogram, Spectra
from hwsim.judging.excuses import Excuses
from hwsim.judging.finding import Finding
from hwsim.judging.recovery import Recoveries
from hwsim.judging.verdict import NO_BOUND, NO_CALM
from hwsim.outcome import Curves, Figures
from hwsim.scenario import Scenario
from hwsim.settings import Errors
from pff.wire.packets import Status

PROMPT_PERIODS = 0.5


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
        self.joined = True  # if not, no frame is missed until the software has answered one
        self._scenario, self._lockstep, self._rate_hz = scenario, lockstep, scenario.flight.loop.rate_hz
        self._settle_s = min(scenario.judging.settle_s, scenario.duration_s / 2)
        self._counted = Figures()
        # The first three hold each frame's mean square.
        self._residual, self._on_time, self._unpredicted = Moments(), Moments(), Moments()
        self._peak, self._disturbance, self._visibility = Moments(), Moments(), Moments()
        self._error, self._prediction, self._jump = Moments(), Moments(), Moments()
        self._solved, self._missed = Moments(), Moments()  # of ones and zeros
        self._course, self._latencies, self._bounds = Course(), Histogram(1e-7), Histogram(1e-13)
        sample_hz = self._rate_hz * steps
        self._spectra = Spectra(sample_hz, (scenario.duration_s - self._settle_s) * sample_hz)
        self._last_miss = self._last_solved = -math.inf
        self._beyond_bound, self._calm, self._bounded = 0, 0, False
        self._finding = Finding(scenario) if scenario.flight.trim.enabled else None
        self.recoveries, self.excuses = Recoveries(self._rate_hz), Excuses(scenario)

    def add(self, frames: np.ndarray, paths_m: np.ndarray) -> dict[str, np.ndarray]:
        """Returns how each frame was judged."""
        index, judging = self._counted.frames + np.arange(len(frames)), self._scenario.judging
        missed, solved = self._count(frames), np.isin(frames["status"], (Status.GOOD, Status.DEGRADED))
        settled, tracked = frames["time_s"] >= self._settle_s, ~frames["slewing"]
        if self._finding:
            settled &= self._finding.add(index, frames)
        judged, bounded = settled & tracked, solved & ~np.isnan(frames["bound_m"])
        squares = np.einsum("kfs,kfs->kf", paths_m, paths_m) / paths_m.shape[2]
        peaks_m = np.maximum.reduce([*np.abs(paths_m[RESIDUAL]).T])
        last_miss = np.maximum.accumulate(np.where(missed, index, self._last_miss))
        last_solved = np.maximum.accumulate(np.where(solved, index, self._last_solved))
        self._last_miss, self._last_solved = last_miss[-1], last_solved[-1]
        on_time = index - last_miss > judging.aftermath_s * self._rate_hz
        self._residual.add(squares[RESIDUAL][judged])
        self._on_time.add(squares[RESIDUAL][judged & on_time])
        self._unpredicted.add(squares[UNPREDICTED][judged])
        self._peak.add(peaks_m[judged])
        self._disturbance.add(paths_m[DISTURBANCE, :, -1][judged])
        self._visibility.add(frames["visibility"][judged])
        self._error.add(frames["error_m"])
        self._prediction.add(frames["prediction_error_m"][settled])
        self._jump.add(frames["jump_m"][settled & (frames["answers"] > 0)])
        self._add_spectra(paths_m, judged)
        self._course.add(
            int(index[0]),
            peaks_m * tracked,
            tracked=tracked,
            settling=~settled,
            residual_m2=squares[RESIDUAL] * tracked,
            unpredicted_m2=squares[UNPREDICTED] * tracked,
            misses=missed,
            bounded=bounded,
            bound_m=np.where(bounded, frames["bound_m"], 0.0),
            solved=~np.isnan(frames["error_m"]),
            trim_m=np.where(np.isnan(frames["error_m"]), 0.0, frames["trim_m"]),
            offset_m=-np.nan_to_num(frames["error_m"]),
        )

        on_fringe = ~judged | (peaks_m <= judging.recovered_m)
        self.recoveries.add(index, frames["status"], on_fringe)
        calm = settled & frames["whole"] & ~self.excuses.troubled(index, frames["status"], on_fringe)
        stalled = self._lost_to_stalls(frames, missed, last_miss > last_solved)
        self._calm += int(calm.sum())
        self._solved.add(1.0 * solved[calm & (solved | ~stalled)])

        kept = np.abs(frames["prediction_error_m"]) <= frames["bound_m"] + (judging.hidden_m or 0.0)
        beyond = ~np.isnan(frames["prediction_error_m"]) & ~kept & ~self.excuses.unseen(index)
        self._beyond_bound += int(beyond.sum())
        self._bounds.add(frames["bound_m"][bounded & settled])
        self._bounded |= bool(bounded.any())
        return {"judged": judged, "missed": missed, "beyond_bound": beyond & bounded}

    def unknown(self) -> dict[str, str]:
        """The figures by which this run cannot be judged, and why."""
        scenario, reasons = self._scenario, {}
        if scenario.errors != Errors() and scenario.judging.hidden_m is None and not self._finding:
            reasons["beyond_bound"] = "no sensor shows what is in [errors]; give its size as judging.hidden_m"
        if not self._bounded:
            reasons |= dict.fromkeys(("beyond_bound", "bound_median_m"), NO_BOUND)
        if not self._calm:
            reasons["solved_share"] = NO_CALM
        return reasons

    def _count(self, frames: np.ndarray) -> np.ndarray:
        """Returns which frames missed their deadline, which is the next frame's tick."""
        counted, whole, answers = self._counted, frames["whole"], frames["answers"]
        if not self.joined:
            whole, self.joined = whole & (answers.cumsum() > 0), bool(answers.any())
        periods = frames["latency_s"] * self._rate_hz
        late, never = whole & (periods > 1 - 1e-6), whole & (answers == 0)
        missed = late | never
        if not self._lockstep:
            missed |= whole & (frames["status"] > 1) & (periods >= self._scenario.flight.loop.cutoff_periods)
            self._latencies.add(frames["latency_s"][whole & (answers > 0)])
        self._missed.add(1.0 * missed[whole])
        statuses = np.bincount(frames["status"] + 1, minlength=5)[1:]
        sums = dict(zip(("good", "degraded", "coasting", "holding"), statuses, strict=True))
        sums |= {"frames": len(frames), "misses": missed.sum(), "answered_twice": (answers > 1).sum()}
        sums |= {"answered_late": late.sum(), "answered_never": never.sum()}
        for name, count in (sums | {"off_target": frames["off_target"].sum()}).items():
            setattr(counted, name, getattr(counted, name) + int(count))
        return missed

    def _lost_to_stalls(self, frames: np.ndarray, missed: np.ndarray, returning: np.ndarray) -> np.ndarray:
        """Frames that the host may have cost. A stall seldom takes just one, between two prompt answers."""
        if self._lockstep:
            return np.zeros(len(frames), bool)
        prompt = np.pad((frames["latency_s"] * self._rate_hz < PROMPT_PERIODS) & (frames["status"] < 2), 1)
        dropped = (frames["answers"] == 0) & prompt[:-2] & prompt[2:]
        return (missed & ~dropped) | (returning & (frames["status"] == Status.COASTING))

    def _add_spectra(self, paths_m: np.ndarray, judged: np.ndarray) -> None:
        for stretch in np.split(np.arange(len(judged)), np.flatnonzero(np.diff(judged)) + 1):
            if judged[stretch[0]]:
                self._spectra.add(paths_m[:, stretch[0] : stretch[-1] + 1].reshape(3, -1))
            else:
                self._spectra.interrupt()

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
        figures.beyond_bound = self._beyond_bound if self._bounded else None
        figures.bound_median_m = self._bounds.quantile(0.5)
        figures.solved_share, figures.missed_share = self._solved.mean, self._missed.mean
        figures.recovery_s = self.recoveries.longest_s
        figures.fringe_found_s = self._finding.longest_s if self._finding else None
        figures.latency_p50_s, figures.latency_p99_s = latencies.quantile(0.5), latencies.quantile(0.99)
        figures.latency_p999_s, figures.latency_max_s = latencies.quantile(0.999), latencies.largest
        course = self._course.curves(figures.frames, self._rate_hz)
        return figures, Curves(course, self._spectra.curves(), latencies.tail("latency_s"))
