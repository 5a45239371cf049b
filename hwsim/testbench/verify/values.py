"""The numbers in flight software's commands, each against the exam's truth. Time is in frames."""

from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline

from hwsim.testbench.verify.exam import Exam
from hwsim.testbench.verify.findings import Finding, length, unit_of
from hwsim.testbench.verify.spelling import Fields
from pff.config import Config
from pff.geometry import span, unit
from pff.wire.packets import Status

LONG_PAUSE = 8  # frames, as in the protocol
RESTARTING = 2  # solved frames that a predictor needs before it has a rate
DWELL_SLACK = 3
SAME_TARGET_RAD = 1e-6
FLOOR_M = 1e-9  # a setpoint this close is right, however slow the motion
SMOOTHING_SHARE = 0.05  # of the error of not predicting: what a predictor that smooths out noise may leave


class Marking:
    """The solved commands, in columns, beside the truth for the target that each should have had."""

    def __init__(self, exam: Exam, solved: list[Fields], config: Config) -> None:
        self.exam, self.solved, self.config = exam, solved, config
        self.frames = np.array([command["frame"] for command in solved])
        self._baseline_m = CubicSpline(np.arange(len(exam.t_ns)), exam.baseline_m)
        # The software may be anywhere in its plan, so its estimate says which of the plan's stars it is on.
        stars = np.array([unit(each.target) for each in config.plan or [config.tile]])
        delays_m = exam.baseline_m[self.frames] @ stars.T + config.tile.science_constant_m
        self.targets = stars[np.abs(delays_m - self.column("estimate_m")[:, None]).argmin(axis=1)]
        self.retargeted = np.r_[False, np.diff(self.targets, axis=0).any(axis=1)]
        self.gaps = np.diff(self.frames, prepend=-1)
        restarts = self.retargeted | (self.gaps >= LONG_PAUSE) | (np.arange(len(solved)) == 0)
        # Until it has a rate, a setpoint may lag.
        self.predicting = np.convolve(restarts, np.ones(RESTARTING))[: len(solved)] == 0
        self.speed_m, self.curve_m = (
            np.abs(np.diff(exam.baseline_m @ stars.T, order, axis=0)).max() for order in (1, 2)
        )
        self.guide_age = config.loop.rate_hz / config.guides.rate_hz if config.guides.rate_hz else 0.0
        self.lead = self.in_frames(self.column("for_ns") - self.column("t_ns"))

    def column(self, key: str, missing: float = np.nan) -> np.ndarray:
        return np.array([command.get(key, missing) for command in self.solved], float)

    def in_frames(self, span_ns: np.ndarray) -> np.ndarray:
        return span_ns * 1e-9 * self.config.loop.rate_hz

    def truth_m(self, ahead: np.ndarray | float, order: int = 0) -> np.ndarray:
        """This many frames after each command's own; NaN outside the exam. Order 1 is the rate per frame."""
        baseline_m = self._baseline_m(self.frames + ahead, order, extrapolate=False)
        return (self.targets * baseline_m).sum(axis=1) + (order == 0) * self.config.tile.science_constant_m

    def line_error_m(self, ahead: np.ndarray | float) -> np.ndarray:
        """Twice the most that a straight line through the two newest samples can be wrong so far ahead."""
        reach = np.abs(ahead) + self.guide_age
        return self.curve_m * reach * (reach + np.maximum(self.gaps, self.guide_age))

    def finding(self, check: str, what: str, off_m: np.ndarray, ahead: np.ndarray, why: str = "") -> Finding:
        """Judge a prediction by its worst case. `off_m` is NaN where there is nothing to judge."""
        if np.isnan(off_m).all():
            return Finding(check, "unknown", f"no {what} is for a time within the exam")
        off_m, lag_m = np.abs(off_m), self.speed_m * (np.abs(ahead) + self.guide_age)
        good_m = self.line_error_m(ahead) + FLOOR_M + lag_m * ~self.predicting
        fair_m = np.maximum(good_m, SMOOTHING_SHARE * lag_m)
        worst = np.nanargmax(off_m / fair_m)
        message, figures = (
            f"{what} is up to {length(np.nanmax(off_m))} off",
            {"error_m": float(np.nanmax(off_m))},
        )
        if (wrong := off_m > fair_m).any():
            first = self.exam.kinds[self.frames[wrong.argmax()]]
            count = f"{wrong.sum()} of {len(wrong)} commands are beyond the {length(fair_m[worst])} allowed"
            return Finding(check, "fail", f"{message}; {count}, first on {first}{why}", figures)
        if (off_m > good_m).any():
            return Finding(
                check, "warn", f"{message}; a straight line through two frames does better", figures
            )
        return Finding(check, "pass", message, figures)


def check_values(exam: Exam, answers: list[Fields], config: Config, tolerance_m: float) -> list[Finding]:
    marking = Marking(exam, [c for c in answers if c["status"] <= Status.DEGRADED], config)
    # Between guide samples, even the estimate is a prediction.
    allowed_m = tolerance_m + marking.line_error_m(0.0) * bool(marking.guide_age)
    allowed_m[~marking.predicting] += marking.speed_m * marking.guide_age
    findings = [_target(marking), _estimate(marking, allowed_m)]
    if findings[-1].verdict == "fail":  # the rest would only repeat it
        return findings
    findings += [_dz_ff(marking, allowed_m), _setpoint(marking), _holds(marking, answers)]
    return [*findings, _rate(marking), _bound(marking), *_path(marking)]


def _target(marking: Marking) -> Finding:
    for command, wanted in zip(marking.solved, marking.targets, strict=True):
        named = np.array(command.get("target", wanted), float)
        if named.shape != (3,):
            return Finding("target", "fail", f"`target` has {len(named)} numbers, where a direction has 3")
        if np.linalg.norm(named - wanted) > SAME_TARGET_RAD:
            degrees = np.degrees(np.arctan2(np.linalg.norm(np.cross(named, wanted)), named @ wanted))
            message = f"`target` is {degrees:.3g}° from the star that was asked for"
            return Finding("target", "fail", message if degrees > 1e-5 else "`target` is not a unit vector")
        if command.get("baseline", 0) != 0:
            return Finding("target", "fail", "`baseline` is not 0, and nobody asked for the auxiliary one")
    if not _follows_plan(marking):
        return Finding(
            "target", "fail", "the targets do not follow the plan, in its order and for its dwells"
        )
    return Finding("target", "pass", "no command is for another star than was asked for")


def _follows_plan(marking: Marking) -> bool:
    config, dwells = marking.config, list[list]()
    for each in config.plan:  # a star that is observed twice in a row shows as one dwell
        if not dwells or (dwells[-1][0] != unit(each.target)).any():
            dwells.append([unit(each.target), 0.0])
        dwells[-1][1] += each.dwell_s * config.loop.rate_hz
    starts = np.r_[0, np.flatnonzero(marking.retargeted)]
    ends = np.r_[starts[1:], len(marking.frames)]

    def fits(place: int, start: int, end: int) -> bool:
        """Frames that were not solved may or may not count. The first and the last dwell may be cut short."""
        star, dwell = dwells[place]
        whole = start > 0 and end < len(marking.frames)
        short = whole and marking.frames[end] - marking.frames[start - 1] < dwell - DWELL_SLACK
        long = place + 1 < len(dwells) and end - start > dwell + DWELL_SLACK
        return (star == marking.targets[start]).all() and not short and not long

    return not dwells or any(
        all(fits(first + step, *run) for step, run in enumerate(zip(starts, ends, strict=True)))
        for first in range(len(dwells) - len(starts) + 1)
    )


def _estimate(marking: Marking, allowed_m: np.ndarray) -> Finding:
    estimate_m, true_m = marking.column("estimate_m"), marking.truth_m(0)
    errors_m = np.abs(estimate_m - true_m)
    error_m = float(errors_m.max())
    message = f"`estimate_m` is up to {length(error_m)} from the truth"
    message += f", where {length(float(np.median(allowed_m)))} is allowed"
    if (wrong := errors_m > allowed_m).any():
        why = _diagnose(estimate_m, true_m, np.nan_to_num(marking.truth_m(-1), nan=true_m[0]), error_m)
        first = marking.exam.kinds[marking.frames[wrong.argmax()]]
        return Finding("estimate", "fail", f"{message}, first on {first}{why}", {"error_m": error_m})
    return Finding("estimate", "pass", message, {"error_m": error_m})


def _diagnose(estimate_m: np.ndarray, true_m: np.ndarray, previous_m: np.ndarray, error_m: float) -> str:
    if np.median(np.abs(estimate_m - previous_m)) < 0.01 * np.median(np.abs(estimate_m - true_m)):
        return ": it is the previous frame's delay"
    if np.ptp(estimate_m - true_m) < 0.01 * error_m and np.ptp(estimate_m - true_m) < 0.01 * np.ptp(true_m):
        return (
            f": it is off by a constant {length(float(np.mean(estimate_m - true_m)))}; check the target and k"
        )
    gain = float(np.ptp(estimate_m) / np.ptp(true_m)) if np.ptp(true_m) else 1.0
    if found := unit_of(gain):
        return f": it looks like {found}"
    if np.ptp(estimate_m + true_m) < 0.2 * np.ptp(true_m):
        return ": it moves the wrong way; a sign is flipped"
    if error_m < 1e-3 * np.ptp(true_m) and np.median(np.abs(estimate_m - true_m)) > 0.01 * error_m:
        return ": that is of second order in the motion; take two metrology steps and two attitude iterates"
    return ""


def _dz_ff(marking: Marking, allowed_m: np.ndarray) -> Finding:
    truss, size_m = marking.config.truss, np.linalg.norm(marking.exam.baseline_m[marking.frames], axis=1)
    along = marking.targets @ unit(span(truss, truss.science)) + marking.column("dz_ff")
    off_m = np.abs(marking.config.tile.science_constant_m + size_m * along - marking.truth_m(0))
    message = f"k + |b| (n0 · s + `dz_ff`) is up to {length(off_m.max())} from the delay"
    return Finding("dz_ff", "pass" if (off_m <= allowed_m).all() else "fail", message)


def _setpoint(marking: Marking) -> Finding:
    lead, delay_m = marking.lead * marking.config.predictor.enabled, marking.column("delay_m")
    off_m, why = delay_m - marking.truth_m(lead), ""
    for words, ahead in (("it is not predicted at all", 0 * lead), ("it is a frame stale", lead - 1)):
        if np.nanmedian(np.r_[np.inf, np.abs(delay_m - marking.truth_m(ahead))]) < 0.1 * _typical(off_m):
            why = why or f": {words}"
    if _typical(off_m - (middle_m := np.nanmedian(np.r_[0, off_m]))) < 0.1 * abs(middle_m):
        why = f": it is off by a constant {length(middle_m)}"
    return marking.finding("setpoint", "`delay_m`", off_m, lead, why)


def _typical(values: np.ndarray) -> float:
    return float(np.nanmedian(np.r_[0, np.abs(values)]))


def _holds(marking: Marking, answers: list[Fields]) -> Finding:
    """A command that is not solved still moves the delay line, so it must stay near the one before."""
    step_m = 2 * marking.speed_m + marking.config.loop.recovery_m_s / marking.config.loop.rate_hz
    begun = answers[answers.index(marking.solved[0]) :]
    for before, command in pairwise(begun):
        moved_m = abs(command["delay_m"] - before["delay_m"])
        frames = abs(command["frame"] - before["frame"]) + max(marking.lead[0], 1)
        same_star = command.get("target") == before.get("target") and not marking.config.plan
        if command["status"] > Status.DEGRADED and moved_m > step_m * frames and same_star:
            kind = marking.exam.kinds[command["frame"]]
            message = (
                f"`delay_m` jumps by {length(moved_m)} in a command of status {command['status']}, on {kind}"
            )
            return Finding("hold", "fail", f"{message}; coast from the last setpoint, or hold it")
    return Finding("hold", "pass", "no command of status 2 or 3 jumps away from the setpoint before it")


def _rate(marking: Marking) -> Finding:
    rate_m, true_m = (
        marking.column("rate_m_s") / marking.config.loop.rate_hz,
        marking.truth_m(marking.lead, 1),
    )
    if not rate_m.any():
        message = "`rate_m_s` is always 0, so the delay line moves in steps"
        return Finding("rate_m_s", "warn" if marking.config.predictor.enabled else "pass", message)
    if not (moving := marking.predicting & (np.abs(true_m) > 0)).any():
        return Finding("rate_m_s", "unknown", "no command is for a time within the exam")
    ratio = float(np.median(rate_m[moving] / true_m[moving]))
    message = f"`rate_m_s` is typically {ratio:.2g} times the delay's true rate in metres a second"
    allowed_m = 0.2 * marking.speed_m + 2 * marking.curve_m * (
        marking.lead + marking.gaps + marking.guide_age
    )
    if abs(ratio - 1) < 0.2 and (wild := moving & (np.abs(rate_m - true_m) > allowed_m)).any():
        return Finding("rate_m_s", "fail", f"{message}, but it is far from it in {wild.sum()} commands")
    return Finding("rate_m_s", "pass" if abs(ratio - 1) < 0.2 else "fail", message)


def _bound(marking: Marking) -> Finding:
    bound_m, off_m = (
        marking.column("error_bound_m"),
        np.abs(marking.column("delay_m") - marking.truth_m(marking.lead)),
    )
    if (lacking := np.isnan(bound_m)).all():
        return Finding("error bound", "unknown", "the commands have no `error_bound_m`, which is optional")
    if lacking.any():
        return Finding(
            "error bound", "fail", f"{lacking.sum()} commands of status 0 or 1 lack `error_bound_m`"
        )
    figures = {"median_m": float(np.median(bound_m)), "beyond": float((beyond := off_m > bound_m).sum())}
    if beyond.any():
        worst = np.nanargmax(off_m - bound_m)
        how = f"the worst is {length(off_m[worst])} off with a bound of {length(bound_m[worst])}"
        message = f"{beyond.sum()} commands of status 0 or 1 are beyond their `error_bound_m`; {how}"
        return Finding("error bound", "fail", message, figures)
    message = f"no solved command is beyond its bound, which is typically {length(figures['median_m'])}"
    if figures["median_m"] > marking.speed_m * (np.median(marking.lead) + marking.guide_age + 1):
        return Finding("error bound", "warn", f"{message}: more than not predicting would leave", figures)
    return Finding("error bound", "pass", message, figures)


def _path(marking: Marking) -> list[Finding]:
    points = np.array([len(command.get("path_m", ())) for command in marking.solved])
    if not points.any():
        message = "predictor.horizon_s is set, but the commands have no `path_m`, which is optional"
        return [Finding("path", "unknown", message)] * (marking.config.predictor.horizon_s > 0)
    step = marking.in_frames(marking.column("path_step_ns", 0))
    if (step[points > 0] <= 0).any():
        return [Finding("path", "fail", "`path_m` needs a `path_step_ns` above 0")]
    findings = []
    for point in range(points.max()):
        path_m = [
            c["path_m"][point] if n > point else np.nan for c, n in zip(marking.solved, points, strict=True)
        ]
        ahead = (marking.lead + (point + 1) * step) * marking.config.predictor.enabled
        findings.append(marking.finding("path", f"`path_m[{point}]`", path_m - marking.truth_m(ahead), ahead))
    return [next((f for word in ("fail", "warn") for f in findings if f.verdict == word), findings[-1])]
