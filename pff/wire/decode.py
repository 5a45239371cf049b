"""The compiled reader of the packets on `sensors`."""

from enum import IntEnum
from typing import Annotated

import numpy as np

from pff.compiled.jit import Bytes, Floats, Ints, Record, entry, inlined, kernel
from pff.limits import MAX_COUNT, MAX_LINKS, MAX_NESTING, MAX_PACKET_BYTES, MIN_COUNT
from pff.wire.tokens import Kind, as_float, read_float, skip, spelling, token, word

TYPE, V, SEQ, T_NS = map(spelling, ("type", "v", "seq", "t_ns"))
LINKS_M, DELAYS_M, ROLL_M, DELAY_M = map(spelling, ("links_m", "delays_m", "roll_m", "delay_m"))
GROUP_DELAYS_M, EXPOSURE_NS = spelling("group_delays_m"), spelling("exposure_ns")
METROLOGY, GUIDE, TICK, PING, SCIENCE = map(spelling, ("metrology", "guide", "tick", "ping", "science"))
BEYOND_32_BITS, EXPONENT_BITS = (1 << 29) - 1, 0x7FF << 52  # of a 64-bit float


class Flaw(IntEnum):
    """Why a packet is dropped."""

    NONE = 0
    OVERSIZE = 1
    TRUNCATED = 2
    GARBLED = 3
    TOO_DEEP = 4
    UNKNOWN_VERSION = 5
    UNKNOWN_TYPE = 6
    MISSING_KEY = 7
    WRONG_TYPE = 8
    WRONG_LENGTH = 9


class Packet(Record):
    """What was read. A reading of NaN or infinity means that there is none."""

    type: int  # METROLOGY, GUIDE, TICK, PING or SCIENCE
    seq: int
    t_ns: int
    has_roll: bool
    roll_m: float
    delay_m: float
    exposure_ns: int
    delays_m: Annotated[Floats, 2]
    group_delays_m: Annotated[Floats, 2]
    links_m: Annotated[Floats, MAX_LINKS]
    pending: Annotated[Ints, MAX_NESTING]


@entry
def decode(packet: Packet, data: Bytes, size: int, links: int) -> Flaw:
    """Fill `packet` from the first `size` bytes. A key is judged only if the packet's type uses it."""
    if size > MAX_PACKET_BYTES:
        return Flaw.OVERSIZE
    kind, keys, at = token(data, 0, size)
    if kind != Kind.MAP:
        return Flaw.TRUNCATED if kind == Kind.TRUNCATED else Flaw.GARBLED
    named = seq = t_ns = links_m = delays_m = delay_m = Flaw.MISSING_KEY
    version = roll_m = group_delays_m = exposure_ns = Flaw.NONE
    packet.exposure_ns = 0
    packet.has_roll, packet.group_delays_m[0], packet.group_delays_m[1] = False, np.nan, np.nan
    for _ in range(keys):
        kind, length, start = token(data, at, size)
        if kind != Kind.TEXT:
            return Flaw.TRUNCATED if kind == Kind.TRUNCATED else Flaw.GARBLED
        key = word(data, length, start)
        kind, number, at = token(data, start, size)
        read_through = kind != Kind.ARRAY and kind != Kind.MAP
        if key == TYPE:
            named = Flaw.NONE if kind == Kind.TEXT else Flaw.WRONG_TYPE
            packet.type = word(data, number, at) if kind == Kind.TEXT else 0
        elif key == SEQ:
            seq, packet.seq = _count(kind, number)
        elif key == T_NS:
            t_ns, packet.t_ns = _count(kind, number)
        elif key == LINKS_M:
            links_m, end = _readings(packet.links_m[:links], kind, number, data, at, size)
            read_through, at = links_m == Flaw.NONE, end
        elif key == DELAYS_M:
            delays_m, end = _readings(packet.delays_m[:2], kind, number, data, at, size)
            read_through, at = delays_m == Flaw.NONE, end
        elif key == GROUP_DELAYS_M and kind != Kind.NIL:
            group_delays_m, end = _readings(packet.group_delays_m[:2], kind, number, data, at, size)
            read_through, at = group_delays_m == Flaw.NONE, end
        elif key == ROLL_M:
            roll_m, packet.roll_m = _reading(kind, number)
            packet.has_roll = True
        elif key == DELAY_M:
            delay_m, packet.delay_m = _reading(kind, number)
        elif key == EXPOSURE_NS and kind != Kind.NIL:
            exposure_ns, packet.exposure_ns = _count(kind, number)
            exposure_ns = Flaw.WRONG_TYPE if packet.exposure_ns < 0 else exposure_ns
        elif key == V:
            version = Flaw.NONE if as_float(kind, number) == 1.0 else Flaw.UNKNOWN_VERSION
        if not read_through:
            kind, at = skip(data, start, size, packet.pending)
        if kind >= Kind.TRUNCATED:
            return _unsound(kind)
    if at != size:
        return Flaw.GARBLED
    flaw = _first(version, named)
    if flaw != Flaw.NONE or packet.type == PING:
        return flaw
    flaw = _first(seq, t_ns)
    if packet.type == METROLOGY:
        return _first(flaw, links_m)
    if packet.type == GUIDE:
        return _first(_first(flaw, delays_m), _first(roll_m, group_delays_m))
    if packet.type == SCIENCE:
        return _first(_first(flaw, delay_m), exposure_ns)
    return flaw if packet.type == TICK else Flaw.UNKNOWN_TYPE


@inlined
def last_digit_m(reading_m: float) -> float:
    """The spacing of 32-bit floats at this reading, if it is one of them; otherwise 0."""
    bits = np.float64(reading_m).view(np.int64)
    power_m = np.int64(bits & EXPONENT_BITS).view(np.float64)
    return 0.0 if bits & BEYOND_32_BITS else float(power_m) * 2.0**-23


@kernel
def _first(flaw: Flaw, other: Flaw) -> Flaw:
    return other if flaw == Flaw.NONE else flaw


@kernel
def _unsound(kind: int) -> Flaw:
    if kind == Kind.TRUNCATED:
        return Flaw.TRUNCATED
    return Flaw.TOO_DEEP if kind == Kind.TOO_DEEP else Flaw.GARBLED


@inlined
def _count(kind: int, number: int) -> tuple[Flaw, int]:
    """A whole number, however it is spelt, and small enough that differences cannot overflow."""
    if kind != Kind.INTEGER:
        value = as_float(kind, number)
        if not (MIN_COUNT <= value <= MAX_COUNT and value == np.floor(value)):
            return Flaw.WRONG_TYPE, 0
        number = int(value)
    return (Flaw.NONE if MIN_COUNT <= number <= MAX_COUNT else Flaw.WRONG_TYPE), number


@kernel
def _reading(kind: int, number: int) -> tuple[Flaw, float]:
    return (Flaw.NONE if kind <= Kind.NIL else Flaw.WRONG_TYPE), as_float(kind, number)


@inlined
def _readings(values: Floats, kind: int, count: int, data: Bytes, at: int, size: int) -> tuple[Flaw, int]:
    if kind != Kind.ARRAY:
        return Flaw.WRONG_TYPE, at
    if count != len(values):
        return Flaw.WRONG_LENGTH, at
    for index in range(count):
        if at + 9 <= size and data[at] == 0xCB:  # the usual spelling needs no table
            values[index] = read_float(data, at + 1)
            at += 9
            continue
        kind, number, at = token(data, at, size)
        if kind > Kind.NIL:
            return Flaw.WRONG_TYPE, at
        values[index] = as_float(kind, number)
    return Flaw.NONE, at
