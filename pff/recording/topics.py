"""The topics of a recording that any MCAP tool can show: their schemas, and the messages for a block."""

import json
from collections.abc import Iterable, Mapping
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np

from pff.core.actions import Do
from pff.core.events import Counts
from pff.realtime.readout import COMMAND_KEYS, CONTEXT_KEYS, TIMING_KEYS
from pff.recording.block import COMMAND, Block
from pff.recording.container import Message

COUNTS = list(Counts.meanings.items())
SAMPLE_KEYS = (*COMMAND_KEYS, *CONTEXT_KEYS, *TIMING_KEYS)
VECTOR_KEYS = [f"vector{number}_{axis}" for number in range(1, 5) for axis in "xyz"]
JSON_TYPES = {"i": "integer", "f": "number", "U": "string"}  # by the kind of a dtype


class Topic(NamedTuple):
    name: str
    encoding: str
    schema: bytes = b""  # JSON Schema


class Happened(msgspec.Struct):
    """A message of the topic `event`."""

    timestamp: float
    cycle: int
    event: str
    count: int
    meaning: str


def json_topic(name: str, types: Mapping[str, str], required: Iterable[str] | None = None) -> Topic:
    """A topic of flat JSON objects. Unless some are named, every key is required."""
    properties = {key: {"type": kind} for key, kind in types.items()}
    schema = {"type": "object", "properties": properties, "required": list(required or types)}
    return Topic(name, "json", json.dumps(schema).encode())


_STAMPED = {"timestamp": "number", "cycle": "integer"}
STANDING = [
    json_topic(
        "header", {"format": "integer", "revision": "integer", "version": "string", "part": "integer"}
    ),
    Topic("snapshot", "msgpack"),
    Topic("journal", "pff-journal"),
    Topic("parity", "msgpack"),
    json_topic("gap", {"commands": "integer", "cause": "string"}),
    json_topic("command", _STAMPED | {key: JSON_TYPES[COMMAND[key].kind] for key in SAMPLE_KEYS}),
    json_topic("event", _STAMPED | {"event": "string", "count": "integer", "meaning": "string"}),
    json_topic(
        "action", _STAMPED | {"action": "string", "index": "integer"} | dict.fromkeys(VECTOR_KEYS, "number")
    ),
]


def action_name(kind: int) -> str:
    return Do(kind).name.lower() if kind in set(Do) else "unknown"


def event_message(time_ns: int, cycle: int, name: str, count: int, meaning: str) -> Message:
    return Message(
        "event", time_ns, msgspec.json.encode(Happened(time_ns / 1e9, cycle, name, count, meaning))
    )


def numbers_message(topic: str, time_ns: int, fields: Mapping[str, Any]) -> Message:
    return Message(topic, time_ns, msgspec.json.encode({**fields, "timestamp": time_ns / 1e9}))


def messages_of(block: Block, times_ns: np.ndarray, decimation: int) -> list[Message]:
    """The block itself, then its telemetry, events and actions in order of time.

    `times_ns` has the time of each command, or one time if the block has no command.
    """

    def when(cycles: np.ndarray) -> list[int]:
        return times_ns[np.clip(cycles - block.first_cycle, 0, len(times_ns) - 1)].tolist()

    acted, counted, made = block.actions, block.counted, []
    for time_ns, (cycle, kind, index, vectors) in zip(when(acted["cycle"]), acted.tolist(), strict=True):
        fields = {"cycle": cycle, "action": action_name(kind), "index": index}
        fields |= zip(VECTOR_KEYS, np.ravel(vectors).tolist(), strict=True)
        made.append(numbers_message("action", time_ns, fields))
    for time_ns, (cycle, place, count) in zip(when(counted["cycle"]), counted.tolist(), strict=True):
        made.append(event_message(time_ns, cycle, COUNTS[place][0], count, COUNTS[place][1]))
    samples = (
        block.commands[-block.first_cycle % decimation :: decimation] if decimation else block.commands[:0]
    )
    stamps_ns, keys = when(samples["cycle"]), ("timestamp", *SAMPLE_KEYS)
    columns = [[ns / 1e9 for ns in stamps_ns], *(_finite(samples[key]) for key in SAMPLE_KEYS)]
    for time_ns, row in zip(stamps_ns, zip(*columns, strict=True), strict=True):
        made.append(Message("command", time_ns, msgspec.json.encode(dict(zip(keys, row, strict=True)))))
    return [Message("journal", int(times_ns[0]), block.data), *sorted(made, key=attrgetter("time_ns"))]


def _finite(column: np.ndarray) -> list[float]:
    """JSON has no NaN."""
    return (column if np.isfinite(column).all() else np.nan_to_num(column)).tolist()
