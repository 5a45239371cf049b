"""How wrong the gauges can make the delay while their residual still passes.

A fault f of gauge j moves the delay by gain_j f and leaves a residual of f √R_jj, where R_jj is the gauge's
redundancy. So the residual limits the error, as in satellite navigation. A gauge with no redundancy is
*unchecked*, and is taken to drift at `screen.drift_m_s`.
"""

from math import sqrt
from typing import Annotated

from pff.compiled.jit import Floats, Record, inlined, rare
from pff.core.screen.fit import Fit
from pff.core.solve.feedforward import Tile
from pff.core.solve.truss import BLIND, Truss

MEMORY = 8  # samples in the mean of the residual


class Unchecked(Record):
    slope: float  # the most delay for each metre of residual
    residual_m: float  # of the last solution
    mean_m: float
    solver_m: float  # and the most that its own approximations can add
    drift_gain: float  # the sum of the unchecked gauges' gains
    largest_gain: float
    since_ns: float  # from when some gauge has been unchecked
    hidden_m: float  # the most that slips in a gap may have moved the delay unseen
    sensors: Annotated[Floats, 3]  # the delay's gain from roll, guide 1 and guide 2


@inlined
def note_residual(unchecked: Unchecked, residual_m: float) -> None:
    """Noise may hide a fault in one sample, so the residual is taken to be at least its recent mean."""
    unchecked.mean_m += (residual_m + 1e-20 - unchecked.mean_m) / MEMORY
    unchecked.residual_m = max(residual_m, unchecked.mean_m)


@rare
def weigh_gauges(unchecked: Unchecked, truss: Truss, tile: Tile, work: Fit, now_ns: float) -> None:
    """For a new set of gauges, or a new target."""
    if unchecked.drift_gain == 0.0:
        unchecked.since_ns = now_ns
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
