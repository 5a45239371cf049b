"""The instrument's side of the protocol, compiled: it writes sensor packets and reads commands."""

from enum import IntEnum
from math import isnan, nan
from typing import Annotated, Any

import msgpack
import numpy as np

from hwsim.instrument.ordering import fence
from hwsim.instrument.science import ScienceCamera
from hwsim.instrument.state import Kind, Post, Received, Rings
from hwsim.scenario import Scenario
from pff.compiled.intrinsics import write_big_endian
from pff.compiled.jit import Bytes, Floats, Ints, Record, kernel
from pff.limits import MAX_LINKS, MAX_NESTING, MAX_PACKET_BYTES
from pff.wire import tokens
from pff.wire.packets import Command
from pff.wire.tokens import as_float, skip, token

# The keys that every command has, then those that it may have, then the types of packet.
WORDS = (
    *("cycle", "seq", "t_ns", "status", "for_ns", "estimate_m", "dz_ff", "delay_m", "rate_m_s"),
    *("error_bound_m", "trim_m", "path_step_ns", "baseline", "target", "path_m", "type", "command", "pong"),
)
CYCLE, SEQ, T_NS, STATUS, FOR_NS, ESTIMATE_M, DZ_FF, DELAY_M, RATE_M_S = range(9)
ERROR_BOUND_M, TRIM_M, PATH_STEP_NS, BASELINE, TARGET, PATH_M, TYPE, COMMAND, PONG = range(9, len(WORDS))
NEEDED = (1 << ERROR_BOUND_M) - 1
LENGTHS = np.array([len(word) for word in WORDS])
LETTERS = np.array([list(word.encode().ljust(LENGTHS.max())) for word in WORDS], np.uint8)
LARGEST = 2.0**62


class Reply(IntEnum):
    MALFORMED = 0
    COMMAND = 1
    PONG = 2


class Form(Record):
    """A packet whose numbers all have a fixed width, and where each of them starts."""

    size: int
    count: int  # of readings, which follow seq and t_ns
    group_count: int  # of group delays, which follow those
    starts: Annotated[Ints, 2 + MAX_LINKS]
    packet: Annotated[Bytes, MAX_PACKET_BYTES]


class Codec(Record):
    forms: Annotated[list[Form], len(Kind)]
    pending: Annotated[Ints, MAX_NESTING]
    command: Received


def fill_codec(codec: Codec, scenario: Scenario) -> None:
    roll = {"roll_m": 0} if scenario.roll.kind == "measured" else {}
    group = {} if scenario.guides.group_delay_noise_m is None else {"group_delays_m": 2}
    exposure_ns = ScienceCamera(scenario).exposure_ns
    readings: dict[Kind, dict[str, int]] = {  # the length of each key's list, or 0 for one number
        Kind.METROLOGY: {"links_m": len(scenario.flight.truss.links)},
        Kind.GUIDE: roll | {"delays_m": 2} | group,
        Kind.SCIENCE: {"delay_m": 0} | ({} if exposure_ns else {"position_m": 0}),
    }
    for kind in Kind:
        form, keys, packer = codec.forms[kind], readings.get(kind, {}), msgpack.Packer()
        fixed = {"type": kind.name.lower()} | (
            {"exposure_ns": exposure_ns} if kind == Kind.SCIENCE and exposure_ns else {}
        )
        data = packer.pack_map_header(2 + len(fixed) + len(keys))
        data += b"".join(packer.pack(word) for pair in fixed.items() for word in pair)
        starts = []
        for key, length in ({"seq": 0, "t_ns": 0} | keys).items():
            data += packer.pack(key) + (packer.pack_array_header(length) if length else b"")
            for _ in range(length or 1):
                starts.append(len(data) + 1)
                data += (b"\xcb" if key in keys else b"\xd3") + bytes(8)
        form.size, form.group_count = len(data), keys.get("group_delays_m", 0)
        form.count = len(starts) - 2 - form.group_count
        form.packet[: len(data)], form.starts[: len(starts)] = np.frombuffer(data, np.uint8), starts


@kernel
def write(codec: Codec, rings: Rings, post: Post) -> Form:
    fence()
    form, slot = codec.forms[post.kind], post.source & (len(rings.frames) - 1)
    write_big_endian(form.packet, form.starts[0], post.seq)
    write_big_endian(form.packet, form.starts[1], post.t_ns)
    if post.kind == Kind.SCIENCE:
        write_big_endian(form.packet, form.starts[2], rings.frames[slot].science_m)
        if form.count > 1:
            write_big_endian(form.packet, form.starts[3], rings.frames[slot].position_m)
    else:
        first = 3 if post.kind == Kind.METROLOGY else 3 - form.count
        for index in range(form.count):
            write_big_endian(form.packet, form.starts[2 + index], rings.readings_m[slot, first + index])
        for index in range(form.group_count):
            write_big_endian(
                form.packet, form.starts[2 + form.count + index], rings.group_delays_m[slot, index]
            )
    return form


@kernel
def size_of_copy(form: Form, post: Post, copy: int) -> int:
    """Junk is of a type that nobody knows, and every other packet of it is cut short as well."""
    return form.size - (copy & 1 if post.kind == Kind.JUNK else 0)


@kernel
def read(codec: Codec, data: Bytes, size: int) -> Reply:
    """Fill `codec.command` from a packet on `commands`, in any spelling and order."""
    command, named, found, sound = codec.command, -1, 0, True
    command.target[0] = command.target[1] = command.target[2] = command.trim_m = 0.0
    command.baseline, command.error_bound_m, command.path_points, command.path_step_ns = 0, nan, 0, 0
    kind, keys, at = token(data, 0, size)
    if kind != tokens.Kind.MAP or size > MAX_PACKET_BYTES:
        return Reply.MALFORMED
    for _ in range(keys):
        kind, length, start = token(data, at, size)
        if kind != tokens.Kind.TEXT:
            return Reply.MALFORMED
        key = _word(data, length, start)
        kind, number, at = token(data, start, size)
        if key == TYPE and kind == tokens.Kind.TEXT:
            named = _word(data, number, at)
        elif key == TARGET and kind == tokens.Kind.ARRAY and number == 3:
            sound &= _numbers(data, at, size, number, command.target)
        elif key == PATH_M and kind == tokens.Kind.ARRAY:
            sound &= _numbers(data, at, size, number, command.path_m)
            command.path_points = min(number, len(command.path_m))
        elif key == BASELINE:
            command.baseline = as_float(kind, number) == 1.0
        elif 0 <= key <= PATH_M and key != TARGET and kind != tokens.Kind.NIL:
            sound &= key != PATH_M and _note(command, key, kind, number)
            found |= 1 << key
        if kind == tokens.Kind.ARRAY or kind == tokens.Kind.MAP:
            kind, at = skip(data, start, size, codec.pending)
        if kind >= tokens.Kind.TRUNCATED:
            return Reply.MALFORMED
    if named == PONG:
        return Reply.PONG
    sound &= found & NEEDED == NEEDED and 0 <= command.status <= 3 and not command.error_bound_m < 0.0
    sound &= command.path_points == 0 or command.path_step_ns > 0
    return Reply.COMMAND if named == COMMAND and sound and at == size else Reply.MALFORMED


@kernel
def _word(data: Bytes, length: int, end: int) -> int:
    """Which of WORDS the text that ends at `end` is; -1 if none."""
    for word in range(len(LENGTHS)):
        if LENGTHS[word] == length:
            same = 0
            while same < length and data[end - length + same] == LETTERS[word, same]:
                same += 1
            if same == length:
                return word
    return -1


@kernel
def _numbers(data: Bytes, at: int, size: int, count: int, values: Floats) -> bool:
    """Read as many of an array's elements as there is room for. Returns whether they are finite numbers."""
    for index in range(min(count, len(values))):
        kind, number, at = token(data, at, size)
        values[index] = as_float(kind, number)
        if not abs(values[index]) <= LARGEST:
            return False
    return True


@kernel
def _note(command: Received, key: int, kind: int, number: int) -> bool:
    """Keep a key's number. Returns whether it is one that the key can have."""
    value = as_float(kind, number)
    if not abs(value) <= LARGEST or ((key <= FOR_NS or key == PATH_STEP_NS) and value != np.floor(value)):
        return False
    whole = number if kind == tokens.Kind.INTEGER else int(value)
    if key == CYCLE:
        command.cycle = whole
    elif key == SEQ:
        command.seq = whole
    elif key == T_NS:
        command.t_ns = whole
    elif key == STATUS:
        command.status = whole
    elif key == FOR_NS:
        command.for_ns = whole
    elif key == PATH_STEP_NS:
        command.path_step_ns = whole
    elif key == ESTIMATE_M:
        command.estimate_m = value
    elif key == DZ_FF:
        command.dz_ff = value
    elif key == DELAY_M:
        command.delay_m = value
    elif key == RATE_M_S:
        command.rate_m_s = value
    elif key == TRIM_M:
        command.trim_m = value
    else:
        command.error_bound_m = value
    return True


def as_command(received: Received) -> Command:
    """The same command as Python peers see it."""
    record: Any = received.copy()  # type: ignore[attr-defined]
    fields = {name: record[name].tolist() for name in Command.__struct_fields__}
    fields["target"] = tuple(fields["target"]) if any(fields["target"]) else None
    fields["error_bound_m"] = None if isnan(fields["error_bound_m"]) else fields["error_bound_m"]
    fields["path_m"] = tuple(fields["path_m"][: record["path_points"]])
    return Command(**fields)
