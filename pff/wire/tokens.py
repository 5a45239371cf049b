"""MessagePack, read one token at a time in compiled code. Every read is bounded by `size`."""

from enum import IntEnum

import numpy as np

from pff.compiled.intrinsics import read_big_endian
from pff.compiled.jit import Bytes, Ints, inlined, kernel
from pff.limits import MAX_NESTING


class Kind(IntEnum):
    INTEGER = 0
    HUGE = 1  # an unsigned integer beyond 63 bits
    FLOAT64 = 2
    FLOAT32 = 3
    NIL = 4
    TEXT = 5
    ARRAY = 6
    MAP = 7
    OTHER = 8  # booleans, binary and extensions
    TRUNCATED = 9
    INVALID = 10
    TOO_DEEP = 11


def _first_bytes() -> Ints:
    """For each first byte: its kind, how many bytes of number follow, and what to add to that number."""
    table = np.zeros((256, 3), np.int16)
    for first, count, kind in (
        (0, 128, Kind.INTEGER),
        (0x80, 16, Kind.MAP),
        (0x90, 16, Kind.ARRAY),
        (0xA0, 32, Kind.TEXT),
    ):
        table[first : first + count] = [(kind, 0, value) for value in range(count)]
    table[0xE0:] = [(Kind.INTEGER, 0, value) for value in range(-32, 0)]
    table[0xC0:0xC4] = [(Kind.NIL, 0, 0), (Kind.INVALID, 0, 0), (Kind.OTHER, 0, 0), (Kind.OTHER, 0, 0)]
    table[0xC4:0xCA] = [(Kind.OTHER, width, type_byte) for type_byte in (0, 1) for width in (1, 2, 4)]
    table[0xCA:0xCC] = [(Kind.FLOAT32, 4, 0), (Kind.FLOAT64, 8, 0)]
    table[0xCC:0xD4] = [(Kind.INTEGER, width, 0) for width in (1, 2, 4, 8) * 2]
    table[0xD4:0xD9] = [(Kind.OTHER, 0, 1 + size) for size in (1, 2, 4, 8, 16)]
    table[0xD9:0xDC] = [(Kind.TEXT, width, 0) for width in (1, 2, 4)]
    table[0xDC:0xE0] = [(kind, width, 0) for kind in (Kind.ARRAY, Kind.MAP) for width in (2, 4)]
    return table  # type: ignore[return-value]


FIRST_BYTES = _first_bytes()
LONG_NAMES = (
    "metrology",
    "group_delays_m",
    "exposure_ns",
)  # those of 9 to 16 letters, which do not fit in one number
LONG_ENDS = np.array(
    [(len(n), int.from_bytes(n[:8].encode()), int.from_bytes(n[-8:].encode())) for n in LONG_NAMES]
)


@inlined
def token(data: Bytes, at: int, size: int) -> tuple[int, int, int]:
    """The kind at `at`, its number (value, bits, length or count), and where the next token starts."""
    if at >= size:
        return Kind.TRUNCATED.value, 0, size
    first = data[at]
    if first >> 5 == 5 and at + (first & 31) < size:  # short text, as every key is, needs no table
        return Kind.TEXT.value, int(first & 31), at + 1 + int(first & 31)
    kind, width, number = int(FIRST_BYTES[first, 0]), int(FIRST_BYTES[first, 1]), 0
    end = at + 1 + width
    if end > size:
        return Kind.TRUNCATED.value, 0, size
    if width == 8:
        number = read_big_endian(data, at + 1)
        if first == 0xCF and number < 0:
            kind = Kind.HUGE.value
    else:
        for index in range(at + 1, end):
            number = number << 8 | int(data[index])
        if 0xD0 <= first <= 0xD2 and number >> (8 * width - 1):
            number -= 1 << (8 * width)
        number += FIRST_BYTES[first, 2]
    if kind == Kind.TEXT or kind == Kind.OTHER:
        end += number
    return (kind, number, end) if end <= size else (Kind.TRUNCATED.value, 0, size)


@kernel
def as_float(kind: int, number: int) -> float:
    """Any spelling of a number; NaN for nil."""
    if kind == Kind.FLOAT64:
        return np.int64(number).view(np.float64)  # type: ignore[return-value]
    if kind == Kind.FLOAT32:
        return np.float64(np.int32(number).view(np.float32))
    if kind == Kind.HUGE:
        return float(np.uint64(number))
    return float(number) if kind == Kind.INTEGER else np.nan


@kernel
def read_float(data: Bytes, at: int) -> float:
    return as_float(Kind.FLOAT64.value, read_big_endian(data, at))


@kernel
def skip(data: Bytes, at: int, size: int, pending: Ints) -> tuple[int, int]:
    """Pass over one whole value inside a map. Returns a kind that says whether it was sound, and its end."""
    depth, pending[0] = 0, 1
    while depth >= 0:
        kind, count, at = token(data, at, size)
        if kind >= Kind.TRUNCATED:
            return kind, at
        pending[depth] -= 1
        if kind == Kind.ARRAY or kind == Kind.MAP:
            depth += 1
            if depth == MAX_NESTING:
                return Kind.TOO_DEEP.value, at
            pending[depth] = count if kind == Kind.ARRAY else 2 * count
        while depth >= 0 and pending[depth] == 0:
            depth -= 1
    return Kind.OTHER.value, at


def spelling(text: str) -> int:
    """A name as the number that `word` reads: its letters, or for a long name its place, negated."""
    return -1 - LONG_NAMES.index(text) if len(text) > 8 else int.from_bytes(text.encode())


@inlined
def word(data: Bytes, length: int, end: int) -> int:
    """The text that ends at `end`, as its `spelling`; 0 if it can be no name of ours."""
    if length > 8:
        ends = length, read_big_endian(data, end - length), read_big_endian(data, end - 8)
        for place in range(len(LONG_ENDS)):
            if ends == (LONG_ENDS[place, 0], LONG_ENDS[place, 1], LONG_ENDS[place, 2]):
                return -1 - place
    if not 0 < length <= 8 or data[end - length] == 0:
        return 0
    if len(data) >= 8:  # all its letters in one read
        at = max(end - 8, 0)
        number = (read_big_endian(data, at) << 8 * (end - length - at)) >> 8 * (8 - length)
    else:
        number = 0
        for index in range(end - length, end):
            number = number << 8 | int(data[index])
    return max(number, 0)
