"""Least squares for a filter's weights, spread over many samples.

An example is a run of steps, oldest first, whose last is to be predicted from the others. Each example
is the one before it moved on by a step, so entry (i + 1, j + 1) of the normal equations differs from
entry (i, j) only by the ends of each unbroken run of examples. The sums keep just those differences,
and one full row. A copy is solved afresh each round with a small ridge: no inverse is carried forward,
so nothing can wind up.
"""

from typing import Annotated

from pff.compiled.jit import Floats, Record, kernel, rare
from pff.compiled.lanes import LANES, accumulate, assign, inner, load, put
from pff.limits import MAX_TAPS

WIDTH = MAX_TAPS + LANES  # an example, padded to whole lanes
RIDGE = 1e-10  # of the mean square step
QUIET_M2 = 1e-26  # steps under 0.1 pm are rounding, and teach nothing


class Learner(Record):
    """Its two matrices are in memory of the caller's, so that a small learner is small."""

    taps: int
    width: int  # of a row
    period: int  # examples in a round, from one solution to the next
    keep: float  # the share of the past that each round keeps
    examples: int  # in this round
    in_run: bool
    pivot: int  # the next one to eliminate, from 1; 0 if no solution is under way
    last: Annotated[Floats, WIDTH]  # the newest example
    weights: Annotated[Floats, WIDTH]


def memory_size(taps: int) -> int:
    return 2 * taps * (taps + LANES - taps % LANES)


@kernel
def learn(learner: Learner, memory: Floats, steps_m: Floats, digit_m: float) -> None:
    """Take in the example `steps_m[1:]`, and begin a new solution if the round is over."""
    if not learner.in_run:
        add_outer(memory, learner.width, -1.0, steps_m, 1, learner.taps)
    assign(learner.last, 1.0, steps_m[1:], learner.width)
    accumulate(memory, learner.last[0], learner.last, 0, learner.width)
    learner.in_run = True
    learner.examples += 1
    if learner.examples >= learner.period and learner.pivot == 0:
        end_run(learner, memory)
        _begin(learner, memory, digit_m)


@kernel
def end_run(learner: Learner, memory: Floats) -> None:
    """The next example will not follow on from the last."""
    if learner.in_run:
        add_outer(memory, learner.width, 1.0, learner.last, 1, learner.taps)
    learner.in_run = False


@kernel
def solve_some(learner: Learner, memory: Floats, pivots: int) -> bool:
    """Go on with the solution. True when `learner.weights` are new."""
    taps, width = learner.taps, learner.width
    equations = memory[taps * width :]
    for _ in range(pivots if learner.pivot else 0):
        if learner.pivot == taps:
            learner.pivot = 0
            return substitute(equations, width, taps, learner.weights) < 1e3
        eliminate(equations, width, learner.pivot - 1, taps)
        learner.pivot += 1
    return False


@rare
def unlearn(learner: Learner, memory: Floats) -> None:
    for at in range(learner.taps * learner.width):
        memory[at] = 0.0
    learner.examples, learner.pivot, learner.in_run = 0, 0, False


@kernel
def _begin(learner: Learner, sums: Floats, digit_m: float) -> None:
    """Write out the normal equations from their differences, and let the past fade."""
    taps, width = learner.taps, learner.width
    # Coarse readings that creep have few steps, and an exact fit to those would be unstable.
    equations, ridge_m2 = sums[taps * width :], RIDGE * sums[0] + QUIET_M2 * learner.period + digit_m**2
    assign(equations, 1.0, sums, width)
    for row in range(1, taps):
        for at in range(row * width + (row & -LANES), (row + 1) * width, LANES):
            put(equations, at, load(sums, at) + load(sums, at + (taps - 1) * width - 1))
    for row in range(taps):
        equations[row * width + row] += ridge_m2
    # Without the cut, hours of constant input would decay into slow denormal numbers.
    assign(sums, learner.keep if sums[0] > QUIET_M2 else 0.0, sums, taps * width)
    learner.examples, learner.pivot = 0, 1


@kernel
def add_outer(matrix: Floats, width: int, k: float, x: Floats, first: int, rows: int) -> None:
    """matrix += k x xᵀ, on the rows from `first`, in the lanes that touch the upper triangle."""
    for row in range(first, rows):
        accumulate(matrix[row * width :], k * x[row], x, row & -LANES, width)


@kernel
def eliminate(equations: Floats, width: int, pivot: int, rows: int) -> None:
    """One step of Gaussian elimination, on the upper triangle of a symmetric matrix."""
    equation = equations[pivot * width :]
    add_outer(equations, width, -1.0 / equation[pivot], equation, pivot + 1, rows)


@kernel
def substitute(equations: Floats, width: int, unknowns: int, solution: Floats) -> float:
    """Solve eliminated equations, whose next column is the right-hand side. Returns the sum of squares."""
    for at in range(width):
        solution[at] = 0.0
    for row in range(unknowns - 1, -1, -1):
        equation = equations[row * width :]
        solution[row] = (equation[unknowns] - inner(equation, solution, unknowns)) / equation[row]
    return inner(solution, solution, unknowns)
