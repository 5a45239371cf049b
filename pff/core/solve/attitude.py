"""Attitude from three measurements of the form m = u · U v, and vectors turned by it."""

from pff.compiled.jit import inlined
from pff.compiled.vectors import Vec3, add, add_scaled, cross, dot, scale, sub

Rows = tuple[Vec3, Vec3, Vec3]


@inlined
def attitude(u: Rows, v: Rows, measured: Vec3, iterates: int) -> tuple[Vec3, Vec3]:
    """ω_I = T⁻¹y and ω_II = ω_I − T⁻¹G(ω_I), with rows T = v × u and y = m − u · v.

    Returns the rotation vectors for the quadratic and the linear term of `rotate`.
    One iterate is the linear solution; with three or more, the last serves both terms.
    """
    inverse = _invert((cross(v[0], u[0]), cross(v[1], u[1]), cross(v[2], u[2])))
    first = _apply(inverse, sub(measured, (dot(u[0], v[0]), dot(u[1], v[1]), dot(u[2], v[2]))))
    if iterates == 1:
        return (0.0, 0.0, 0.0), first
    last = first
    for _ in range(iterates - 1):
        bent = _bend(last, u[0], v[0]), _bend(last, u[1], v[1]), _bend(last, u[2], v[2])
        last = sub(first, _apply(inverse, bent))
    return (first if iterates == 2 else last), last


@inlined
def rotate(v: Vec3, first: Vec3, second: Vec3) -> Vec3:
    """Turn v into the inertial frame: v + ω_II × v + ½ ω_I × (ω_I × v)."""
    return add(v, add_scaled(cross(second, v), 0.5, cross(first, cross(first, v))))


@inlined
def _bend(omega: Vec3, u: Vec3, v: Vec3) -> float:
    """G(ω) = −½ (ω × u) · (ω × v)"""
    return -0.5 * dot(cross(omega, u), cross(omega, v))


@inlined
def _invert(rows: Rows) -> Rows:
    """The columns of the inverse."""
    a, b, c = cross(rows[1], rows[2]), cross(rows[2], rows[0]), cross(rows[0], rows[1])
    k = 1.0 / dot(rows[0], a)
    return scale(k, a), scale(k, b), scale(k, c)


@inlined
def _apply(columns: Rows, y: Vec3) -> Vec3:
    return add_scaled(add_scaled(scale(y[0], columns[0]), y[1], columns[1]), y[2], columns[2])
