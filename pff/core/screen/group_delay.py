"""The fringe's order from the group delay, which is noisy but has no ambiguity.

The *offset* is a guide's delay less its group delay. Motion leaves it alone and a hop moves it by whole
fringes, so its mean gives the order (the Hatch filter of satellite navigation). Page's CUSUM test watches
for a change. The mean then starts afresh, and decides as soon as it rules out the neighbouring fringes.
"""

from math import isnan, sqrt

import numpy as np

from pff.compiled.jit import Record, kernel, rare
from pff.core.events import Counts
from pff.core.predict.track import GATE, SETTLED, UNKNOWN_M
from pff.core.screen.limits import Limits
from pff.core.screen.trust import Trust, doubt, repair

BIAS = 0.25  # of a fringe: the most by which the zeros of the two delays may differ
SURE = 6.0  # standard errors that rule out a fringe: wrong once in 10⁹
LIKELY = 4.0  # and that rule out a step of part of a fringe, which takes far more samples
LEAST = 4  # samples in a mean that decides, so that an outlier or two cannot
ALERT = 32  # samples; no hop goes unseen for so many
MEMORY = 1024  # samples in the mean, and in the measures of the noise
RECENT = 32  # and in the mean that the noise is measured from, which must soon forget a hop
CLIP = 3.0  # times the noise: the most that an offset counts for, so that a slow hop does not pass for noise
RUNAWAY = 1.25  # times an offset: what it may have grown to by the next
MOST_ALIKE = 16.0  # samples in a row that may share their noise
SIZE_TO_SIGMA = 1.25  # from the mean size of Gaussian noise, which heeds an outlier less than its rms does


class GroupDelay(Record):
    unheard: int  # guide samples since the last that had one
    samples: int  # from which the noise has been learnt
    noise_m: float  # of independent samples that would average as these do
    spread_m: float  # the noise as judged from the recent mean
    step_m: float  # and from the offset before
    recent_m: float
    last_m: float
    datum_m: float  # the offset on the right fringe, but for the bias; NaN until the first mean gives it
    count: int  # of the samples in the mean
    mean_m: float
    before_m: float  # the last mean from before any doubt
    before_count: int
    above_m: float  # the CUSUM's two sums
    below_m: float
    agreed: int  # samples that have found the guide on its fringe since its reading last moved


@kernel
def is_heard(group: GroupDelay, limits: Limits) -> bool:
    return group.samples >= RECENT and group.unheard < limits.second


@kernel
def weigh_offset(group: GroupDelay, trust: Trust, limits: Limits, offset_m: float, counts: Counts) -> None:
    """Take in one offset, less the repairs so far, and raise or settle a doubt by it."""
    group.unheard = 0
    _average(group, limits, offset_m)
    if group.samples < RECENT:
        return
    if isnan(group.datum_m):
        _find_datum(group, trust, limits)
    elif trust.doubt_m or trust.step_m:
        _decide(group, trust, limits, counts)
    elif _has_moved(group, limits, offset_m - group.datum_m):
        doubt(trust, limits, _most_m(group, limits, offset_m), counts)
        start_mean(group)
    else:
        group.before_m, group.before_count = group.mean_m, group.count
        group.agreed += group.above_m + group.below_m == 0.0


@kernel
def start_mean(group: GroupDelay) -> None:
    """The offsets so far may be those of another fringe."""
    group.count, group.above_m, group.below_m = 0, 0.0, 0.0


@kernel
def _average(group: GroupDelay, limits: Limits, offset_m: float) -> None:
    """The mean, and the noise. An offset far outside that noise begins a new mean."""
    off_m, gate_m = offset_m - group.mean_m, GATE * group.noise_m
    is_outside = group.samples > SETTLED and abs(off_m) > max(gate_m, limits.guide_jump_m)
    if group.samples and not is_outside:
        _learn_noise(group, offset_m, max(gate_m, limits.fringe_m))
    group.samples, group.last_m = group.samples + 1, offset_m
    group.recent_m += (offset_m - group.recent_m) / (1 if is_outside else min(group.samples, RECENT))
    group.count = 1 if is_outside else min(group.count + 1, MEMORY)
    group.mean_m += off_m / group.count


@kernel
def _learn_noise(group: GroupDelay, offset_m: float, most_m: float) -> None:
    """Noise that is smoothed over several samples has small steps for its spread, and averages out slowly."""
    share = 1.0 / min(group.samples, MEMORY)
    step_m = SIZE_TO_SIGMA * min(abs(offset_m - group.last_m), most_m) / sqrt(2)
    group.step_m += (step_m + 1e-20 - group.step_m) * share
    spread_m = min(SIZE_TO_SIGMA * abs(offset_m - group.recent_m), CLIP * max(group.spread_m, group.step_m))
    if group.above_m + group.below_m == 0.0:  # or this may be a slow hop
        group.spread_m += (spread_m + 1e-20 - group.spread_m) * share
    alike = min(max(2.0 * (group.spread_m / group.step_m) ** 2 - 1.0, 1.0), MOST_ALIKE)  # as for AR(1) noise
    group.noise_m = max(group.spread_m * sqrt(alike), group.step_m)


@kernel
def _error_m(group: GroupDelay) -> float:
    return group.noise_m / sqrt(group.count)


@kernel
def _most_m(group: GroupDelay, limits: Limits, offset_m: float) -> float:
    """How wrong the guide may be, for all that one offset shows. It may still be moving away."""
    return RUNAWAY * abs(offset_m - group.datum_m) + BIAS * limits.fringe_m + SURE * group.noise_m


@kernel
def _has_moved(group: GroupDelay, limits: Limits, off_m: float) -> bool:
    """Are the offsets beyond half a fringe? The threshold gives the odds of SURE, at the largest bias."""
    half_m = 0.5 * limits.fringe_m
    group.above_m = max(group.above_m + off_m - half_m, 0.0)
    group.below_m = max(group.below_m - off_m - half_m, 0.0)
    return max(group.above_m, group.below_m) > (SURE * group.noise_m) ** 2 / limits.fringe_m


@kernel
def _is_decisive(group: GroupDelay, limits: Limits, left_m: float) -> bool:
    """Does a mean that is this far from one fringe fit it, and rule out the next?"""
    fits = abs(left_m) < 1.5 * BIAS * limits.fringe_m and group.count >= LEAST
    return fits and abs(left_m) + SURE * _error_m(group) < (1.0 - BIAS) * limits.fringe_m


@rare
def _find_datum(group: GroupDelay, trust: Trust, limits: Limits) -> None:
    """A tile counts from whichever fringe it began on. After a doubt it is too late to learn which."""
    datum_m = _order(group.mean_m, limits) * limits.wavelength_m if limits.wavelength_m else group.mean_m
    if trust.doubt_m or trust.step_m:
        group.datum_m = 0.0
    elif _is_decisive(group, limits, max(abs(group.mean_m - datum_m), BIAS * limits.fringe_m)):
        group.datum_m = datum_m


@rare
def _decide(group: GroupDelay, trust: Trust, limits: Limits, counts: Counts) -> None:
    """Put the guide on the right fringe, whatever the forecast made of it, once the mean is sure."""
    off_m = group.mean_m - group.datum_m
    hops = _order(off_m, limits) if abs(off_m) < UNKNOWN_M else 0  # so far off, the two have other zeros
    mean_m = group.mean_m - hops * limits.wavelength_m
    if _is_decisive(group, limits, mean_m - group.datum_m) and _is_whole(group, trust, limits, mean_m):
        left_m = trust.step_m - hops * limits.wavelength_m if trust.step_m else trust.step_error_m
        repair(trust, hops, left_m if abs(left_m) <= limits.guide_jump_m else 0.0, counts)
        trust.doubt_m, trust.gap, group.mean_m = 0.0, 0, mean_m
    else:
        trust.doubt_m = min(max(trust.doubt_m, _most_m(group, limits, group.mean_m)), UNKNOWN_M)


@rare
def _is_whole(group: GroupDelay, trust: Trust, limits: Limits, mean_m: float) -> bool:
    """The bias could hide a false step of part of a fringe. The mean from before the step cannot."""
    part_m = abs(trust.step_m - _order(trust.step_m, limits) * limits.wavelength_m)
    moved_m = abs(mean_m - group.before_m)
    error_m = LIKELY * group.noise_m * sqrt(1.0 / group.count + 1.0 / group.before_count)
    if part_m <= trust.step_error_m:  # whole for all that the forecast knows, unless the mean denies it
        return trust.step_m == 0.0 or moved_m < max(error_m, 0.5 * limits.guide_jump_m)
    return moved_m + error_m < max(part_m, limits.guide_jump_m)


@kernel
def _order(offset_m: float, limits: Limits) -> int:
    return int(np.rint(offset_m / limits.wavelength_m)) if limits.wavelength_m else 0
