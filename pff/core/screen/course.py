"""A sensor's last few hundred readings. They say how far it can stray from a straight line while unseen."""

from typing import Annotated

from pff.compiled.jit import Floats, Record, kernel

SPAN = 512
LONGEST_FILL = 32  # frames; a longer gap would leave too little that was measured
MARGIN = 2.5  # times the worst miss so far


class Course(Record):
    frames: int
    values_m: Annotated[Floats, SPAN]  # a ring, with one for every frame


@kernel
def extend(course: Course, value_m: float, gap: int) -> None:
    """Add a reading taken `gap` frames after the last, and a straight line up to it."""
    if course.frames == 0 or not 0 < gap <= LONGEST_FILL:
        course.frames, gap = 0, 1
    step_m = (value_m - _past(course, 0)) / gap
    for age in range(gap - 1, -1, -1):
        course.values_m[course.frames % SPAN] = value_m - age * step_m
        course.frames += 1


@kernel
def shift(course: Course, by_m: float) -> None:
    for at in range(SPAN):
        course.values_m[at] += by_m


@kernel
def bridges(course: Course, gap: int) -> bool:
    """Is it long enough to have been tried on many gaps of this length?"""
    return gap > 1 and 4 * gap <= min(course.frames, SPAN)


@kernel
def carry_on(course: Course, gap: int) -> tuple[float, float]:
    """The reading expected after a gap, and the rate per frame, from as many frames before it."""
    moved_m = _past(course, 0) - _past(course, gap)
    return _past(course, 0) + moved_m, moved_m / gap


@kernel
def leeway(course: Course, gap: int) -> float:
    """How far off `carry_on` may be, going by how it would have done on every earlier frame."""
    worst_m = 0.0
    for age in range(min(course.frames, SPAN) - 2 * gap):
        miss_m = _past(course, age) - 2.0 * _past(course, age + gap) + _past(course, age + 2 * gap)
        worst_m = max(worst_m, abs(miss_m))
    return MARGIN * worst_m


@kernel
def _past(course: Course, age: int) -> float:
    return course.values_m[(course.frames - 1 - age) & (SPAN - 1)]
