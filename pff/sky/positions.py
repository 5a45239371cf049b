"""The positions in a table of stars: which columns hold them, and in what unit."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from pff.errors import InputError
from pff.reading.tables import BLANKS, NUMBER, Table, plain
from pff.reading.text import note
from pff.sky.celestial import degrees, direction

RaUnit = Literal["deg", "hours", "rad"]

DEGREES = {"deg": 1.0, "hours": 15.0, "rad": math.degrees(1)}
STATED = {"deg": 1.0, "d": 1.0, "dms": 1.0, "h": 15.0, "hourangle": 15.0, "hms": 15.0, "rad": DEGREES["rad"]}
EQUINOX = r"( ?(icrs|j?2000( 0)?|j|fk5|str|epoch ?2000))*"
# The better a name, the earlier it comes.
RA_NAMES = ("ra", "right ?ascension", f"(ra|r a|right ?ascension){EQUINOX}", "alpha( ?j2000)?", r"\w+ ra|ram")
DEC_NAMES = ("dec", "declination", f"(dec?|decl|declination){EQUINOX}", "delta( ?j2000)?", r"\w+ dec|dem")
PAIR_NAMES = (f"(ra ?dec?|coord(inate)?s?\\d?|position|pos){EQUINOX}", "icrs|j2000")
OTHER_FRAME = re.compile(r"(?<![a-z])(b?19\d\d|b1875|fk4|gal(actic)?|ecl(iptic)?|of date|apparent)\b", re.I)
OFFSET = re.compile(r"(e|d|pm|err(or)?|sigma|delta|offset|diff|sun|moon|tile|field|centre|center) ")
NO_POSITION = (*BLANKS, "no coord.", "~ ~")
ONE_FIELD_DEG = 15


class Clues(NamedTuple):
    """What can settle the unit of right ascensions where a table does not state it."""

    setting: str  # the key or option with which the user can
    unit: RaUnit | None = None  # what it says
    expected: Callable[[np.ndarray], np.ndarray] | None = None  # which directions are where stars should be
    of_all: bool = False  # whether every star should be there, or only some


def read_positions(
    table: Table, clues: Clues, required: bool = False
) -> tuple[Table, np.ndarray, np.ndarray]:
    """The rows that have a position, and their right ascensions and declinations in degrees."""
    pair = _position_columns(table)
    blank = [[cell.lower() in NO_POSITION for cell in pair.cells(column)] for column in (0, 1)]
    missing = np.logical_or(blank[0], blank[1])
    if missing.all() or (required and missing.any()):
        raise InputError(f"{table.place(int(missing.argmax()))}: has no position")
    if missing.any():
        table.note(missing, "left out, since it has no position")
        kept = np.flatnonzero(~missing).tolist()
        table, pair = table.only(kept), pair.only(kept)
    ra_scale, dec_scale = _scale(pair, 0), _scale(pair, 1)
    if dec_scale == 15:
        raise InputError(f"{pair.about(1)} is in hours, but a declination is in degrees")
    if clues.unit and ra_scale and ra_scale != DEGREES[clues.unit] and pair.has_numbers(0):
        raise InputError(f'{pair.about(0)} is in {pair.unit(0)}, but {clues.setting} is "{clues.unit}"')
    if ra_scale is None:
        unit = clues.unit or ("rad" if dec_scale == DEGREES["rad"] else _unstated_unit(pair, clues))
        ra_scale = DEGREES[unit]
    dec_scale = dec_scale or (ra_scale if ra_scale == DEGREES["rad"] and not pair.unit(0) else 1.0)
    if pair.unit(0) == "rad" and not pair.unit(1) and abs(_degrees(pair, 1, 1.0)).max() <= math.pi / 2:
        raise InputError(f"{pair.about(1)} may be in radians too; call it dec_rad or dec_deg")
    return table, _degrees(pair, 0, ra_scale), _degrees(pair, 1, dec_scale)


def _position_columns(table: Table) -> Table:
    """A table of two columns: from two of the file's, from one with both, or from one for each part."""
    ra, dec, both = _best(table, RA_NAMES), _best(table, DEC_NAMES), _best(table, PAIR_NAMES)
    parts = _parts(table, "ra", "h|hours?"), _parts(table, "dec?", "d|deg")
    decimal = ra is not None and dec is not None and ra not in parts[0] and dec not in parts[1]
    if all(parts) and not decimal:
        header, stated, cells = ["ra", "dec"], ["hms", "dms"], [_joined(table, each) for each in parts]
    elif ra is not None and dec is not None:
        header, cells = [table.title(ra), table.title(dec)], [table.texts(ra), table.texts(dec)]
        stated = [table.unit_row[ra], table.unit_row[dec]] if table.unit_row else []
    elif both is not None:
        halves = [_halves(table, row, both) for row in range(len(table))]
        header, cells = ["ra", "dec"], [list(half) for half in zip(*halves, strict=True)]
        # SIMBAD names the frame and no unit, and its decimal positions are always in degrees.
        unit = table.unit(both) or ("deg" if "icrs" in table.title(both).lower() else "")
        stated = [unit if any(map(NUMBER.fullmatch, cells[0])) else "", "rad" if unit == "rad" else "deg"]
    elif other := next((text for text in table.header if OTHER_FRAME.search(text.replace("RA", " "))), None):
        raise InputError(f"{table.source}: column {other[:60]} is in another frame; give ICRS or J2000")
    else:
        raise table.lacks(f"a column called {'ra' if ra is None else 'dec'}")
    return replace(table, width=2, header=header, unit_row=stated, cells=cells.__getitem__)


def _best(table: Table, patterns: tuple[str, ...]) -> int | None:
    """The column with the best name; among equals, one with decimals and a stated unit."""
    ranked = []
    for column, name in enumerate(table.names):
        place = next((place for place, pattern in enumerate(patterns) if re.fullmatch(pattern, name)), None)
        if place is not None and not OFFSET.match(name) and not OTHER_FRAME.search(table.header[column]):
            unit = table.unit(column)
            rank = unit not in ("", *STATED), place, not table.has_numbers(column), not unit
            ranked.append((rank, table.header[column], column))
    ranked.sort(key=lambda entry: entry[0])
    if len(ranked) > 1 and ranked[0][:2] == ranked[1][:2]:
        raise InputError(f"{table.source}: two columns are called {ranked[0][1]}")
    return ranked[0][2] if ranked else None


def _parts(table: Table, stem: str, whole: str) -> list[int]:
    """The columns of a sexagesimal angle that has one for each part, as CDS tables do. The sign is last."""
    headings = [plain(text.replace("-", "sign") if text.endswith("-") else text) for text in table.header]
    found = [
        next((c for c, text in enumerate(headings) if re.fullmatch(f"{stem}({part})", text)), None)
        for part in (whole, "m|(arc)?min", "s|(arc)?sec", "sign")
    ]
    return [] if None in found[:2] else [column for column in found if column is not None]


def _joined(table: Table, columns: list[int]) -> list[str]:
    signed = table.title(columns[-1]).lower().endswith(("-", "sign"))
    signs = table.texts(columns[-1]) if signed else [""] * len(table)
    parts = zip(*map(table.texts, columns[: len(columns) - signed]), strict=True)
    return [
        sign + ":".join(filter(None, angle)) + ":0" * (not any(angle[1:])) if angle[0] else ""
        for sign, angle in zip(signs, parts, strict=True)
    ]


def _halves(table: Table, row: int, column: int) -> tuple[str, str]:
    """Both coordinates in one cell part at the declination's sign, or else in the middle."""
    cell = table.cells(column)[row]
    if cell.lower() in NO_POSITION:
        return "", ""
    if signed := re.fullmatch(r"(.{0,60}?[^\s,eE])[\s,]*([-+].*)", cell):
        return signed[1], signed[2]
    words = [word.rstrip(",") for word in cell.split()]
    if len(words) % 2:
        raise table.error(row, column, "is not a position; write it like 18:36:56.3 +38:47:01")
    return " ".join(words[: len(words) // 2]), " ".join(words[len(words) // 2 :])


def _scale(pair: Table, column: int) -> float | None:
    unit = pair.unit(column)
    return STATED.get(unit) or (pair.scale(column, "deg") if unit else None)


def _degrees(pair: Table, column: int, scale: float) -> np.ndarray:
    cells, is_ra = pair.cells(column), column == 0
    in_hours = pair.unit(column) != "dms"
    if all(map(NUMBER.fullmatch, cells)):
        angles = pair.numbers(column) * scale
        if ((angles >= 0) & (angles <= 360) if is_ra else abs(angles) <= 90).all():
            return angles
    angles = np.zeros(len(pair))
    for row, cell in enumerate(cells):
        angle = scale * pair.number(row, column) if NUMBER.fullmatch(cell) else cell
        try:
            angles[row] = degrees(angle, is_ra, in_hours)
        except InputError as error:
            raise InputError(f"{pair.place(row)}: {error}") from None
    return angles


def _unstated_unit(pair: Table, clues: Clues) -> RaUnit:
    """Degrees, unless every right ascension is under 24. Then only a reading that has no rival is taken."""
    rows = [row for row, cell in enumerate(pair.cells(0)) if NUMBER.fullmatch(cell)]
    numbers = pair.only(rows)
    ra = numbers.numbers(0) if rows else np.zeros(1)
    if not 0 < ra.max() <= 24:
        return "deg"
    dec = _degrees(numbers, 1, _scale(pair, 1) or 1.0)
    readings: dict[RaUnit, np.ndarray] = {"deg": direction(ra, dec), "hours": direction(15 * ra, dec)}
    if ra.max() <= math.tau and abs(dec).max() <= math.pi / 2 and not pair.unit(1):
        readings["rad"] = direction(np.degrees(ra), np.degrees(dec))
    hits = {unit: clues.expected(found) for unit, found in readings.items()} if clues.expected else {}
    if clues.of_all and len(fitting := [unit for unit, hit in hits.items() if hit.all()]) == 1:
        if fitting != ["deg"]:
            note(f"{pair.about(0)} is read in {fitting[0]}, since only so are the stars where they should be")
        return fitting[0]
    # Read in degrees, a field that was given in hours would be 15 times as tall as it is wide.
    width_deg = np.ptp(ra) * math.cos(math.radians(dec.mean()))
    one_field = np.ptp(ra) <= ONE_FIELD_DEG and np.ptp(dec) <= 3 * width_deg
    rivals = [unit for unit, hit in hits.items() if hit.any()] if hits else [*readings][2:]
    if one_field and set(rivals) <= {"deg"}:
        if not rivals:
            note(f"{pair.about(0)} states no unit, and is read in degrees; {clues.setting} can say otherwise")
        return "deg"
    raise InputError(
        f"{pair.source}: every right ascension is under 24, so it may be in "
        f"{' or '.join(['hours', 'radians'][: len(readings) - 1])}; set {clues.setting} to "
        f"{' or '.join(readings)}, or call the column ra_deg or ra_hours"
    )
