"""Convert a recording to CSV, NumPy, or MCAP with every row as JSON. Each writer streams."""

import io
import json
import math
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import BinaryIO

import msgspec
import numpy as np
from mcap.writer import Writer
from numpy.lib import format as npy

from pff.errors import InputError
from pff.reading.tables import write_table
from pff.recording.block import Block
from pff.recording.ledger import Stretch
from pff.recording.reader import Recording
from pff.recording.topics import JSON_TYPES, VECTOR_KEYS, action_name, json_topic
from pff.wire.packets import Guide, Metrology, Science, unpack

TABLES = ("commands", "metrology", "guide", "science", "actions", "events")
NOT_IN_FORMAT_1 = ("events", "error_bound_m", "residual_m", "gauges_used", "attitude_deg", "trim_m")
VECTORS = {
    "target": ("target_x", "target_y", "target_z"),
    "baseline_m": ("baseline_x_m", "baseline_y_m", "baseline_z_m"),
    "attitude_deg": ("tile_ra_deg", "tile_dec_deg", "tile_position_angle_deg"),
}
GROUP_DELAYS = ("group_delay_1_m", "group_delay_2_m")  # only if the recording has any
Columns = dict[str, np.ndarray]


def held(recording: Recording, names: Iterable[str]) -> list[str]:
    """Those of these tables or columns that this recording has."""
    return [name for name in names if recording.header.format > 1 or name not in NOT_IN_FORMAT_1]


def write_csv(recording: Recording, table: str, file: BinaryIO) -> None:
    rows = (row for array in _arrays(recording, table) for row in array.tolist())
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    try:
        write_table(text, _dtype(recording, table).names or (), rows)
    finally:
        text.detach()


def write_npy(recording: Recording, table: str, file: BinaryIO) -> None:
    """One structured array. NumPy leaves room in the header for its length to grow."""
    header = {"descr": npy.dtype_to_descr(_dtype(recording, table)), "fortran_order": False}
    npy.write_array_header_1_0(file, header | {"shape": (0,)})
    rows = 0
    for array in _arrays(recording, table):
        file.write(array.tobytes())
        rows += len(array)
    file.seek(0)
    npy.write_array_header_1_0(file, header | {"shape": (rows,)})


def write_mcap(recording: Recording, tables: Iterable[str], file: BinaryIO) -> None:
    """A topic for each table, in order of time. A reading that is missing is left out of its message."""
    writer = Writer(file)
    writer.start(library="pff")
    channels = {table: _channel(writer, table, _dtype(recording, table)) for table in tables}
    clock = _Clock(recording)
    for stretch in recording.stretches():
        times_ns, messages = clock.times_ns(stretch.block), list[tuple[int, int, bytes]]()
        for table, channel in channels.items():
            array = _array(recording, table, stretch)
            places = np.clip(array["cycle"] - stretch.block.first_cycle, 0, len(times_ns) - 1)
            messages += zip(times_ns[places].tolist(), [channel] * len(array), _as_json(array), strict=True)
        for time_ns, channel, message in sorted(messages, key=itemgetter(0)):
            writer.add_message(channel, time_ns, message, time_ns)
    notes = "; ".join(recording.notes())
    writer.add_metadata("pff", {"config": json.dumps(recording.header.config), "notes": notes})
    writer.finish()


class _Clock:
    """Unix time, or for a lockstep run the instrument's. Where that steps back, this gains one period."""

    def __init__(self, recording: Recording) -> None:
        self._header, self._period_ns = recording.header, round(1e9 / recording.config.loop.rate_hz)
        self._stamp_ns = self._time_ns = 0 if self._header.lockstep else recording.started_ns

    def times_ns(self, block: Block) -> np.ndarray:
        """One for each command, or one in all if there is no command."""
        if not len(block.commands):
            return np.array([self._time_ns])
        stamps_ns = block.commands["t_ns" if self._header.lockstep else "sent_ns"]
        stamps_ns = stamps_ns + (0 if self._header.lockstep else self._header.unix_minus_monotonic_ns)
        steps_ns = np.diff(stamps_ns, prepend=self._stamp_ns)
        times_ns = self._time_ns + np.where(steps_ns < 0, self._period_ns, steps_ns).cumsum()
        times_ns = np.maximum.accumulate(times_ns.clip(self._time_ns))  # wild stamps could overflow the sum
        self._stamp_ns, self._time_ns = int(stamps_ns[-1]), int(times_ns[-1])
        return times_ns


def _channel(writer: Writer, table: str, dtype: np.dtype) -> int:
    types = {name: JSON_TYPES[dtype[name].kind] for name in dtype.names or ()}
    topic = json_topic(table, types, required=[name for name, kind in types.items() if kind != "number"])
    schema = writer.register_schema(f"pff.{table}", "jsonschema", topic.schema)
    return writer.register_channel(f"/{table}", "json", schema)


def _as_json(array: np.ndarray) -> Iterator[bytes]:
    names = array.dtype.names or ()
    gappy = [name for name in names if array.dtype[name].kind == "f" and not np.isfinite(array[name]).all()]
    for row in array.tolist():
        fields = dict(zip(names, row, strict=True))
        for name in gappy:
            if not math.isfinite(fields[name]):
                del fields[name]
        yield msgspec.json.encode(fields)


def _dtype(recording: Recording, table: str) -> np.dtype:
    return _array(recording, table, Stretch(Block(b""), True, None, [])).dtype


def _arrays(recording: Recording, table: str) -> Iterator[np.ndarray]:
    return (_array(recording, table, stretch) for stretch in recording.stretches())


def _array(recording: Recording, table: str, stretch: Stretch) -> np.ndarray:
    """One stretch's rows, with a plain number or a word in each column."""
    if table == "commands":
        columns = _commands(recording, stretch.block.commands)
    elif table == "actions":
        columns = _actions(stretch.block.actions)
    elif table == "events":
        columns = _events(stretch)
    else:
        columns = _readings(recording, table, stretch.block)
    array = np.zeros(len(columns["cycle"]), [(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        array[name] = column
    return array


def _commands(recording: Recording, rows: np.ndarray) -> Columns:
    columns: Columns = {}
    for name in held(recording, rows.dtype.names or ()):
        columns |= zip(VECTORS[name], rows[name].T, strict=True) if name in VECTORS else [(name, rows[name])]
    return columns


def _actions(acted: np.ndarray) -> Columns:
    names = np.array([action_name(kind) for kind in acted["kind"].tolist()], "U16")
    columns = {"cycle": acted["cycle"], "action": names, "index": acted["index"]}
    return columns | dict(zip(VECTOR_KEYS, acted["vectors"].reshape(-1, len(VECTOR_KEYS)).T, strict=True))


def _events(stretch: Stretch) -> Columns:
    kinds = {"cycle": "i8", "timestamp": "f8", "event": "U32", "count": "i8", "meaning": "U160"}
    return {name: np.array([getattr(e, name) for e in stretch.events], kind) for name, kind in kinds.items()}


def _readings(recording: Recording, table: str, block: Block) -> Columns:
    """The well-formed packets of one type, each with the first cycle after it came. No reading is NaN."""
    names = {
        "metrology": [f"link_{start}_{end}_m" for start, end in recording.config.truss.links],
        "guide": [
            "guide_1_m",
            "guide_2_m",
            "roll_m",
            *GROUP_DELAYS * (table == "guide" and recording.has_group_delays),
        ],
        "science": ["delay_m"],
    }[table]
    stamps, readings, wanted = [], [], table.encode()
    for cycle, body in block.packets():
        packet = _packet(body, table, recording) if wanted in body else None
        if packet and len(packet[2]) == len(names) and all(abs(number) < 2**63 for number in packet[:2]):
            stamps.append((cycle, *packet[:2]))
            readings.append(packet[2])
    whole = np.array(stamps, np.int64).reshape(-1, 3).T
    real = np.array(readings, float).reshape(-1, len(names)).T
    return dict(zip(["cycle", "seq", "t_ns", *names], [*whole, *real], strict=True))


def _packet(body: bytes, table: str, recording: Recording) -> tuple[int, int, list[float | None]] | None:
    try:
        packet = unpack(body)
    except InputError:
        return None
    if isinstance(packet, Metrology) and table == "metrology":
        return packet.seq, packet.t_ns, packet.links_m
    if isinstance(packet, Guide) and table == "guide":
        group_m = [None, None] if packet.group_delays_m is None else packet.group_delays_m
        readings_m = [*packet.delays_m, packet.roll_m, *group_m * recording.has_group_delays]
        return (packet.seq, packet.t_ns, readings_m) if len(group_m) == 2 else None
    if isinstance(packet, Science) and table == "science":
        return packet.seq, packet.t_ns, [packet.delay_m]
    return None
