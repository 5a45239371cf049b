"""Screening of the two guide delays and the roll reading. Nothing else measures them, so history is all."""

from pff.compiled.jit import Record, kernel
from pff.core.events import Counts
from pff.core.screen.course import Course, bridges, carry_on, extend, leeway, shift
from pff.core.screen.history import (
    SETTLED,
    History,
    Limits,
    gate,
    has_seized,
    is_reading,
    remember,
    surprise,
    usual_gate,
)

CALM_FRAMES = 2  # smooth readings after a jump, before the sensor is judged again
BRIEF = 6  # frames within which the old course is known well enough to see that a step is still there


class Guide(Record):
    lost: bool
    stuck: bool
    doubted: int  # for how many readings
    wait: int  # smooth readings until it is judged
    jump_m: float  # the surprise that raised the doubt, and then the step that was left
    jump_error_m: float
    stepped: bool  # it left its course but kept its rate, which no real turn does
    offset_m: float  # the sum of its lasting steps; until they are undone it is followed but not believed
    offset_error_m: float
    repeats: int
    believed: History
    heard: History  # of every reading, believed or not
    course: Course  # of those believed


@kernel
def screen_guide(guide: Guide, limits: Limits, value_m: float, others_move: bool, counts: Counts) -> bool:
    """True if the reading can be believed."""
    present = is_reading(value_m)
    counts.guide_lost += not (present or guide.lost)
    guide.lost = not present
    if not (present and limits.enabled):
        return present
    guide.repeats = guide.repeats + 1 if guide.heard.readings and value_m == guide.heard.value_m else 0
    if guide.stuck and guide.repeats == 0:  # it may have locked again on another fringe
        guide.stuck, guide.doubted, guide.wait, guide.jump_m = False, 1, CALM_FRAMES + 1, 0.0
    elif guide.repeats > 0 and others_move and not guide.stuck and _should_have_moved(guide, limits, value_m):
        guide.stuck = True
        counts.guide_stuck += 1
    if guide.doubted:
        _reconsider(guide, limits, value_m)
    elif guide.believed.readings >= SETTLED and not guide.stuck:
        guide.jump_m, allowed_m, _ = _stray(guide, limits, value_m)
        if abs(guide.jump_m) > allowed_m:
            guide.doubted, guide.wait = 1, CALM_FRAMES
            counts.guide_glitch += guide.offset_m == 0.0
    return not is_suspect(guide)


@kernel
def is_suspect(guide: Guide) -> bool:
    return guide.doubted > 0 or guide.stuck or guide.offset_m != 0.0


@kernel
def _should_have_moved(guide: Guide, limits: Limits, value_m: float) -> bool:
    """A repeated reading is suspect once the usual motion and noise add up to half a jump."""
    usual_m = abs(guide.believed.rate_m) + guide.believed.spread_m
    overdue = guide.believed.readings >= SETTLED and usual_m * guide.repeats > 0.5 * limits.guide_jump_m
    return overdue or has_seized(guide.believed, value_m)


@kernel
def _stray(guide: Guide, limits: Limits, value_m: float) -> tuple[float, float, float]:
    """How far a reading is off the believed course, how far it may be, and that course's rate."""
    believed, unseen = guide.believed, guide.doubted > 0 or guide.heard.age > 1
    if not (unseen and bridges(guide.course, believed.age)):
        return surprise(believed, value_m), gate(believed, limits.guide_jump_m), believed.rate_m
    expected_m, rate_m = carry_on(guide.course, believed.age)
    allowed_m = max(leeway(guide.course, believed.age), usual_gate(believed, limits.guide_jump_m))
    return value_m - expected_m, allowed_m, rate_m


@kernel
def _reconsider(guide: Guide, limits: Limits, value_m: float) -> None:
    """Judge a doubted sensor once each time that its readings turn smooth."""
    heard = guide.heard
    guide.doubted += 1
    guide.wait -= 1
    if abs(surprise(heard, value_m)) > usual_gate(guide.believed, limits.guide_jump_m) * heard.age**2:
        guide.wait = CALM_FRAMES if guide.doubted < BRIEF else BRIEF  # noise is smooth for a moment at times
    elif guide.repeats > 0 and guide.believed.spread_m > 0.0:
        guide.wait = CALM_FRAMES
    elif guide.wait == 0:
        _judge(guide, limits, value_m)
    elif guide.wait == -SETTLED and guide.stepped:  # go on from the step, to see exactly when it is undone
        guide.offset_m += guide.jump_m
        guide.offset_error_m += guide.jump_error_m
        _resume(guide, guide.jump_m)


@kernel
def _judge(guide: Guide, limits: Limits, value_m: float) -> None:
    off_m, allowed_m, rate_m = _stray(guide, limits, value_m)
    if abs(guide.offset_m + off_m) < min(guide.offset_error_m + allowed_m, 0.5 * abs(guide.offset_m)):
        guide.offset_m = guide.offset_error_m = 0.0
        _resume(guide, off_m)
        return
    step_m, pushed_m = off_m, (guide.heard.rate_m - rate_m) * guide.believed.age
    if guide.doubted <= BRIEF:  # a push on the spacecraft changes the rate and leaves no step
        step_m -= min(max(off_m, min(pushed_m, 0.0)), max(pushed_m, 0.0))
    persists = guide.believed.age <= BRIEF and abs(step_m - guide.jump_m) < 0.5 * abs(guide.jump_m)
    if abs(step_m) <= allowed_m and not persists:
        _resume(guide, 0.0)
    else:
        guide.jump_m, guide.jump_error_m, guide.stepped = off_m, allowed_m, abs(pushed_m) < abs(off_m)


@kernel
def _resume(guide: Guide, step_m: float) -> None:
    """Follow the readings again, which have stepped by this much."""
    believed, heard = guide.believed, guide.heard
    shift(guide.course, step_m)
    extend(guide.course, heard.value_m, believed.age - heard.age)
    believed.value_m, believed.rate_m = heard.value_m, heard.rate_m
    believed.age, believed.last_gap, guide.doubted = heard.age, 1, 0


@kernel
def review_guide(guide: Guide, limits: Limits, value_m: float) -> None:
    """After the command has left: extend the histories."""
    if guide.lost:
        return
    remember(guide.heard, value_m, limits.guide_jump_m)
    # A repeat may be the first frame of a stuck sensor, so it must not bend the course that we believe.
    unproven = guide.repeats > 0 and guide.believed.rate_m != 0.0 and guide.repeats < 4 * SETTLED
    if not (guide.doubted or guide.stuck or unproven):
        extend(guide.course, value_m, guide.believed.age)
        remember(guide.believed, value_m, limits.guide_jump_m)


@kernel
def forget_guide(guide: Guide) -> None:
    guide.believed.readings = guide.heard.readings = guide.course.frames = guide.repeats = guide.doubted = 0
    guide.stuck, guide.offset_m, guide.offset_error_m = False, 0.0, 0.0
