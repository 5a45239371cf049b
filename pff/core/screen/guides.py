"""Whether to believe a guide or the roll sensor. Nothing checks them but their own forecasts.

    STEADY ── an innovation beyond the gate ──▶ SUSPECT ── what is left is known ──▶ STEADY
      either ── it freezes ──▶ STUCK ── it moves ──▶ STEADY, as after any gap

What an episode or a gap leaves is nothing; whole fringes, which are repaired; a lasting step, which is
not believed; or a hop that cannot be ruled out, which stays in the error bound.
"""

from enum import IntEnum

import numpy as np

from pff.compiled.jit import Record, inlined, kernel, rare
from pff.core.events import Counts
from pff.core.predict.contest import review, start_afresh
from pff.core.predict.track import QUICK, UNKNOWN_M, Track, gate, innovation, restart, take
from pff.core.screen.episode import FLOOR_M, Episode, extend, leeway_m, may_be_real, pushed_m, step_left
from pff.core.screen.history import LONG_AGO, Limits, is_reading
from pff.core.screen.stillness import Stillness, has_gone_quiet, has_seized, is_odd_repeat, note

FRINGE_M = 500e-9  # the smallest hop to rule out when the wavelength is not known
PLAIN = 2.5  # times its error, for a step to stop the loop; a smaller one only goes into the bound
MOST_HOPS = 16  # fringes in one repair
BACK, STAYED = 2, 8  # steady readings that show that a glitch is over, and that a jump has stayed


class Mode(IntEnum):
    STEADY = 0
    SUSPECT = 1
    STUCK = 2


class Trust(Record):
    """What is known against a sensor. Only an operator or a new tile clears it."""

    hops: int  # whole fringes taken off its readings
    step_m: float  # the sum of its lasting steps, which are taken off too
    step_error_m: float
    accepted: bool  # the step has lasted for `screen.reacquire_s`, and is left in
    hidden_m: float  # the most by which it may have stepped unseen


class Guide(Record):
    mode: int
    lost: bool
    believed: bool  # its newest reading
    age: int  # periods since its track's newest sample
    unbelieved: int  # periods since a reading was believed
    noisy: bool  # it is stuck, but for its noise
    unmoved: bool  # it has never changed, though the other guide has
    trust: Trust
    stillness: Stillness
    episode: Episode
    track: Track


@inlined
def screen_guide(
    guide: Guide, limits: Limits, reading_m: float, fewest: int, most: int, others_move: bool, counts: Counts
) -> None:
    """Take in a reading that came from `fewest` to `most` periods after the last packet's."""
    track, present = guide.track, is_reading(reading_m)
    value_m = reading_m - guide.trust.hops * limits.wavelength_m - guide.trust.step_m
    periods = fewest if most == fewest else _elapsed(guide, value_m, fewest, most)
    guide.age, guide.unbelieved = (
        min(guide.age + periods, LONG_AGO),
        min(guide.unbelieved + periods, LONG_AGO),
    )
    counts.guide_lost += not (present or guide.lost)
    guide.lost, guide.believed = not present, False
    if not present:
        return
    note(guide.stillness, track, reading_m, guide.mode == Mode.STEADY)
    plain = guide.mode == Mode.STEADY and guide.age == 1 and guide.stillness.still < 8
    plain &= guide.stillness.repeats == 0 and abs(innovation(track, value_m, 1)) <= gate(track, 1) + FLOOR_M
    if plain or not limits.enabled:
        _take(guide, value_m, guide.age)
    else:
        _judge(guide, limits, value_m, others_move, counts)
    stepped = guide.trust.step_m != 0.0 and not guide.trust.accepted
    if stepped and guide.mode == Mode.STEADY and guide.unbelieved >= limits.reacquire:
        guide.trust.accepted, stepped = True, False
        counts.guide_unsure += 1
    guide.believed = not stepped and (guide.mode == Mode.STEADY or is_followed(guide))
    guide.unbelieved *= not guide.believed


@inlined
def is_followed(guide: Guide) -> bool:
    return guide.mode == Mode.SUSPECT and guide.episode.count > 0 and may_be_real(guide.episode)


@rare
def _elapsed(guide: Guide, value_m: float, fewest: int, most: int) -> int:
    """A clock that steps and an instrument that pauses give the same stamps. The reading tells them apart."""
    track, soon, late = guide.track, guide.age + fewest, guide.age + most
    soon_m, late_m = abs(innovation(track, value_m, soon)), abs(innovation(track, value_m, late))
    fits = guide.mode == Mode.STEADY and soon_m <= leeway_m(track, soon)
    paused = late_m < soon_m and leeway_m(track, late) < 4.0 * leeway_m(track, soon) < UNKNOWN_M
    return fewest if fits and not paused else most


@rare
def _judge(guide: Guide, limits: Limits, value_m: float, others_move: bool, counts: Counts) -> None:
    track, episode, stillness = guide.track, guide.episode, guide.stillness
    if guide.mode == Mode.STUCK:
        if stillness.repeats or (guide.noisy and stillness.still):
            return
        guide.mode = Mode.STEADY.value
    deviation_m = innovation(track, value_m, guide.age)
    seized = others_move and has_seized(stillness, track, limits, deviation_m)
    if seized or has_gone_quiet(stillness, limits, guide.mode == Mode.SUSPECT):
        if not seized and guide.age < stillness.still:  # its frozen readings were believed
            guide.trust.hidden_m += leeway_m(track, stillness.still)
        guide.mode, guide.noisy = Mode.STUCK.value, not seized
        counts.guide_stuck += 1
        return
    if guide.mode == Mode.STEADY:
        allowed_m = leeway_m(track, guide.age)
        if abs(deviation_m) <= allowed_m or allowed_m >= UNKNOWN_M:
            if others_move and is_odd_repeat(stillness):
                return  # it may be the first reading of a frozen sensor, so the forecast stands in
            if track.known >= 0 and guide.age > (1 if allowed_m < UNKNOWN_M else limits.window):
                _conclude(guide, limits, deviation_m, max(allowed_m, abs(deviation_m)), True, counts)
            _take(guide, value_m, guide.age)
            return
        guide.mode, episode.count, episode.peak_m, episode.level_m = Mode.SUSPECT.value, 0, 0.0, 0.0
        counts.guide_glitch += abs(deviation_m) > limits.guide_jump_m and guide.trust.step_m == 0.0
    elif episode.count and guide.age > episode.ages[episode.count - 1] + limits.spread:
        episode.count = 0  # the readings before a long gap are no help to a fit
    extend(episode, track, limits, guide.age, value_m, deviation_m)
    _decide(guide, limits, counts)


@rare
def _decide(guide: Guide, limits: Limits, counts: Counts) -> None:
    """End the episode if its readings show what it has left."""
    track, episode = guide.track, guide.episode
    last, first = episode.count - 1, episode.count - 1 - episode.steady
    level_m, allowed_m = episode.deviations_m[first], leeway_m(track, episode.ages[first])
    if episode.steady >= BACK and guide.stillness.repeats == 0:
        # Only what is plain is decided early: the end of a glitch, or a step that one jump made.
        farthest_m, plain = max(abs(level_m), abs(episode.deviations_m[last])), episode.jump_m > 2.0 * allowed_m
        back = farthest_m <= allowed_m if plain else last <= 2 * BACK and farthest_m <= leeway_m(track, 1)
        stayed = episode.steady >= min(STAYED, limits.window // 3) and episode.ages[0] <= limits.spread
        stayed &= abs(episode.deviations_m[last] - level_m) <= leeway_m(track, episode.ages[last])
        if back or (stayed and episode.jump_m > 0.75 * abs(level_m) > 0.75 * allowed_m):
            _resume(guide, first, _conclude(guide, limits, level_m, allowed_m, True, counts), True)
            return
    if episode.count < limits.spread + limits.window:
        return
    step_m, error_m, misfit_m, calm = step_left(episode, track, limits.spread)
    if misfit_m > max(limits.guide_jump_m, leeway_m(track, limits.spread)) and not may_be_real(episode):
        episode.count = 0  # it has lost lock, or is too wild to follow yet
        return
    if calm and abs(step_m) > min(error_m, leeway_m(track, episode.ages[limits.spread])):
        level_m, allowed_m = episode.deviations_m[limits.spread], leeway_m(track, episode.ages[limits.spread])
        if abs(level_m) > allowed_m:
            step_m, error_m = level_m, allowed_m + pushed_m(episode)
    counts.guide_glitch += calm and abs(step_m) > error_m and not episode.jump_m and guide.trust.step_m == 0.0
    _resume(
        guide, limits.spread if calm else 0, _conclude(guide, limits, step_m, error_m, calm, counts), calm
    )


@rare
def _conclude(
    guide: Guide, limits: Limits, step_m: float, error_m: float, calm: bool, counts: Counts
) -> float:
    """Book a step that is known to within `error_m`. Returns how much is now taken off the readings."""
    trust, fringe_m = guide.trust, limits.wavelength_m or FRINGE_M
    was_sure, taken_m, hidden_m = trust.hidden_m <= limits.guide_jump_m, 0.0, 0.0
    total_m, total_error_m = trust.step_m + step_m, trust.step_error_m + error_m
    hops = np.rint(total_m / fringe_m) if limits.wavelength_m and abs(total_m) < MOST_HOPS * fringe_m else 0.0
    off_m = abs(total_m - hops * fringe_m)
    plain_m = PLAIN * error_m if error_m > fringe_m else min(PLAIN * error_m, 1.1 * FRINGE_M)
    if abs(step_m) <= error_m:
        hidden_m = abs(step_m) + error_m if abs(step_m) + error_m >= fringe_m else 0.0
    elif calm and off_m <= total_error_m and (hops or trust.step_m):  # whole fringes, or none any more
        hidden_m = off_m + total_error_m if off_m + total_error_m >= fringe_m else 0.0
        taken_m, trust.hops = hops * fringe_m - trust.step_m, trust.hops + int(hops)
        trust.step_m, trust.step_error_m, trust.accepted = 0.0, 0.0, False
        counts.guide_hop += hops != 0.0
    elif calm and abs(step_m) > max(limits.guide_jump_m, plain_m):
        taken_m, trust.step_m, trust.step_error_m, trust.accepted = step_m, total_m, total_error_m, False
    else:
        hidden_m = abs(step_m) + error_m
    trust.hidden_m = min(trust.hidden_m + 1.5 * hidden_m, UNKNOWN_M)
    counts.guide_unsure += was_sure and trust.hidden_m > limits.guide_jump_m
    return taken_m


@rare
def _resume(guide: Guide, first: int, taken_m: float, calm: bool) -> None:
    """Give the track the episode's readings from `first` on. Those before are bridged."""
    episode, before = guide.episode, 0
    if not calm:
        start_afresh(guide.track, QUICK)
    for at in range(first, episode.count):
        _take(guide, episode.values_m[at] - taken_m, episode.ages[at] - before)
        before = episode.ages[at]
    guide.track.slack_m += 0.0 if calm else 3.0 * guide.track.filters[guide.track.best].sigma_m
    guide.mode = Mode.STEADY.value


@kernel
def _take(guide: Guide, value_m: float, periods: int) -> None:
    if guide.track.unreviewed:
        review(guide.track)
    take(guide.track, value_m, periods)
    guide.age = 0


@rare
def believe(guide: Guide) -> None:
    """The operator vouches for the sensor as it reads now. Its repairs stay."""
    trust = guide.trust
    guide.track.value_m += trust.step_m
    trust.step_m = trust.step_error_m = trust.hidden_m = 0.0
    if guide.mode != Mode.STEADY:
        restart(guide.track)
        guide.stillness.longest = max(guide.stillness.longest, guide.stillness.still)
    guide.mode, guide.unmoved, trust.accepted = Mode.STEADY.value, False, False
    guide.stillness.changed = True
