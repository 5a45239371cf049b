"""How wrong the gauges can make the delay while their residual still passes.

A fault f of gauge j moves the delay by gain_j f and leaves a residual of f √R_jj, where R_jj is the gauge's
redundancy. So the residual limits the error, as in satellite navigation. A gauge with no redundancy is
*unchecked*, and is taken to drift at `screen.drift_m_s`.
"""

from math import sqrt
from typing import Annotated

from pff.compiled.jit import Floats, Record, inlined, rare
from pff.core.events import Counts
from pff.core.predict.track import UNKNOWN_M
from pff.core.screen.fit import Fit
from pff.core.screen.gauges import SHARP
from pff.core.screen.limits import Limits
from pff.core.solve.feedforward import Tile
from pff.core.solve.truss import BLIND, Truss

RESIDUAL_MEMORY = 8  # samples in its mean
FLEX_MEMORY, FLEX_LEARNT = 4096, 256  # samples in the flex's usual range, and before that is known
FLEX_RANGE = 5.0  # times its mean distance from its mean: four standard deviations
MOST_HIDDEN_SLIPS = 8


class Unchecked(Record):
    slope: float  # the most delay for each metre of residual
    residual_m: float  # of the last solution
    mean_m: float
    solver_m: float  # and the most that its own approximations can add
    drift_gain: float  # the sum of the unchecked gauges' gains
    largest_gain: float
    since_ns: float  # from when some gauge has been unchecked
    start_m: float  # and the error that the residual left possible then
    hidden_m: float  # the most that slips in a gap may have moved the delay unseen
    flex_samples: int
    flex_mean_m: float  # of the flex's part of the delay
    flex_spread_m: float
    sensors: Annotated[Floats, 3]  # the delay's gain from roll, guide 1 and guide 2


@inlined
def note_residual(unchecked: Unchecked, residual_m: float) -> None:
    """Noise may hide a fault in one sample, so the residual is taken to be at least its recent mean."""
    unchecked.mean_m += (residual_m + 1e-20 - unchecked.mean_m) / RESIDUAL_MEMORY
    unchecked.residual_m = max(residual_m, unchecked.mean_m)


@inlined
def note_flex(unchecked: Unchecked, flex_m: float) -> None:
    unchecked.flex_samples = min(unchecked.flex_samples + 1, FLEX_MEMORY)
    share = 1.0 / unchecked.flex_samples
    unchecked.flex_mean_m += (flex_m - unchecked.flex_mean_m) * share
    unchecked.flex_spread_m += (abs(flex_m - unchecked.flex_mean_m) + 1e-20 - unchecked.flex_spread_m) * share


@rare
def allow_for_slips(
    unchecked: Unchecked,
    limits: Limits,
    flex_m: float,
    off_m: float,
    gate_m: float,
    blamed: bool,
    counts: Counts,
) -> None:
    """After a gap, the flex is `off_m` from its forecast. That or its usual range must rule out a slip.

    If a gauge was `blamed` and left out in the gap, that may have hidden most of two others' slips.
    """
    sharp_m = SHARP * limits.slip_m
    foreseen = off_m <= gate_m + limits.gauge_jump_m and off_m + gate_m <= sharp_m
    from_mean_m, range_m = abs(flex_m - unchecked.flex_mean_m), FLEX_RANGE * unchecked.flex_spread_m
    usual = from_mean_m <= range_m + limits.gauge_jump_m and from_mean_m + range_m <= sharp_m
    was_sure = unchecked.hidden_m <= 0.5 * limits.slip_m
    hidden_m = min(off_m + gate_m, MOST_HIDDEN_SLIPS * unchecked.largest_gain * limits.slip_m)
    if foreseen or (usual and unchecked.flex_samples >= FLEX_LEARNT):
        hidden_m = blamed * min(hidden_m, sharp_m)
    unchecked.hidden_m = min(unchecked.hidden_m + hidden_m, UNKNOWN_M)
    counts.gauge_unsure += was_sure and unchecked.hidden_m > 0.5 * limits.slip_m


@rare
def weigh_gauges(unchecked: Unchecked, truss: Truss, tile: Tile, work: Fit, now_ns: float) -> None:
    """For a new set of gauges, or a new target."""
    if unchecked.drift_gain == 0.0:
        unchecked.since_ns, unchecked.start_m = now_ns, unchecked.slope * unchecked.mean_m
    unchecked.slope = unchecked.drift_gain = unchecked.largest_gain = 0.0
    science, roll, guide = truss.baselines[tile.baseline].ends, truss.roll.ends, truss.guide.ends
    gains = unchecked.sensors
    for j in range(truss.link_count):
        moved, gain = work.inverse.columns[j * truss.width :], 0.0
        for axis in range(3):
            guides = gains[1] * tile.sights[1, axis] + gains[2] * tile.sights[2, axis]
            gain += tile.target[axis] * (moved[science[1] + axis] - moved[science[0] + axis])
            gain -= gains[0] * tile.sights[0, axis] * (moved[roll[1] + axis] - moved[roll[0] + axis])
            gain -= guides * (moved[guide[1] + axis] - moved[guide[0] + axis])
        if work.inverse.redundancy[j] >= BLIND:
            unchecked.slope = max(unchecked.slope, abs(gain) / sqrt(work.inverse.redundancy[j]))
        else:
            unchecked.drift_gain += abs(gain)
        unchecked.largest_gain = max(unchecked.largest_gain, abs(gain))
