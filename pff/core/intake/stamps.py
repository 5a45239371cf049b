"""What a packet's two stamps mean, by the table in docs/protocol.md."""

from math import sqrt

import numpy as np

from pff.compiled.jit import inlined, kernel
from pff.core.intake.clock import Clock, tolerance_ns

REACH = 64  # counts by which a counter may move on, and still be the same run's
PERIOD_ERROR = 1e-3  # of a fitted period, which adds up across a gap
SOONEST = 0.01  # of a period: a sample that follows sooner is not later
UNKNOWN_NS = 1e18  # the length of a gap that nothing limits

EXPECTED, AHEAD, NEITHER = range(3)
NEXT, AFTER_LOSS, NEW_COUNT, OPEN, STEP_BACK, OLD, NEW_RUN = range(7)
# fmt: off
CASES = np.array([
    # The count is: as the time says, ahead by another number, neither
    [               NEXT,             OPEN,                    NEW_COUNT],  # the time is as expected
    [               AFTER_LOSS,       OPEN,                    NEW_RUN],    # ahead of that
    [               OLD,              STEP_BACK,               NEW_RUN],    # neither: not later at all
])
# fmt: on


@inlined
def case_of(clock: Clock, seq: int, t_ns: int, reach_ns: float, may_slip: bool) -> tuple[int, int]:
    """The case, and the periods since the clock's newest sample. A time is expected up to `reach_ns`."""
    at_ns, counted = float(t_ns - clock.offset_ns), seq - clock.seq
    periods = (at_ns - clock.at_ns) / clock.period_ns
    timed = round(min(max(periods, -1e15), 1e15))
    if _spans(clock, t_ns, counted, clock.loose_ns):
        count, timed = EXPECTED, counted
    elif _has_wrapped(clock, seq, t_ns, timed) or (may_slip and _has_slipped(clock, counted, t_ns, timed)):
        count = EXPECTED
    else:
        count = AHEAD if 0 < counted <= REACH else NEITHER
    is_later = timed > 0 or (count == AHEAD and periods > SOONEST)
    time = NEITHER if not is_later else EXPECTED if at_ns <= reach_ns else AHEAD
    return CASES[time, count] if clock.stamps else NEW_RUN, timed


@inlined
def elapsed_ns(clock: Clock, case: int, seq: int, t_ns: int, periods: int) -> tuple[float, float]:
    """The time since the clock's newest sample, and what the stamps allow it to be instead."""
    timed_ns = float(t_ns - clock.t_ns)
    counted_ns = (periods if case <= AFTER_LOSS else seq - clock.seq) * clock.period_ns
    if case <= AFTER_LOSS or case == OPEN:
        is_true = clock.exact and timed_ns < counted_ns + REACH * clock.period_ns
        return (timed_ns, counted_ns) if is_true else (counted_ns, timed_ns)
    if case == NEW_COUNT:
        return timed_ns, clock.period_ns
    return counted_ns if case == STEP_BACK else clock.period_ns, UNKNOWN_NS


@inlined
def _spans(clock: Clock, t_ns: int, periods: int, loose_ns: float) -> bool:
    """Is the time so many periods on, from the last stamp or from its fit? Uneven periods add in squares."""
    even_ns = periods * clock.period_ns
    off_ns = min(abs(t_ns - clock.t_ns - even_ns), abs(t_ns - clock.offset_ns - clock.at_ns - even_ns))
    off_ns -= PERIOD_ERROR * abs(even_ns)
    return off_ns < loose_ns or off_ns < tolerance_ns(clock) * sqrt(min(max(abs(periods), 1), REACH))


@kernel
def _has_wrapped(clock: Clock, seq: int, t_ns: int, timed: int) -> bool:
    """Going forward it wraps only once, from near its top. More could be a step of the clock."""
    once = seq < clock.seq and timed + clock.seq - seq <= 2 * max(abs(seq), abs(clock.seq), 2)
    counts = (counts_on(clock, seq, timed) and (once or (timed < 0 and seq != clock.seq + 1))) or (
        seq,
        timed,
    ) == (0, 1)
    return counts and _spans(clock, t_ns, timed, clock.loose_ns)


@kernel
def _has_slipped(clock: Clock, counted: int, t_ns: int, timed: int) -> bool:
    """The time is just right, and the count is one out. A slow sensor may also be counting the frames."""
    is_next = timed == 1 and 0 <= counted <= 2 + clock.frames
    is_old = timed < 0 and abs(counted - timed) == 1
    return (is_next or is_old) and _spans(clock, t_ns, timed, 0.0)


@kernel
def counts_on(clock: Clock, seq: int, periods: int) -> bool:
    """Has the counter moved by this many, if it wraps at some number of bits that holds both its values?"""
    lost = abs(periods - (seq - clock.seq))
    return lost == 0 or lost & -lost > max(abs(seq), abs(clock.seq), 3)
