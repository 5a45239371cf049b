"""Metrology inversion: from the links' changes in length to the fiducials' displacements.

Links go through these kernels eight at a time, and the cost is links × fiducials.
"""

from typing import Annotated

from pff.compiled.jit import Floats, Indices, Record, inlined, kernel
from pff.compiled.lanes import LANES, Lanes, accumulate, assign, fma, load, put, splat
from pff.compiled.vectors import Vec3, add, dot, sub, vec
from pff.limits import MAX_FIDUCIALS, MAX_LINKS

MAX_COORDINATES = 3 * MAX_FIDUCIALS
STRIDE = 3 * LANES  # coordinates in one pass over P
BLIND = 1e-4  # with less redundancy than this a gauge cannot be checked by the others, or done without


class Span(Record):
    """A baseline or the roll vector."""

    ends: Annotated[Indices, 2]  # where the coordinates of its two fiducials start
    rest_m: Annotated[Floats, 3]


class Inverse(Record):
    """P, the pseudoinverse of F′(X⁰), for some set of the links."""

    uses: Annotated[Floats, MAX_LINKS]  # 1 for a link in the set, else 0
    redundancy: Annotated[Floats, MAX_LINKS]  # the diagonal of I − F′P
    columns: Annotated[Floats, MAX_LINKS * MAX_COORDINATES]  # each padded to `width`


class Truss(Record):
    fiducial_count: int
    link_count: int
    width: int  # 3 × fiducials, rounded up to whole strides
    steps: int
    baselines: Annotated[list[Span], 2]  # science, auxiliary
    guide: Span
    roll: Span
    geometry: Annotated[Floats, MAX_LINKS // LANES, 4 * LANES]  # eight links' unit vectors, and 1 / length
    incidence: Annotated[
        Floats, MAX_LINKS // LANES, MAX_FIDUCIALS * LANES
    ]  # −1 at a link's start, 1 at its end
    inverse: Inverse


class Flex(Record):
    """The result of an inversion."""

    moved_m: Annotated[Floats, MAX_COORDINATES]  # X − X⁰
    step_m: Annotated[Floats, MAX_COORDINATES]  # the last step taken
    misfit_m: Annotated[Floats, MAX_LINKS]  # ℓ − F(X) before that step


@inlined
def flexed(span: Span, moved_m: Floats) -> Vec3:
    a, b = span.ends[0], span.ends[1]
    apart_m = sub((moved_m[b], moved_m[b + 1], moved_m[b + 2]), (moved_m[a], moved_m[a + 1], moved_m[a + 2]))
    return add(vec(span.rest_m), apart_m)


@inlined
def _apart(truss: Truss, moved_m: Floats, at: int) -> tuple[Lanes, tuple[Lanes, Lanes, Lanes]]:
    """For the links from `at`: how far each one's end has moved from its start, along it and as a vector."""
    signs, geometry = truss.incidence[at >> 3], truss.geometry[at >> 3]
    x = y = z = splat(0.0)
    for fiducial in range(truss.fiducial_count):
        sign, first = load(signs, fiducial * LANES), 3 * fiducial
        x = fma(sign, splat(moved_m[first]), x)
        y = fma(sign, splat(moved_m[first + 1]), y)
        z = fma(sign, splat(moved_m[first + 2]), z)
    return dot((load(geometry, 0), load(geometry, LANES), load(geometry, 2 * LANES)), (x, y, z)), (x, y, z)


@inlined
def linear_stretch(truss: Truss, moved_m: Floats, at: int) -> Lanes:
    """F′(X⁰) times a displacement."""
    return _apart(truss, moved_m, at)[0]


@inlined
def stretch(truss: Truss, moved_m: Floats, at: int) -> Lanes:
    """F = |d + u| − |d| = |d| (√(1 + 2x) − 1), with x = (d · u + ½ u²) / d².

    The series is exact to rounding within the solver's range, needs no root, and cancels nothing.
    """
    along_m, u = _apart(truss, moved_m, at)
    per_m = load(truss.geometry[at >> 3], 3 * LANES)
    first_m = fma(splat(0.5) * per_m, dot(u, u), along_m)
    x = first_m * per_m
    return fma(first_m * x, fma(x, fma(x, splat(-0.625), splat(0.5)), splat(-0.5)), first_m)


@inlined
def invert(truss: Truss, inverse: Inverse, links_m: Floats, flex: Flex) -> None:
    """X ← X + P (ℓ − F(X)), from X⁰, where F is zero. `links_m` is padded to whole lanes."""
    for step in range(truss.steps):
        for at in range(0, truss.link_count, LANES):
            reading_m = load(links_m, at)
            put(flex.misfit_m, at, reading_m - stretch(truss, flex.moved_m, at) if step else reading_m)
        for at in range(0, truss.width, STRIDE):
            parts_m = _times_inverse(truss, inverse, flex.misfit_m, at)
            for part in range(3):
                place, step_m = at + part * LANES, parts_m[part]
                put(flex.step_m, place, step_m)
                put(flex.moved_m, place, load(flex.moved_m, place) + step_m if step else step_m)


@inlined
def _times_inverse(truss: Truss, inverse: Inverse, misfit_m: Floats, at: int) -> tuple[Lanes, Lanes, Lanes]:
    """One stride of P times the misfit. Three sums at once keep the multiplier busy."""
    a = b = c = splat(0.0)
    for j in range(truss.link_count):
        k, first = splat(misfit_m[j]), j * truss.width + at
        a = fma(k, load(inverse.columns, first), a)
        b = fma(k, load(inverse.columns, first + LANES), b)
        c = fma(k, load(inverse.columns, first + 2 * LANES), c)
    return a, b, c


@inlined
def residual(truss: Truss, flex: Flex, at: int) -> Lanes:
    """The part of each reading that no displacement explains: (I − F′P)(ℓ − F(X))."""
    return load(flex.misfit_m, at) - linear_stretch(truss, flex.step_m, at)


@kernel
def restore(truss: Truss, inverse: Inverse) -> None:
    """Make `inverse` that of the whole truss."""
    assign(inverse.columns, 1.0, truss.inverse.columns, truss.link_count * truss.width)
    assign(inverse.redundancy, 1.0, truss.inverse.redundancy, truss.link_count)
    assign(inverse.uses, 1.0, truss.inverse.uses, truss.link_count)


@kernel
def leave_out(truss: Truss, inverse: Inverse, j: int, coupling: Floats) -> bool:
    """Make `inverse` that of the truss without link j: P_k += P_j (F′_k P_j) / R_jj.

    It costs as much as one step of the inversion. False if the truss would no longer be rigid.
    """
    spare, width = inverse.redundancy[j], truss.width
    inverse.uses[j] = inverse.redundancy[j] = 0.0
    if spare < BLIND:
        return False
    lost = inverse.columns[j * width :]
    for at in range(0, truss.link_count, LANES):
        put(coupling, at, linear_stretch(truss, lost, at) * load(inverse.uses, at))
    for k in range(truss.link_count):
        accumulate(inverse.columns[k * width :], coupling[k] / spare, lost, 0, width)
        inverse.redundancy[k] -= coupling[k] ** 2 / spare
    assign(lost, 0.0, lost, width)
    return True
