"""All that is known of one guide, or of the roll sensor, and what it is expected to read."""

from math import inf, nan, sqrt

from pff.compiled.intrinsics import clear
from pff.compiled.jit import Record, entry, inlined, kernel, rare
from pff.core.events import Counts
from pff.core.predict.contest import review
from pff.core.predict.track import UNKNOWN_M, Track, change, gate, restart, staleness, take
from pff.core.predict.uneven import take_sample
from pff.core.screen.departure import LEVEL, Departure
from pff.core.screen.freeze import Stillness, note_vibration
from pff.core.screen.group_delay import GroupDelay, start_mean
from pff.core.screen.limits import Limits
from pff.core.screen.trust import Trust, is_unsure, repair, taken_off_m
from pff.limits import MAX_AHEAD

FLOOR_M = 2e-9  # a smaller innovation is never suspect, however quiet the sensor
DRIFTING = 6.0  # times the usual innovation: a trend that noise does not give
RETURN = 3.5  # times a recent innovation: a jump no larger may only be the return from an outlier
WAKE_FADE = 0.9  # at each sample, by when the innovations show what is left


class Guide(Record):
    innovation_m: float  # the newest reading less its forecast
    test_ratio: float  # its size over the gate's: above 1 it is suspect
    sigma_m: float  # its usual size, if it was an ordinary one and has not been reviewed; otherwise 0
    believed: bool
    unsettled: bool  # since the last command, the screen may have moved what is expected of it
    lost: bool  # the newest packet had no reading
    unmoved: bool  # it has never changed, though other sensors have
    age: int  # periods since its track's newest sample
    late: float  # the part of a period by which uneven samples make that more
    open: float  # and the periods by which it may be more, or less, until a reading is held against both
    uneven: float  # by how many the newest packet's two stamps differed
    unread: int  # since a reading that was not frozen
    unbelieved: int  # since one that was believed
    unlocked: int  # the length of the gap in which it lost lock, until the forecast has been asked
    wake_m: float  # how far the motion may still be from what the track has learnt, after a disturbance
    trust: Trust
    stillness: Stillness
    group: GroupDelay
    departure: Departure
    track: Track


@inlined
def offset(guide: Guide) -> tuple[float, float]:
    """What a departure adds to the track's forecast, and its rate. Coasting takes no rate from it."""
    return guide.departure.followed_m, guide.departure.rate_m if guide.believed else 0.0


@inlined
def expected(guide: Guide, ahead: float) -> tuple[float, float]:
    """Its reading this many periods after the last packet, and its rate per period."""
    moved_m, rate_m = change(guide.track, guide.age + guide.late + ahead)
    level_m, slope_m = offset(guide)
    return guide.track.value_m + moved_m + level_m + slope_m * ahead, rate_m + slope_m


@inlined
def gate_m(guide: Guide, age: int) -> float:
    """The largest deviation that the forecast allows at this age; infinite if it cannot say."""
    usual_m = gate(guide.track, age)
    floor_m = FLOOR_M if age == 1 else FLOOR_M * sqrt(age) * staleness(guide.track, min(age, MAX_AHEAD))
    floor_m += 2.0 * guide.track.digit_m
    return usual_m + floor_m if usual_m < UNKNOWN_M else inf


@rare
def unremarked_m(guide: Guide, limits: Limits, periods: int) -> float:
    """The most that its readings may move from the forecast in so many periods, without that being a jump."""
    recent_m = RETURN * guide.track.filters[guide.track.best].peak_m
    return max(limits.guide_jump_m, gate_m(guide, periods), recent_m)


@entry
def smallest_steps_m(guide: Guide, limits: Limits) -> tuple[float, float]:
    """The smallest step that would be seen now: if it were abrupt, and if it took as long as a hop may."""
    abrupt_m = unremarked_m(guide, limits, 1) + 0.5 * gate_m(guide, 1)
    return abrupt_m, max(abrupt_m, 0.5 * gate_m(guide, limits.hop + limits.stay) / LEVEL)


@inlined
def take_reading(guide: Guide, value_m: float, periods: float) -> None:
    take_sample(guide.track, value_m, periods)
    guide.age, guide.late, guide.wake_m = 0, 0.0, WAKE_FADE * guide.wake_m + 1e-20


@inlined
def review_guide(guide: Guide, limits: Limits) -> None:
    """After the command has left: learn from the newest reading."""
    track = guide.track
    if guide.sigma_m and guide.age == 0:
        note_vibration(guide.stillness, limits, track.moved_m, guide.sigma_m)
        if abs(track.trend_m) > DRIFTING * guide.sigma_m:  # a new motion, whose trend will pass through zero
            guide.wake_m = max(guide.wake_m, 2.0 * abs(track.trend_m))
    guide.sigma_m = 0.0
    review(track)


@kernel
def rebase(guide: Guide, shift_m: float) -> None:
    """Less is now taken off its readings. The track's past counts from its value, and so moves with it."""
    guide.track.value_m += shift_m
    guide.unsettled |= shift_m != 0.0


@rare
def believe(guide: Guide, limits: Limits, counts: Counts) -> None:
    """The operator vouches for the sensor as it reads now. Its repairs stay."""
    trust, before_m = guide.trust, taken_off_m(guide.trust, limits)
    if (trust.step_m or is_unsure(trust, limits)) and not limits.wavelength_m:
        guide.group.datum_m = nan
    repair(trust, 0, 0.0, counts)
    trust.doubt_m, trust.gap = 0.0, 0
    start_mean(guide.group)
    rebase(guide, before_m - taken_off_m(trust, limits))
    if guide.departure.count or guide.stillness.frozen:
        restart(guide.track)
        clear(guide.departure)
        clear(guide.stillness)
    guide.unmoved, guide.unlocked, guide.stillness.has_changed = False, 0, True


@rare
def begin_tile(guide: Guide, limits: Limits, reading_m: float) -> None:
    """A guide that froze on the old star, and still reads the same, has not locked on the new one."""
    stillness = guide.stillness
    if not stillness.frozen or abs(reading_m - stillness.last_m) > stillness.band_m + limits.guide_jump_m:
        clear(stillness)
    clear(guide.trust)
    clear(guide.group)
    clear(guide.departure)
    restart(guide.track)
    take(guide.track, reading_m, 1)
    guide.age = guide.unread = guide.unbelieved = guide.unlocked = 0
    guide.late = guide.open = 0.0
    guide.lost, guide.believed, guide.unmoved, guide.group.datum_m = False, not stillness.frozen, False, nan
