"""Whether to believe a guide or the roll sensor, by the table in docs/faults.md. A row is a function:

    a glitch     departure.is_glitch    bridged
    a step       departure.is_step      repaired, held or followed: trust.book_step
    a dropout    is_dropout             leaves no doubt
    lost lock    has_lost_lock          leaves a doubt, unless the forecast settles it: trust.settle
    frozen       freeze.is_frozen       as if there were no reading
    motion       departure.is_motion    followed

The group delay, where there is one, overrules the table.
"""

from math import inf

from pff.compiled.intrinsics import clear
from pff.compiled.jit import inlined, kernel, rare
from pff.core.events import Counts
from pff.core.predict.contest import relearn
from pff.core.predict.track import GATE, QUICK, UNKNOWN_M, blur_m, innovation, restart
from pff.core.screen.departure import (
    BACK,
    KEPT,
    VIOLENT_M,
    extend,
    is_followed,
    is_glitch,
    is_motion,
    is_step,
)
from pff.core.screen.elapsed import pass_time, settle_time
from pff.core.screen.freeze import REPORTED, declare_frozen, is_frozen, may_be_frozen, note_lull, note_repeat
from pff.core.screen.group_delay import ALERT, is_heard, start_mean, weigh_offset
from pff.core.screen.guide import Guide, gate_m, rebase, take_reading, unremarked_m
from pff.core.screen.limits import Limits, is_reading
from pff.core.screen.trust import accept, book_step, doubt, settle, taken_off_m
from pff.wire.decode import last_digit_m


@kernel
def is_dropout(guide: Guide, limits: Limits) -> bool:
    """No reading for so short a time that the tracker has kept its fringe."""
    return guide.unread - 1 <= limits.lock


@kernel
def has_lost_lock(guide: Guide, limits: Limits) -> bool:
    """No reading for longer, as across a restart."""
    return not is_dropout(guide, limits) and limits.hops and guide.track.known >= 0


@inlined
def screen_guide(
    guide: Guide,
    limits: Limits,
    reading_m: float,
    group_m: float,
    elapsed: tuple[float, float, float],
    others_move: bool,
    counts: Counts,
) -> None:
    """Take in a reading and its group delay.

    `elapsed` is the periods since the last packet, what its other stamp would add, and their usual error.
    """
    periods, more, slop = elapsed
    value_m, present = reading_m - taken_off_m(guide.trust, limits), is_reading(reading_m)
    pass_time(guide, periods)
    guide.uneven, guide.open = abs(more), guide.open + (more if abs(more) > slop else 0.0)
    counts.guide_lost += not (present or guide.lost)
    guide.lost, guide.believed = not present, False
    if not present:
        return
    guide.track.digit_m = last_digit_m(reading_m)
    note_repeat(guide.stillness, limits, reading_m)
    if guide.unmoved and not guide.stillness.repeats:  # what went before was not its star's motion
        restart(guide.track)
        guide.unsettled = True
    if guide.open:
        settle_time(guide, limits, value_m, slop, counts)
    if limits.enabled:
        _judge(guide, limits, value_m, others_move, counts)
    else:
        take_reading(guide, value_m, guide.age + guide.late)
    if guide.age == 0 and limits.enabled and (guide.trust.step_m or is_reading(group_m)):
        _reconsider(guide, limits, reading_m - group_m, counts)
    held = guide.trust.step_m != 0.0 and not guide.trust.accepted
    guide.believed = not held and (guide.age == 0 or _follows(guide, limits))
    guide.unbelieved *= not guide.believed


@inlined
def _judge(guide: Guide, limits: Limits, value_m: float, others_move: bool, counts: Counts) -> None:
    track, stillness, departed = guide.track, guide.stillness, guide.departure.count > 0
    allowed_m = gate_m(guide, guide.age)
    guide.innovation_m = innovation(track, value_m, guide.age + guide.late) if track.known >= 0 else 0.0
    guide.test_ratio = abs(guide.innovation_m) / allowed_m
    sigma_m = allowed_m * (1 / GATE) + track.digit_m
    note_lull(stillness, stillness.last_m, guide.innovation_m, sigma_m, departed)
    guide.group.agreed *= stillness.lull > 0
    # A simulator without noise can stand wholly still. The gauges show that one sample after a guide does.
    if stillness.repeats and not others_move and stillness.frozen <= 1:
        stillness.surprise = 0.0
    elif is_frozen(stillness, limits):
        _set_aside(guide, limits, value_m, counts)
        return
    if has_lost_lock(guide, limits):
        _ask_forecast(guide, limits, allowed_m, counts)
    guide.unread = stillness.frozen = 0
    if guide.departure.count or guide.test_ratio > 1.0 or may_be_frozen(stillness):
        _watch(guide, limits, value_m, counts)
        return
    if allowed_m < inf and guide.age == 1:
        guide.sigma_m = sigma_m
    elif allowed_m < inf:  # a new motion may have begun in the gap
        guide.wake_m = max(guide.wake_m, 2.0 * abs(guide.innovation_m))
    take_reading(guide, value_m, guide.age + guide.late)


@rare
def _set_aside(guide: Guide, limits: Limits, value_m: float, counts: Counts) -> None:
    """A frozen reading. A noisy one stays in the departure, since a lull that ends with no jump was real."""
    stillness = guide.stillness
    if stillness.frozen == 0 and stillness.lull > guide.age:  # the track has taken some of them
        guide.track.slack_m += stillness.band_m
    if not stillness.repeats:
        _extend(guide, limits, value_m)
        guide.departure.followed_m = 0.0
    stillness.frozen += 1
    counts.guide_stuck += stillness.frozen == REPORTED


@rare
def _ask_forecast(guide: Guide, limits: Limits, allowed_m: float, counts: Counts) -> None:
    """The first reading after lost lock. If it is beyond the gate, the answer waits for its departure."""
    _close(guide)
    guide.unlocked = guide.unread - 1
    if guide.test_ratio <= 1.0:
        _regain_lock(guide, limits, guide.innovation_m, allowed_m, counts)


@rare
def _extend(guide: Guide, limits: Limits, value_m: float) -> None:
    departure, guide.unsettled = guide.departure, True
    usual_m = unremarked_m(guide, limits, guide.age - departure.age)
    allowed_m = gate_m(guide, guide.age)
    extend(departure, limits, guide.age, guide.late, value_m, guide.innovation_m, allowed_m, usual_m)
    if departure.count == 1:
        departure.uneven = guide.uneven


@rare
def _watch(guide: Guide, limits: Limits, value_m: float, counts: Counts) -> None:
    """Add a reading to the departure, and end that once its row of the table is known."""
    departure = guide.departure
    _extend(guide, limits, value_m)
    if may_be_frozen(guide.stillness):
        return
    if is_glitch(departure, limits):
        counts.guide_glitch += departure.peak_m > limits.guide_jump_m and guide.trust.step_m == 0.0
        _regain_lock(guide, limits, guide.innovation_m, gate_m(guide, guide.age), counts)
        # One outlier is left out. A longer, smooth excursion was motion, which the track must learn of.
        kept = departure.smooth if departure.smooth > BACK + 1 else BACK
        _catch_up(guide, departure.count - kept, 0.0)
    elif is_step(departure, limits) or _undoes_step(guide):
        _end_with_step(guide, limits, counts)
    elif is_motion(departure, limits):
        _regain_lock(guide, limits, 0.0, UNKNOWN_M, counts)
        if departure.peak_m > limits.guide_jump_m:
            relearn(guide.track, QUICK)
        _catch_up(guide, 0, 0.0)


@rare
def _undoes_step(guide: Guide) -> bool:
    """A jump back to the old fringe ends a long glitch, and needs no long proof."""
    departure, trust = guide.departure, guide.trust
    undone = abs(trust.step_m + departure.shift_m) <= trust.step_error_m + departure.gate_m
    return undone and trust.step_m != 0.0 and departure.abrupt and departure.count > BACK


@rare
def _regain_lock(guide: Guide, limits: Limits, off_m: float, allowed_m: float, counts: Counts) -> None:
    if guide.unlocked:
        before_m = guide.trust.doubt_m
        settle(guide.trust, limits, off_m, allowed_m, counts)
        guide.trust.gap = guide.unlocked if guide.trust.doubt_m > before_m else guide.trust.gap
        guide.unlocked = 0
        start_mean(guide.group)


@rare
def _end_with_step(guide: Guide, limits: Limits, counts: Counts) -> None:
    """The track goes on as if there had been no step. Then it moves by as much of that as is believed."""
    departure, trust = guide.departure, guide.trust
    shift_m, blurred_m = departure.shift_m, blur_m(guide.track, departure.uneven)
    before_m, is_open = taken_off_m(trust, limits), departure.uneven >= 0.5
    error_m = departure.gate_m + departure.strayed_m + blurred_m * is_open
    counts.guide_glitch += trust.step_m == 0.0
    is_mistimed = not is_open and 0.0 < abs(shift_m) - limits.guide_jump_m < blurred_m
    if limits.hops and not is_mistimed:
        hops = trust.hops
        book_step(trust, limits, shift_m, error_m, is_open, counts)
        if trust.hops != hops and is_heard(guide.group, limits):  # it may have been real motion
            doubt(trust, limits, abs(shift_m) + error_m, counts)
        start_mean(guide.group)
    guide.unlocked = 0
    _catch_up(guide, departure.shifted, shift_m)
    rebase(guide, shift_m + before_m - taken_off_m(trust, limits))


@rare
def _catch_up(guide: Guide, first: int, shift_m: float) -> None:
    """End the departure: the track takes the window's readings from `first` on, and bridges those before."""
    departure, time = guide.departure, 0.0
    for at in range(max(first, departure.count - KEPT, 0), departure.count):
        take_reading(guide, departure.values_m[at % KEPT] - shift_m, departure.times[at % KEPT] - time)
        time = departure.times[at % KEPT]
    departure.peak_m *= shift_m == 0.0  # a step is accounted for
    _close(guide)


@rare
def _close(guide: Guide) -> None:
    """What seems over may be a ring that is passing through its middle, unless it was too large for one."""
    if guide.departure.peak_m < VIOLENT_M:
        guide.wake_m = max(guide.wake_m, 2.0 * guide.departure.peak_m)
    clear(guide.departure)


@kernel
def _reconsider(guide: Guide, limits: Limits, offset_m: float, counts: Counts) -> None:
    """The group delay, or `screen.reacquire_s`, may change what is taken off the readings."""
    trust, before_m = guide.trust, taken_off_m(guide.trust, limits)
    if is_reading(offset_m):
        hops = trust.hops
        weigh_offset(guide.group, trust, limits, offset_m - hops * limits.wavelength_m, counts)
        if trust.hops != hops and guide.group.agreed >= ALERT:  # the star has moved, and the reading has not
            declare_frozen(guide.stillness)
    if trust.step_m and not trust.accepted and guide.unbelieved >= limits.reacquire:
        accept(trust, limits, counts)
    rebase(guide, before_m - taken_off_m(trust, limits))


@inlined
def _follows(guide: Guide, limits: Limits) -> bool:
    """The track has not taken the newest reading. Can the loop go on as if it had?"""
    if guide.stillness.frozen:  # one repeat may be chance, and the forecast stands in for it
        return guide.age == guide.stillness.repeats == 1 and guide.test_ratio <= 1.0
    fresh = guide.departure.age == guide.age and not guide.unlocked
    return fresh and is_followed(guide.departure, limits)
