"""A stretch of the journal as tables. Nothing here runs the cycle, so every revision is read alike."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import msgpack
import numpy as np

from pff.compiled.jit import Bytes, Record, entry
from pff.errors import InputError
from pff.realtime.journal import DAMAGED, Context, Entry, Event, index_entries
from pff.realtime.monitor import Timing
from pff.wire.decode import SCIENCE, Flaw, Packet, decode

# A row of `Block.commands`: the packet's keys, its context and its timing. What is lacking is NaN or 0.
COMMAND = np.dtype(
    [
        *((name, "i8") for name in ("cycle", "seq", "t_ns", "status")),
        *((name, "f8") for name in ("estimate_m", "dz_ff", "delay_m", "rate_m_s")),
        ("for_ns", "i8"),
        ("target", "f8", 3),
        ("baseline", "i8"),
        ("baseline_m", "f8", 3),
        *((name, "i8") for name in ("observation", "tile", "plan_index")),
        *((name, "i8") for name in Timing.meanings if name not in ("cycle", "seq")),
        ("error_bound_m", "f8"),
        ("residual_m", "f8"),
        ("gauges_used", "i8"),
        ("attitude_deg", "f8", 3),
        ("trim_m", "f8"),
    ]
)
SENT = ("cycle", "seq", "t_ns", "status", "estimate_m", "dz_ff", "delay_m", "rate_m_s", "for_ns", "baseline")
LATER = ("error_bound_m", "trim_m")  # which the commands of earlier releases lack
SPELLINGS = {0xD3: ">i8", 0xCB: ">f8"}  # of MessagePack's numbers; the loop writes these, and single bytes

ACTION = np.dtype([("kind", "<i8"), ("index", "<i8"), ("vectors", "<f8", (4, 3))])
ACTED = np.dtype([("cycle", "i8"), *ACTION.descr])  # the cycle is the first that it affected


class Measurement(Record):
    """A `science` packet."""

    seq: int
    t_ns: int
    delay_m: float
    exposure_ns: int


class Block:
    """Whole journal entries that follow a given cycle. Raises InputError if they make no sense."""

    def __init__(self, data: bytes, after_cycle: int = 0) -> None:
        self.data, self._places = data, index_entries(data)
        self.commands = self._read_commands()
        self.first_cycle = int(self.commands["cycle"][0]) if len(self.commands) else after_cycle + 1
        self.last_cycle = self.first_cycle + len(self.commands) - 1
        self.actions = np.zeros(len(acted := self._records(Entry.ACTION, ACTION)), ACTED)
        self.actions["cycle"], self.actions[list(ACTION.names or ())] = self._cycles(Entry.ACTION), acted

    @property
    def counted(self) -> np.ndarray:
        """An Event for each count that rose."""
        return self._records(Entry.EVENT, Event.dtype)

    @cached_property
    def science(self) -> np.ndarray:
        """A Measurement for each well-formed science packet."""
        places = self._places[self._places["kind"] == Entry.PACKET]
        rows = Measurement.array(len(places))
        return rows[: _read_science(np.frombuffer(self.data, np.uint8), places, Packet.new(), rows)]

    def packets(self) -> Iterator[tuple[int, bytes]]:
        """Each packet, with the first cycle after it came."""
        places = self._places[self._places["kind"] == Entry.PACKET].tolist()
        for cycle, (_, start, size) in zip(self._cycles(Entry.PACKET).tolist(), places, strict=True):
            yield cycle, self.data[start : start + size]

    def _cycles(self, kind: Entry) -> np.ndarray:
        kinds = self._places["kind"]
        commands, wanted = np.flatnonzero(kinds == Entry.COMMAND), np.flatnonzero(kinds == kind)
        return self.first_cycle + np.searchsorted(commands, wanted)

    def _records(self, kind: Entry, dtype: np.dtype) -> np.ndarray:
        chosen = np.flatnonzero(self._places["kind"] == kind)
        if (self._places["size"][chosen] != dtype.itemsize).any():
            raise InputError(DAMAGED)
        return self._gather(self._places["start"][chosen], dtype)

    def _gather(self, starts: np.ndarray, dtype: np.dtype) -> np.ndarray:
        if not len(starts):
            return np.zeros(0, dtype)
        length = len(self.data) - dtype.itemsize + 1
        at_every_byte = np.ndarray(length, f"V{dtype.itemsize}", self.data, strides=(1,))
        return at_every_byte[starts].view(dtype)

    def _read_commands(self) -> np.ndarray:
        chosen = np.flatnonzero(self._places["kind"] == Entry.COMMAND)
        starts, sizes = self._places["start"][chosen], self._places["size"][chosen]
        timing = self._records(Entry.TIMING, Timing.dtype)
        context = self._records(Entry.CONTEXT, Context.dtype)
        if len(timing) != len(starts) or len(context) not in (0, len(starts)):
            raise InputError(DAMAGED)
        rows = np.zeros(len(starts), COMMAND)
        rows["error_bound_m"] = rows["residual_m"] = rows["attitude_deg"] = np.nan
        for records in (timing, context):
            for name in (records.dtype.names or ()) if len(records) else ():
                rows[name] = records[name]
        for size in np.unique(sizes):  # commands of one size have one layout
            alike = np.flatnonzero(sizes == size)
            sent = self._gather(starts[alike], _layout(self.data[starts[alike[0]] : starts[alike[0]] + size]))
            for name in {*SENT, *LATER} & {*(sent.dtype.names or ())}:
                rows[name][alike] = sent[name]
            rows["target"][alike] = sent["target"]["value"]
        if len(rows) and not (rows["cycle"][0] > 0 and (np.diff(rows["cycle"]) == 1).all()):
            raise InputError(DAMAGED)
        return rows


def _layout(command: bytes) -> np.dtype:
    """Where a command's numbers are, from its own keys."""
    unpacker, fields = msgpack.Unpacker(), dict[str, Any]()
    unpacker.feed(command)
    try:
        for _ in range(unpacker.read_map_header()):
            key, at = unpacker.unpack(), unpacker.tell()
            unpacker.skip()
            if key == "target":
                fields[key] = np.dtype(([("marker", "u1"), ("value", ">f8")], 3)), at + 1
            elif key in (*SENT, *LATER):
                fields[key] = (np.dtype("u1"), at) if command[at] < 0x80 else (SPELLINGS[command[at]], at + 1)
        layout = np.dtype(fields)  # type: ignore[call-overload]
        if fields.keys() >= {*SENT, "target"} and layout.itemsize <= len(command):
            return layout
    except (ValueError, KeyError, TypeError, msgpack.UnpackException):
        pass
    raise InputError(DAMAGED)


@entry
def _read_science(block: Bytes, places: np.ndarray, packet: Packet, rows: np.ndarray) -> int:
    count = 0
    for place in places:
        if decode(packet, block[place.start :], place.size, 0) == Flaw.NONE and packet.type == SCIENCE:
            rows[count].seq, rows[count].t_ns, rows[count].delay_m = packet.seq, packet.t_ns, packet.delay_m
            rows[count].exposure_ns = packet.exposure_ns
            count += 1
    return count
