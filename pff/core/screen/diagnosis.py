"""Solve the truss from the gauges that can be believed, and name those that cannot.

The residual says that some gauge is wrong. It can seldom say which, so that takes each gauge's history.
"""

import numpy as np

from pff.compiled.jit import Floats, kernel, rare
from pff.core.events import Counts
from pff.core.screen.fit import Fit, explains, fit
from pff.core.screen.gauges import SHARP, STUCK_FRAMES, Doubt, Gauge, Gauges, condemn, is_vague, survey
from pff.core.screen.history import SETTLED, gate
from pff.core.screen.limits import LONG_AGO, Limits
from pff.core.solve.truss import Truss

SHOCK = 3  # a fiducial that really moves changes at least this many links
FEW_SLIPS = 3  # of more, the residual's size alone would too often name the wrong gauge
MOST_SLIPS = 16  # a larger jump is left out, and repaired only after its trial


@kernel
def screen_gauges(
    gauges: Gauges, truss: Truss, limits: Limits, raw_m: Floats, work: Fit, counts: Counts
) -> bool:
    """Solve the truss into `work`. False if no solution can be believed."""
    startled = survey(gauges, truss, limits, raw_m, work, counts)
    if gauges.recounted and _forget_slips(gauges, truss, limits, work):
        return True  # tried first, since the residual is blind to some pairs of repairs
    if startled:
        if _repair_slips(gauges, truss, limits, work, counts):
            return True
        jumps = 0
        for j in range(truss.link_count):
            jumps += gauges.each[j].jumped and gauges.each[j].doubt != Doubt.OWN
            work.doubted[j] = gauges.each[j].doubt != Doubt.NONE
        if jumps < SHOCK:
            _doubt_jumps(gauges, truss, work)
    return (
        fit(truss, limits, work)
        or (startled and _leave_out_jumps(gauges, truss, limits, work, counts))
        or (gauges.each[0].history.age >= LONG_AGO // 2 and _forget_slips(gauges, truss, limits, work))
        or (gauges.vague > 0 and _repair_by_size(gauges, truss, limits, work, counts))
        or _leave_out_culprit(gauges, truss, limits, work, counts)
    )


@kernel
def _whole_slips(gauge: Gauge, limits: Limits) -> int:
    slips = np.rint(gauge.innovation_m / limits.slip_m)
    return int(slips) if abs(slips) <= MOST_SLIPS else 0


@rare
def _repair_slips(gauges: Gauges, truss: Truss, limits: Limits, work: Fit, counts: Counts) -> bool:
    """Take whole half wavelengths off the gauges that stepped by them, if the truss then agrees."""
    slipped, exact, last = 0, True, 0
    for j in range(truss.link_count):
        gauge = gauges.each[j]
        if work.used[j] and _whole_slips(gauge, limits):
            left_m = gauge.innovation_m - _whole_slips(gauge, limits) * limits.slip_m
            allowed_m = gate(gauge.history, limits.gauge_jump_m)
            exact &= abs(left_m) <= allowed_m < SHARP * limits.slip_m and gauge.history.readings >= SETTLED
            slipped, last = slipped + 1, j
        elif gauge.jumped:
            work.doubted[j] = True
    if slipped == 0 or (slipped > 1 and not exact):
        return False
    # The residual vouches for one repair. Several, or one that it cannot see, rest on history alone.
    work.doubted[last] = work.doubted[last] if exact else 1.0
    _shift_by_slips(gauges, truss, limits, work, -1.0)
    if not fit(truss, limits, work):
        _shift_by_slips(gauges, truss, limits, work, 1.0)
        return False
    for j in range(truss.link_count):
        if work.used[j]:
            gauges.each[j].slips += _whole_slips(gauges.each[j], limits)
    counts.gauge_slip += slipped
    gauges.last_named = last + 1
    return True


@rare
def _shift_by_slips(gauges: Gauges, truss: Truss, limits: Limits, work: Fit, sign: float) -> None:
    for j in range(truss.link_count):
        if work.used[j]:
            work.links_m[j] += sign * _whole_slips(gauges.each[j], limits) * limits.slip_m


@rare
def _doubt_jumps(gauges: Gauges, truss: Truss, work: Fit) -> None:
    for j in range(truss.link_count):
        gauge = gauges.each[j]
        if gauge.jumped and gauge.history.readings >= SETTLED and gauge.doubt != Doubt.OWN:
            gauge.doubt, gauge.jump_m, work.doubted[j] = Doubt.OWN, gauge.innovation_m, True


@rare
def _leave_out_jumps(gauges: Gauges, truss: Truss, limits: Limits, work: Fit, counts: Counts) -> bool:
    """Do without the gauges that jumped, if the rest agree."""
    _doubt_jumps(gauges, truss, work)
    for j in range(truss.link_count):
        work.used[j] *= not gauges.each[j].jumped
    solved = fit(truss, limits, work)
    for j in range(truss.link_count):
        if gauges.each[j].jumped and solved:
            condemn(gauges, j)
            counts.gauge_jump += 1
        elif gauges.each[j].jumped:
            work.used[j] = True
    return solved


@rare
def _forget_slips(gauges: Gauges, truss: Truss, limits: Limits, work: Fit) -> bool:
    """A restarted instrument counts fringes afresh, so earlier repairs may no longer belong."""
    repaired = False
    for j in range(truss.link_count):
        work.links_m[j] += gauges.each[j].slips * limits.slip_m
        repaired |= gauges.each[j].slips != 0
    solved = repaired and fit(truss, limits, work)
    for j in range(truss.link_count):
        if solved:
            gauges.each[j].slips = 0
        else:
            work.links_m[j] -= gauges.each[j].slips * limits.slip_m
    return solved


@rare
def _repair_by_size(gauges: Gauges, truss: Truss, limits: Limits, work: Fit, counts: Counts) -> bool:
    """After a gap: repair the only gauge that explains the residual by whole half wavelengths."""
    fit(truss, limits, work)
    found = named = slips = 0
    for j in range(truss.link_count if work.rigid else 0):
        if is_vague(gauges.each[j], limits) and explains(truss, limits, work, j):
            spare = work.inverse.redundancy[j]
            fault_m = work.residuals_m[j] / spare
            whole = np.rint(fault_m / limits.slip_m)
            exact = (fault_m - whole * limits.slip_m) ** 2 * spare < limits.residual_m**2
            if exact and 0 < abs(whole) <= FEW_SLIPS:
                found, named, slips = found + 1, j, int(whole)
    if found != 1:
        return False
    work.links_m[named] -= slips * limits.slip_m
    if not fit(truss, limits, work):
        work.links_m[named] += slips * limits.slip_m
        return False
    gauges.each[named].slips += slips
    gauges.last_named = named + 1
    counts.gauge_slip += 1
    return True


@rare
def _leave_out_culprit(gauges: Gauges, truss: Truss, limits: Limits, work: Fit, counts: Counts) -> bool:
    """Of the gauges that could explain the residual, drop the only one, or the only one that is stuck."""
    fit(truss, limits, work)
    if work.agree or not (work.rigid and work.in_range):
        return False
    suspects = stuck = suspect = stuck_one = 0
    for j in range(truss.link_count):
        gauge = gauges.each[j]
        work.doubted[j] = gauge.doubt == Doubt.OWN
        if explains(truss, limits, work, j):
            gauge.doubt = max(gauge.doubt, Doubt.SHARED.value)
            suspects, suspect = suspects + 1, j
            if gauge.repeats >= STUCK_FRAMES:
                stuck, stuck_one = stuck + 1, j
    if stuck != 1 and suspects != 1:
        return False
    if not _do_without(gauges, truss, limits, work, stuck_one if stuck == 1 else suspect):
        return False
    counts.gauge_stuck += stuck == 1
    counts.gauge_drift += stuck != 1
    return True


@rare
def _do_without(gauges: Gauges, truss: Truss, limits: Limits, work: Fit, j: int) -> bool:
    work.used[j] = False
    solved = fit(truss, limits, work)
    work.used[j] = not solved
    if solved:
        condemn(gauges, j)
    return solved
