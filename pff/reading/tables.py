"""A user's table, in whatever format it came: its columns by name, with their units."""

import csv
import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import TextIO

import numpy as np

from pff.errors import InputError
from pff.reading import units
from pff.reading.text import note

MAX_LINES = 2_000_000
MAX_CELLS = 20_000_000
NUMBER = re.compile(r"[-+]?(\d++[.,]?\d*+|[.,]\d++)([eEdD][-+]?\d++)?", re.A)
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # a thousand and more, or a little over one?
BLANKS = ("", "nan", "n/a", "#n/a", "na", "null", "none", "\\n", "-", "--", "---", "...", "~", "?")
NOT_UNITS = re.compile(r"[-\[\]() 1]*|\W*(utcg?|tai|tt|tdb|gps|iso.*|j2000.*|icrs|none|n/a|text)\W*", re.I)
COMMENT_MARKS = ("#", "%", "//")
ESCAPED = ("=", "+", "-", "@", "\t", "\r", *COMMENT_MARKS)  # text that begins so is written after a '


@dataclass(frozen=True)
class Table:
    """Columns are asked for by position, or by name in any case and with any punctuation."""

    source: str
    width: int
    header: Sequence[str]  # empty if the file has none
    unit_row: Sequence[str]  # from a row of units or the format's metadata; empty if there is neither
    cells: Callable[[int], Sequence[str]]  # one column; most are never asked for
    lines: Sequence[int]  # where each row is in the file
    counted_in: str = "line"  # or "row", in a format that has no lines
    decimal_mark: str = "."  # empty if the file has both

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        """Each heading's words without its unit, in lower case; empty text if there is no header."""
        return [units.heading(text).name for text in self.header] or [""] * self.width

    def find(self, *names: str) -> int | None:
        """The position of the first of these names that the header has, with a unit or without."""
        for header in ([plain(text) for text in self.header], [plain(name) for name in self.names]):
            for name in filter(None, map(plain, names)):
                if header.count(name) > 1:
                    raise InputError(f"{self.source}: two columns are called {name}")
                if name in header:
                    return header.index(name)
        return None

    def column(self, *names: str) -> int:
        """As `find`, for a column that must be there."""
        position = self.find(*names)
        if position is None:
            raise self.lacks(f"a column called {names[0]}")
        return position

    def texts(self, column: int | str) -> list[str]:
        cells = self.cells(self.column(column) if isinstance(column, str) else column)
        return [cell[1:] if cell[:1] == "'" and cell.startswith(ESCAPED, 1) else cell for cell in cells]

    def numbers(self, column: int | str, blank: float | None = None) -> np.ndarray:
        """A column of finite numbers. An empty cell reads as `blank`, or is refused."""
        position = self.column(column) if isinstance(column, str) else column
        cells = self.cells(position)
        if self.decimal_mark == "." and re.fullmatch(r"[-+.\deE]*+", "".join(cells), re.A):
            with suppress(ValueError):  # the slow way names the line
                if np.isfinite(values := np.array(cells, float)).all():
                    return values
        return np.array(
            [
                self.number(row, position) if blank is None or cell.lower() not in BLANKS else blank
                for row, cell in enumerate(cells)
            ]
        )

    def number(self, row: int, column: int) -> float:
        cell = self.cells(column)[row].lstrip("'")
        if not NUMBER.fullmatch(cell):
            raise self.error(row, column, "is not a number" if cell else "is empty")
        if GROUPED.fullmatch(cell) and cell[-4] != self.decimal_mark:
            raise self.error(row, column, "could mark decimals or thousands; write 1200 or 1.2000, not 1,200")
        value = float(with_point(cell))
        if not math.isfinite(value):
            raise self.error(row, column, "is too large")
        return value

    def has_numbers(self, column: int) -> bool:
        """False for a column of remarks."""
        return any(NUMBER.fullmatch(cell.lstrip("'")) for cell in self.cells(column))

    def unit(self, column: int) -> str:
        """What the file says that a column is in, as astropy spells it; empty if it does not say."""
        named = units.heading(self.header[column]) if self.header else units.Heading("")
        below = self._unit_below(column)
        if below and named.unit and units.disagree(named.unit, below):
            raise InputError(f"{self.about(column)} is in {named.unit} by its name, but {below} by its unit")
        return below or named.unit

    def scale(self, column: int, wanted: str) -> float | None:
        """How many of `wanted` make one of the column's unit. None if the file states no unit."""
        unit = self.unit(column)
        found = units.factor(unit, wanted) if unit else None
        if unit and found is None and self.is_certain(column):
            raise InputError(f"{self.about(column)} is in {unit}, which cannot be converted to {wanted}")
        return found

    def is_certain(self, column: int) -> bool:
        """Whether `unit` is surely meant as one, and is not a letter that happens to end the name."""
        return bool(self._unit_below(column)) or units.heading(self.header[column]).certain

    def only(self, rows: Sequence[int]) -> "Table":
        made: dict[int, list[str]] = {}

        def cells(column: int) -> list[str]:
            if column not in made:
                whole = self.cells(column)
                made[column] = [whole[row] for row in rows]
            return made[column]

        return replace(self, cells=cells, lines=[self.lines[row] for row in rows])

    def note(self, which: np.ndarray, remark: str) -> None:
        """Tell the user of the rows for which `which` is true."""
        note_lines(self.source, list(compress(self.lines, which)), remark, self.counted_in)

    def place(self, row: int) -> str:
        return f"{self.source}, {self.counted_in} {self.lines[row]}"

    def title(self, column: int) -> str:
        return (self.header[column][:60] if self.header else "") or str(column + 1)

    def wording(self, column: int) -> str:
        """All that the file says of a column, as it is written."""
        return " ".join(row[column][: units.MAX_HEADING] for row in (self.header, self.unit_row) if row)

    def about(self, column: int) -> str:
        return f"{self.source}: column {self.title(column)}"

    def error(self, row: int, column: int, problem: str) -> InputError:
        cell = self.cells(column)[row][:60]
        subject = f"{cell!r} in column" if cell else "column"
        return InputError(f"{self.place(row)}: {subject} {self.title(column)} {problem}")

    def lacks(self, what: str) -> InputError:
        found = f"its columns are {', '.join(self.header)[:300]}" if self.header else "it has no header"
        return InputError(f"{self.source}: needs {what}, but {found}")

    def _unit_below(self, column: int) -> str:
        text = self.unit_row[column][: units.MAX_HEADING] if self.unit_row else ""
        if NOT_UNITS.fullmatch(text):
            return ""
        if unit := units.alone(text):
            return unit
        if units.is_known(bare := text.strip("[]")):
            return bare
        if not (unit := units.heading(text).unit):
            note(f"{self.about(column)} has {text!r} for its unit, which is unknown and so ignored")
        return unit


def check_size(source: str, rows: int, columns: int) -> None:
    if rows > MAX_LINES:
        raise InputError(f"{source}: has more than the limit of {MAX_LINES:,} lines")
    if rows * columns > MAX_CELLS:
        raise InputError(f"{source}: has more than the limit of {MAX_CELLS:,} cells")


def note_lines(source: str, lines: Sequence[int], remark: str, counted_in: str = "line") -> None:
    """One note for any number of lines, and none for none."""
    more = f" and {len(lines) - 5:,} more" if len(lines) > 5 else ""
    if lines:
        note(
            f"{source}, {counted_in}{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}: {remark}"
        )


def with_point(number: str) -> str:
    """A number with a decimal comma or Fortran's exponent, as Python writes it."""
    return number.lstrip("'").replace(",", ".").lower().replace("d", "e")


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def write_table(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write CSV with every digit of each number, and with text that no spreadsheet takes for a formula."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow(f"'{c}" if isinstance(c, str) and c.startswith(ESCAPED) else c for c in row)
