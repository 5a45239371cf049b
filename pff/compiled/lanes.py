"""Eight floats side by side, for vector instructions.

The width is fixed and nothing is fused or reordered unless it is written so: every processor gives the
same bits. Arrays that these kernels touch are padded with zeros to a multiple of eight.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pff.compiled.intrinsics import element
from pff.compiled.jit import Floats, inlined, kernel

LANES = 8
Lanes = Any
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
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c with one rounding, of floats or of lanes."""
    kind, name = (lanes, "llvm.fma.v8f64") if a == lanes else (types.float64, "llvm.fma.f64")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape = ir.FunctionType(values[0].type, [values[0].type] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), values)

    return kind(kind, kind, kind), emit


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(element(context, builder, array, values, VECTOR, LANES), align=8)

    return lanes(array, types.int64), emit


@intrinsic
def put(_: Any, array: Any, at: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], element(context, builder, array, values, VECTOR, LANES), align=8)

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


@inlined
def inner(a: Floats, b: Floats, size: int) -> float:
    """a · b"""
    sums = splat(0.0)
    for at in range(0, size, LANES):
        sums = fma(load(a, at), load(b, at), sums)
    return total(sums)


@inlined
def accumulate(y: Floats, k: float, x: Floats, start: int, stop: int) -> None:
    """y += k x, from start to stop."""
    for at in range(start, stop, LANES):
        put(y, at, fma(splat(k), load(x, at), load(y, at)))


@kernel
def assign(y: Floats, k: float, x: Floats, size: int) -> None:
    """y = k x"""
    for at in range(0, size, LANES):
        put(y, at, splat(k) * load(x, at))
