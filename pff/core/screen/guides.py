"""Whether to believe a guide or the roll sensor. Nothing checks them but their own forecasts.

    STEADY ── an innovation beyond the gate ──▶ SUSPECT ── what is left is known ──▶ STEADY
      either ── it freezes ──▶ STUCK ── it moves ──▶ STEADY, as after any gap

What an episode or a gap leaves is nothing; whole fringes, which are repaired; a lasting step, which is
not believed; or a hop that cannot be ruled out, which stays in the error bound.
"""

from enum import IntEnum

from pff.compiled.jit import Record, inlined, rare
from pff.core.events import Counts
from pff.core.predict.contest import review, start_afresh
from pff.core.predict.track import QUICK, UNKNOWN_M, Track, change, gate, innovation, restart, take
from pff.core.screen.episode import FLOOR_M, Episode, extend, leeway_m, may_be_real, pushed_m, step_left
from pff.core.screen.history import LONG_AGO, Limits, is_reading
from pff.core.screen.stillness import Stillness, has_gone_quiet, has_seized, is_odd_repeat, note
from pff.core.screen.trust import Trust, book, taken_off_m

BACK, STAYED = 2, 8  # steady readings that show that a glitch is over, and that a jump has stayed


class Mode(IntEnum):
    STEADY = 0
    SUSPECT = 1
    STUCK = 2


class Guide(Record):
    mode: int
    lost: bool
    believed: bool  # its newest reading
    age: int  # periods since its track's newest sample
    unbelieved: int  # periods since a reading was believed
    noisy: bool  # it is stuck, but for its noise
    unmoved: bool  # it has never changed, though other sensors have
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
    value_m = reading_m - taken_off_m(guide.trust, limits)
    periods = fewest if most == fewest else _elapsed(guide, value_m, fewest, most)
    guide.age = min(guide.age + periods, LONG_AGO)
    guide.unbelieved = min(guide.unbelieved + periods, LONG_AGO)
    counts.guide_lost += not (present or guide.lost)
    guide.lost, guide.believed = not present, False
    if not present:
        return
    note(guide.stillness, track, reading_m, guide.mode == Mode.STEADY)
    plain = guide.mode == Mode.STEADY and guide.age == 1 and guide.stillness.still <= guide.stillness.longest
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


@inlined
def offset(guide: Guide) -> tuple[float, float]:
    """What its readings add to its track's forecast, with its rate: a step accepted, or motion followed."""
    level_m, episode = guide.trust.step_m if guide.trust.accepted else 0.0, guide.episode
    if not is_followed(guide):
        return level_m + (episode.level_m if guide.mode == Mode.SUSPECT else 0.0), 0.0
    since = guide.age - episode.ages[episode.count - 1]
    return level_m + episode.level_m + episode.rate_m * since, episode.rate_m


@inlined
def expected(guide: Guide, ahead: float) -> tuple[float, float]:
    """Its reading this many periods after the last packet, and its rate per period."""
    moved_m, rate_m = change(guide.track, guide.age + ahead)
    level_m, slope_m = offset(guide)
    return guide.track.value_m + moved_m + level_m + slope_m * ahead, rate_m + slope_m


@rare
def _elapsed(guide: Guide, value_m: float, fewest: int, most: int) -> int:
    """A clock that steps and an instrument that pauses give the same stamps. The reading tells them apart."""
    track, soon, late = guide.track, guide.age + fewest, guide.age + most
    soon_m, late_m = abs(innovation(track, value_m, soon)), abs(innovation(track, value_m, late))
    fits = guide.mode == Mode.STEADY and soon_m <= leeway_m(track, soon)
    paused = (
        max(late_m, 0.4 * leeway_m(track, soon)) < soon_m
        and leeway_m(track, late) < 4.0 * leeway_m(track, soon) < UNKNOWN_M
    )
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
                book(guide.trust, limits, deviation_m, max(allowed_m, abs(deviation_m)), True, counts)
            _take(guide, value_m, guide.age)
            return
        guide.mode, episode.count, episode.peak_m, episode.level_m = Mode.SUSPECT.value, 0, 0.0, 0.0
        counts.guide_glitch += abs(deviation_m) > limits.guide_jump_m and guide.trust.step_m == 0.0
    elif episode.count and guide.age > episode.ages[episode.count - 1] + limits.spread:
        episode.count = 0  # the readings before a long gap are no help to a fit
    extend(episode, track, limits, guide.age, value_m, deviation_m)
    if _is_plain(guide, limits):
        first = episode.count - 1 - episode.steady
        _end(
            guide,
            limits,
            first,
            episode.deviations_m[first],
            leeway_m(track, episode.ages[first]),
            True,
            counts,
        )
    elif episode.count == limits.spread + limits.window:
        _weigh_up(guide, limits, counts)


@rare
def _is_plain(guide: Guide, limits: Limits) -> bool:
    """Two things need no fit: the end of a glitch, and a step that one jump has made."""
    track, episode = guide.track, guide.episode
    if episode.steady < BACK or guide.stillness.repeats:
        return False
    last, first = episode.count - 1, episode.count - 1 - episode.steady
    level_m, now_m = episode.deviations_m[first], episode.deviations_m[last]
    allowed_m, farthest_m = leeway_m(track, episode.ages[first]), max(abs(level_m), abs(now_m))
    jumped_back = episode.jump_m > 2.0 * allowed_m and farthest_m <= allowed_m
    was_outlier = last <= 2 * BACK and farthest_m <= leeway_m(track, 1)
    jumped = (
        abs(level_m) > allowed_m and episode.jump_m > 0.75 * abs(level_m) and episode.ages[0] <= limits.spread
    )
    stayed = abs(now_m - level_m) <= leeway_m(track, episode.ages[last])
    return (
        jumped_back
        or was_outlier
        or (jumped and stayed and episode.steady >= min(STAYED, limits.window // 3))
    )


@rare
def _weigh_up(guide: Guide, limits: Limits, counts: Counts) -> None:
    """The episode's window is full. End it by what the fit leaves, or else watch for another window."""
    track, episode, skip = guide.track, guide.episode, limits.spread
    step_m, error_m, misfit_m, calm = step_left(episode, track, skip)
    if misfit_m > max(limits.guide_jump_m, leeway_m(track, skip)) and not may_be_real(episode):
        episode.count = 0  # it has lost lock, or is too wild to follow yet
        return
    level_m, allowed_m = episode.deviations_m[skip], leeway_m(track, episode.ages[skip])
    if calm and abs(step_m) > min(error_m, allowed_m) and abs(level_m) > allowed_m:
        step_m, error_m = level_m, allowed_m + pushed_m(episode)  # the forecast knows it better than the fit
    counts.guide_glitch += calm and abs(step_m) > error_m and not episode.jump_m and guide.trust.step_m == 0.0
    _end(guide, limits, skip if calm else 0, step_m, error_m, calm, counts)


@rare
def _end(
    guide: Guide, limits: Limits, first: int, step_m: float, error_m: float, calm: bool, counts: Counts
) -> None:
    """Book the step, and give the track the episode's readings from `first` on. Those before are bridged."""
    track, episode, before_m = guide.track, guide.episode, taken_off_m(guide.trust, limits)
    book(guide.trust, limits, step_m, error_m, calm, counts)
    if not calm:
        start_afresh(track, QUICK)
    for at in range(first, episode.count):
        value_m = episode.values_m[at] + before_m - taken_off_m(guide.trust, limits)
        _take(guide, value_m, episode.ages[at] - (episode.ages[at - 1] if at > first else 0))
    track.slack_m += 0.0 if calm else 3.0 * track.filters[track.best].sigma_m
    guide.mode = Mode.STEADY.value


@inlined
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
