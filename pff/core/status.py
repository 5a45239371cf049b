"""What the sensors allow a command to claim."""

from pff.compiled.jit import inlined
from pff.core.forecast import age_doubt_ns
from pff.core.intake.frames import Frames, guide_period_ns
from pff.core.intake.timeline import GUIDES
from pff.core.predict.track import SETTLED
from pff.core.screen.guide import Guide
from pff.core.screen.limits import Limits
from pff.core.screen.trust import is_unsure
from pff.core.sensing import guides_ahead
from pff.core.state import ROLL, Cycle
from pff.wire.packets import Status

ROLL_DOUBT_M = 1e-9  # in the delay: a doubt of the roll sensor that costs less is only in the bound


@inlined
def status_of(cycle: Cycle) -> tuple[Status, float]:
    """This frame's status, and for how long the loop has done without some sensor that it needs."""
    state, frames, line, setup = cycle.state, cycle.state.frames, cycle.state.frames.line, cycle.setup
    stray = frames.advance == 0 and not frames.relocked
    if state.wants_reference or state.flex.known < 0 or stray:
        return Status.HOLDING, setup.coast_ns
    trails, blind_ns = _guides_trail(frames), line.now_ns - state.flex_ns
    allowed_ns = 0.0 if line.paired and not trails else setup.max_age_ns
    rounding_ns = line.margin_ns if line.paired else 0.01 * frames.period_ns
    ahead, solved = guides_ahead(cycle, line.now_ns), abs(blind_ns) < line.margin_ns
    degraded = trails or state.degraded or state.unchecked.hidden_m > 0.5 * setup.limits.slip_m
    degraded |= age_doubt_ns(cycle) > (line.patience_ns if line.paired else line.margin_ns)
    for index in range(ROLL if state.roll_measured else 1, 3):
        guide = state.guides[index]
        if guide.track.known < 0:
            return Status.HOLDING, setup.coast_ns
        late_ns = (ahead + guide.unbelieved) * guide_period_ns(frames) - allowed_ns
        fresh = late_ns <= rounding_ns and (guide.believed or guide.lost)
        if index == ROLL:  # roll hardly reaches the delay, so a recent reading will do, on any fringe
            degraded |= not fresh or abs(state.unchecked.sensors[ROLL]) * guide.trust.doubt_m > ROLL_DOUBT_M
            fresh, late_ns = late_ns <= setup.coast_ns, late_ns - setup.coast_ns
        else:
            degraded |= _is_suspect(guide, setup.limits)
        solved, blind_ns = solved and fresh, max(blind_ns, late_ns)
    if solved:
        return Status.DEGRADED if degraded else Status.GOOD, 0.0
    can_coast = blind_ns < setup.coast_ns + 0.5 * frames.period_ns
    return Status.COASTING if can_coast else Status.HOLDING, blind_ns


@inlined
def _guides_trail(frames: Frames) -> bool:
    """The frame's guide packet has come, but with an earlier sample."""
    line, guides = frames.line, frames.line.streams[GUIDES]
    return line.paired and guides.clock.seq == frames.seq and guides.used_ns < line.now_ns - line.margin_ns


@inlined
def _is_suspect(guide: Guide, limits: Limits) -> bool:
    """It is used, but may be off by more than a jump."""
    unmoved = guide.unmoved and guide.stillness.repeats >= SETTLED
    return unmoved or is_unsure(guide.trust, limits) or guide.departure.peak_m > limits.guide_jump_m
