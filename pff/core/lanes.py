"""Eight floats side by side, for vector instructions.

The width is fixed and nothing is fused or reordered, so every processor gives the same bits.
Arrays that these kernels touch are padded with zeros to a multiple of eight.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pff.intrinsics import element
from pff.jit import Floats, kernel

LANES = 8
VECTOR = ir.VectorType(ir.DoubleType(), LANES)
INDICES = ir.VectorType(ir.IntType(32), LANES)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(LanesType)
class LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


lanes = LanesType()


def _define(operation: Any, instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: lanes if a == b == lanes else None)
    lower_builtin(operation, lanes, lanes)(lambda _, builder, __, ab: getattr(builder, instruction)(*ab))


_define(operator.add, "fadd")
_define(operator.mul, "fmul")


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(element(context, builder, array, *values, VECTOR, LANES), align=8)

    return lanes(array, types.int64), emit


@intrinsic
def put(_: Any, array: Any, at: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], element(context, builder, array, *values[:2], VECTOR, LANES), align=8)

    return types.void(array, types.int64, lanes), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """The same number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(VECTOR(ir.Undefined), values[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, INDICES([0] * LANES))

    return lanes(types.float64), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, folded in halves."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = values[0]
        for half in (4, 2, 1):
            other = builder.shuffle_vector(sums, sums, INDICES([lane ^ half for lane in range(LANES)]))
            sums = builder.fadd(sums, other)
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float64(lanes), emit


@kernel
def inner(a: Floats, b: Floats, size: int) -> float:
    """a · b"""
    sums = splat(0.0)
    for at in range(0, size, LANES):
        sums = sums + load(a, at) * load(b, at)
    return total(sums)


@kernel
def accumulate(y: Floats, k: float, x: Floats, start: int, stop: int) -> None:
    """y += k x, from start to stop."""
    for at in range(start, stop, LANES):
        put(y, at, load(y, at) + splat(k) * load(x, at))


@kernel
def assign(y: Floats, k: float, x: Floats, size: int) -> None:
    """y = k x"""
    for at in range(0, size, LANES):
        put(y, at, splat(k) * load(x, at))
