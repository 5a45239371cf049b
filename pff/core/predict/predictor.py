"""Prediction of the science delay across the lead, and through missing frames.

The next step of the delay is a weighted sum of the last ones. Run forward, that recurrence gives the delay
and its rate at the lead. The weights are learnt; until they do better, a straight line stands in.
"""

from typing import Annotated

from pff.compiled.intrinsics import address, move_bytes
from pff.compiled.jit import Floats, Record, kernel
from pff.compiled.lanes import assign, inner
from pff.compiled.vectors import Vec3, dot, scale, store, sub, vec
from pff.core.predict.learning import ROUND, WIDTH, Learner, learn
from pff.limits import MAX_LEAD_FRAMES

LINE, LEARNT = 0, 1
LONGEST_FILL = 64  # frames; after a longer gap the past steps say nothing of the phase of a vibration
SCORE_FRAMES = 32.0


class Settings(Record):
    enabled: bool
    taps: int
    lead_ns: int
    memory_ns: float


class Filter(Record):
    """Weights on the past steps, newest first."""

    step: Annotated[Floats, WIDTH]  # gives the next step
    lead: Annotated[Floats, WIDTH]  # gives the change over the lead
    rate: Annotated[Floats, WIDTH]  # gives the step per frame at the lead


class Predictor(Record):
    steps_m: Annotated[Floats, WIDTH]  # newest first
    coast_m: Annotated[Floats, WIDTH]  # the same, run on through the missing frames
    motion_m: Annotated[Floats, 3, WIDTH]  # the baseline's steps, from which another target's are made
    filters: Annotated[list[Filter], 2]
    learner: Learner
    delay_m: float
    baseline_m: Annotated[Floats, 3]
    coasted: int
    coasted_m: float
    known: int  # how many of the past steps were seen, or filled in over a short gap
    measured: int  # frames in a row without a gap
    rebased: bool  # the next delay has a new origin, so its step is unknown
    trained: bool
    scores_m2: Annotated[Floats, 2]
    best: int


@kernel
def observe(predictor: Predictor, taps: int, delay_m: float, frames: int) -> None:
    """Take in a delay solved `frames` after the last one; 0 if there is no last one to go by."""
    steps_m, moved_m = predictor.steps_m, delay_m - predictor.delay_m
    if frames == 1 and not predictor.rebased:
        _push(steps_m, taps, moved_m)
        predictor.measured += 1
    elif 0 < frames <= LONGEST_FILL and predictor.known > 0 and predictor.coasted <= frames:
        coast(predictor, taps, frames)
        missed_m = 0.0 if predictor.rebased else (moved_m - predictor.coasted_m) / frames
        for age in range(taps + 1):
            steps_m[age] = predictor.coast_m[age] + (missed_m if age < frames else 0.0)
        predictor.measured = 0
    else:
        steps_m[0] = 0.0
        predictor.known = predictor.measured = frames = 0
        predictor.best = LINE
    predictor.known += frames
    predictor.delay_m, predictor.rebased = delay_m, False
    predictor.coasted, predictor.coasted_m = 0, 0.0


@kernel
def coast(predictor: Predictor, taps: int, frames: int) -> None:
    """Run the recurrence on to `frames` after the last solved one."""
    if predictor.coasted == 0:
        assign(predictor.coast_m, 1.0, predictor.steps_m, taps + 1)
    while predictor.coasted < frames:
        step_m = inner(predictor.filters[predictor.best].step, predictor.coast_m, taps)
        _push(predictor.coast_m, taps, step_m)
        predictor.coasted_m += step_m
        predictor.coasted += 1


@kernel
def forecast(predictor: Predictor, taps: int) -> tuple[float, float, float]:
    """The delay now, the delay at the lead, and its step per frame there."""
    chosen = predictor.filters[predictor.best]
    steps_m = predictor.coast_m if predictor.coasted else predictor.steps_m
    now_m = predictor.delay_m + predictor.coasted_m
    return now_m, now_m + inner(chosen.lead, steps_m, taps), inner(chosen.rate, steps_m, taps)


@kernel
def improve(predictor: Predictor, settings: Settings, period_ns: float) -> None:
    """After the command has left: score both filters on the newest step, and learn from it."""
    taps, steps_m, example = settings.taps, predictor.steps_m, predictor.learner.example
    if not settings.enabled or predictor.known <= taps or predictor.measured < 2:
        return
    move_bytes(address(example), address(steps_m) + 8, 8 * taps)
    example[taps] = steps_m[0]
    for index in (LINE, LEARNT):
        error_m = steps_m[0] - inner(predictor.filters[index].step, example, taps)
        predictor.scores_m2[index] += (error_m**2 + 1e-40 - predictor.scores_m2[index]) / SCORE_FRAMES
    memory = settings.memory_ns / period_ns
    if learn(predictor.learner, taps, memory / (memory + ROUND)):
        assign(predictor.filters[LEARNT].step, 1.0, predictor.learner.weights, WIDTH)
        _extend(predictor.filters[LEARNT], taps, settings.lead_ns / period_ns, predictor.coast_m)
        predictor.trained = True
    better = predictor.trained and predictor.scores_m2[LEARNT] <= predictor.scores_m2[LINE]
    predictor.best = LEARNT if better else LINE


@kernel
def follow_baseline(predictor: Predictor, taps: int, baseline_m: Vec3, target: Vec3, frames: int) -> None:
    """After the command has left: keep the baseline's steps beside the delay's."""
    mean_m = scale(1.0 / frames, sub(baseline_m, vec(predictor.baseline_m))) if frames else (0.0, 0.0, 0.0)
    for age in range(min(max(frames, 1), taps) - 1, -1, -1):
        filled_m = predictor.steps_m[age] - dot(target, mean_m)  # what a gap's prediction added to the mean
        for axis in range(3):
            _push(predictor.motion_m[axis], taps, mean_m[axis] + filled_m * target[axis])
    store(predictor.baseline_m, baseline_m)


@kernel
def retarget(predictor: Predictor, taps: int, old: Vec3, new: Vec3) -> None:
    """Rewrite the past as it would have been on the new target."""
    motion_m = predictor.motion_m
    for age in range(taps + 1):
        predictor.steps_m[age] = dot(new, (motion_m[0, age], motion_m[1, age], motion_m[2, age]))
    predictor.delay_m += dot(sub(new, old), vec(predictor.baseline_m))
    predictor.coasted, predictor.coasted_m = 0, 0.0


@kernel
def start_afresh(predictor: Predictor, settings: Settings, period_ns: float) -> None:
    """Forget what was learnt, as when the spacing of the frames changes."""
    for row in range(settings.taps):
        assign(predictor.learner.normal[row], 0.0, predictor.learner.normal[row], WIDTH)
    predictor.learner.examples = predictor.known = predictor.coasted = 0
    predictor.trained, predictor.best = False, LINE
    if settings.enabled:
        predictor.filters[LINE].step[0] = 1.0
        _extend(predictor.filters[LINE], settings.taps, settings.lead_ns / period_ns, predictor.coast_m)


@kernel
def _push(steps_m: Floats, taps: int, step_m: float) -> None:
    move_bytes(address(steps_m) + 8, address(steps_m), 8 * taps)
    steps_m[0] = step_m


@kernel
def _extend(weights: Filter, taps: int, lead_frames: float, ahead: Floats) -> None:
    """From the weights of the next step, those of the lead: a parabola through the three nearest frames."""
    nearest = min(int(lead_frames + 0.5), MAX_LEAD_FRAMES)
    part = lead_frames - nearest
    for age in range(WIDTH):
        weights.lead[age] = weights.rate[age] = 0.0
        ahead[age] = 1.0 if age == 0 else 0.0
    for frame in range(nearest + 2):  # `ahead` gives the step into this frame
        share, slope = (1.0 if 0 < frame <= nearest else 0.0), 0.0
        if frame >= nearest:
            side = 1.0 if frame > nearest else -1.0
            share, slope = share + 0.5 * part * (1.0 + side * part), 0.5 + side * part
        newest = ahead[0]
        for age in range(taps):
            weights.lead[age] += share * ahead[age]
            weights.rate[age] += slope * ahead[age]
            ahead[age] = newest * weights.step[age] + ahead[age + 1]
