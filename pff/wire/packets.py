"""The packets on `sensors` and `commands`, for Python peers. One packet is one MessagePack map."""

from collections.abc import Iterator
from enum import IntEnum

import msgpack
import msgspec

from pff.errors import InputError

VERSION = 1
_UNREADABLE = object()


class Status(IntEnum):
    GOOD = 0
    DEGRADED = 1  # solved without some sensor
    COASTING = 2
    HOLDING = 3


class Message(msgspec.Struct, tag_field="type", tag=str.lower, omit_defaults=True):
    """The class name, in lower case, is the packet's `type`."""


class Metrology(Message):
    seq: int
    t_ns: int
    links_m: list[float | None]
    skipped: int = 0  # counts just before this one that the sender left out, since it was late for them


class Guide(Message):
    seq: int
    t_ns: int
    delays_m: list[float | None]
    roll_m: float | None = None  # left out when None; NaN says that the roll sensor has no reading
    group_delays_m: list[float | None] | None = None  # noisy, but free of whole fringes
    skipped: int = 0


class Science(Message):
    """The measured science delay; None if there was no fringe. The loop uses it only with `trim.enabled`."""

    seq: int
    t_ns: int
    delay_m: float | None
    position_m: float | None = None  # the delay line's own position, as `delay_m` in a command counts it
    exposure_ns: int | None = None  # `delay_m` is the mean over this time, and `t_ns` its middle


class Tick(Message):
    seq: int
    t_ns: int


class Ping(Message):
    pass


class Pong(Message):
    pass


class Command(Message):
    cycle: int
    seq: int
    t_ns: int
    status: int
    estimate_m: float
    dz_ff: float
    delay_m: float
    rate_m_s: float
    for_ns: int
    target: tuple[float, float, float] | None = None  # where the science collectors should point
    baseline: int = 0  # 0 science, 1 auxiliary
    error_bound_m: float | None = None  # the most by which `delay_m` can be wrong; None from older software
    path_m: tuple[float, ...] = ()  # the setpoint at `for_ns` + (k + 1) × `path_step_ns`
    path_step_ns: int = 0
    trim_m: float = 0.0  # the offset, search and trim that `delay_m` and `path_m` include

    def setpoint_m(self, t_ns: int) -> float:
        """Where the delay line should be at this instrument time.

        Up to `for_ns`, or without a path, that is on the ramp. Then it is on the path, whose points are
        joined by straight lines, and beyond the path it is the last point. A time before the frame's own
        sample, as after a step of the clock, counts as the time of that sample.
        """
        ahead_ns = max(t_ns, self.t_ns) - self.for_ns
        if ahead_ns <= 0 or not self.path_m or self.path_step_ns <= 0:
            return self.delay_m + self.rate_m_s * ahead_ns * 1e-9
        steps, rest_ns = divmod(ahead_ns, self.path_step_ns)
        if steps >= len(self.path_m):
            return self.path_m[-1]
        before_m = self.path_m[int(steps) - 1] if steps else self.delay_m
        return before_m + (self.path_m[int(steps)] - before_m) * rest_ns / self.path_step_ns


Packet = Metrology | Guide | Science | Tick | Ping | Pong | Command


def pack(packet: Packet) -> bytes:
    return msgpack.packb(msgspec.to_builtins(packet))


def unpack(data: bytes) -> Packet:
    """Read one packet, skipping unknown keys. Raises InputError if it is malformed."""
    try:
        fields = _value(data)
        if fields is _UNREADABLE:  # perhaps only in a value that is not needed
            fields = dict(_pairs(data))
        if isinstance(fields, dict):
            if fields.get("v", VERSION) != VERSION:
                raise ValueError(f"protocol version {fields['v']!r} is not {VERSION}")
            fields = {key: _whole(value) for key, value in fields.items() if isinstance(key, str)}
        return msgspec.convert(fields, Packet)
    except (ValueError, TypeError, msgspec.ValidationError, msgpack.UnpackException) as error:
        raise InputError(f"malformed packet: {str(error) or type(error).__name__}") from None


def _value(data: bytes) -> object:
    """Python has no form for some of MessagePack, such as a map whose keys are arrays."""
    try:
        return msgpack.unpackb(data, strict_map_key=False, unicode_errors="replace")
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        return _UNREADABLE


def _pairs(data: bytes) -> Iterator[tuple[str, object]]:
    """A map's keys and values, each read on its own."""
    unpacker = msgpack.Unpacker(unicode_errors="replace")
    unpacker.feed(data)
    for _ in range(unpacker.read_map_header()):
        key, start = unpacker.unpack(), unpacker.tell()
        if not isinstance(key, str):
            raise ValueError("a key is not a string")
        unpacker.skip()
        yield key, _value(data[start : unpacker.tell()])
    if unpacker.tell() != len(data):
        raise ValueError("more follows its map")


def _whole(value: object) -> object:
    """JavaScript sends large integers as floats."""
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**64 else value
