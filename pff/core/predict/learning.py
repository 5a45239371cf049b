"""Least squares for the predictor's weights, spread over many frames.

Each frame adds one outer product to the normal equations. A copy of them is solved afresh, one pivot
a frame, with a small ridge. No inverse is carried forward, so nothing can wind up or lose symmetry.
"""

from typing import Annotated

from pff.compiled.jit import Floats, Record, kernel
from pff.compiled.lanes import LANES, accumulate, assign, inner
from pff.limits import MAX_TAPS

WIDTH = MAX_TAPS + LANES  # a row holds the past steps, then the step that followed them
ROUND = 256  # examples from one solution to the next
RIDGE = 1e-10  # of the mean square step
QUIET_M2 = 1e-26  # steps under 0.1 pm are rounding, and teach nothing


class Learner(Record):
    normal: Annotated[Floats, MAX_TAPS, WIDTH]  # the upper triangle, and the right-hand side
    reduced: Annotated[Floats, MAX_TAPS, WIDTH]
    example: Annotated[Floats, WIDTH]
    weights: Annotated[Floats, WIDTH]
    examples: int


@kernel
def learn(learner: Learner, taps: int, keep: float) -> bool:
    """Take in `learner.example`. True when `learner.weights` are new. Each round keeps `keep` of the past."""
    _add_outer(learner.normal, 1.0, learner.example, 0, taps)
    learner.examples += 1
    if learner.examples < ROUND:
        return False
    turn = learner.examples % ROUND
    if turn == 0:
        _begin(learner, taps, keep)
    elif turn < taps:
        pivot = learner.reduced[turn - 1]
        _add_outer(learner.reduced, -1.0 / pivot[turn - 1], pivot, turn, taps)
    elif turn == taps:
        return _substitute(learner, taps)
    return False


@kernel
def _add_outer(matrix: Floats, k: float, x: Floats, first: int, taps: int) -> None:
    """matrix += k x xᵀ, on the rows from `first`, in the lanes that touch the upper triangle."""
    for row in range(first, taps):
        accumulate(matrix[row], k * x[row], x, row & -LANES, taps + 1)


@kernel
def _begin(learner: Learner, taps: int, keep: float) -> None:
    ridge_m2 = RIDGE * learner.normal[0, 0] + QUIET_M2 * ROUND
    if learner.normal[0, 0] < QUIET_M2:
        keep = 0.0  # or hours of constant input would decay into slow denormal numbers
    for row in range(taps):
        assign(learner.reduced[row], 1.0, learner.normal[row], taps + 1)
        assign(learner.normal[row], keep, learner.normal[row], taps + 1)
        learner.reduced[row, row] += ridge_m2


@kernel
def _substitute(learner: Learner, taps: int) -> bool:
    weights, sound = learner.weights, True
    for row in range(WIDTH):
        weights[row] = 0.0
    for row in range(taps - 1, -1, -1):
        equation = learner.reduced[row]
        weights[row] = (equation[taps] - inner(equation, weights, taps)) / equation[row]
        sound &= equation[row] > 0.0 and abs(weights[row]) < 1e3
    return sound
