"""The formats that astropy reads: FITS, VOTable, ECSV, IPAC and the CDS's machine-readable tables."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from pff.errors import InputError
from pff.reading.tables import Table, check_size
from pff.reading.text import note

FITS_MARK = b"SIMPLE  ="
TEXT_MARKS = {
    "VOTable": re.compile(r"<(\w+:)?VOTABLE\b"),
    "ECSV": re.compile(r"\A\s*# %ECSV"),
    "IPAC": re.compile(r"\A(?:[ \t]*+\n|\\.*+\n)*+(?:\|.*\| *\n){1,4}(?![-|+=])\s*[^|\s]"),
    "CDS": re.compile(r"^Byte-by-byte Description", re.M),
}
MARKED_WITHIN = 200_000  # characters
MAX_VECTOR = 16  # a column of short vectors, such as quaternions, is taken apart
# Names for the columns that a VOTable marks by their meaning.
UCDS = {
    "pos.eq.ra;meta.main": "ra",
    "pos.eq.dec;meta.main": "dec",
    "meta.id;meta.main": "designation",
    "pos_eq_ra_main": "ra",
    "pos_eq_dec_main": "dec",
}
OLD_FRAMES = ("eq_FK4", "FK4")


def format_of(text: str) -> str | None:
    return next((name for name, mark in TEXT_MARKS.items() if mark.search(text, 0, MARKED_WITHIN)), None)


@contextmanager
def offline() -> Iterator[None]:
    """astropy, kept from its warnings and from fetching newer tables of leap seconds."""
    from astropy.utils import data, iers

    with (
        warnings.catch_warnings(action="ignore"),
        iers.conf.set_temp("auto_download", False),
        data.conf.set_temp("allow_internet", False),
    ):
        yield


def parse_astronomical(content: bytes | str, kind: str, source: str) -> Table:
    """`kind` is FITS, for bytes, or what `format_of` says of the text."""
    _check_before_reading(content, kind, source)
    try:
        with offline():
            if isinstance(content, bytes):
                read = _fits(content, source)
            else:
                read = _votable(content, source) if kind == "VOTable" else _ascii(content, kind, source)
            check_size(source, len(read), len(read.columns))
            columns = [part for name in read.colnames for part in _parts(name, read[name])]
    except InputError:
        raise
    except Exception as error:  # astropy raises whatever its parsers happen to meet in a damaged file
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        advice = "; a ReadMe only describes a table: export that from VizieR" * (kind == "CDS")
        raise InputError(f"{source}: cannot be read as {kind}: {reason}{advice}") from None
    if not len(read) or not columns:
        raise InputError(f"{source}: has no rows")
    header, stated, values = zip(*columns, strict=True)
    cells: Callable[[int], list[str]] = cache(lambda column: _texts(values[column]))
    return Table(source, len(header), header, stated, cells, range(1, len(read) + 1), "row")


def _check_before_reading(content: bytes | str, kind: str, source: str) -> None:
    if isinstance(content, bytes):
        return
    if kind == "VOTable":
        if re.search(r"<(\w+:)?(STREAM|PARQUET)\b[^>]*href", content):
            raise InputError(f"{source}: its rows are in another file; export it with the data inside")
        stated = [int(count) for count in re.findall(r"""\bnrows\s*=\s*["'](\d{1,30})""", content)]
        rows, columns = max([content.count("<TR"), *stated]), content.count("<FIELD ")
    else:
        rows = content.count("\n")
        last = content[-MARKED_WITHIN:].rstrip().rpartition("\n")[2]
        columns = len(re.split(r"\s*,\s*|\s+", re.sub(r'"[^"]*"', "x", last.strip())))
    check_size(source, rows, columns)


def _fits(data: bytes, source: str) -> Any:
    from astropy.io import fits
    from astropy.table import Table as AstropyTable

    with fits.open(io.BytesIO(data)) as units:
        tables = [unit for unit in units if isinstance(unit, fits.BinTableHDU | fits.TableHDU)]
        if not tables:
            raise InputError(f"{source}: is a FITS file with no table in it")
        _note_several(len(tables), source)
        header = tables[0].header
        check_size(source, header["NAXIS2"], header["TFIELDS"])
        read = AstropyTable.read(tables[0], unit_parse_strict="silent")
    for index, name in enumerate(tables[0].columns.names, 1):
        if name in read.colnames and hasattr(read[name], "meta"):  # astropy has no name for `hours` or `DEG`
            read[name].meta["unit"] = str(header.get(f"TUNIT{index}", ""))
    if str(header.get("RADESYS", header.get("RADECSYS", ""))).startswith("FK4"):
        _mark_as_old(read, read.colnames)
    return read


def _votable(text: str, source: str) -> Any:
    from astropy.io import votable

    mark = TEXT_MARKS["VOTable"].search(text)
    assert mark is not None
    document = votable.parse(io.BytesIO(b'<?xml version="1.0"?>' + text[mark.start() :].encode()))
    tables = [table for table in document.iter_tables() if len(table.array)]
    if not tables:
        raise InputError(f"{source}: has no rows")
    _note_several(len(tables), source)
    read, fields = tables[0].to_table(use_names_over_ids=True), tables[0].fields
    old = {system.ID for system in document.iter_coosys() if system.system in OLD_FRAMES}
    for name, field in zip(list(read.colnames), fields, strict=True):
        known = UCDS.get((field.ucd or "").lower())
        if field.ref in old:
            _mark_as_old(read, [name])
        elif known and known not in map(str.lower, read.colnames) and not re.search(r"1[89]\d\d", name):
            read[known] = read[name]
    return read


def _ascii(text: str, kind: str, source: str) -> Any:
    from astropy.io import ascii

    lines = text.split("\n")
    if kind == "ECSV" and re.search(r"^[^#\n].*\n#", text, re.M):
        note(f"{source}: rows that begin with # are left out as comments")
    blanks = {"fill_values": [("", "0"), ("null", "0")]} if kind == "ECSV" else {}  # Gaia writes null
    return ascii.read(lines, format=kind.lower(), guess=False, **blanks)


def _note_several(count: int, source: str) -> None:
    if count > 1:
        note(f"{source}: holds {count} tables, of which only the first is read")


def _mark_as_old(read: Any, names: list[str]) -> None:
    for name in names:
        if re.match(r"_?(ra|de)", name, re.I) and "2000" not in name:
            read.rename_column(name, f"{name} (B1950)")


def _parts(name: str, column: Any) -> list[tuple[str, str, Any]]:
    """The heading, unit and values of each plain column that one of astropy's holds."""
    if hasattr(column, "transform_to"):  # positions, in any frame
        icrs = column.icrs.spherical
        return [(f"{name}.ra", "deg", icrs.lon.deg), (f"{name}.dec", "deg", icrs.lat.deg)]
    if hasattr(column, "jd1"):  # times, on any scale
        return [(name, "s", (column - column[0]).sec)] if len(column) and not column.masked else []
    unit = (getattr(column, "meta", None) or {}).get("unit") or getattr(column, "unit", None) or ""
    values = np.ma.masked_array(np.asarray(column), getattr(column, "mask", False))
    if values.ndim == 2 and values.shape[1] <= MAX_VECTOR:
        return [(f"{name}[{index}]", str(unit), part) for index, part in enumerate(values.T)]
    return [(name, str(unit), values)] if values.ndim == 1 and not values.dtype.names else []


def _texts(values: np.ma.MaskedArray) -> list[str]:
    return [
        ""
        if value is None
        else (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
        for value in values.tolist()
    ]
