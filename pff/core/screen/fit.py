"""Solve the truss from a chosen set of gauges, and test whether they agree."""

from typing import Annotated

from pff.compiled.jit import Floats, Record, kernel, rare
from pff.compiled.lanes import LANES, fma, inner, load, put, splat, total
from pff.core.screen.limits import Limits
from pff.core.solve.truss import BLIND, Flex, Inverse, Truss, invert, leave_out, residual, restore
from pff.limits import MAX_LINKS


class Fit(Record):
    """Working memory. Nothing in it outlives a cycle, except an inverse that can be made again."""

    left_out: int
    choices: int  # rises with each new inverse
    rigid: bool
    in_range: bool
    agree: bool
    residual_m2: float  # the sum of squares over the gauges used
    links_m: Annotated[Floats, MAX_LINKS]
    used: Annotated[Floats, MAX_LINKS]  # 1 or 0
    doubted: Annotated[Floats, MAX_LINKS]  # 1 if it may be used only where the others can check it
    residuals_m: Annotated[Floats, MAX_LINKS]  # also of the gauges left out
    foreseen: bool  # all is well with every gauge, and these say what its next reading should be
    zeros_m: Annotated[Floats, MAX_LINKS]
    last_m: Annotated[Floats, MAX_LINKS]
    next_m: Annotated[Floats, MAX_LINKS]
    gates_m: Annotated[Floats, MAX_LINKS]
    flex: Flex
    inverse: Inverse


@kernel
def fit(truss: Truss, limits: Limits, work: Fit) -> bool:
    """True if the gauges in `work.used` fix the truss, within the solver's range, and agree."""
    changes = splat(0.0)
    for at in range(0, truss.link_count, LANES):
        change = load(work.used, at) - load(work.inverse.uses, at)
        changes = fma(change, change, changes)
    if total(changes):
        _choose_inverse(truss, work)
    if not work.rigid:
        return False
    invert(truss, work.inverse, work.links_m, work.flex)
    squares_m2 = splat(0.0)
    for at in range(0, truss.link_count, LANES):
        residuals_m = residual(truss, work.flex, at)
        put(work.residuals_m, at, residuals_m)
        squares_m2 = fma(residuals_m * load(work.used, at), residuals_m, squares_m2)
    work.residual_m2 = total(squares_m2)
    moved_m2 = inner(work.flex.moved_m, work.flex.moved_m, truss.width)
    work.in_range = moved_m2 <= truss.fiducial_count * limits.max_flex_m**2
    work.agree = work.residual_m2 <= _allowed_m2(truss, limits) or not limits.enabled
    doubts = inner(work.doubted, work.used, truss.link_count)
    return work.in_range and work.agree and (doubts == 0.0 or _doubts_are_checked(truss, work))


@kernel
def _allowed_m2(truss: Truss, limits: Limits) -> float:
    """The limit is for up to two redundant links. Each further one adds noise, and is allowed for."""
    redundant = truss.link_count - (3 * truss.fiducial_count - 6)
    return limits.residual_m**2 * (1.0 + max(redundant - 2, 0) / 32)


@rare
def _doubts_are_checked(truss: Truss, work: Fit) -> bool:
    checked = True
    for j in range(truss.link_count):
        checked &= work.inverse.redundancy[j] >= BLIND or work.used[j] * work.doubted[j] == 0.0
    return checked


@kernel
def _choose_inverse(truss: Truss, work: Fit) -> None:
    restore(truss, work.inverse)
    work.rigid, work.left_out, work.choices = True, 0, work.choices + 1
    for j in range(truss.link_count):
        if not work.used[j]:
            work.rigid &= leave_out(truss, work.inverse, j, work.residuals_m)
            work.left_out += 1


@rare
def explains(truss: Truss, limits: Limits, work: Fit, j: int) -> bool:
    """Would a fault of gauge j alone account for the residual of the last fit?"""
    spare = work.inverse.redundancy[j]
    if spare < BLIND:
        return False
    left_m2 = work.residual_m2 - work.residuals_m[j] ** 2 / spare
    return left_m2 <= _allowed_m2(truss, limits) + 1e-6 * work.residual_m2
