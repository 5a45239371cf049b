"""Tables of plain text: tell the titles, the header and the units from the rows."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from functools import cache
from itertools import chain
from typing import NamedTuple

from pff.errors import InputError
from pff.reading import units
from pff.reading.records import (
    SAMPLE_CHARACTERS,
    SAMPLE_ROWS,
    SEPARATORS,
    Layout,
    Record,
    find_layout,
    has_numbers,
    records,
    split,
)
from pff.reading.tables import BLANKS, GROUPED, MAX_CELLS, NOT_UNITS, NUMBER, Table, check_size, note_lines
from pff.reading.text import plain_signs

NO_ROW = re.compile(r"\n(?:[ \t,;]*+(?=\n)|[#%])")  # a blank line, or a comment
LETTERS = ("s", "h", "d", "m")
MAX_TITLES = 4  # with numbers in them


class Head(NamedTuple):
    last_line: int = 0
    header: tuple[str, ...] = ()
    unit_row: tuple[str, ...] = ()


def parse_table(text: str, source: str) -> Table:
    check_size(source, text.count("\n"), 0)
    text = plain_signs(unicodedata.normalize("NFC", text))  # so that names which look alike are alike
    layout = find_layout(text, source)
    rest, sample, rows, size = records(text, layout, source), [], 0, 0
    for record in rest:
        sample.append(record)
        rows, size = rows + bool(record.cells), size + len(record.cells)
        if rows == SAMPLE_ROWS or size > SAMPLE_CHARACTERS:
            break
    widths = Counter(len(record.cells) for record in sample if has_numbers(record.cells))
    if not widths:
        raise InputError(f"{source}: has no rows with numbers")
    width = max(widths, key=lambda size: (widths[size], size))
    starts = [i for i, row in enumerate(sample) if has_numbers(row.cells) and len(row.cells) >= width]
    first, head = _top(sample, starts, layout, width)
    width = len(head.header) or width
    if width * (lines := text.count("\n")) > MAX_CELLS:  # count first: cutting takes far more time and memory
        passed_over = sum(1 for _ in NO_ROW.finditer(text))
        check_size(source, lines - passed_over - sum(bool(row.cells) for row in sample[:first]), width)
    body = _body(chain(sample, rest), head, sample[first].line, layout, width, source)
    return _table(body, head, layout, width, source)


def _top(sample: list[Record], starts: list[int], layout: Layout, width: int) -> tuple[int, Head]:
    """Where the data starts, and its header. A title such as `Run 5 of 7` is known by the header after it."""
    # Whole numbers under a short header are decimals that were cut at their commas: keep it, to refuse them.
    cut = layout.separator == "," and not any("." in c for row in sample[starts[0] :] for c in row.cells)
    for start in starts[: MAX_TITLES + 1]:
        head = _head(sample[:start], layout, width, min(width, 2) if cut else width)
        if head.header:
            return start, head
        if not sample[start].cells[0][:1].isalpha():
            break
    return starts[0], Head()


def _head(above: list[Record], layout: Layout, width: int, least: int) -> Head:
    """The last row above the data that spans the table, or else the last such comment; and its units."""
    rows = [Record(row.line, _headings(row, layout, width), row.comment) for row in above[-SAMPLE_ROWS:]]
    rows = [row for row in rows if row.cells and not has_numbers(row.cells)]

    def spans(row: Record) -> bool:
        fits = len(row.cells) >= least if row.comment is None else len(row.cells) == width
        is_data = any(cell and cell.lower() in BLANKS for cell in row.cells[1:2] + row.cells[-1:])
        named = sum(map(bool, row.cells)) + (len(row.cells) == 2 == width)  # pandas leaves its index unnamed
        return fits and named >= min(width, 2) and not is_data

    spanning = [row for row in rows if spans(row)]
    if not spanning:
        return Head()
    chosen = max(spanning, key=lambda row: (row.comment is None, row.line))
    # The header is the row above the units, even if a row of types or remarks comes after those.
    at = rows.index(chosen)
    for below in (at + 1, at, at - 1):
        if 0 < below < len(rows) and rows[below - 1] in spanning:
            (line, header, _), (unit_line, stated, _) = rows[below - 1 : below + 1]
            # Where spaces part the columns, nothing shows which of them have no unit.
            fits = len(stated) == len(header) or (len(stated) < len(header) and layout != Layout(" "))
            is_prose = below < at and rows[below].comment is not None and chosen.comment is None
            if fits and unit_line - line <= 3 and _are_units(stated) and not is_prose:
                return Head(unit_line, tuple(header), (*stated, *[""] * (len(header) - len(stated))))
    return Head(chosen.line, tuple(chosen.cells))


def _headings(row: Record, layout: Layout, width: int) -> list[str]:
    """A row's cells, if it were the header. A comment need not use the data's separator."""
    if row.comment is None:
        return _bracketed(row.cells) if layout == Layout(" ") else row.cells
    text = re.sub(r"(?i)^(units?|columns?|fields?|format) *[:=] *", "", row.comment[:SAMPLE_CHARACTERS])
    for separator in (layout.separator, *SEPARATORS):
        cells = split(text, Layout(separator))
        cells = [cell.rstrip(",;") for cell in _bracketed(cells)] if separator == " " else cells
        cells = cells[1:] if len(cells) == width + 1 and not cells[0] else cells
        if separator == layout.separator and (len(cells) == width or (len(cells) > 1 and _are_units(cells))):
            return cells
        if len(cells) == width and (_are_units(cells) or any(all(units.heading(c)[:2]) for c in cells)):
            return cells
    return []


def _bracketed(words: list[str]) -> list[str]:
    """Words that were cut at spaces, with each `[unit]` back beside its name."""
    cells: list[str] = []
    for word in words:
        last = cells[-1] if cells else "[]"
        is_open = last.count("(") + last.count("[") > last.count(")") + last.count("]")
        if is_open or (word.startswith(("(", "[")) and not last.startswith(("(", "["))):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _are_units(cells: list[str]) -> bool:
    """Whether most are units. A lone `h` or `d` could as well be a name, so it has no vote."""
    stated = [cell for cell in cells[:SAMPLE_ROWS] if not NOT_UNITS.fullmatch(cell) and cell not in LETTERS]
    known = sum(bool(units.alone(cell) or re.fullmatch(r"[\[(].*[\])]", cell)) for cell in stated)
    return 2 * known > len(stated) or (not stated and any(cells))


def _body(
    everything: Iterable[Record], head: Head, first_line: int, layout: Layout, width: int, source: str
) -> list[Record]:
    """The rows below the header. Whatever else is there, and might have been meant as a row, gets a note."""
    rows, commented, remarks = [], [], []
    repeats = [list(head.header), _without_padding(head.unit_row)]
    for record in everything:
        if record.line <= head.last_line or record.cells in repeats[: 2 * bool(record.cells)]:
            continue
        if record.comment is not None:
            cells = split(record.comment, layout)
            if len(cells) == width and sum(has_numbers([cell]) for cell in cells) >= min(width, 2):
                commented.append(record.line)
        elif record.line < first_line and not has_numbers(record.cells):
            remarks += [record.line] * bool(head.header)  # with no header, these are titles
        elif len(record.cells) > width:
            advice = "; decimal commas need semicolons between the columns" * (layout.separator == ",")
            count = len(record.cells)
            raise InputError(f"{source}, line {record.line}: has {count} columns, not {width}{advice}")
        else:
            rows.append(record)
    while width > 1 and sum(map(bool, rows[-1].cells)) == 1 and not has_numbers(rows[-1].cells):
        remarks.append(rows.pop().line)
    note_lines(source, commented, "left out as a comment, though it looks like a row")
    note_lines(source, sorted(remarks), "left out, since it has no numbers")
    return rows


def _without_padding(cells: tuple[str, ...]) -> list[str]:
    return list(cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)])


def _table(rows: list[Record], head: Head, layout: Layout, width: int, source: str) -> Table:
    @cache
    def column(position: int) -> list[str]:
        return [row.cells[position] if position < len(row.cells) else "" for row in rows]

    margin = next(position for position in range(width) if any(column(position)))
    margin = 0 if any(head.header[:margin]) else margin  # a sheet that does not start in its first column
    return Table(
        source,
        width - margin,
        head.header[margin:],
        head.unit_row[margin:],
        lambda position: column(position + margin),
        [row.line for row in rows],
        decimal_mark=_decimal_mark(rows, layout.separator),
    )


def _decimal_mark(rows: list[Record], separator: str) -> str:
    """What the numbers that leave no doubt use, or else what goes with the separator; empty if mixed."""
    if not any("," in "".join(row.cells) for row in rows):
        return "."
    numbers = [cell for row in rows for cell in row.cells if NUMBER.fullmatch(cell)]
    sure = {mark for cell in numbers if not GROUPED.fullmatch(cell) for mark in ".," if mark in cell}
    seen = sure or {mark for cell in numbers for mark in ".," if mark in cell}
    return "" if len(seen) > 1 else "," if seen == {","} and (sure or separator == ";") else "."
