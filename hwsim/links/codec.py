"""The instrument's side of the protocol, compiled: it writes sensor packets and reads commands."""

from enum import IntEnum
from math import isfinite
from typing import Annotated

import msgpack
import numpy as np

from hwsim.instrument.state import Kind, Post, Rings
from pff.compiled.intrinsics import write_big_endian
from pff.compiled.jit import Bytes, Ints, Record, kernel
from pff.limits import MAX_LINKS, MAX_NESTING, MAX_PACKET_BYTES
from pff.wire import tokens
from pff.wire.encode import Answer
from pff.wire.tokens import as_float, skip, spelling, token, word

TYPE, COMMAND, PONG, TARGET, BASELINE = map(spelling, ("type", "command", "pong", "target", "baseline"))
# `word` reads at most nine letters, so estimate_m is known by its last nine and its length.
KEYS = tuple(
    map(spelling, ("cycle", "seq", "t_ns", "status", "for_ns", "stimate_m", "dz_ff", "delay_m", "rate_m_s"))
)
WHOLE_KEYS, ESTIMATE = 5, 5
LARGEST = 2.0**62


class Reply(IntEnum):
    MALFORMED = 0
    COMMAND = 1
    PONG = 2


class Form(Record):
    """A packet whose numbers all have a fixed width, and where each of them starts."""

    size: int
    count: int  # of readings, which follow seq and t_ns
    starts: Annotated[Ints, 2 + MAX_LINKS]
    packet: Annotated[Bytes, MAX_PACKET_BYTES]


class Codec(Record):
    forms: Annotated[list[Form], len(Kind)]
    pending: Annotated[Ints, MAX_NESTING]
    command: Answer


def fill_codec(codec: Codec, links: int, measures_roll: bool) -> None:
    readings: dict[Kind, dict[str, int]] = {  # the length of each key's list, or 0 for one number
        Kind.METROLOGY: {"links_m": links},
        Kind.GUIDE: ({"roll_m": 0} if measures_roll else {}) | {"delays_m": 2},
        Kind.SCIENCE: {"delay_m": 0, "position_m": 0},
    }
    for kind in Kind:
        form, keys, packer = codec.forms[kind], readings.get(kind, {}), msgpack.Packer()
        data = packer.pack_map_header(3 + len(keys)) + packer.pack("type") + packer.pack(kind.name.lower())
        starts = []
        for key, length in ({"seq": 0, "t_ns": 0} | keys).items():
            data += packer.pack(key) + (packer.pack_array_header(length) if length else b"")
            for _ in range(length or 1):
                starts.append(len(data) + 1)
                data += (b"\xcb" if key in keys else b"\xd3") + bytes(8)
        form.size, form.count = len(data), len(starts) - 2
        form.packet[: len(data)], form.starts[: len(starts)] = np.frombuffer(data, np.uint8), starts


@kernel
def write(codec: Codec, rings: Rings, post: Post) -> Form:
    form, slot = codec.forms[post.kind], post.frame & (len(rings.frames) - 1)
    write_big_endian(form.packet, form.starts[0], post.seq)
    write_big_endian(form.packet, form.starts[1], post.t_ns)
    if post.kind == Kind.SCIENCE:
        write_big_endian(form.packet, form.starts[2], rings.frames[slot].science_m)
        write_big_endian(form.packet, form.starts[3], rings.frames[slot].position_m)
    else:
        first = 3 if post.kind == Kind.METROLOGY else 3 - form.count
        for index in range(form.count):
            write_big_endian(form.packet, form.starts[2 + index], rings.readings_m[slot, first + index])
    return form


@kernel
def size_of_copy(form: Form, post: Post, copy: int) -> int:
    """Junk is of a type that nobody knows, and every other packet of it is cut short as well."""
    return form.size - (copy & 1 if post.kind == Kind.JUNK else 0)


@kernel
def read(codec: Codec, data: Bytes, size: int) -> Reply:
    """Fill `codec.command` from a packet on `commands`, in any spelling and order."""
    command, named, found = codec.command, 0, 0
    command.target[0] = command.target[1] = command.target[2] = 0.0
    command.baseline = 0
    kind, keys, at = token(data, 0, size)
    if kind != tokens.Kind.MAP or size > MAX_PACKET_BYTES:
        return Reply.MALFORMED
    for _ in range(keys):
        kind, length, start = token(data, at, size)
        if kind != tokens.Kind.TEXT:
            return Reply.MALFORMED
        key = word(data, length, start)
        if length == 10 and data[start - 10] == ord("e") and word(data, 9, start) == KEYS[ESTIMATE]:
            key = KEYS[ESTIMATE]
        kind, number, at = token(data, start, size)
        if key == TYPE and kind == tokens.Kind.TEXT:
            named = word(data, number, at)
        elif key == TARGET and kind == tokens.Kind.ARRAY and number == 3:
            for axis in range(3):
                kind, number, at = token(data, at, size)
                command.target[axis] = as_float(kind, number)
        elif key == BASELINE:
            command.baseline = as_float(kind, number) == 1.0
        else:
            found |= _note(command, key, kind, number)
        kind, at = skip(data, start, size, codec.pending)
        if kind >= tokens.Kind.TRUNCATED:
            return Reply.MALFORMED
    if named == PONG:
        return Reply.PONG
    sound = found == (1 << len(KEYS)) - 1 and 0 <= command.status <= 3 and isfinite(command.target.sum())
    return Reply.COMMAND if named == COMMAND and sound and at == size else Reply.MALFORMED


@kernel
def _note(command: Answer, key: int, kind: int, number: int) -> int:
    """Keep the value of one of KEYS. Returns that key's bit; 0 for another key, or a bad value."""
    value, place = as_float(kind, number), 0
    while place < len(KEYS) and KEYS[place] != key:
        place += 1
    if place == len(KEYS) or not abs(value) <= LARGEST or (place < WHOLE_KEYS and value != np.floor(value)):
        return 0
    whole = number if kind == tokens.Kind.INTEGER else int(value)
    if place == 0:
        command.cycle = whole
    elif place == 1:
        command.seq = whole
    elif place == 2:
        command.t_ns = whole
    elif place == 3:
        command.status = whole
    elif place == 4:
        command.for_ns = whole
    elif place == 5:
        command.estimate_m = value
    elif place == 6:
        command.dz_ff = value
    elif place == 7:
        command.delay_m = value
    else:
        command.rate_m_s = value
    return 1 << place
