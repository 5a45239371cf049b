"""Deadline monitoring in constant memory. docs/timing.md defines each interval."""

from enum import IntEnum
from typing import Annotated

import numpy as np

from pff.compiled.intrinsics import copy
from pff.compiled.jit import Ints, Record, kernel

FINE_BITS = 7  # each octave has 128 bins, so a percentile is good to 0.4 %
BINS = (42 - FINE_BITS) << FINE_BITS  # up to half an hour
WORST = 10
INTERVALS = ("arrival_ns", "wake_ns", "compute_ns", "send_ns", "response_ns", "margin_ns")


class Miss(IntEnum):
    NONE = 0
    LATE_INPUT = 1
    LATE_WAKE = 2
    COMPUTE = 3


class Timing(Record):
    """One cycle. Recordings hold this layout."""

    cycle: int
    seq: int
    sent_ns: int  # on the host's monotonic clock
    arrival_ns: int
    wake_ns: int
    compute_ns: int
    send_ns: int
    response_ns: int
    margin_ns: int
    miss: int
    skipped: int  # earlier frames that got no command
    overdue: int  # the decision that a replay needs: how many cut-offs had passed unanswered
    cut_off: int  # 1 if the frame had not come


class Histogram(Record):
    """Signed nanoseconds, in bins of equal ratio."""

    least: int
    most: int
    bins: Annotated[Ints, 2, BINS]  # from zero up, and from zero down


class Monitor(Record):
    cycles: int
    misses: Annotated[Ints, len(Miss)]
    worst: Annotated[list[Timing], WORST]  # by least margin, the worst first
    histograms: Annotated[list[Histogram], len(INTERVALS)]


@kernel
def judge(
    timing: Timing, due_ns: int, cutoff_ns: int, deadline_ns: int, read_ns: int, woke_late_ns: int
) -> None:
    """Fill in a cycle's intervals, and name the cause if it missed. Times are those of its oldest frame."""
    timing.arrival_ns = read_ns - due_ns
    timing.wake_ns = max(woke_late_ns, read_ns - cutoff_ns, 0)
    timing.response_ns = timing.sent_ns - due_ns
    timing.margin_ns = deadline_ns - timing.sent_ns
    if timing.margin_ns < 0:  # a loop that was running would have coasted at the cut-off
        timing.miss = Miss.COMPUTE if timing.sent_ns - read_ns > timing.wake_ns else Miss.LATE_WAKE
    else:
        timing.miss = Miss.LATE_INPUT if timing.cut_off or timing.skipped else Miss.NONE


@kernel
def note(monitor: Monitor, timing: Timing) -> None:
    intervals = (
        timing.arrival_ns,
        timing.wake_ns,
        timing.compute_ns,
        timing.send_ns,
        timing.response_ns,
        timing.margin_ns,
    )
    for index in range(len(intervals)):
        histogram, value_ns = monitor.histograms[index], intervals[index]
        histogram.least = min(histogram.least, value_ns) if monitor.cycles else value_ns
        histogram.most = max(histogram.most, value_ns) if monitor.cycles else value_ns
        histogram.bins[1 if value_ns < 0 else 0, bin_of(abs(value_ns))] += 1
    monitor.misses[timing.miss] += 1 + timing.skipped
    place = min(monitor.cycles, WORST)
    while place > 0 and timing.margin_ns < monitor.worst[place - 1].margin_ns:
        if place < WORST:
            copy(monitor.worst[place], monitor.worst[place - 1])
        place -= 1
    if place < WORST:
        copy(monitor.worst[place], timing)
    monitor.cycles += 1


@kernel
def bin_of(size_ns: int) -> int:
    """A float's exponent and leading digits are its logarithmic bin."""
    if size_ns < 1 << FINE_BITS:
        return size_ns
    leading = np.float64(size_ns).view(np.int64) >> (52 - FINE_BITS)
    return min(int(leading) - ((1022 + FINE_BITS) << FINE_BITS), BINS - 1)
