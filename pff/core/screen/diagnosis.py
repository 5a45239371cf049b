"""Solve the truss from the gauges that can be believed, and name those that cannot.

This is fault detection and exclusion, as in satellite navigation: one test of the residual, and if that
fails, one exclusion. The residual can seldom say which gauge is wrong, so each gauge's history is heard
first. No repair or exclusion stands unless the truss then agrees.
"""

from enum import IntEnum

import numpy as np

from pff.compiled.jit import Floats, kernel, rare
from pff.core.events import Counts
from pff.core.screen.fit import Fit, explains, fit
from pff.core.screen.gauges import (
    SHARP,
    STUCK_FRAMES,
    Doubt,
    Gauge,
    Gauges,
    condemn,
    is_as_foreseen,
    is_vague,
    survey,
)
from pff.core.screen.history import SETTLED, gate
from pff.core.screen.limits import LONG_AGO, Limits
from pff.core.solve.truss import Truss

SHOCK = 3  # a fiducial that really moves changes at least this many links
FEW_SLIPS = 3  # of more, the residual's size alone would too often name the wrong gauge
MOST_SLIPS = 16  # a larger jump is left out, and repaired only after its trial


class Evidence(IntEnum):
    """Against a gauge whose fault alone would explain the residual, from weak to strong."""

    NONE = 0
    REPEATS = 1
    WHOLE_SLIPS = 2


@kernel
def screen_gauges(
    gauges: Gauges, truss: Truss, limits: Limits, raw_m: Floats, work: Fit, counts: Counts
) -> bool:
    """Solve the truss into `work`. False if no solution can be believed."""
    if is_as_foreseen(gauges, truss, raw_m, work) and fit(truss, limits, work):
        return True
    startled = survey(gauges, truss, limits, raw_m, work, counts)
    return (
        (gauges.recounted and _undo_repairs(gauges, truss, limits, work))  # the residual may be blind to them
        or (startled and _follow_histories(gauges, truss, limits, work, counts))
        or fit(truss, limits, work)
        or (gauges.each[0].history.age >= LONG_AGO // 2 and _undo_repairs(gauges, truss, limits, work))
        or _exclude(gauges, truss, limits, work, counts)
    )


@rare
def _follow_histories(gauges: Gauges, truss: Truss, limits: Limits, work: Fit, counts: Counts) -> bool:
    """Some gauges have jumped. Repair them as slips, or take it for a real shock, or do without them."""
    if _repair_jumps(gauges, truss, limits, work, counts):
        return True
    jumps = 0
    for j in range(truss.link_count):
        jumps += gauges.each[j].accused and gauges.each[j].doubt != Doubt.OWN
        work.doubted[j] = gauges.each[j].doubt != Doubt.NONE
    if jumps >= SHOCK and fit(truss, limits, work):
        return True
    for j in range(truss.link_count):
        gauge = gauges.each[j]
        if gauge.accused and gauge.history.readings >= SETTLED and gauge.doubt != Doubt.OWN:
            gauge.doubt, gauge.jump_m, work.doubted[j] = Doubt.OWN, gauge.innovation_m, True
    if fit(truss, limits, work):
        return True
    left_out = _leave_out(gauges, truss, limits, work)
    counts.gauge_jump += left_out
    return left_out > 0


@rare
def _repair_jumps(gauges: Gauges, truss: Truss, limits: Limits, work: Fit, counts: Counts) -> bool:
    """The residual vouches for one repair. Several, or one that it cannot see, need sharp histories."""
    slipped, rough = 0, 0
    for j in range(truss.link_count):
        gauge, allowed_m = gauges.each[j], gate(gauges.each[j].history, limits.gauge_jump_m)
        slips = np.rint(gauge.innovation_m / limits.slip_m)
        gauge.guess = int(slips) if work.used[j] and abs(slips) <= MOST_SLIPS else 0
        sharp = abs(gauge.innovation_m - slips * limits.slip_m) <= allowed_m < SHARP * limits.slip_m
        unsure = not (sharp and gauge.history.readings >= SETTLED) if gauge.guess else gauge.accused
        work.doubted[j] = max(work.doubted[j], 1.0 * unsure)
        slipped, rough = slipped + (gauge.guess != 0), rough + (gauge.guess != 0 and unsure)
    repaired = (slipped == 1 or rough == 0) and _repair(gauges, truss, limits, work)
    counts.gauge_slip += slipped * repaired
    return repaired


@rare
def _undo_repairs(gauges: Gauges, truss: Truss, limits: Limits, work: Fit) -> bool:
    """A restarted instrument counts fringes afresh, so earlier repairs may no longer belong."""
    for j in range(truss.link_count):
        gauges.each[j].guess = -gauges.each[j].slips
    return _repair(gauges, truss, limits, work)


@rare
def _exclude(gauges: Gauges, truss: Truss, limits: Limits, work: Fit, counts: Counts) -> bool:
    """Baarda's data snooping. Of the gauges that explain the residual, one must have the most against it."""
    fit(truss, limits, work)
    if work.agree or not (work.rigid and work.in_range):
        return False
    most, suspects, culprit, jumps = Evidence.NONE, 0, 0, 0
    for j in range(truss.link_count):
        gauge = gauges.each[j]
        work.doubted[j], gauge.guess, jumps = gauge.doubt == Doubt.OWN, 0, jumps + gauge.accused
        if explains(truss, limits, work, j):
            gauge.doubt, evidence = max(gauge.doubt, Doubt.SHARED.value), _evidence(gauge, limits, work, j)
            if evidence >= most:
                most, suspects, culprit = evidence, 1 + suspects * (evidence == most), j
    if suspects != 1 or jumps > 1:  # two jumps can cancel in the residual, or pass for a third gauge's fault
        return False
    if most == Evidence.WHOLE_SLIPS:
        solved = _repair(gauges, truss, limits, work)
        counts.gauge_slip += solved
        return solved
    for j in range(truss.link_count):
        gauges.each[j].accused = j == culprit
    solved = _leave_out(gauges, truss, limits, work) > 0
    counts.gauge_stuck += solved and most == Evidence.REPEATS
    counts.gauge_drift += solved and most == Evidence.NONE
    return solved


@rare
def _evidence(gauge: Gauge, limits: Limits, work: Fit, j: int) -> Evidence:
    """A slip that a gap has hidden from the history shows in the size of the fault."""
    spare = work.inverse.redundancy[j]
    slips = np.rint(work.residuals_m[j] / spare / limits.slip_m)
    whole = (work.residuals_m[j] / spare - slips * limits.slip_m) ** 2 * spare < limits.residual_m**2
    if whole and 0 < abs(slips) <= FEW_SLIPS and is_vague(gauge, limits):
        gauge.guess = int(slips)
        return Evidence.WHOLE_SLIPS
    return Evidence.REPEATS if gauge.repeats >= STUCK_FRAMES else Evidence.NONE


@rare
def _repair(gauges: Gauges, truss: Truss, limits: Limits, work: Fit) -> bool:
    """Take each gauge's guess off its readings, if there is any guess and the truss then agrees."""
    guessed = False
    for j in range(truss.link_count):
        work.links_m[j] -= gauges.each[j].guess * limits.slip_m
        guessed |= gauges.each[j].guess != 0
    solved = guessed and fit(truss, limits, work)
    for j in range(truss.link_count):
        gauge = gauges.each[j]
        if solved and gauge.guess:
            gauge.slips, gauges.last_named = gauge.slips + gauge.guess, j + 1
        else:
            work.links_m[j] += gauge.guess * limits.slip_m
    return solved


@rare
def _leave_out(gauges: Gauges, truss: Truss, limits: Limits, work: Fit) -> int:
    """Do without the accused gauges, if the rest agree. Returns how many that leaves out."""
    for j in range(truss.link_count):
        work.used[j] *= not gauges.each[j].accused
    solved, left_out = fit(truss, limits, work), 0
    for j in range(truss.link_count):
        if gauges.each[j].accused and solved:
            condemn(gauges, j)
            left_out += 1
        elif gauges.each[j].accused:
            work.used[j] = True
    return left_out
