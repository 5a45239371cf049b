"""One quantity's recent past and its forecast, a sample apart.

A filter gives each next value from those before it. The *innovation* is a new sample less its forecast.
The filter is linear, so the new forecast is the old one plus the innovation times the filter's response:
one pass over an array, however far ahead it reaches. A track moves only when a sample comes. To coast
is to read further ahead.
"""

from math import floor, sqrt
from typing import Annotated

from pff.compiled.jit import Floats, Record, inlined, kernel, rare
from pff.compiled.lanes import LANES, fma, inner, load, put, splat
from pff.core.predict.learning import WIDTH, Learner, memory_size
from pff.limits import MAX_AHEAD, MAX_TAPS

HOLD, LINE, QUICK, LEARNT = range(4)  # the filters that compete
QUICK_TAPS = 7
NODES = 4  # uneven samples that each even point is interpolated from
NOW = WIDTH + LANES - 1  # where the newest sample is
RECENT = NOW + 1 - LANES
SIZE = NOW + 1 + MAX_AHEAD + 2 * LANES
LONGEST_BRIDGE = 128  # samples; after a longer gap the past says nothing of the phase of a vibration
SETTLED = 14  # innovations before a filter's spread can be relied on
GATE = 7.0  # standard deviations of the innovation, beyond which a sample is suspect
UNKNOWN_M = 0.01  # stands for an error that nothing limits: more than the solver's whole range


class Filter(Record):
    taps: int  # the past steps that it needs
    width: int  # the past values that it weighs, in whole lanes
    trained: bool
    scored: int  # innovations so far
    sigma_m: float  # their usual size
    peak_m: float  # the largest of the last few
    weights: Annotated[Floats, WIDTH]  # oldest first


class Track(Record):
    value_m: float  # the newest sample; if those are uneven, the last even point before it
    uneven: bool
    nodes: int  # the newest samples, by their distance from that point and its value
    places: Annotated[Floats, NODES]
    nodes_m: Annotated[Floats, NODES]
    digit_m: float  # its last digit, if it has only 32 bits; otherwise 0
    innovation_m: float
    trend_m: float  # a fading sum of the last innovations, which shows a change before any one of them does
    slack_m: float  # how much larger than usual the next innovations may be, after a gap
    known: int  # past steps that were seen or bridged; -1 before the first sample
    calm: int  # steps since one that should not be learnt from
    unreviewed: int  # the gap before the newest sample, until it has been learnt from
    behind: bool  # the samples before RECENT have yet to move on
    moved_m: float  # by this step
    edge_m: float  # and this one has yet to join them
    clipped: bool  # the forecast ran away, so the next sample cannot be added to it
    best: int
    filled: int  # how far the forecast has been worked out
    responded: int  # and the response
    usual_ahead: int  # how far a command usually reads
    sum_r: float  # of the response's sizes so far, and of their squares
    sum_r2: float
    values_m: Annotated[Floats, SIZE]  # less `value_m`
    response: Annotated[Floats, SIZE]  # to an innovation of 1
    growth: Annotated[Floats, SIZE]  # of the forecast's error, against that of one sample ahead
    filters: Annotated[list[Filter], 4]
    learners: Annotated[list[Learner], 2]  # of QUICK and LEARNT
    steps_m: Annotated[Floats, WIDTH + LANES]
    memory: Annotated[Floats, memory_size(QUICK_TAPS) + memory_size(MAX_TAPS)]


@inlined
def innovation(track: Track, value_m: float, gap: float) -> float:
    """A sample taken `gap` periods after the newest, less its forecast."""
    moved_m = _change_m(track, gap) if track.uneven else track.values_m[NOW + reach(track, int(gap))]
    return value_m - track.value_m - moved_m


@kernel
def _change_m(track: Track, ahead: float) -> float:
    return change(track, ahead)[0]


@rare
def blur_m(track: Track, periods: float) -> float:
    """The most by which the value may differ, if its time is in doubt by so many periods."""
    speed_m = 1.25 * track.filters[HOLD].peak_m + track.filters[LINE].sigma_m * (1.0 + periods)
    return min(speed_m * periods, UNKNOWN_M)


@inlined
def gate(track: Track, gap: int) -> float:
    """The largest innovation that the usual motion and noise explain."""
    chosen, gap = track.filters[track.best], gap + track.uneven
    if chosen.scored < SETTLED or gap >= MAX_AHEAD // 2:
        return UNKNOWN_M
    return min((GATE * chosen.sigma_m + track.slack_m) * track.growth[NOW + reach(track, gap)], UNKNOWN_M)


@inlined
def take(track: Track, value_m: float, gap: int) -> None:
    """Move on to a sample. The innovations of a gap are taken to be the smallest that lead to it."""
    if track.known < 0 or gap > LONGEST_BRIDGE or abs(value_m - track.value_m) > UNKNOWN_M * gap:
        restart(track)
        track.known = 0
    else:
        if track.behind:
            catch_up(track)
        missed_m = value_m - track.value_m - track.values_m[NOW + reach(track, gap)]
        track.filled = reach(track, gap + track.usual_ahead)
        if gap == 1:
            _advance(track, missed_m)
            track.innovation_m, track.trend_m = missed_m, 0.7 * track.trend_m + missed_m + 1e-20
        else:
            _bridge(track, missed_m, gap)
        if track.clipped:
            track.filled, track.clipped = 0, False
        if track.known == 0:  # a second sample gives a rate, and nothing speaks against it yet
            choose(track, LINE)
        track.known += gap
        track.unreviewed = gap
    track.value_m = value_m


@rare
def _bridge(track: Track, missed_m: float, gap: int) -> None:
    squares = 0.0
    for at in range(gap):
        squares += track.response[NOW + at] ** 2
    for at in range(gap - 1, -1, -1):
        _advance(track, missed_m * track.response[NOW + at] / squares)
        catch_up(track)
    track.innovation_m = missed_m / sqrt(squares)
    track.slack_m = max(track.slack_m, abs(track.innovation_m), 2.0 * abs(missed_m) / gap)


@inlined
def _advance(track: Track, innovation_m: float) -> None:
    """Move the forecast and the last few samples on by one. The older ones can wait for `catch_up`."""
    values_m, moved_m = track.values_m, track.values_m[NOW + 1] + innovation_m
    track.behind, track.moved_m, track.edge_m = True, moved_m, values_m[RECENT]
    for at in range(RECENT, NOW + track.filled, LANES):
        ahead_m = fma(splat(innovation_m), load(track.response, at), load(values_m, at + 1))
        put(values_m, at, ahead_m - splat(moved_m))
    track.filled -= 1


@kernel
def catch_up(track: Track) -> None:
    if track.behind:
        for at in range(RECENT - track.filters[LEARNT].width, RECENT, LANES):
            put(track.values_m, at, load(track.values_m, at + 1) - splat(track.moved_m))
        track.values_m[RECENT - 1], track.behind = track.edge_m - track.moved_m, False


@rare
def restart(track: Track) -> None:
    """The past is no guide to what comes. What the long filter has learnt is kept."""
    for at in range(NOW + 1):
        track.values_m[at] = 0.0
    track.known, track.unreviewed, track.slack_m, track.trend_m = -1, 0, 0.0, 0.0
    track.behind, track.nodes, track.places[0], track.nodes_m[0] = False, 1, 0.0, 0.0
    forget_past(track, 0)


@rare
def forget_past(track: Track, kept: int) -> None:
    """Of the past steps only the last `kept` still hold, and no filter's record does."""
    track.known = min(track.known, kept)
    track.calm = 0
    for index in range(4):
        track.filters[index].scored = 0
    choose(track, LINE if track.known > 0 else HOLD)


@kernel
def choose(track: Track, index: int) -> None:
    """Forecast by this filter from now on."""
    track.best, track.filled, track.responded = index, 0, 0
    track.response[NOW] = track.growth[NOW] = 1.0
    track.sum_r = track.sum_r2 = 0.0


@inlined
def reach(track: Track, ahead: int) -> int:
    """Work out the forecast this far, or as far as there is room, and return how far that is."""
    ahead = min(ahead, MAX_AHEAD)
    if track.filled < ahead:
        _extend(track, ahead)
    return ahead


@kernel
def _extend(track: Track, ahead: int) -> None:
    catch_up(track)
    chosen = track.filters[track.best]
    for at in range(NOW + track.filled + 1, NOW + ahead + 1):
        next_m = inner(chosen.weights, track.values_m[at - chosen.width :], chosen.width)
        track.values_m[at] = min(max(next_m, -1.0), 1.0)  # an unstable filter must stay finite
        track.clipped |= abs(next_m) > 1.0
    # Innovations add in squares as far as they are independent, and a filter that was not learnt leaves much.
    shared = 0.04 if track.best >= QUICK else 0.4
    for at in range(NOW + track.responded + 1, NOW + ahead + 1):
        track.sum_r += abs(track.response[at - 1])
        track.sum_r2 += track.response[at - 1] ** 2
        track.growth[at] = ((1.0 - shared) * sqrt(track.sum_r2) + shared * track.sum_r) * staleness(
            track, at - NOW
        )
        next_r = inner(chosen.weights, track.response[at - chosen.width :], chosen.width)
        track.response[at] = min(max(next_r, -1e9), 1e9)
    track.filled, track.responded = ahead, max(track.responded, ahead)


@rare
def swing_m(track: Track) -> float:
    """How far it has moved in all the past that it keeps."""
    return abs(track.values_m[NOW - track.filters[LEARNT].width])


@inlined
def staleness(track: Track, ahead: int) -> float:
    """A filter knows less and less of a time further ahead than its taps reach back."""
    return 1.0 + (ahead / max(track.filters[track.best].taps, 40)) ** 2


@inlined
def _cubic(part: float) -> tuple[float, float, float, float]:
    """Lagrange's weights on four samples, for a time this far from the second to the third."""
    inside, outside = part * (part - 1.0) * (1 / 6), (part + 1.0) * (part - 2.0) * 0.5
    return inside * (2.0 - part), outside * (part - 1.0), -outside * part, inside * (part + 1.0)


@inlined
def _locate(track: Track, ahead: float) -> tuple[int, float]:
    """The first of the four samples around a time, and how far that is past the second."""
    ahead = min(max(ahead + track.places[0], 2.0 - LANES), MAX_AHEAD - 2.0)
    whole = floor(ahead)
    reach(track, whole + 2)
    return NOW + whole - 1, ahead - whole


@inlined
def change(track: Track, ahead: float) -> tuple[float, float]:
    """The value `ahead` periods after the newest sample, less `value_m`, and its rate per period there."""
    at, part = _locate(track, ahead)
    a, b, c, d = track.values_m[at], track.values_m[at + 1], track.values_m[at + 2], track.values_m[at + 3]
    second, third = 0.5 * (a + c) - b, (d - a) * (1 / 6) + 0.5 * (b - c)
    first = c - b - second - third
    return b + part * (first + part * (second + part * third)), first + part * (
        2.0 * second + 3.0 * part * third
    )


@kernel
def add_changes(track: Track, gain: float, ahead: float, step: float, path_m: Floats, count: int) -> None:
    """Add `gain` times the change at `ahead`, `ahead + step` and so on, to a path padded to whole lanes."""
    if abs(step - 1.0) > 2e-4 or not 0.0 <= ahead < MAX_AHEAD - count - 3:
        for point in range(count):
            path_m[point] += gain * change(track, ahead + point * step)[0]
        return
    reach(track, int(ahead + track.places[0]) + count + 1)
    at, part = _locate(track, ahead)
    weights = _cubic(part)
    for point in range(0, count, LANES):
        sums_m = load(path_m, point)
        for tap in range(4):
            sums_m = fma(splat(gain * weights[tap]), load(track.values_m, at + point + tap), sums_m)
        put(path_m, point, sums_m)
