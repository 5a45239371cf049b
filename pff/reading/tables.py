"""Tables as spreadsheets save them: find the separator, the header and the decimal mark."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TextIO

import numpy as np

from pff.errors import InputError

Row = tuple[int, list[str]]  # the line number, and the cells

SEPARATORS = "\t;|, "  # a comma may be a decimal mark and a space may be in a name, so they come last
COMMENT_MARKS = ("#", "%", "//")
SHEET_ERROR = re.compile(r'#(N/A|[A-Z/0]+[!?])"?[,;\t]')  # a failed formula is data, not a comment
SAMPLE_ROWS = 200
MAX_LINES = 2_000_000
MAX_CELLS = 20_000_000
NUMBER = re.compile(r"[-+]?(\d++[.,]?\d*+|[.,]\d++)([eEdD][-+]?\d++)?", re.A)
ANGLE = re.compile(r"[-+]?\d{1,3}\s?[:hd°\s]\s*+\d.*")
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # a thousand and more, or a little over one?
BLANKS = ("", "nan", "n/a", "na", "null", "--")
UNIT = re.compile(r"|-+|[\[(].*[\])]|(hz|deg|rad|arcsec|mas|mag|sec|[mnu]?[sm]|kg|h:m:s|d:m:s)\b.*", re.I)
TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u200b": None})
ESCAPED = ("=", "+", "-", "@", "\t", "\r", *COMMENT_MARKS)  # text that begins so is written after a '


@dataclass(frozen=True)
class Table:
    """Columns are asked for by position, or by name in any case and with any punctuation."""

    source: str
    header: list[str]  # empty if the file has none
    rows: list[list[str]]  # all of one length
    lines: list[int]  # where each row is in the file
    separator: str

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def find(self, *names: str) -> int | None:
        """The position of the first of these names that the header has."""
        header = [_plain(name) for name in self.header]
        for name in map(_plain, names):
            if header.count(name) > 1:
                raise InputError(f"{self.source}: two columns are called {name}")
            if name in header:
                return header.index(name)
        return None

    def column(self, *names: str) -> int:
        """As `find`, for a column that must be there."""
        position = self.find(*names)
        if position is None:
            found = f"its columns are {', '.join(self.header)[:300]}" if self.header else "it has no header"
            raise InputError(f"{self.source}: needs a column called {names[0]}, but {found}")
        return position

    def texts(self, column: int | str) -> list[str]:
        position = self.column(column) if isinstance(column, str) else column
        if not -self.width <= position < self.width:
            raise InputError(f"{self.source}: needs {position + 1} columns, but has {self.width}")
        cells = (row[position] for row in self.rows)
        return [cell[1:] if cell[:1] == "'" and cell.startswith(ESCAPED, 1) else cell for cell in cells]

    def numbers(self, column: int | str, blank: float | None = None) -> np.ndarray:
        """A column of finite numbers. An empty cell reads as `blank`, or is refused."""
        position = self.column(column) if isinstance(column, str) else column
        cells = enumerate(self.texts(position))
        return np.array(
            [
                self.number(row, position) if blank is None or cell.lower() not in BLANKS else blank
                for row, cell in cells
            ]
        )

    def array(self) -> np.ndarray:
        """The whole table as numbers, with the shape (rows, columns)."""
        return np.column_stack([self.numbers(position) for position in range(self.width)])

    def number(self, row: int, column: int) -> float:
        cell = self.rows[row][column].lstrip("'")
        if not NUMBER.fullmatch(cell):
            raise self.error(row, column, "is not a number" if cell else "is empty")
        if GROUPED.fullmatch(cell) and cell[-4] != self._decimal_mark:
            raise self.error(row, column, "could mark decimals or thousands; write 1200 or 1.2000, not 1,200")
        value = float(cell.replace(",", ".").lower().replace("d", "e"))
        if not math.isfinite(value):
            raise self.error(row, column, "is too large")
        return value

    def error(self, row: int, column: int, problem: str) -> InputError:
        name = self.header[column] if self.header else column + 1
        cell = self.rows[row][column][:60]
        subject = f"{cell!r} in column {name}" if cell else f"column {name}"
        return InputError(f"{self.source}, line {self.lines[row]}: {subject} {problem}")

    @cached_property
    def _decimal_mark(self) -> str:
        """What the numbers that leave no doubt use, or else what goes with the separator; empty if mixed."""
        numbers = [cell for row in self.rows for cell in row if NUMBER.fullmatch(cell)]
        sure = {mark for cell in numbers if not GROUPED.fullmatch(cell) for mark in ".," if mark in cell}
        seen = sure or {mark for cell in numbers for mark in ".," if mark in cell}
        return "" if len(seen) > 1 else "," if seen == {","} and (sure or self.separator == ";") else "."


def parse_table(text: str, source: str) -> Table:
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{source}: has more than the limit of {MAX_LINES:,} lines")
    numbered = [(n, line) for n, line in enumerate(text.translate(TYPOGRAPHY).split("\n"), 1) if line.strip()]
    declared = re.fullmatch(r'"?sep=(.)"?', numbered[0][1], re.I) if numbered else None
    comments = [(n, line.lstrip('#%/ "')) for n, line in numbered if _is_comment(line)]
    body = [(n, line) for n, line in numbered[bool(declared) :] if not _is_comment(line)]
    separator = declared[1] if declared else _separator(body[:SAMPLE_ROWS], source)
    rows = _split(body, separator, source)
    widths = Counter(len(cells) for _, cells in rows[:SAMPLE_ROWS] if _has_numbers(cells))
    if not widths:
        raise InputError(f"{source}: has no rows with numbers")
    width = max(widths, key=lambda size: (widths[size], size))
    first = next(n for n, cells in rows if _has_numbers(cells) and len(cells) >= width)
    # Whole numbers under a short header are decimals that were cut at their commas: keep it, to refuse them.
    cut = separator == "," and not any("." in line for n, line in body[:SAMPLE_ROWS] if n >= first)
    header_line, header = _header([row for row in rows if row[0] < first], min(width, 2) if cut else width)
    rows = [
        (n, cells)
        for n, cells in rows
        if n > header_line and cells != header and (n >= first or _has_numbers(cells))
    ]
    if not header:
        header = _header(_split([row for row in comments if row[0] < first], separator, source), width)[1]
        header = header if len(header) == width else []
    width = len(header) or width
    if width * len(rows) > MAX_CELLS:
        raise InputError(f"{source}: has more than the limit of {MAX_CELLS:,} cells")
    for n, cells in rows:
        if len(cells) > width:
            advice = "; decimal commas need semicolons between the columns" if separator == "," else ""
            raise InputError(f"{source}, line {n}: has {len(cells)} columns, not {width}{advice}")
        cells += [""] * (width - len(cells))
    margin = next(column for column in range(width) if any(cells[column] for _, cells in rows))
    margin = 0 if any(header[:margin]) else margin  # a sheet that does not start in its first column
    return Table(source, header[margin:], [c[margin:] for _, c in rows], [n for n, _ in rows], separator)


def write_table(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write CSV with every digit of each number, and with text that no spreadsheet takes for a formula."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow(f"'{c}" if isinstance(c, str) and c.startswith(ESCAPED) else c for c in row)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _is_comment(line: str) -> bool:
    text = line.lstrip().removeprefix('"')
    return text.startswith(COMMENT_MARKS) and not SHEET_ERROR.match(text)


def _has_numbers(cells: list[str]) -> bool:
    return any(NUMBER.fullmatch(cell) or ANGLE.fullmatch(cell) for cell in cells)


def _split(lines: list[tuple[int, str]], separator: str, source: str) -> list[Row]:
    """Cells without their padding; empty rows and empty cells at the end of a row are dropped."""
    texts = (line.expandtabs().strip() if separator == " " else line for _, line in lines)
    reader = csv.reader((text + "\n" for text in texts), delimiter=separator, skipinitialspace=True)
    rows, start = [], 0
    try:
        for raw in reader:
            cells = [cell.strip().replace("\n", " ") for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append((lines[start][0], cells))
            start = reader.line_num
    except csv.Error as error:
        raise InputError(f"{source}, line {lines[start][0]}: {error}; is a quote left open?") from None
    return rows


def _separator(lines: list[tuple[int, str]], source: str) -> str:
    """The first separator that finds numbers in about as many rows as any other does."""
    scores = {
        separator: sum(
            len(cells) > 1 and _has_numbers(cells) for _, cells in _split(lines, separator, source)
        )
        for separator in SEPARATORS
    }
    return next(separator for separator, score in scores.items() if 2 * score >= max(scores.values()))


def _header(rows: list[Row], width: int) -> Row:
    """Among the rows above the data, the last that spans the table and is not a row of units."""
    for number, cells in reversed(rows):
        spans = len(cells) >= width and sum(map(bool, cells)) >= min(width, 2)
        if spans and not _has_numbers(cells) and not all(map(UNIT.fullmatch, cells)):
            return number, cells
    return 0, []
