"""Solve the truss from a chosen set of gauges, and test whether they agree."""

from typing import Annotated

from pff.core.history import Limits
from pff.core.truss import BLIND, Flex, Inverse, Truss, invert, leave_out, residual, restore
from pff.jit import Flags, Floats, Record, kernel
from pff.limits import MAX_LINKS


class Fit(Record):
    """Working memory. Nothing in it outlives a cycle, except an inverse that can be made again."""

    links_m: Annotated[Floats, MAX_LINKS]
    used: Annotated[Flags, MAX_LINKS]
    doubted: Annotated[Flags, MAX_LINKS]  # may be used only if the others can check it
    flex: Flex
    inverse: Inverse
    inverse_uses: Annotated[Flags, MAX_LINKS]
    left_out: int
    rigid: bool
    in_range: bool
    agree: bool
    residual_m2: float  # the sum of squares


@kernel
def fit(truss: Truss, limits: Limits, work: Fit) -> bool:
    """True if the gauges in `work.used` fix the truss, within the solver's range, and agree."""
    changed = False
    for j in range(truss.link_count):
        changed |= work.used[j] != work.inverse_uses[j]
    if changed:
        _choose_inverse(truss, work)
    if not work.rigid:
        return False
    invert(truss, work.inverse, work.links_m, work.flex)
    in_range, agree, checked, squares_m2 = True, True, True, 0.0
    for at in range(truss.width):
        in_range &= abs(work.flex.moved_m[at]) <= limits.max_flex_m
    for j in range(truss.link_count):
        square_m2 = residual(truss, work.flex, j) ** 2 if work.used[j] else 0.0
        agree &= square_m2 <= limits.residual_m**2 * max(work.inverse.redundancy[j], BLIND)
        checked &= work.inverse.redundancy[j] >= BLIND or not (work.used[j] and work.doubted[j])
        squares_m2 += square_m2
    work.in_range, work.agree, work.residual_m2 = in_range, agree or not limits.enabled, squares_m2
    return in_range and work.agree and checked


@kernel
def _choose_inverse(truss: Truss, work: Fit) -> None:
    restore(truss, work.inverse)
    work.rigid, work.left_out = True, 0
    for j in range(truss.link_count):
        work.inverse_uses[j] = work.used[j]
        if not work.used[j]:
            work.rigid = work.rigid and leave_out(truss, work.inverse, j)
            work.left_out += 1


@kernel
def explains(truss: Truss, limits: Limits, work: Fit, j: int) -> bool:
    """Would a fault of gauge j alone account for the residual of the last fit?"""
    spare = work.inverse.redundancy[j]
    if not work.used[j] or spare < BLIND:
        return False
    left_m2 = work.residual_m2 - residual(truss, work.flex, j) ** 2 / spare
    noise_m2 = limits.residual_m**2 * (1.0 + truss.link_count / 64)
    return left_m2 <= noise_m2 + 1e-6 * work.residual_m2
