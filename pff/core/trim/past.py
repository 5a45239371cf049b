"""The estimates of the last few seconds, as running integrals, so that an exposure's mean is quick."""

from math import nan
from typing import Annotated

from pff.compiled.jit import Record, kernel
from pff.limits import TRIM_PAST_S

SPACING_NS = 0.99e6  # between marks, however fast the frames are
MARKS = round(TRIM_PAST_S * 1e9 / SPACING_NS) + 2


class Mark(Record):
    at_ns: float
    estimate_m: float  # less the first
    sum_m_ns: float  # the integral of that
    doubt_m_ns: float  # and of how wrong it may have been
    trim_m: float  # what was added to the setpoint


class Past(Record):
    count: (
        int  # of the marks so far. The newest moves on with each frame, until it is far enough from the last
    )
    first_m: float
    marks: Annotated[list[Mark], MARKS]


@kernel
def newest_ns(past: Past) -> float:
    return past.marks[(past.count - 1) % MARKS].at_ns if past.count else -1.0


@kernel
def remember(past: Past, at_ns: float, estimate_m: float, doubt_m: float, trim_m: float) -> None:
    """`doubt_m` holds since the last call."""
    if past.count and at_ns <= newest_ns(past):
        past.count = 0
    past.first_m = past.first_m if past.count else estimate_m
    last, before = past.marks[(past.count - 1) % MARKS], past.marks[(past.count - 2) % MARKS]
    elapsed_ns, estimate_m = at_ns - last.at_ns, estimate_m - past.first_m
    sum_m_ns = last.sum_m_ns + 0.5 * (last.estimate_m + estimate_m) * elapsed_ns if past.count else 0.0
    doubt_m_ns = last.doubt_m_ns + doubt_m * elapsed_ns if past.count else 0.0
    past.count += past.count < 2 or last.at_ns - before.at_ns >= SPACING_NS
    mark = past.marks[(past.count - 1) % MARKS]
    mark.at_ns, mark.estimate_m, mark.trim_m = at_ns, estimate_m, trim_m
    mark.sum_m_ns, mark.doubt_m_ns = sum_m_ns, doubt_m_ns


@kernel
def mean_between(past: Past, start_ns: float, end_ns: float) -> tuple[float, float, float]:
    """The mean estimate, its mean doubt, and the trim at the middle. NaN if that is not all remembered."""
    first, last = _find(past, start_ns), _find(past, end_ns)
    if first < 0 or last < 0:
        return nan, nan, nan
    start_m, start_m_ns, start_doubt_m_ns = _at(past, first, start_ns)
    _, end_m_ns, end_doubt_m_ns = _at(past, last, end_ns)
    trim_m = past.marks[(first + last) // 2 % MARKS].trim_m
    if end_ns - start_ns < 0.01 * SPACING_NS:  # an instant
        one, two = past.marks[first % MARKS], past.marks[(first + 1) % MARKS]
        return past.first_m + start_m, (two.doubt_m_ns - one.doubt_m_ns) / (two.at_ns - one.at_ns), trim_m
    per_ns = 1.0 / (end_ns - start_ns)
    return (
        past.first_m + (end_m_ns - start_m_ns) * per_ns,
        (end_doubt_m_ns - start_doubt_m_ns) * per_ns,
        trim_m,
    )


@kernel
def _find(past: Past, at_ns: float) -> int:
    """By bisection, the mark that begins the interval with this time; or -1."""
    low, high = max(past.count - MARKS, 0), past.count - 1
    if high <= low or not past.marks[low % MARKS].at_ns <= at_ns <= newest_ns(past):
        return -1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if past.marks[middle % MARKS].at_ns < at_ns else (low, middle)
    return low


@kernel
def _at(past: Past, index: int, at_ns: float) -> tuple[float, float, float]:
    """The estimate and both integrals, with the estimate on a straight line between two marks."""
    one, two = past.marks[index % MARKS], past.marks[(index + 1) % MARKS]
    part = (at_ns - one.at_ns) / (two.at_ns - one.at_ns)
    estimate_m = one.estimate_m + part * (two.estimate_m - one.estimate_m)
    sum_m_ns = one.sum_m_ns + 0.5 * (one.estimate_m + estimate_m) * (at_ns - one.at_ns)
    return estimate_m, sum_m_ns, one.doubt_m_ns + part * (two.doubt_m_ns - one.doubt_m_ns)
