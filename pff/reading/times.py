"""A column of times, as numbers in any unit or as dates, in seconds since its first row."""

import math
import re
from datetime import datetime
from decimal import Decimal

import numpy as np

from pff.errors import InputError
from pff.reading.astronomical import offline
from pff.reading.tables import NUMBER, Table, with_point
from pff.reading.text import note

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
CLOCK = re.compile(
    r"""(?:(?P<date>.{6,30}?)(?:[T_:]|,?\s+))??
    (?P<hours>\d\d?):(?P<minutes>[0-5]\d)(?::(?P<seconds>(?:[0-5]\d|60)(?:[.,]\d*)?))?
    \s*(?P<half>[AP]M)?\s*(?:Z|UTC|GMT)?\s*(?:(?P<sign>[-+])(?P<east>\d\d):?(?P<east_minutes>\d\d)?)?""",
    re.VERBOSE | re.IGNORECASE,
)
DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d{4}[-:]\d{3}|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}")
DATE_FORMATS = (
    *("%Y-%m-%d", "%Y-%j", "%Y:%j", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y"),
    *("%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
)
WITHOUT_LEAPS = re.compile(r"(?<![a-z])(tai|tt|tdb|tcb|tcg|gps|met|ut1)(?![a-z])", re.I)
UNIX_S = (9e8, 2.3e9)  # 1998 to 2042
DAY_COUNTS = ((4e4, 7e4), (2.44e6, 2.48e6))  # today as a spreadsheet's date or an MJD, and as a JD
LEAST_STEP_S = 1e-4
NEVER_SECONDS = 1e11  # three thousand years
LONG_STEP, MANY_ROWS = 1000, 10  # so many rows so far apart are more likely in ms or µs


def is_dated(table: Table, column: int) -> bool:
    cell = table.cells(column)[0][:80]
    return bool(CLOCK.fullmatch(cell) or DATE.fullmatch(cell))


def elapsed_s(table: Table, column: int, unit: str | None, key: str) -> np.ndarray:
    """`unit` is what the user's setting `key` says, which the file must not contradict."""
    if is_dated(table, column):
        return _dated_s(table, column)
    counts, scale = _counts(table, column), table.scale(column, "s")
    if scale and unit and not math.isclose(scale, SECONDS[unit]):
        raise InputError(f'{table.about(column)} is in {table.unit(column)}, but {key} is "{unit}"')
    if scale == 1 and _is_fraction(table, column + 1):
        return counts + 1e-9 * _counts(table, column + 1)
    return counts * (SECONDS[unit] if unit else scale or _unstated_scale(table, column, counts, key))


def _is_fraction(table: Table, column: int) -> bool:
    """Whether a column has the nanoseconds of a stamp in two parts, as ROS and POSIX keep it."""
    named = column < table.width and re.search(r"(?i)n(ano)?secs?$", table.title(column))
    return bool(named) and table.numbers(column).max() < 1e9 and not (table.numbers(column - 1) % 1).any()


def _counts(table: Table, column: int) -> np.ndarray:
    values = table.numbers(column)
    if abs(values[0]) < 1e6:
        return values - values[0]
    exact = [Decimal(with_point(cell)) for cell in table.cells(column)]  # a float drops their last digits
    return np.array([float(value - exact[0]) for value in exact])


def _unstated_scale(table: Table, column: int, counts: np.ndarray, key: str) -> float:
    """Seconds, unless the sizes speak against it."""
    first, step = abs(table.number(0, column)), float(np.median(np.diff(counts)))
    remedy = f'set {key} to "s", "ms", "us" or "ns", or put the unit in the heading'
    if first >= NEVER_SECONDS:
        # Unix time in one unit has the size of the time since boot in a finer one, so the step decides.
        fine = ("ms", "us", "ns")
        unix = [unit for unit in fine if UNIX_S[0] < first * SECONDS[unit] < UNIX_S[1]]
        finer = [unit for unit in fine if unix and SECONDS[unit] < SECONDS[unix[0]]]
        if not unix or any(step * SECONDS[unit] >= LEAST_STEP_S for unit in finer):
            raise InputError(f"{table.about(column)} has times too large to be seconds; {remedy}")
        note(f"{table.about(column)} states no unit, and is read as Unix time in {unix[0]}")
        return SECONDS[unix[0]]
    if step >= LONG_STEP and len(counts) >= MANY_ROWS:
        raise InputError(f"{table.about(column)} states no unit, and its rows are {step:g} apart; {remedy}")
    if step > 1.5 and len(counts) >= MANY_ROWS:
        note(f"{table.about(column)} states no unit, so its rows are read as {step:g} s apart; or {remedy}")
    elif any(low < first < high for low, high in DAY_COUNTS):
        note(f'{table.about(column)} is read as seconds; if it counts days, set {key} to "d"')
    return 1.0


def _dated_s(table: Table, column: int) -> np.ndarray:
    cells = table.cells(column)
    if column + 1 < table.width and DATE.fullmatch(cells[0]) and is_dated(table, column + 1):
        return _dated_s(table, column + 1)
    if column and DATE.fullmatch(table.cells(column - 1)[0]):
        cells = [f"{date} {clock}" for date, clock in zip(table.cells(column - 1), cells, strict=True)]
    dates, clocks_s = [], []
    for row, cell in enumerate(cells):
        parts = CLOCK.fullmatch(f"{cell} 0:00" if DATE.fullmatch(cell) else cell[:80])
        if parts is None or NUMBER.fullmatch(cell):
            raise table.error(row, column, "is not a time; write it like 2026-01-31T12:00:00.5")
        hours = int(parts["hours"])
        if parts["half"]:
            hours = hours % 12 + 12 * (parts["half"].upper() == "PM")
        zone = int(parts["east"] or 0) * 60 + int(parts["east_minutes"] or 0)
        minutes = 60 * hours + int(parts["minutes"]) + (zone if parts["sign"] == "-" else -zone)
        dates.append(parts["date"] or "")
        clocks_s.append(60 * minutes + float(with_point(parts["seconds"] or "0")))
    midnights_s = _midnights_s(table, column, dates)
    return np.array([midnights_s[date] for date in dates]) + (np.array(clocks_s) - clocks_s[0])


def _midnights_s(table: Table, column: int, dates: list[str]) -> dict[str, float]:
    """When each day begins, leap seconds included. Within one day, how the date is written cannot matter."""
    distinct = list(dict.fromkeys(dates))
    if len(distinct) == 1:
        return {distinct[0]: 0.0}
    from astropy.time import Time

    readings = {days for form in DATE_FORMATS if (days := _days(distinct, form))}
    if len(readings) != 1:
        problem = (
            "could have the day or the month first" if readings else "is one of dates that cannot be read"
        )
        raise table.error(0, column, f"{problem}; write them like 2026-01-31")
    with offline():
        times = Time(
            list(readings.pop()), scale="tai" if WITHOUT_LEAPS.search(table.wording(column)) else "utc"
        )
        return dict(zip(distinct, np.round((times - times[0]).sec, 6).tolist(), strict=True))


def _days(dates: list[str], form: str) -> tuple[datetime, ...]:
    try:
        return tuple(datetime.strptime(date, form) for date in dates)
    except ValueError:
        return ()
