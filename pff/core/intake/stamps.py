"""What a packet's two stamps mean, by the table in docs/protocol.md."""

from enum import IntEnum
from math import sqrt

import numpy as np

from pff.compiled.jit import inlined
from pff.core.intake.clock import Clock, tolerance_ns

REACH = 64  # counts by which a counter may move on, and still be the same run's
PERIOD_ERROR = 1e-3  # of a fitted period, which adds up across a gap
SOONEST = 0.01  # of a period: a sample that follows sooner is not later
EXPECTED, AHEAD, NEITHER = range(3)


class Case(IntEnum):
    NEXT = 0  # the next sample, or one after a few that were lost
    AFTER_LOSS = 1
    NEW_COUNT = 2  # the counter has started again
    OPEN = 3  # a pause, a step of the clock or a jump of the counter
    STEP_BACK = 4
    OLD = 5
    NEW_RUN = 6


# fmt: off
CASES = np.array([
    # The count: as the time says  ahead by another number  neither
    [            Case.NEXT,        Case.OPEN,               Case.NEW_COUNT],  # the time is as expected
    [            Case.AFTER_LOSS,  Case.OPEN,               Case.NEW_RUN],    # ahead of that
    [            Case.OLD,         Case.STEP_BACK,          Case.NEW_RUN],    # neither
], np.int64)
# fmt: on


@inlined
def case_of(
    clock: Clock, seq: int, t_ns: int, reach_ns: float, frame_ns: float, may_slip: bool
) -> tuple[int, int]:
    """The case, and the periods since the clock's newest sample: by the count, if the two stamps agree.

    A time is expected up to `reach_ns` on the timeline.
    """
    counted, elapsed_ns = seq - clock.seq, t_ns - clock.offset_ns - clock.at_ns
    timed = round(min(max(elapsed_ns / clock.period_ns, -1e15), 1e15))
    slipped = may_slip and timed == 1 and 0 <= counted <= 2 + clock.period_ns / frame_ns
    slipped &= abs(elapsed_ns - clock.period_ns) <= tolerance_ns(clock)
    slipped |= timed < 0 and counted <= 0 and abs(counted - timed) == 1  # a packet from before a slip
    one_wrap = (
        0 < timed - counted <= 2 * max(abs(seq), abs(clock.seq), 2)
    )  # more could be a step of the clock
    wrapped = (timed < 0 or (one_wrap and counted < 0)) and counts_on(clock, seq, timed)
    if _spans(clock, counted, elapsed_ns, frame_ns):
        count, timed = EXPECTED, counted
    elif (slipped or wrapped) and _spans(clock, timed, elapsed_ns, frame_ns):
        count = EXPECTED
    else:
        count = AHEAD if 0 < counted <= REACH else NEITHER
    later = timed > 0 or (count == AHEAD and elapsed_ns > SOONEST * clock.period_ns)
    time = NEITHER if not later else EXPECTED if clock.at_ns + elapsed_ns <= reach_ns else AHEAD
    return CASES[time, count] if clock.stamps else Case.NEW_RUN.value, timed


@inlined
def _spans(clock: Clock, periods: int, elapsed_ns: float, frame_ns: float) -> bool:
    """Could so many samples have taken this long? Uneven periods add in squares."""
    off_ns = abs(elapsed_ns - periods * clock.period_ns) - PERIOD_ERROR * abs(periods) * clock.period_ns
    return off_ns < 0.5 * frame_ns or off_ns < tolerance_ns(clock) * sqrt(min(abs(periods), REACH))


@inlined
def counts_on(clock: Clock, seq: int, periods: int) -> bool:
    """Has the counter moved by this many, if it may wrap at any number of bits, or start again from 0?"""
    lost = abs(periods - (seq - clock.seq))
    wrapped = lost & -lost > max(abs(seq), abs(clock.seq), 3)
    return lost == 0 or wrapped or (seq == 0 and periods == 1)
