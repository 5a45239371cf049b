"""Screening of the laser gauges: solve the truss from those that can be believed.

The truss residual says that some gauge is wrong. It can seldom say which, so that takes each gauge's history.
"""

from enum import IntEnum
from typing import Annotated

import numpy as np

from pff.core.events import Counts
from pff.core.fit import Fit, explains, fit
from pff.core.history import SETTLED, History, Limits, gate, is_reading, remember, surprise
from pff.core.truss import BLIND, Truss, stretch
from pff.jit import Floats, Record, kernel
from pff.limits import MAX_LINKS

STUCK_FRAMES = 4
TRIAL_FRAMES = 100  # for which a gauge that was left out must agree with the others
GLITCH_FRAMES = 8  # within which a gauge that the others cannot check must come back by itself


class Health(IntEnum):
    GOOD = 0
    LOST = 1
    FAULTY = 2
    MASKED = 3


class Gauge(Record):
    health: int
    reference_m: float  # its reading when the tile began
    slips: int  # half wavelengths taken off its readings
    raw_m: float
    repeats: int  # frames since the reading last changed; -1 if it never has
    surprise_m: float
    jumped: bool
    trial: int  # frames in a row on which it has agreed
    fault_m: float  # the jump for which it was left out
    history: History


class Gauges(Record):
    agreed: bool  # in the last frame
    troubled: bool  # an alarm has been raised, and no frame solved since
    last_named: int  # the gauge of the latest event, from 1
    each: Annotated[list[Gauge], MAX_LINKS]


@kernel
def screen_gauges(
    gauges: Gauges, truss: Truss, limits: Limits, raw_m: Floats, work: Fit, counts: Counts
) -> bool:
    """Solve the truss into `work`. False if no solution can be believed."""
    if _survey(gauges, truss, limits, raw_m, work, counts):
        if _repair_slips(gauges, truss, limits, work, counts):
            return True
        if _jumped_unchecked(gauges, truss, limits, work):
            return _leave_out_jumps(gauges, truss, limits, work, counts)
    if fit(truss, limits, work):
        return True
    if not (work.rigid and work.in_range) and not gauges.agreed:
        return False
    return (
        (gauges.agreed and _leave_out_jumps(gauges, truss, limits, work, counts))
        or _forget_slips(gauges, truss, limits, work)
        or _leave_out_culprit(gauges, truss, limits, work, counts)
    )


@kernel
def _survey(gauges: Gauges, truss: Truss, limits: Limits, raw_m: Floats, work: Fit, counts: Counts) -> bool:
    """Choose the gauges to use. True if any is far from where its history puts it."""
    startled = False
    for j in range(truss.link_count):
        gauge = gauges.each[j]
        value_m = raw_m[j] - gauge.reference_m - gauge.slips * limits.slip_m
        present = is_reading(value_m)
        gauge.surprise_m = surprise(gauge.history, value_m) if gauge.history.readings > 1 else 0.0
        if gauge.health != Health.GOOD or not present:
            _review(gauges, j, present, counts)
        work.used[j] = gauge.health == Health.GOOD
        work.links_m[j] = value_m if present else 0.0
        size_m = abs(gauge.surprise_m) if work.used[j] else 0.0
        gauge.jumped = size_m > gate(gauge.history, limits.gauge_jump_m)
        startled |= gauge.jumped or size_m > 0.5 * limits.slip_m
    return startled and limits.enabled


@kernel
def _review(gauges: Gauges, j: int, present: bool, counts: Counts) -> None:
    gauge = gauges.each[j]
    if gauge.health == Health.GOOD:
        gauge.health, gauges.last_named = Health.LOST, j + 1
        counts.gauge_lost += 1
    elif gauge.health == Health.LOST and present:
        gauge.health = Health.GOOD
    elif gauge.health == Health.FAULTY and not gauges.agreed and gauge.history.age <= GLITCH_FRAMES:
        if abs(gauge.surprise_m) < 0.1 * abs(gauge.fault_m):
            gauge.health = Health.GOOD
            counts.gauge_restored += 1


@kernel
def _whole_slips(gauge: Gauge, limits: Limits) -> int:
    return int(np.rint(gauge.surprise_m / limits.slip_m))


@kernel
def _repair_slips(gauges: Gauges, truss: Truss, limits: Limits, work: Fit, counts: Counts) -> bool:
    """Take whole half wavelengths off the gauges that stepped by them, if the truss then agrees."""
    slipped, exact, last = 0, True, 0
    for j in range(truss.link_count):
        gauge = gauges.each[j]
        if work.used[j] and _whole_slips(gauge, limits):
            left_m = gauge.surprise_m - _whole_slips(gauge, limits) * limits.slip_m
            allowed_m = gate(gauge.history, limits.gauge_jump_m)
            exact &= abs(left_m) <= allowed_m < 0.25 * limits.slip_m and gauge.history.readings >= SETTLED
            slipped, last = slipped + 1, j
    if slipped == 0 or (slipped > 1 and not exact):
        return False
    _shift_by_slips(gauges, truss, limits, work, -1.0)
    # The residual vouches for one repair. Several, or one that it cannot see, rest on history alone.
    if not (fit(truss, limits, work) and (exact or work.inverse.redundancy[last] > BLIND)):
        _shift_by_slips(gauges, truss, limits, work, 1.0)
        return False
    for j in range(truss.link_count):
        if work.used[j]:
            gauges.each[j].slips += _whole_slips(gauges.each[j], limits)
    counts.gauge_slip += slipped
    gauges.last_named = last + 1
    return True


@kernel
def _shift_by_slips(gauges: Gauges, truss: Truss, limits: Limits, work: Fit, sign: float) -> None:
    for j in range(truss.link_count):
        if work.used[j]:
            work.links_m[j] += sign * _whole_slips(gauges.each[j], limits) * limits.slip_m


@kernel
def _jumped_unchecked(gauges: Gauges, truss: Truss, limits: Limits, work: Fit) -> bool:
    """Did one gauge alone jump, where the residual cannot see it? Real motion moves several."""
    fit(truss, limits, work)
    jumps, unchecked = 0, False
    for j in range(truss.link_count):
        gauge = gauges.each[j]
        if gauge.jumped:
            jumps += 1
            unchecked = work.inverse.redundancy[j] < BLIND and gauge.history.readings >= SETTLED
    return work.rigid and jumps == 1 and unchecked


@kernel
def _leave_out_jumps(gauges: Gauges, truss: Truss, limits: Limits, work: Fit, counts: Counts) -> bool:
    """Do without the gauges that jumped. One alone stays out even if the rest cannot be solved."""
    jumps = 0
    for j in range(truss.link_count):
        jumps += gauges.each[j].jumped
        work.used[j] &= not gauges.each[j].jumped
    if jumps == 0:
        return False
    solved = fit(truss, limits, work)
    guilty = solved or (jumps == 1 and not work.rigid)
    for j in range(truss.link_count):
        if gauges.each[j].jumped and guilty:
            _condemn(gauges, j)
            counts.gauge_jump += 1
        elif gauges.each[j].jumped:
            work.used[j] = True
    return solved


@kernel
def _forget_slips(gauges: Gauges, truss: Truss, limits: Limits, work: Fit) -> bool:
    """A restarted instrument counts fringes afresh, so earlier repairs may no longer belong."""
    if gauges.each[0].history.readings > 0:
        return False
    for j in range(truss.link_count):
        work.links_m[j] += gauges.each[j].slips * limits.slip_m
    solved = fit(truss, limits, work)
    for j in range(truss.link_count):
        if solved:
            gauges.each[j].slips = 0
        else:
            work.links_m[j] -= gauges.each[j].slips * limits.slip_m
    return solved


@kernel
def _leave_out_culprit(gauges: Gauges, truss: Truss, limits: Limits, work: Fit, counts: Counts) -> bool:
    """Of the gauges that could explain the residual, drop the only one, or the only one that is stuck."""
    if fit(truss, limits, work) or not work.rigid:
        return work.rigid
    suspects = stuck = suspect = stuck_one = 0
    for j in range(truss.link_count):
        if explains(truss, limits, work, j):
            suspects, suspect = suspects + 1, j
            if gauges.each[j].repeats >= STUCK_FRAMES:
                stuck, stuck_one = stuck + 1, j
    if stuck != 1 and suspects != 1:
        return False
    culprit = stuck_one if stuck == 1 else suspect
    work.used[culprit] = False
    if not fit(truss, limits, work):
        work.used[culprit] = True
        return False
    _condemn(gauges, culprit)
    counts.gauge_stuck += stuck == 1
    counts.gauge_drift += stuck != 1
    return True


@kernel
def _condemn(gauges: Gauges, j: int) -> None:
    gauge = gauges.each[j]
    gauge.health, gauge.trial, gauge.fault_m = Health.FAULTY, 0, gauge.surprise_m
    gauges.last_named = j + 1


@kernel
def review_gauges(
    gauges: Gauges, truss: Truss, limits: Limits, raw_m: Floats, work: Fit, counts: Counts
) -> None:
    """After the command has left: extend each history, and let back the gauges that agree again."""
    for j in range(truss.link_count):
        gauge = gauges.each[j]
        if raw_m[j] != gauge.raw_m:
            gauge.repeats = 0 if gauge.history.readings or gauge.repeats >= 0 else -1
        elif gauge.repeats >= 0:
            gauge.repeats += 1
        gauge.raw_m = raw_m[j]
        if work.used[j]:
            remember(gauge.history, work.links_m[j], limits.gauge_jump_m)
        elif gauges.agreed:  # the others say what it should have read
            expected_m = stretch(truss.links[j], work.shape.moved_m)
            remember(gauge.history, expected_m, limits.gauge_jump_m)
            if gauge.health == Health.FAULTY:
                _try_again(gauge, limits, expected_m, truss.inverse.redundancy[j], counts)


@kernel
def _try_again(gauge: Gauge, limits: Limits, expected_m: float, redundancy: float, counts: Counts) -> None:
    off_m = gauge.raw_m - gauge.reference_m - expected_m
    slips = np.rint(off_m / limits.slip_m)
    close = (off_m - slips * limits.slip_m) ** 2 * redundancy < 0.25 * limits.residual_m**2
    still_stuck = gauge.repeats >= STUCK_FRAMES and gauge.history.rate_m != 0.0
    gauge.trial = gauge.trial + 1 if close and is_reading(off_m) and not still_stuck else 0
    if gauge.trial >= TRIAL_FRAMES:
        gauge.health, gauge.slips = Health.GOOD, int(slips)
        counts.gauge_restored += 1
