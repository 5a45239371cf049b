"""The compiled writer of `command`. Every number has a fixed width, so it only fills in a template."""

from typing import Annotated

import msgpack
import numpy as np

from pff.compiled.intrinsics import read_big_endian, write_big_endian
from pff.compiled.jit import Bytes, Floats, Record, kernel
from pff.wire.tokens import read_float


class Answer(Record):
    """One command, and what the ground tools want to know beside it."""

    cycle: int
    seq: int
    t_ns: int
    status: int
    estimate_m: float
    dz_ff: float
    delay_m: float
    rate_m_s: float
    for_ns: int
    target: Annotated[Floats, 3]
    baseline: int  # 0 science, 1 auxiliary
    baseline_m: Annotated[Floats, 3]  # inertial, from the last solved frame; this and the rest are not sent
    observation: int  # rises with each change of target, tile or baseline
    tile: int
    plan_index: int  # -1 if the target is not the plan's


def _template() -> tuple[bytes, tuple[int, ...]]:
    """A command of zeros, and where each of its numbers starts."""
    small, integer, real = b"\x00", b"\xd3" + bytes(8), b"\xcb" + bytes(8)
    numbers = {"cycle": [integer], "seq": [integer], "t_ns": [integer], "status": [small]}
    numbers |= {key: [real] for key in ("estimate_m", "dz_ff", "delay_m", "rate_m_s")}
    numbers |= {"for_ns": [integer], "target": [real] * 3, "baseline": [small]}
    data, starts = bytes([0x81 + len(numbers)]) + msgpack.packb("type") + msgpack.packb("command"), []
    for key, blanks in numbers.items():
        data += msgpack.packb(key) + (bytes([0x90 + len(blanks)]) if len(blanks) > 1 else b"")
        for blank in blanks:
            starts.append(len(data) + (blank != small))
            data += blank
    return data, tuple(starts)


TEMPLATE, _STARTS = _template()
CYCLE, SEQ, T_NS, STATUS, ESTIMATE_M, DZ_FF, DELAY_M, RATE_M_S, FOR_NS, X, Y, Z, BASELINE = _STARTS
COMMAND_BYTES = len(TEMPLATE)
PONG = np.frombuffer(msgpack.packb({"type": "pong"}), np.uint8)


@kernel
def encode(out: Bytes, command: Answer) -> None:
    """`out` already holds TEMPLATE."""
    write_big_endian(out, CYCLE, command.cycle)
    write_big_endian(out, SEQ, command.seq)
    write_big_endian(out, T_NS, command.t_ns)
    write_big_endian(out, ESTIMATE_M, command.estimate_m)
    write_big_endian(out, DZ_FF, command.dz_ff)
    write_big_endian(out, DELAY_M, command.delay_m)
    write_big_endian(out, RATE_M_S, command.rate_m_s)
    write_big_endian(out, FOR_NS, command.for_ns)
    write_big_endian(out, X, command.target[0])
    write_big_endian(out, Y, command.target[1])
    write_big_endian(out, Z, command.target[2])
    out[STATUS] = command.status
    out[BASELINE] = command.baseline


@kernel
def read_back(command: Answer, sent: Bytes) -> None:
    """The inverse of `encode`, for a command that this writer made."""
    command.cycle, command.status, command.baseline = (
        read_big_endian(sent, CYCLE),
        sent[STATUS],
        sent[BASELINE],
    )
    command.seq, command.t_ns = read_big_endian(sent, SEQ), read_big_endian(sent, T_NS)
    command.estimate_m, command.dz_ff = read_float(sent, ESTIMATE_M), read_float(sent, DZ_FF)
    command.delay_m, command.rate_m_s = read_float(sent, DELAY_M), read_float(sent, RATE_M_S)
    command.for_ns = read_big_endian(sent, FOR_NS)
    for axis, at in enumerate((X, Y, Z)):
        command.target[axis] = read_float(sent, at)
