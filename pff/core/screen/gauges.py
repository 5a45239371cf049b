"""What is known of each laser gauge: its health, its repairs and its history."""

from enum import IntEnum
from typing import Annotated

import numpy as np

from pff.compiled.jit import Floats, Record, inlined, kernel, rare
from pff.core.events import Counts
from pff.core.screen.fit import Fit
from pff.core.screen.history import GATE, SETTLED, History, gate, innovation, is_on_the_move, remember
from pff.core.screen.limits import LONG_AGO, Limits, is_reading
from pff.core.solve.truss import Truss
from pff.limits import MAX_LINKS

SHARP = 0.25  # of a slip: the widest gate with which a history can name one
STUCK_FRAMES = 4
LIVELY_FRAMES = 64  # a gauge whose reading changed this often in a row
OVERDUE_FRAMES = 8  # does not keep it this long by chance, however coarse its last digit
TRIAL_FRAMES = 100  # for which a gauge that was left out must agree with the others
GLITCH_FRAMES = 8  # within which history alone can tell that a jump has been undone


class Health(IntEnum):
    GOOD = 0
    LOST = 1
    FAULTY = 2
    MASKED = 3


class Doubt(IntEnum):
    """A suspect gauge counts only while the others can check it."""

    NONE = 0
    SHARED = 1  # it is one of several that could explain a residual
    OWN = 2  # it jumped, or stuck, or is back from being left out


class Gauge(Record):
    health: int
    doubt: int
    reference_m: float  # its reading when the tile began
    slips: int  # half wavelengths taken off its readings
    raw_m: float
    last_m: float  # the one before
    repeats: int  # frames since the reading last changed; -1 if it never has
    changes: int  # in a row before that
    innovation_m: float
    accused: bool  # in this frame: it has jumped, or the residual names it
    guess: int  # and the slips that may explain that
    trial: int  # frames in a row on which it has agreed
    jump_m: float  # the innovation that raised the doubt
    history: History


class Gauges(Record):
    agreed: bool  # in the last frame
    troubled: int  # frames that must still be solved before a new alarm is raised
    recounted: bool  # the instrument has restarted, and no frame has been solved since
    vague: bool  # since the last solution, some gauge was unseen for long enough to have slipped
    last_named: int  # the gauge of the latest event, from 1
    each: Annotated[list[Gauge], MAX_LINKS]


@inlined
def _zero_m(gauge: Gauge, limits: Limits) -> float:
    return gauge.reference_m + gauge.slips * limits.slip_m


@kernel
def foresee(gauges: Gauges, truss: Truss, limits: Limits, work: Fit) -> None:
    """After the command has left: do what can be done of the next survey."""
    work.foreseen = gauges.agreed and work.left_out == 0
    for j in range(truss.link_count):
        gauge, history = gauges.each[j], gauges.each[j].history
        work.zeros_m[j], work.last_m[j] = _zero_m(gauge, limits), history.value_m
        work.next_m[j] = history.value_m + history.rate_m
        work.gates_m[j] = 0.99 * min(max(limits.gauge_jump_m, GATE * history.spread_m), 0.5 * limits.slip_m)
        work.foreseen &= work.doubted[j] == 0.0 and history.last_gap == 1


@inlined
def is_as_foreseen(gauges: Gauges, truss: Truss, raw_m: Floats, work: Fit) -> bool:
    """A short cut: true only if a survey would put the same into `work`, and find nothing."""
    odd = 0
    for j in range(truss.link_count):
        value_m = work.links_m[j] = raw_m[j] - work.zeros_m[j]
        odd += (not abs(value_m - work.next_m[j]) < work.gates_m[j]) | (value_m == work.last_m[j])
    for j in range(truss.link_count):
        gauges.each[j].raw_m = raw_m[j]
    return odd == 0 and work.foreseen and gauges.each[0].history.age == 1 and not gauges.recounted


@kernel
def survey(gauges: Gauges, truss: Truss, limits: Limits, raw_m: Floats, work: Fit, counts: Counts) -> bool:
    """Put the readings to use into `work`. True if any is far from where its history puts it."""
    startled = False
    for j in range(truss.link_count):
        gauge = gauges.each[j]
        gauge.raw_m, value_m = raw_m[j], raw_m[j] - _zero_m(gauge, limits)
        present = is_reading(value_m)
        gauge.innovation_m = innovation(gauge.history, value_m) if gauge.history.readings > 1 else 0.0
        if gauge.health != Health.GOOD or gauge.doubt != Doubt.NONE or not present:
            _reconsider(gauges, j, limits, present, counts)
        if value_m == gauge.history.value_m and gauge.health == Health.GOOD and limits.enabled:
            _leave_out_if_stuck(gauges, j, counts)
        work.used[j], work.doubted[j] = gauge.health == Health.GOOD, gauge.doubt != Doubt.NONE
        work.links_m[j] = value_m if present else 0.0
        size_m = abs(gauge.innovation_m) if work.used[j] else 0.0
        gauge.accused = size_m > gate(gauge.history, limits.gauge_jump_m)
        if is_vague(gauge, limits) and work.used[j]:
            gauges.vague = True
        startled |= gauge.accused or size_m > 0.5 * limits.slip_m
    return startled and limits.enabled


@inlined
def is_vague(gauge: Gauge, limits: Limits) -> bool:
    """Has it been unseen for so long that its history cannot tell a slip?"""
    history = gauge.history
    if history.age <= 1 or history.readings == 0:
        return False
    widest_m = (SHARP if history.readings >= SETTLED else 0.5) * limits.slip_m  # the first gates are all wide
    return gate(history, limits.gauge_jump_m) >= widest_m


@kernel
def pass_time(gauges: Gauges, truss: Truss, limits: Limits, raw_m: Floats, periods: int, other: int) -> int:
    """Age the histories by so many periods if every reading fits that, or else by the longer time."""
    fits = True
    for j in range(truss.link_count):
        gauges.each[j].history.age += periods
    for j in range(truss.link_count if other != periods else 0):
        gauge = gauges.each[j]
        off_m = abs(innovation(gauge.history, raw_m[j] - _zero_m(gauge, limits)))
        judged = gauge.health == Health.GOOD and gauge.history.readings >= SETTLED and is_reading(raw_m[j])
        fits &= not judged or off_m <= gate(gauge.history, limits.gauge_jump_m)
    for j in range(0 if fits else truss.link_count):
        gauges.each[j].history.age = min(gauges.each[j].history.age + other - periods, LONG_AGO)
    return periods if fits else other


@rare
def _leave_out_if_stuck(gauges: Gauges, j: int, counts: Counts) -> None:
    """One repeat too many is evidence by itself: the residual is blind to some pairs of stuck gauges."""
    gauge = gauges.each[j]
    overdue = gauge.changes >= LIVELY_FRAMES and gauge.repeats + gauge.history.age >= OVERDUE_FRAMES
    if overdue or (gauge.changes >= SETTLED and gauge.repeats == 0 and is_on_the_move(gauge.history)):
        condemn(gauges, j)
        counts.gauge_stuck += 1


@kernel
def condemn(gauges: Gauges, j: int) -> None:
    gauges.each[j].health, gauges.each[j].trial, gauges.last_named = Health.FAULTY, 0, j + 1


@rare
def _reconsider(gauges: Gauges, j: int, limits: Limits, present: bool, counts: Counts) -> None:
    gauge, history = gauges.each[j], gauges.each[j].history
    if gauge.health == Health.GOOD and not present:
        gauge.health, gauges.last_named = Health.LOST, j + 1
        counts.gauge_lost += 1
    elif gauge.health == Health.LOST and present:
        gauge.health = Health.GOOD
    undone = history.age <= GLITCH_FRAMES and abs(gauge.innovation_m) < 0.1 * abs(gauge.jump_m)
    if gauge.doubt == Doubt.OWN and undone:
        gauge.doubt = Doubt.NONE


@kernel
def review_gauges(gauges: Gauges, truss: Truss, limits: Limits, work: Fit, counts: Counts) -> None:
    """After the command has left: extend each history, and let back the gauges that agree again."""
    for j in range(truss.link_count):
        gauge = gauges.each[j]
        if gauge.raw_m != gauge.last_m:
            gauge.changes = 1 + gauge.changes * (gauge.repeats == 0)
            gauge.repeats = 0 if gauge.history.readings or gauge.repeats >= 0 else -1
        elif gauge.repeats >= 0:
            gauge.repeats += 1
        gauge.last_m = gauge.raw_m
        if gauges.agreed:
            gauge.doubt = Doubt.NONE
        if work.used[j] and gauge.doubt != Doubt.OWN:
            remember(gauge.history, work.links_m[j], limits.gauge_jump_m)
        elif gauges.agreed:  # the others say what it should have read
            expected_m = work.links_m[j] - work.residuals_m[j]
            remember(gauge.history, expected_m, limits.gauge_jump_m)
            if gauge.health == Health.FAULTY:
                _try_again(gauge, limits, expected_m, truss.inverse.redundancy[j], counts)
        elif gauge.health == Health.FAULTY and gauge.repeats <= 0 and _is_missed(gauge, work):
            gauge.health, gauge.doubt, gauge.jump_m = Health.GOOD, Doubt.OWN, 0.0


@kernel
def _is_missed(gauge: Gauge, work: Fit) -> bool:
    """No trial can be held while the truss needs this gauge to be rigid, or to check a suspect one."""
    return not work.rigid or (work.agree and work.in_range and gauge.history.age > GLITCH_FRAMES)


@rare
def _try_again(gauge: Gauge, limits: Limits, expected_m: float, redundancy: float, counts: Counts) -> None:
    off_m = gauge.raw_m - gauge.reference_m - expected_m
    slips = np.rint(off_m / limits.slip_m)
    close = (off_m - slips * limits.slip_m) ** 2 * redundancy < 0.25 * limits.residual_m**2
    still_stuck = gauge.repeats >= STUCK_FRAMES and gauge.history.rate_m != 0.0
    gauge.trial = gauge.trial + 1 if close and is_reading(off_m) and not still_stuck else 0
    if gauge.trial >= TRIAL_FRAMES:
        gauge.health, gauge.slips = Health.GOOD, int(slips)
        counts.gauge_restored += 1


@rare
def lift_doubts(gauges: Gauges, truss: Truss, up_to: Doubt) -> None:
    for j in range(truss.link_count):
        if gauges.each[j].doubt <= up_to:
            gauges.each[j].doubt = Doubt.NONE
