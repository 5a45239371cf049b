"""How long it is since a guide's last reading, where the stamps leave that open.

A pause and a step of the clock give the same stamps, so the reading is held against the forecast for both.
If it fits neither, time may still explain it, and then it is no step but a doubt in the bound.
"""

from pff.compiled.jit import inlined, rare
from pff.core.events import Counts
from pff.core.predict.track import blur_m, change
from pff.core.screen.departure import KEPT
from pff.core.screen.guide import Guide, gate_m, rebase
from pff.core.screen.limits import LONG_AGO, Limits
from pff.core.screen.trust import doubt

SHIFTED = 20  # periods; vibration that is misplaced by more is no further wrong
BETTER = 0.4  # of the gate: a reading that is nearer than this is no reason to prefer the other time
SHARPER = 4.0  # and nor is a gate so many times wider


@inlined
def pass_time(guide: Guide, periods: float) -> None:
    """Ages count whole samples. The rest is in `late`."""
    whole = max(round(periods), 1 - guide.age)
    guide.late += (periods - whole) * guide.track.uneven
    guide.age, guide.unread = min(guide.age + whole, LONG_AGO), min(guide.unread + whole, LONG_AGO)
    guide.unbelieved = min(guide.unbelieved + whole, LONG_AGO)
    guide.group.unheard = min(guide.group.unheard + whole, LONG_AGO)


@rare
def settle_time(guide: Guide, limits: Limits, value_m: float, slop: float, counts: Counts) -> None:
    """The first reading since `guide.open` arose. Either time may itself be off by `slop` periods."""
    track, more, guide.open = guide.track, guide.open, 0.0
    guide.wake_m += blur_m(track, min(abs(more), SHIFTED))
    if track.known < 0 or (abs(more) < 0.5 and blur_m(track, abs(more)) < 0.5 * gate_m(guide, 1)):
        return
    if guide.stillness.frozen:
        pass_time(guide, max(more, 0.0))
        return
    slop_m, blurred_m, miss_m = blur_m(track, slop), blur_m(track, abs(more)), _miss_m(guide, value_m, 0.0)
    part = 0.0  # of a period, by which the chosen time is not the guide's age
    if _prefers_other(guide, abs(miss_m), abs(_miss_m(guide, value_m, more)), more, slop_m):
        miss_m, part = _miss_m(guide, value_m, more), 0.0 if track.uneven else more - round(more)
        pass_time(guide, more)
    allowed_m = gate_m(guide, guide.age)
    explained = allowed_m < abs(miss_m) <= allowed_m + slop_m + blurred_m
    if explained and abs(miss_m) > max(allowed_m + slop_m, limits.guide_jump_m) and limits.hops:
        doubt(guide.trust, limits, abs(miss_m) + allowed_m + blurred_m, counts)
    track.slack_m += abs(miss_m) * explained
    shift_m = _forecast_m(guide, part) - _forecast_m(guide, 0.0) + miss_m * explained
    rebase(guide, shift_m)
    for at in range(KEPT):
        guide.departure.values_m[at] += shift_m


@rare
def _forecast_m(guide: Guide, more: float) -> float:
    return guide.track.value_m + change(guide.track, guide.age + guide.late + more)[0]


@rare
def _miss_m(guide: Guide, value_m: float, more: float) -> float:
    """From the forecast, or from where a departure has got to, whichever is nearer."""
    miss_m = value_m - _forecast_m(guide, more)
    departed_m = miss_m - guide.departure.deviation_m
    return departed_m if abs(departed_m) < abs(miss_m) else miss_m


@rare
def _prefers_other(guide: Guide, first_m: float, other_m: float, more: float, slop_m: float) -> bool:
    first_gate_m, other_gate_m = gate_m(guide, guide.age), gate_m(guide, max(guide.age + round(more), 1))
    if first_m <= first_gate_m:
        return max(other_m, BETTER * first_gate_m) < first_m and other_gate_m < SHARPER * first_gate_m
    return other_m < first_m or (other_m <= other_gate_m and first_m > first_gate_m + slop_m)
