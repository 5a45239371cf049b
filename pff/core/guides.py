"""Screening of the two guide delays and the roll reading. Nothing else measures them, so history is all."""

from pff.core.events import Counts
from pff.core.history import (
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
from pff.jit import Record, kernel

CALM_FRAMES = 2  # smooth readings after a jump, before the sensor is judged again
STEP_FRAMES = 8  # within which the old course is known well enough to see that a step is still there


class Guide(Record):
    lost: bool
    stuck: bool
    doubted: bool
    jump_m: float  # the surprise that raised the doubt
    calm: int
    repeats: int
    believed: History
    heard: History  # of every reading, believed or not


@kernel
def screen_guide(guide: Guide, limits: Limits, value_m: float, others_move: bool, counts: Counts) -> bool:
    """True if the reading can be believed."""
    present = is_reading(value_m)
    counts.guide_lost += not (present or guide.lost)
    guide.lost = not present
    if not (present and limits.enabled):
        return present
    guide.repeats = guide.repeats + 1 if guide.heard.readings and value_m == guide.heard.value_m else 0
    if guide.repeats == 0:
        guide.stuck = False
    elif others_move and not guide.stuck and _should_have_moved(guide, limits, value_m):
        guide.stuck = True
        counts.guide_stuck += 1
    if guide.doubted:
        guide.doubted = not _cleared(guide, limits, value_m)
    elif guide.believed.readings >= SETTLED and not guide.stuck:
        guide.jump_m = surprise(guide.believed, value_m)
        if abs(guide.jump_m) > gate(guide.believed, limits.guide_jump_m):
            guide.doubted, guide.calm = True, 0
            counts.guide_glitch += 1
    return not (guide.doubted or guide.stuck)


@kernel
def _should_have_moved(guide: Guide, limits: Limits, value_m: float) -> bool:
    """A repeated reading is suspect once the usual motion and noise add up to half a jump."""
    usual_m = abs(guide.believed.rate_m) + guide.believed.spread_m
    overdue = guide.believed.readings >= SETTLED and usual_m * guide.repeats > 0.5 * limits.guide_jump_m
    return overdue or has_seized(guide.believed, value_m)


@kernel
def _cleared(guide: Guide, limits: Limits, value_m: float) -> bool:
    """Judge a doubted sensor once each time that its readings turn smooth. A lasting step stays in doubt."""
    believed, heard = guide.believed, guide.heard
    rough = abs(surprise(heard, value_m)) > usual_gate(believed, limits.guide_jump_m) * heard.age**2
    guide.calm = 0 if rough else guide.calm + 1
    if guide.calm != CALM_FRAMES or (guide.repeats > 0 and believed.spread_m > 0.0):
        return False
    off_m, allowed_m = surprise(believed, value_m), gate(believed, limits.guide_jump_m)
    if believed.age <= STEP_FRAMES and abs(off_m - guide.jump_m) < 0.5 * abs(guide.jump_m):
        return False
    # A push on the spacecraft changes the rate and leaves no step.
    pushed = abs(off_m - (heard.rate_m - believed.rate_m) * believed.age) <= allowed_m
    if abs(off_m) > allowed_m and not (pushed and believed.age <= STEP_FRAMES):
        return False
    believed.value_m, believed.rate_m, believed.age, believed.last_gap = (
        heard.value_m,
        heard.rate_m,
        heard.age,
        1,
    )
    return True


@kernel
def review_guide(guide: Guide, limits: Limits, value_m: float) -> None:
    """After the command has left: extend the histories."""
    if guide.lost:
        return
    remember(guide.heard, value_m, limits.guide_jump_m)
    # A repeat may be the first frame of a stuck sensor, so it must not bend the course that we believe.
    unproven = guide.repeats > 0 and guide.believed.rate_m != 0.0 and guide.repeats < 4 * SETTLED
    if not (guide.doubted or guide.stuck or unproven):
        remember(guide.believed, value_m, limits.guide_jump_m)


@kernel
def forget_guide(guide: Guide) -> None:
    guide.believed.readings = guide.heard.readings = guide.repeats = 0
    guide.doubted = guide.stuck = False
