"""After the command has left: score a track's filters on its newest sample, teach them, and pick the best.

HOLD repeats the last value and LINE the last step. QUICK has a few taps and a short memory, so it learns a
new motion within some thirty samples. LEARNT has many taps, and tells a vibration from the noise.
"""

from pff.compiled.jit import entry, kernel, rare
from pff.compiled.lanes import LANES, inner, load, put
from pff.core.predict.learning import end_run, learn, memory_size, solve_some, unlearn
from pff.core.predict.track import (
    GATE,
    HOLD,
    LEARNT,
    LINE,
    NOW,
    QUICK,
    QUICK_TAPS,
    SETTLED,
    Filter,
    Track,
    catch_up,
    choose,
    reach,
    restart,
)

MEMORY = 64  # innovations over which a filter's usual one is averaged
FADE = 0.85  # of the peak and the slack, at each sample
MARGIN = 0.9  # a filter must be this much better to take over
REWORK = 8  # samples, before rounding can run away in the forecast of a QUICK filter that is unstable
QUICK_MEMORY = memory_size(QUICK_TAPS)


def prepare(track: Track, taps: int, memory_samples: float, usual_ahead: int, uneven: bool) -> None:
    """Set up a track of zeros."""
    for chosen, count in zip(track.filters, (0, 1, min(QUICK_TAPS, taps), taps), strict=True):
        chosen.taps, chosen.width = count, count + LANES - count % LANES
    track.filters[HOLD].weights[LANES - 1] = 1.0
    track.filters[LINE].weights[LANES - 2 : LANES] = -1.0, 2.0
    track.filters[HOLD].trained = track.filters[LINE].trained = True
    for learner, chosen, samples in zip(
        track.learners, track.filters[QUICK:], (48, memory_samples), strict=True
    ):
        learner.taps, learner.width, learner.period = chosen.taps, chosen.width, max(2 * chosen.taps, 14)
        learner.keep = samples / (samples + learner.period)
    track.known, track.usual_ahead, track.uneven = -1, usual_ahead + uneven, uneven
    track.response[NOW] = track.growth[NOW] = 1.0


@entry
def review(track: Track) -> None:
    """Learn from the newest sample if that is still to do, and get the forecast ready for the next."""
    catch_up(track)
    if track.unreviewed:
        _score(track)
        _teach(track)
        track.unreviewed = 0
        if track.best == QUICK and track.known % REWORK == 0:
            track.filled = 0
    for index in range(QUICK, LEARNT + 1):
        learner = track.learners[index - QUICK]
        if solve_some(
            learner,
            track.memory[(index - QUICK) * QUICK_MEMORY :],
            1 if learner.taps > QUICK_TAPS else QUICK_TAPS,
        ):
            _adopt(track, index)
    _pick(track)
    reach(track, track.usual_ahead + 1)


@rare
def start_afresh(track: Track) -> None:
    """Forget the past, and all that has been learnt."""
    relearn(track, QUICK)
    relearn(track, LEARNT)
    restart(track)


@rare
def relearn(track: Track, index: int) -> None:
    """This filter has learnt another motion than the present one. It is not used until it proves itself."""
    unlearn(track.learners[index - QUICK], track.memory[(index - QUICK) * QUICK_MEMORY :])
    track.filters[index].trained, track.filters[index].scored = False, 0
    if track.best == index:
        choose(track, LINE)


@kernel
def _score(track: Track) -> None:
    chosen = track.filters[track.best]
    wild = chosen.scored >= SETTLED and abs(track.innovation_m) > GATE * chosen.sigma_m + 1e-9
    track.calm = 0 if wild or track.unreviewed > 4 else track.calm + track.unreviewed
    track.slack_m = FADE * track.slack_m if track.slack_m > 1e-15 else 0.0
    for index in range(4):
        each = track.filters[index]
        if track.unreviewed > 1 and index == track.best:  # the others would be judged on its own guesses
            _note(each, abs(track.innovation_m))
        elif track.unreviewed == 1 and each.trained and track.known > each.taps:
            _note(each, abs(inner(each.weights, track.values_m[NOW - each.width :], each.width)))


@kernel
def _note(each: Filter, size_m: float) -> None:
    """A mean size forgets an outlier sooner than a mean square does."""
    size_m += 1e-20  # against denormal numbers
    each.scored += 1
    each.sigma_m += (1.25 * size_m - each.sigma_m) / min(each.scored, MEMORY)
    each.peak_m = max(size_m, FADE * each.peak_m if each.scored > 1 else 0.0)


@kernel
def _teach(track: Track) -> None:
    for index in range(QUICK, LEARNT + 1):
        learner, memory = track.learners[index - QUICK], track.memory[(index - QUICK) * QUICK_MEMORY :]
        if track.unreviewed > 1 or min(track.calm, track.known) <= learner.taps:
            end_run(learner, memory)
            continue
        first = NOW - learner.taps - 2
        for at in range(0, learner.width + 1, LANES):
            put(track.steps_m, at, load(track.values_m, first + at + 1) - load(track.values_m, first + at))
        learn(learner, memory, track.steps_m, track.digit_m)


@kernel
def _adopt(track: Track, index: int) -> None:
    """From weights on the past steps, those on the past values."""
    each, weights = track.filters[index], track.learners[index - QUICK].weights
    first = each.width - each.taps - 1
    for at in range(each.taps + 1):
        later = weights[at] if at < each.taps else -1.0
        each.weights[first + at] = (weights[at - 1] if at else 0.0) - later
    each.trained = True
    if index == track.best:
        choose(track, index)


@kernel
def _pick(track: Track) -> None:
    best = track.best
    for index in range(4):
        each = track.filters[index]
        proven = each.scored >= (SETTLED if index >= QUICK else 2) and track.filters[best].scored >= 2
        if proven and _size_m(each) < MARGIN * _size_m(track.filters[best]):
            best = index
    if best != track.best:
        choose(track, best)


@kernel
def _size_m(each: Filter) -> float:
    return max(each.sigma_m, 0.25 * each.peak_m)
