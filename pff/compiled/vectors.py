"""Tuples as 3-vectors. They compile to registers."""

from math import sqrt

from pff.compiled.jit import Floats, kernel
from pff.compiled.lanes import fma

Vec3 = tuple[float, float, float]


@kernel
def vec(array: Floats) -> Vec3:
    return array[0], array[1], array[2]


@kernel
def store(array: Floats, v: Vec3) -> None:
    array[0], array[1], array[2] = v


@kernel
def add(a: Vec3, b: Vec3) -> Vec3:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@kernel
def sub(a: Vec3, b: Vec3) -> Vec3:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def scale(k: float, v: Vec3) -> Vec3:
    return k * v[0], k * v[1], k * v[2]


@kernel
def add_scaled(a: Vec3, k: float, b: Vec3) -> Vec3:
    """a + k b"""
    return fma(k, b[0], a[0]), fma(k, b[1], a[1]), fma(k, b[2], a[2])


@kernel
def dot(a: Vec3, b: Vec3) -> float:
    return fma(a[2], b[2], fma(a[1], b[1], a[0] * b[0]))


@kernel
def cross(a: Vec3, b: Vec3) -> Vec3:
    return fma(a[1], b[2], -a[2] * b[1]), fma(a[2], b[0], -a[0] * b[2]), fma(a[0], b[1], -a[1] * b[0])


@kernel
def norm(v: Vec3) -> float:
    return sqrt(dot(v, v))
