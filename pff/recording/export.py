"""Convert a recording to CSV, NumPy, or MCAP that Foxglove can plot. Each writer streams."""

import io
import json
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import msgspec
import numpy as np
from mcap.writer import Writer
from numpy.lib import format as npy

from pff.core.actions import Do
from pff.errors import InputError
from pff.reading.tables import write_table
from pff.realtime.journal import Entry, entries
from pff.recording.reader import Block, Recording
from pff.recording.replayer import Replayed, Replayer
from pff.wire.packets import Guide, Metrology, Science, unpack

TABLES = ("commands", "metrology", "guide", "science", "actions")
Columns = dict[str, np.ndarray]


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
    try:
        for array in _arrays(recording, table):
            file.write(array.tobytes())
            rows += len(array)
    finally:
        file.seek(0)
        npy.write_array_header_1_0(file, header | {"shape": (rows,)})


def write_mcap(recording: Recording, tables: Iterable[str], file: BinaryIO) -> None:
    """A topic for each table. Log time is Unix time, or for a lockstep run the instrument's."""
    writer = Writer(file)
    writer.start(library="pff")
    channels = {table: _channel(writer, table, _dtype(recording, table)) for table in tables}
    lockstep, offset_ns = recording.header.lockstep, recording.header.unix_minus_monotonic_ns
    times_ns = [0 if lockstep else recording.started_ns]
    try:
        for block in recording.blocks():
            stamps_ns = block.rows.recorded["t_ns"] if lockstep else block.rows.timing["sent_ns"] + offset_ns
            times_ns = np.maximum(stamps_ns, 0).tolist() or times_ns[-1:]
            for table, channel in channels.items():
                array = _array(recording, table, block)
                places = np.clip(array["cycle"] - block.first_cycle, 0, len(times_ns) - 1).tolist()
                for place, row in zip(places, array.tolist(), strict=True):
                    time_ns = times_ns[place]
                    message = msgspec.json.encode(dict(zip(array.dtype.names or (), row, strict=True)))
                    writer.add_message(channel, time_ns, message, time_ns)
    finally:
        writer.add_metadata(
            "pff", {"config": json.dumps(recording.header.config), "notes": "; ".join(recording.notes())}
        )
        writer.finish()


def _channel(writer: Writer, table: str, dtype: np.dtype) -> int:
    kinds = {"i": "integer", "f": "number", "U": "string"}
    properties = {name: {"type": kinds[dtype[name].kind]} for name in dtype.names or ()}
    schema = json.dumps({"type": "object", "properties": properties}).encode()
    return writer.register_channel(
        f"/{table}", "json", writer.register_schema(f"pff.{table}", "jsonschema", schema)
    )


def _dtype(recording: Recording, table: str) -> np.dtype:
    return _array(recording, table, Block(b"", 0, Replayer(recording.config, True).run(b""))).dtype


def _arrays(recording: Recording, table: str) -> Iterator[np.ndarray]:
    return (_array(recording, table, block) for block in recording.blocks())


def _array(recording: Recording, table: str, block: Block) -> np.ndarray:
    """One block's rows, with a plain number in each column."""
    if table == "commands":
        columns = _commands(block.rows)
    elif table == "actions":
        columns = _actions(block.rows.actions)
    else:
        columns = _readings(recording, table, block)
    array = np.zeros(len(columns["cycle"]), [(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        array[name] = column
    return array


def _commands(block: Replayed) -> Columns:
    columns: Columns = {}
    for array in (block.recorded, block.timing):
        for name in array.dtype.names or ():
            columns |= _spread(name, array[name])
    return columns


def _actions(acted: np.ndarray) -> Columns:
    names = {kind.value: kind.name.lower() for kind in Do}
    kinds = np.array([names.get(kind, "unknown") for kind in acted["action"]["kind"].tolist()], "U16")
    columns = {"cycle": acted["cycle"], "action": kinds, "index": acted["action"]["index"]}
    for number in range(4):
        columns |= _spread(f"vector{number + 1}", acted["action"]["vectors"][:, number])
    return columns


def _spread(name: str, column: np.ndarray) -> Columns:
    """A vector as three columns: baseline_m becomes baseline_x_m and so on."""
    if column.ndim == 1:
        return {name: column}
    stem, unit = (name[:-2], "_m") if name.endswith("_m") else (name, "")
    return {f"{stem}_{axis}{unit}": column[:, index] for index, axis in enumerate("xyz")}


def _readings(recording: Recording, table: str, block: Block) -> Columns:
    """The well-formed packets of one type, each with the first cycle after it came. No reading is NaN."""
    names = {
        "metrology": [f"link_{start}_{end}_m" for start, end in recording.config.truss.links],
        "guide": ["guide_1_m", "guide_2_m", "roll_m"],
        "science": ["delay_m"],
    }[table]
    stamps, readings, cycle, wanted = [], [], block.first_cycle, table.encode()
    for kind, body in entries(block.data):
        cycle += kind == Entry.COMMAND
        packet = _packet(body, table) if kind == Entry.PACKET and wanted in body else None
        if packet and len(packet[2]) == len(names) and all(abs(number) < 2**63 for number in packet[:2]):
            stamps.append((cycle, *packet[:2]))
            readings.append(packet[2])
    whole = np.array(stamps, np.int64).reshape(-1, 3).T
    real = np.array(readings, float).reshape(-1, len(names)).T
    return dict(zip(["cycle", "seq", "t_ns", *names], [*whole, *real], strict=True))


def _packet(body: bytes, table: str) -> tuple[int, int, list[float | None]] | None:
    try:
        packet = unpack(body)
    except InputError:
        return None
    if isinstance(packet, Metrology) and table == "metrology":
        return packet.seq, packet.t_ns, packet.links_m
    if isinstance(packet, Guide) and table == "guide":
        return packet.seq, packet.t_ns, [*packet.delays_m, packet.roll_m]
    if isinstance(packet, Science) and table == "science":
        return packet.seq, packet.t_ns, [packet.delay_m]
    return None
