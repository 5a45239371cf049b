"""A trace as a file, in the format that its name's suffix gives."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np

from pff import __version__
from pff.reading.tables import write_table
from pff.writing.whole import whole, whole_text

Trace = dict[str, np.ndarray]
ROWS_AT_ONCE = 10_000
JSON_TYPES = {"f": "number", "i": "integer", "b": "boolean", "O": "string"}


def write_trace(trace: Trace, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix == ".csv":
        with whole_text(path) as text:
            write_table(text, [*trace], ([_cell(value) for value in row] for row in _rows(trace)))
        return
    with whole(path) as file:
        if suffix == ".mcap":
            return _write_mcap(trace, file)
        # NumPy would pickle a column of objects, and then refuse to load it.
        plain: Any = {
            name: part.astype(str) if part.dtype == object else part for name, part in trace.items()
        }
        if suffix == ".npz":
            np.savez(file, **plain)
        else:
            np.save(
                file, np.rec.fromarrays(plain.values(), [(name, part.dtype) for name, part in plain.items()])
            )


def _rows(trace: Trace) -> Iterator[tuple[Any, ...]]:
    for first in range(0, len(trace["time_s"]), ROWS_AT_ONCE):
        yield from zip(*(part[first : first + ROWS_AT_ONCE].tolist() for part in trace.values()), strict=True)


def _is_missing(value: object) -> bool:
    return isinstance(value, float) and not math.isfinite(value)


def _cell(value: object) -> object:
    return "" if _is_missing(value) else int(value) if isinstance(value, bool) else value


def _write_mcap(trace: Trace, file: BinaryIO) -> None:
    """One JSON message for each frame, without the values that it lacks. Time counts from the run's start."""
    from mcap.writer import Writer

    properties = {name: {"type": JSON_TYPES[part.dtype.kind]} for name, part in trace.items()}
    writer = Writer(file)
    writer.start(library=f"hwsim {__version__}")
    schema = msgspec.json.encode({"type": "object", "properties": properties})
    channel = writer.register_channel(
        "frames", "json", writer.register_schema("hwsim.Frame", "jsonschema", schema)
    )
    for number, row in enumerate(_rows(trace)):
        fields = {name: value for name, value in zip(trace, row, strict=True) if not _is_missing(value)}
        time_ns = round(fields["time_s"] * 1e9)
        writer.add_message(channel, time_ns, msgspec.json.encode(fields), time_ns, number)
    writer.finish()
