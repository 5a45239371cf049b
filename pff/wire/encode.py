"""The compiled writer of `command`. Every number has a fixed width, so it only fills in a template."""

from typing import Annotated

import msgpack
import numpy as np

from pff.compiled.intrinsics import write_big_endian
from pff.compiled.jit import Bytes, Floats, Record, kernel
from pff.limits import MAX_PATH_POINTS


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
    error_bound_m: float
    trim_m: float
    target: Annotated[Floats, 3]
    baseline: int  # 0 science, 1 auxiliary
    baseline_m: Annotated[Floats, 3]  # inertial, from the last solved frame; this and the rest are not sent
    observation: int  # rises with each change of target, tile or baseline
    tile: int
    plan_index: int  # -1 if the target is not the plan's


def _layout(points: int) -> tuple[bytes, tuple[int, ...]]:
    """A command of zeros, and where each of its numbers starts after the map's header."""
    small, integer, real = b"\x00", b"\xd3" + bytes(8), b"\xcb" + bytes(8)
    numbers = {"cycle": [integer], "seq": [integer], "t_ns": [integer], "status": [small]}
    numbers |= {key: [real] for key in ("estimate_m", "dz_ff", "delay_m", "rate_m_s")}
    numbers |= {"for_ns": [integer], "target": [real] * 3, "baseline": [small], "error_bound_m": [real]}
    numbers |= {"trim_m": [real]}
    if points:
        numbers |= {"path_step_ns": [integer], "path_m": [real] * points}
    data, starts = msgpack.packb("type") + msgpack.packb("command"), []
    for key, blanks in numbers.items():
        data += msgpack.packb(key) + {"target": b"\x93", "path_m": b"\xdc" + points.to_bytes(2)}.get(key, b"")
        for blank in blanks:
            starts.append(len(data) + (blank != small))
            data += blank
    return msgpack.Packer().pack_map_header(1 + len(numbers)) + data, tuple(starts)


def template(points: int) -> bytes:
    return _layout(points)[0]


_STARTS = _layout(1)[1]
CYCLE, SEQ, T_NS, STATUS, ESTIMATE_M, DZ_FF, DELAY_M, RATE_M_S, FOR_NS, X, Y, Z, BASELINE = _STARTS[:-4]
ERROR_BOUND_M, TRIM_M, PATH_STEP_NS, PATH_M = _STARTS[-4:]
COMMAND_BYTES = len(template(MAX_PATH_POINTS))  # at most
PONG = np.frombuffer(msgpack.packb({"type": "pong"}), np.uint8)


@kernel
def encode(out: Bytes, command: Answer, path_m: Floats, points: int, step_ns: int) -> None:
    """`out` already holds the template."""
    out = out[3 if points else 1 :]  # a map of 16 keys has a longer header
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
    write_big_endian(out, ERROR_BOUND_M, command.error_bound_m)
    write_big_endian(out, TRIM_M, command.trim_m)
    write_big_endian(out, PATH_STEP_NS, step_ns)
    for point in range(points):
        write_big_endian(out, PATH_M + 9 * point, path_m[point])
    out[STATUS] = command.status
    out[BASELINE] = command.baseline
