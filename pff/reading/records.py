"""Cut text into rows of cells: find the separator, and tell comments from what is inside quotes."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice, pairwise
from typing import NamedTuple

from pff.errors import InputError
from pff.reading.tables import COMMENT_MARKS, NUMBER
from pff.reading.text import note

SEPARATORS = "\t;|, "  # a comma may be a decimal mark and a space may be in a name, so they come last
SAMPLE_ROWS = 200
SAMPLE_CHARACTERS = 500_000
MAX_LINE_CHARACTERS = 1_000_000
SHEET_ERROR = re.compile(r'#(N/A|[A-Z/0]+[!?])"?[,;\t]')  # a failed formula is data, not a comment
POSITION = re.compile(  # one sexagesimal angle or two; or two decimal ones
    r"""[-+]?\d{1,3}(\s?[:hd°º\s]\s*+\d[-+\d\s.,:hdmsHDMS°º'"′″’”]*|\.\d++[hd°]?\s++[-+]?\d++\.\d++[d°]?)"""
)
RULE = re.compile(r"(?=.*?(?:---|===))[-=+:|;,\s]*+")
DATE_THEN_CLOCK = re.compile(r"(?<=\d{4}-\d\d-\d\d) (?=\d\d:\d\d)")


class Record(NamedTuple):
    line: int
    cells: list[str]  # without their padding, and without the empty ones at the end
    comment: str | None = None  # the line without its mark, if it is a comment


class Layout(NamedTuple):
    separator: str
    gaps: tuple[int, ...] = ()  # where the columns of a fixed-width table part


def has_numbers(cells: list[str]) -> bool:
    return any(NUMBER.fullmatch(cell) or POSITION.fullmatch(cell) for cell in cells)


def lines_of(text: str, source: str) -> Iterator[tuple[int, str]]:
    """One at a time, so that a large file can be refused without a second copy of it."""
    for number, found in enumerate(re.finditer(r"^.*", text, re.M), 1):
        if found.end() - found.start() > MAX_LINE_CHARACTERS:
            raise InputError(f"{source}, line {number}: over the limit of {MAX_LINE_CHARACTERS:,} characters")
        yield number, found[0]


def is_comment(line: str) -> bool:
    text = line.lstrip()
    return text.startswith(COMMENT_MARKS) and not SHEET_ERROR.match(text)


def find_layout(text: str, source: str) -> Layout:
    """What `sep=;` or a rule under the header shows, or else the separator that finds the most numbers."""
    sample, size = [], 0
    for _, line in lines_of(text, source):
        if line.strip() and not is_comment(line):
            sample.append(line)
            size += len(line)
        if len(sample) == SAMPLE_ROWS or size > SAMPLE_CHARACTERS:
            break
    if declared := sample and _declared(sample[0]):
        return Layout(declared)
    if not sample:
        return Layout(",")
    rules = [line.expandtabs(1) if " " in line.strip() else line for line in sample if RULE.fullmatch(line)]
    scores = {
        separator: sum(
            len(cells := split(line, Layout(separator))) > 1 and has_numbers(cells) for line in sample
        )
        for separator in SEPARATORS
    }
    ruled = [mark for mark in SEPARATORS[:-1] for rule in rules if f"-{mark}-" in rule and scores[mark]]
    likely = [separator for separator, score in scores.items() if 2 * score >= max(scores.values())]
    separator = (ruled or [mark for mark in likely if _fits_header(sample, mark, likely[0])] or likely)[0]
    gaps = [gap.start() for gap in re.finditer(r"(?<=[-=]) +(?=[-=])", rules[0])] if rules else []
    return Layout(separator, tuple(gaps) if separator == " " else ())


def _fits_header(sample: list[str], separator: str, otherwise: str) -> bool:
    """Remarks that hold semicolons must not outvote the commas of a header."""
    rows = [split(line, Layout(separator)) for line in sample]
    first = next((index for index, cells in enumerate(rows) if len(cells) > 1 and has_numbers(cells)), 0)
    usual = [split(line, Layout(otherwise)) for line in sample[: first + 1]]
    if separator == " " or (separator != otherwise and all(map(NUMBER.fullmatch, usual[-1]))):
        return False
    return any(len(rows[at]) >= len(rows[first]) and not has_numbers(usual[at]) for at in range(first))


def split(line: str, layout: Layout) -> list[str]:
    """One line by itself. A quote that it leaves open ends with it."""
    if layout.gaps:
        line = line.expandtabs()
        if all(line[gap : gap + 1] in ("", " ") for gap in layout.gaps):
            edges = pairwise([0, *layout.gaps, len(line)])
            return _trimmed([line[start:end].strip().strip('"') for start, end in edges])
    line = _spaced(line, layout)
    if '"' not in line:
        return line.split() if layout.separator == " " else _trimmed(line.split(layout.separator))
    try:
        return _trimmed(next(csv.reader([line], delimiter=layout.separator, skipinitialspace=True)))
    except csv.Error:
        return [line]


def records(text: str, layout: Layout, source: str) -> Iterator[Record]:
    """Every row and comment. Only blank lines, rules and a `sep=` line are passed over."""
    lines = lines_of(text, source)
    for number, line in lines:
        if is_comment(line):
            yield Record(number, [], line.lstrip("#%/ "))
        elif not RULE.fullmatch(line) and not _declared(line):
            quoted = '"' in line and not layout.gaps
            cells = _quoted(number, line, lines, layout, source) if quoted else split(line, layout)
            # A spreadsheet puts quotes around a comment that has commas, but so does CSV around a name.
            if cells and is_comment(line.lstrip(' "')) and not has_numbers(cells[1:]):
                yield Record(number, [], layout.separator.join(cells).lstrip("#%/ "))
            elif cells:
                yield Record(number, cells)


def _quoted(
    number: int, line: str, rest: Iterator[tuple[int, str]], layout: Layout, source: str
) -> list[str]:
    """A row with quotes, which takes as many further lines as they enclose."""
    taken: list[str] = []

    def feed() -> Iterator[str]:
        for text in chain([line], (text for _, text in rest)):
            taken.append(_spaced(text, layout) + "\n")
            yield taken[-1]
        raise csv.Error

    try:
        cells = next(csv.reader(feed(), delimiter=layout.separator, skipinitialspace=True))
        if len(taken) > 1:  # a second stray quote would close the first, but is followed by more text
            closed = [re.sub(r'" +(?=[,;|\t\n])', '"', text) for text in taken]
            next(csv.reader(closed, delimiter=layout.separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise InputError(f"{source}, line {number}: a quote is opened and not closed") from None
    for inner in (split(text, layout) for text in islice(taken, 1, None)):
        if len(inner) >= len(cells) - 1 > 1 and has_numbers(inner[1:]) and inner[0][-1:] != '"':
            note(f"{source}, line {number}: the next line looks like a row, but is inside this one's quotes")
            break
    return _trimmed([cell.replace("\n", " ") for cell in cells])


def _declared(line: str) -> str:
    found = re.fullmatch(r'"?sep=([^"])"?', line, re.I) if len(line) < 8 else None
    return found[1] if found else ""


def _spaced(line: str, layout: Layout) -> str:
    return DATE_THEN_CLOCK.sub("T", line.expandtabs().strip()) if layout.separator == " " else line


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
