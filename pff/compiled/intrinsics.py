"""The few machine operations that numba has no spelling for. Each is a line or two of LLVM."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pff.compiled.jit import Ints, entry

WORD = ir.IntType(64)


def element(context: Any, builder: Any, array_type: Any, place: Any, kind: Any, width: int) -> Any:
    """A pointer to `width` elements at `place`, an array and an index. NUMBA_BOUNDSCHECK checks it."""
    array, at = place[:2]
    view = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        for index in (at, builder.add(at, WORD(width - 1))):
            cgutils.do_boundscheck(context, builder, index, view.nitems)
    return builder.bitcast(builder.gep(view.data, [at]), kind.as_pointer())


@intrinsic
def read_big_endian(_: Any, data: Any, at: Any) -> Any:
    """The eight bytes from `at`, as an integer."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bswap(builder.load(element(context, builder, data, values, WORD, 8), align=1))

    return types.int64(data, types.int64), emit


@intrinsic
def write_big_endian(_: Any, data: Any, at: Any, value: Any) -> Any:
    """Put the eight bytes of an integer or a float at `at`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        word = builder.bswap(builder.bitcast(values[2], WORD))
        builder.store(word, element(context, builder, data, values, WORD, 8), align=1)

    return types.void(data, types.int64, value), emit


@intrinsic
def address(_: Any, thing: Any) -> Any:
    """Where a record, or an array's first element, is in memory."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        is_array = isinstance(thing, types.Array)
        pointer = context.make_array(thing)(context, builder, values[0]).data if is_array else values[0]
        return builder.ptrtoint(pointer, WORD)

    return types.int64(thing), emit


@intrinsic
def bytes_at(_: Any, place: Any, size: Any) -> Any:
    """Memory at an address, as an array."""
    kind = types.Array(types.uint8, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        data, one = builder.inttoptr(values[0], cgutils.voidptr_t), WORD(1)
        context.populate_array(array, data=data, shape=values[1:], strides=[one], itemsize=one, meminfo=None)
        return array._getvalue()

    return kind(types.int64, types.int64), emit


@intrinsic
def move_bytes(_: Any, to: Any, source: Any, size: Any) -> Any:
    """C's memmove, between two addresses."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        ends = [builder.inttoptr(value, cgutils.voidptr_t) for value in values[:2]]
        cgutils.raw_memmove(builder, *ends, values[2], 1)

    return types.void(types.int64, types.int64, types.int64), emit


@intrinsic
def prefetch(_: Any, place: Any) -> Any:
    """Ask for the cache line at an address. It never faults."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        flags = [cgutils.int32_t(flag) for flag in (0, 3, 1)]  # to read, into the nearest cache, as data
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *(flag.type for flag in flags)])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(values[0], cgutils.voidptr_t), *flags])

    return types.void(types.int64), emit


@intrinsic
def size_of(_: Any, record: Any) -> Any:
    return types.int64(record), lambda *_: WORD(record.size)


@intrinsic
def clear(_: Any, record: Any) -> Any:
    """Set every field of a record to zero."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        cgutils.memset(builder, values[0], WORD(record.size), 0)

    return types.void(record), emit


@intrinsic
def copy(_: Any, to: Any, source: Any) -> Any:
    """One record into another of its kind."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        cgutils.raw_memcpy(builder, *values, WORD(to.size), 1)

    return types.void(to, to), emit


@intrinsic
def acquire(_: Any, cell: Any) -> Any:
    """Read a one-element array that another thread writes, and see all that it wrote before."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(
            element(context, builder, cell, (values[0], WORD(0)), WORD, 1), "acquire", 8
        )

    return types.int64(cell), emit


@intrinsic
def release(_: Any, cell: Any, value: Any) -> Any:
    """Write a one-element array for another thread to `acquire`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = element(context, builder, cell, (values[0], WORD(0)), WORD, 1)
        builder.store_atomic(values[1], pointer, "release", 8)

    return types.void(cell, types.int64), emit


@entry
def peek(cell: Ints) -> int:
    """`acquire`, for Python."""
    return acquire(cell)


@entry
def poke(cell: Ints, value: int) -> None:
    """`release`, for Python."""
    release(cell, value)
