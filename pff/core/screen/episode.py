"""A guide's readings since it left its forecast, and the step that they leave.

A *deviation* is a reading less the forecast made before the episode. A hop leaves a step in the deviations.
Real motion leaves a curve or a ring, which a fit takes away. Each fit gives a step and the most that it
can be wrong by.
"""

from cmath import exp
from math import inf, pi, sqrt
from typing import Annotated

from pff.compiled.jit import Floats, Ints, Record, kernel, rare
from pff.compiled.lanes import LANES
from pff.core.predict.learning import add_outer, eliminate, substitute
from pff.core.predict.track import GATE, Track, gate, staleness
from pff.core.screen.history import Limits
from pff.limits import MAX_AHEAD

SPREAD, WINDOW = 12, 32  # frames: the most that a hop takes, and those after it that show what is left
FLOOR_M = 2e-9  # a smaller innovation is never suspect, however quiet the sensor
LEVEL, LINE, PARABOLA, QUARTIC, RING = 1, 2, 3, 5, 7  # fits, by their number of terms
RING_TRIALS = 30
CURVE_MISFIT_M, LINE_MISFIT_M = 10e-9, 50e-9  # the smoothest hop is twice as far from any quartic, or line
VIOLENT_M = 1e-4  # in a period, a change of pace that no spacecraft makes


class Episode(Record):
    count: int
    peak_m: float  # the largest deviation
    step_m: float  # the last change of the deviation, per period
    bend_m: float  # and the last change of that
    rate_m: float  # the part of the step that the one before bears out
    level_m: float  # the last deviation that was followed
    steady: int  # readings in a row that have kept their deviation
    jump_m: float  # the size of the jump that they began with, if they did
    smooth: int  # readings in a row without a jerk
    ages: Annotated[Ints, SPREAD + WINDOW]  # periods since the last believed reading
    deviations_m: Annotated[Floats, SPREAD + WINDOW]
    values_m: Annotated[Floats, SPREAD + WINDOW]
    terms: Annotated[Floats, LANES]
    solution: Annotated[Floats, LANES]
    equations: Annotated[Floats, LANES * LANES]


@rare
def leeway_m(track: Track, age: int) -> float:
    """The largest deviation at this age that is not suspect."""
    return gate(track, age) + FLOOR_M * sqrt(age) * staleness(track, min(age, MAX_AHEAD))


@rare
def extend(
    episode: Episode, track: Track, limits: Limits, age: int, value_m: float, deviation_m: float
) -> None:
    at, usual_m = episode.count, leeway_m(track, 1)
    jump_m = max(limits.guide_jump_m, usual_m)
    periods = age - episode.ages[at - 1] if at else age
    moved_m = deviation_m - (episode.deviations_m[at - 1] if at else 0.0)
    step_m, last_m = moved_m / periods, episode.step_m if at else 0.0
    wander_m = 1.5 * usual_m + min(2.0 * (leeway_m(track, age + 1) - leeway_m(track, age)), usual_m)
    if at and abs(step_m) <= wander_m and abs(moved_m) <= jump_m:
        episode.steady += 1
    else:
        episode.steady, episode.jump_m = 0, abs(moved_m) if abs(moved_m) > jump_m else 0.0
    jerked = abs(moved_m - last_m * periods) > max(jump_m * (periods if at else 1), 0.125 * abs(moved_m))
    jerked &= at < 2 or abs(step_m - last_m - episode.bend_m) > jump_m  # a steady push is smooth too
    episode.bend_m = step_m - last_m
    episode.smooth = 0 if jerked else episode.smooth + 1 if at else 3
    episode.rate_m = 0.0 if step_m * last_m <= 0.0 else step_m if abs(step_m) < abs(last_m) else last_m
    episode.step_m, episode.peak_m = step_m, max(episode.peak_m, abs(deviation_m))
    episode.ages[at], episode.deviations_m[at], episode.values_m[at] = age, deviation_m, value_m
    episode.count += 1
    episode.level_m = deviation_m if may_be_real(episode) else episode.level_m


@kernel
def may_be_real(episode: Episode) -> bool:
    """Smooth readings may be motion, unless they only stay where a jump has put them."""
    return (
        episode.smooth >= 3
        and not (episode.jump_m and episode.steady >= 3)
        and abs(episode.step_m) < VIOLENT_M
    )


@rare
def pushed_m(episode: Episode) -> float:
    """How far a push in the gap before the episode may have moved it: its later rate, for the whole gap."""
    last = episode.count - 1
    moved_m = abs(episode.deviations_m[last] - episode.deviations_m[0])
    return moved_m / (episode.ages[last] - episode.ages[0]) * (episode.ages[0] - 1)


@rare
def step_left(episode: Episode, track: Track, skip: int) -> tuple[float, float, float, bool]:
    """The step, its error, the fit's rms misfit, and whether the motion is as before from `skip` on."""
    last, usual_m = episode.count - 1, 0.22 * leeway_m(track, max(skip // 2, 1))
    line_m, curve_m = _fit(episode, skip, LINE, 0j)[2], _fit(episode, skip, PARABOLA, 0j)[2]
    strayed_m = abs(episode.deviations_m[last] - episode.deviations_m[skip])
    calm = curve_m <= 1.5 * usual_m and strayed_m <= leeway_m(track, episode.ages[last])
    first, terms, pole = 0, QUARTIC, 0j
    if _fit(episode, 0, QUARTIC, pole)[2] <= min(usual_m, CURVE_MISFIT_M) + 1e-5 * episode.peak_m:
        pass  # smooth from the start, as a slew is
    elif _fit(episode, 0, LINE, pole)[2] <= min(LINE_MISFIT_M, 1.3 * line_m):
        terms = LINE  # only noisier
    else:
        first, terms = skip, LINE if line_m < 1.2 * curve_m else PARABOLA
        if not calm:
            pole = _find_ring(episode, skip)
            terms = RING if _fit(episode, skip, RING, pole)[2] < 0.5 * curve_m else terms
    step_m, gain, misfit_m = _fit(episode, first, terms, pole)
    error_m = (
        leeway_m(track, episode.ages[first] + (skip // 2 if first else skip // 4)) + GATE * gain * misfit_m
    )
    return step_m, error_m + pushed_m(episode), misfit_m, calm


@rare
def _fit(episode: Episode, first: int, count: int, pole: complex) -> tuple[float, float, float]:
    """Fit the deviations from `first` on. Returns the level where they began, its noise gain, and the misfit.

    The terms are powers of the time, and for RING a damped wave and its product with the time.
    """
    terms, equations, rows = episode.terms, episode.equations, episode.count - first
    origin, level_m = episode.ages[0] - 1, episode.deviations_m[first]
    span = episode.ages[episode.count - 1] - origin
    for at in range(LANES * LANES):
        equations[at] = 1e-12 if at % (LANES + 1) == 0 and at < count * LANES else 0.0
    for row in range(first, episode.count):
        time = (episode.ages[row] - origin) / span
        terms[0] = 1.0
        for at in range(1, LANES):
            terms[at] = terms[at - 1] * time
        if count == RING:
            wave = exp(pole * (episode.ages[row] - episode.ages[first]))
            terms[3], terms[4], terms[5], terms[6] = wave.real, wave.imag, time * wave.real, time * wave.imag
        terms[count] = episode.deviations_m[row] - level_m
        add_outer(equations, LANES, 1.0, terms, 0, count + 1)
    for pivot in range(count):
        eliminate(equations, LANES, pivot, count + 1)
    misfit_m = sqrt(abs(equations[count * (LANES + 1)]) / max(rows - count, 1))
    variance = 0.0  # the first diagonal entry of the inverse, from the same factors
    for row in range(count):
        terms[row] = 0.0 if row else 1.0
        for above in range(row):
            terms[row] -= equations[above * LANES + row] / equations[above * (LANES + 1)] * terms[above]
        variance += terms[row] ** 2 / equations[row * (LANES + 1)]
    substitute(equations, LANES, count, episode.solution)
    sound = misfit_m < inf and abs(variance) < inf
    return (level_m + episode.solution[0], sqrt(abs(variance)), misfit_m) if sound else (0.0, 1.0, 1.0)


@rare
def _find_ring(episode: Episode, first: int) -> complex:
    """The damped wave that fits best: a coarse search of frequency, then Newton's steps."""
    best, least_m = 0j, inf
    for trial in range(RING_TRIALS + 6):
        pole = (1j - 0.02) * pi * (trial + 2) / (RING_TRIALS + 2)
        if trial >= RING_TRIALS:
            _fit(episode, first, RING, best)
            found, span = episode.solution, episode.ages[episode.count - 1] - episode.ages[0] + 1
            size, growth = complex(found[3], -found[4]), complex(found[5], -found[6])
            middle = size + 0.6 * growth
            pole = best + growth * middle.conjugate() / (span * (abs(middle) ** 2 + 1e-40))
        misfit_m = _fit(episode, first, RING, pole)[2] if abs(pole.real) < 0.3 and pole.imag > 0.1 else inf
        if misfit_m < least_m:
            best, least_m = pole, misfit_m
    return best
