"""Read captured packets leniently, and say exactly how each one departs from the protocol."""

import difflib
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import msgpack
import numpy as np

from hwsim.testbench.verify.findings import Finding
from pff.limits import MAX_PACKET_BYTES
from pff.wire.packets import VERSION


class Captured(NamedTuple):
    at_ns: int  # arrival, on this host's monotonic clock
    parts: list[bytes]  # the frames of one ZeroMQ message


Fields = dict[str, Any]  # a packet's keys, and `at_ns`


def _number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


# What a key must hold, by the words that describe it.
HOLDS = {
    "a whole number": lambda value: _number(value) and abs(value) < 2**63 and value == int(value),
    "a finite number": lambda value: _number(value) and math.isfinite(value),
    "a finite number of 0 or more": lambda value: _number(value) and 0 <= value < math.inf,
    "an array of finite numbers": lambda value: (
        isinstance(value, list) and all(_number(item) and math.isfinite(item) for item in value)
    ),
    "a number or nil": lambda value: value is None or _number(value),
    "an array of numbers": lambda value: (
        isinstance(value, list) and all(item is None or _number(item) for item in value)
    ),
    "0, 1, 2 or 3": lambda value: _number(value) and value in range(4),
}
STAMP = {"seq": "a whole number", "t_ns": "a whole number"}
OPTIONAL = {
    "roll_m",
    "group_delays_m",
    "skipped",
    "exposure_ns",
    "trim_m",
    "position_m",
    "target",
    "baseline",
    "error_bound_m",
    "path_m",
    "path_step_ns",
}
SENSORS = {
    "metrology": STAMP | {"links_m": "an array of numbers", "skipped": "a whole number"},
    "guide": STAMP
    | {
        "delays_m": "an array of numbers",
        "roll_m": "a number or nil",
        "group_delays_m": "an array of numbers",
        "skipped": "a whole number",
    },
    "science": STAMP
    | dict.fromkeys(["delay_m", "position_m"], "a number or nil")
    | {"exposure_ns": "a whole number"},
    "tick": STAMP,
    "ping": {},
}
COMMANDS = {
    "command": STAMP
    | dict.fromkeys(["cycle", "for_ns"], "a whole number")
    | dict.fromkeys(["estimate_m", "dz_ff", "delay_m", "rate_m_s", "trim_m"], "a finite number")
    | {"status": "0, 1, 2 or 3", "error_bound_m": "a finite number of 0 or more"}
    | dict.fromkeys(["target", "path_m"], "an array of finite numbers")
    | dict.fromkeys(["baseline", "path_step_ns"], "a whole number"),
    "pong": {},
}


class Misspelt(Exception):
    """The message says what is wrong with one packet."""


def read(parts: list[bytes], protocol: Mapping[str, Mapping[str, str]]) -> Fields:
    """One packet's fields, if it is of a type in `protocol` and has the keys of that type."""
    fields = _decode(parts)
    if fields.get("v", VERSION) != VERSION:
        raise Misspelt(f"`v` is {fields['v']!r:.20}; the protocol version is {VERSION}")
    if "type" not in fields:
        raise Misspelt(f"no `type` key{_hint('type', fields)}")
    kind = fields["type"]
    if not isinstance(kind, str) or kind not in protocol:
        raise Misspelt(f"`type` is {kind!r:.40}, which is none of {', '.join(protocol)}")
    absent = (
        OPTIONAL if kind == "command" else {"group_delays_m", "exposure_ns"}
    )  # in these, nil is as good as no key
    fields = {key: value for key, value in fields.items() if value is not None or key not in absent}
    for key, expected in protocol[kind].items():
        if key in fields and not HOLDS[expected](fields[key]):
            found = "not finite" if isinstance(fields[key], float) and not math.isfinite(fields[key]) else ""
            found = found or (
                f"{fields[key]:g}" if _number(fields[key]) else f"a {type(fields[key]).__name__}"
            )
            raise Misspelt(f"`{key}` in `{kind}` must be {expected}; it is {found}")
    if missing := [key for key in protocol[kind] if key not in fields and key not in OPTIONAL]:
        spare = fields.keys() - protocol[kind].keys() - {"type"}
        raise Misspelt(f"`{kind}` lacks " + ", ".join(f"`{key}`{_hint(key, spare)}" for key in missing))
    whole = (key for key, kept in protocol[kind].items() if "whole" in kept and key in fields)
    return fields | {key: int(fields[key]) for key in whole}


def _decode(parts: list[bytes]) -> Fields:
    if len(parts) != 1:
        raise Misspelt(f"a message has {len(parts)} ZeroMQ frames; send one, with no topic in front")
    if len(parts[0]) > MAX_PACKET_BYTES:
        raise Misspelt(f"larger than the limit of {MAX_PACKET_BYTES} bytes")
    if parts[0][:2] == b'{"':
        raise Misspelt("this is JSON; send MessagePack")
    try:
        fields = msgpack.unpackb(parts[0], strict_map_key=False, unicode_errors="replace")
    except msgpack.ExtraData:
        raise Misspelt("bytes follow the first MessagePack value; send one map in each frame") from None
    except (ValueError, TypeError, msgpack.UnpackException):
        raise Misspelt("not valid MessagePack, or cut short") from None
    if not isinstance(fields, dict):
        raise Misspelt(f"a {type(fields).__name__} where a map with string keys belongs")
    if b"type" in fields:
        raise Misspelt("the keys are MessagePack `bin`; send them as `str`")
    return fields


def _hint(key: str, present: Iterable[object]) -> str:
    near = difflib.get_close_matches(
        key, [name for name in present if isinstance(name, str)], n=1, cutoff=0.5
    )
    return f" (it has {near[0]!r:.40})" if near else ""


def sort_out(
    captured: Iterable[Captured], protocol: Mapping[str, Mapping[str, str]]
) -> tuple[dict[str, list[Fields]], list[Finding]]:
    """The well-formed packets by type, and a finding for each way in which the others are not."""
    packets: dict[str, list[Fields]] = {kind: [] for kind in protocol}
    faults: Counter[str] = Counter()
    for at_ns, parts in captured:
        try:
            fields = read(parts, protocol)
            packets[fields["type"]].append(fields | {"at_ns": at_ns})
        except Misspelt as fault:
            faults[str(fault)] += 1
    total = faults.total() + sum(map(len, packets.values()))
    findings = [
        Finding("format", "fail", f"{n} of {total} packets: {why}") for why, n in faults.most_common(6)
    ]
    return packets, findings or [Finding("format", "pass", f"all {total} packets are well formed")]


def precision(columns: Mapping[str, np.ndarray]) -> Finding:
    """Judged by value, because a float that was 32-bit anywhere on its way has lost the digits for good."""
    narrow, judged = [], []
    for key, column in columns.items():
        values = np.unique(column[np.isfinite(column) & (np.abs(column) < 1e38)])
        values = values[values != np.round(values)]
        if len(values):
            judged.append(f"`{key}`")
            if (values.astype(np.float32) == values).all():
                step = np.spacing(np.float32(np.abs(values).max()))
                narrow.append(f"`{key}` (in steps of {step:.1e})")
    if narrow:
        return Finding("precision", "fail", f"32-bit floats in {', '.join(narrow)}; keep 64 bits throughout")
    if not judged:
        return Finding(
            "precision", "unknown", "every value is a whole number, which says nothing of its width"
        )
    return Finding("precision", "pass", f"64-bit floats in {', '.join(judged)}")
