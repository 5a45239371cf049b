"""Metrology inversion: from the links' changes in length to the fiducials' displacements."""

from typing import Annotated

from pff.core.lanes import LANES, accumulate, assign, load, put, splat
from pff.core.vectors import Vec3, add, dot, sub, vec
from pff.jit import Floats, Indices, Record, kernel
from pff.limits import MAX_FIDUCIALS, MAX_LINKS

MAX_COORDINATES = 3 * MAX_FIDUCIALS
BLIND = 1e-4  # with less redundancy than this a gauge cannot be checked by the others, or done without


class Link(Record):
    ends: Annotated[Indices, 2]  # where the coordinates of its two fiducials start
    along: Annotated[Floats, 3]  # the unit vector from the first to the second
    per_m: float  # 1 / length


class Span(Record):
    """A baseline or the roll vector."""

    ends: Annotated[Indices, 2]
    rest_m: Annotated[Floats, 3]


class Inverse(Record):
    """P, the pseudoinverse of F′(X⁰), one padded column after another."""

    columns: Annotated[Floats, MAX_LINKS * MAX_COORDINATES]
    redundancy: Annotated[Floats, MAX_LINKS]  # the diagonal of I − F′P


class Truss(Record):
    link_count: int
    width: int  # 3 × fiducials, rounded up to whole lanes
    steps: int
    baselines: Annotated[list[Span], 2]  # science, auxiliary
    guide: Span
    roll: Span
    links: Annotated[list[Link], MAX_LINKS]
    inverse: Inverse


class Flex(Record):
    """The result of an inversion."""

    moved_m: Annotated[Floats, MAX_COORDINATES]  # X − X⁰
    step_m: Annotated[Floats, MAX_COORDINATES]  # the last step taken
    misfit_m: Annotated[Floats, MAX_LINKS]  # ℓ − F(X) before that step


@kernel
def apart(ends: Indices, moved_m: Floats) -> Vec3:
    """How the second of two fiducials has moved against the first."""
    a, b = ends[0], ends[1]
    return sub((moved_m[b], moved_m[b + 1], moved_m[b + 2]), (moved_m[a], moved_m[a + 1], moved_m[a + 2]))


@kernel
def flexed(span: Span, moved_m: Floats) -> Vec3:
    return add(vec(span.rest_m), apart(span.ends, moved_m))


@kernel
def linear_stretch(link: Link, moved_m: Floats) -> float:
    """One row of F′(X⁰) times a displacement."""
    return dot(vec(link.along), apart(link.ends, moved_m))


@kernel
def stretch(link: Link, moved_m: Floats) -> float:
    """F = |d + u| − |d| = |d| (√(1 + 2x) − 1), with x = (d · u + ½ u²) / d².

    The series is exact to rounding within the solver's range, needs no root, and cancels nothing.
    """
    u = apart(link.ends, moved_m)
    first_m = dot(vec(link.along), u) + 0.5 * link.per_m * dot(u, u)
    x = first_m * link.per_m
    return first_m - first_m * x * (0.5 - x * (0.5 - 0.625 * x))


@kernel
def invert(truss: Truss, inverse: Inverse, links_m: Floats, flex: Flex) -> None:
    """X ← X + P (ℓ − F(X)), from X⁰. F(X⁰) is zero."""
    count, width = truss.link_count, truss.width
    for step in range(truss.steps):
        for j in range(count):
            flex.misfit_m[j] = links_m[j] - stretch(truss.links[j], flex.moved_m) if step else links_m[j]
        for at in range(0, width, LANES):
            step_m = splat(0.0)
            for j in range(count):
                step_m = step_m + splat(flex.misfit_m[j]) * load(inverse.columns, j * width + at)
            put(flex.step_m, at, step_m)
            put(flex.moved_m, at, load(flex.moved_m, at) + step_m if step else step_m)


@kernel
def residual(truss: Truss, flex: Flex, j: int) -> float:
    """The part of a link's reading that no displacement explains: row j of (I − F′P)(ℓ − F(X))."""
    return flex.misfit_m[j] - linear_stretch(truss.links[j], flex.step_m)


@kernel
def restore(truss: Truss, inverse: Inverse) -> None:
    """Make `inverse` that of the whole truss."""
    assign(inverse.columns, 1.0, truss.inverse.columns, truss.link_count * truss.width)
    assign(inverse.redundancy, 1.0, truss.inverse.redundancy, truss.link_count)


@kernel
def leave_out(truss: Truss, inverse: Inverse, j: int) -> bool:
    """Make `inverse` that of the truss without link j: P_k += P_j (F′_j P_k) / R_jj.

    It costs as much as one step of the inversion. False if the truss would no longer be rigid.
    """
    spare, width = inverse.redundancy[j], truss.width
    if spare < BLIND:
        return False
    lost = inverse.columns[j * width :]
    for k in range(truss.link_count):
        if k != j:
            column = inverse.columns[k * width :]
            coupling = linear_stretch(truss.links[j], column)
            accumulate(column, coupling / spare, lost, 0, width)
            inverse.redundancy[k] -= coupling * coupling / spare
    assign(lost, 0.0, lost, width)
    inverse.redundancy[j] = 0.0
    return True
