"""What spectra and attitude histories share: a key that rises, and a column of angles for each axis."""

import math
import re
from itertools import pairwise

import numpy as np

from hwsim import settings
from pff.errors import InputError
from pff.reading import units
from pff.reading.tables import Table

ARCSEC = np.pi / 648_000
RADIANS = {"rad": 1.0, "mrad": 1e-3, "urad": 1e-6, "deg": np.pi / 180, "arcsec": ARCSEC, "mas": ARCSEC / 1000}
MAX_ANGLE_RAD = 1.0
COUNTER = re.compile(r"|[nik]|(.* )?(frame|index|idx|seq|sample|row|step|count|unnamed)( .*)?")
AXIS = re.compile(r"(?:.* |r|rot|theta|tilt|angle|psd|asd|[θφ])?([xyz])")


def is_counter(table: Table, column: int) -> bool:
    """Whether a column only numbers the rows, as the unnamed one that pandas writes does."""
    if not (table.header and COUNTER.fullmatch(table.names[column]) and not table.unit(column)):
        return False
    cells = table.cells(column)
    return all(cell.isdecimal() for cell in cells) and all(float(a) < float(b) for a, b in pairwise(cells))


def axis_columns(table: Table, axes: settings.Axes | None, key: int, spare: set[int]) -> dict[int, str]:
    """The axis of each column in use. Those in `spare` are passed over if the scenario leaves them out."""
    used: dict[int, str]
    if isinstance(axes, dict):
        used = {table.column(name): axis for name, axis in axes.items()}
    else:
        columns = [column for column in range(table.width) if column != key and table.has_numbers(column)]
        if axes is None or len(columns) != len(axes):
            columns = [column for column in columns if column not in spare and not is_counter(table, column)]
        if not columns:
            raise table.lacks(f"a column of numbers besides {table.title(key)}")
        used = dict(zip(columns, _axes_of(table, columns, axes), strict=True))
    used = {column: axis for column, axis in used.items() if axis != "skip"}
    if len(table) < 2 or not used:
        raise InputError(f"{table.source}: needs at least two rows, and a column that is not skipped")
    return used


def _axes_of(table: Table, columns: list[int], axes: tuple[str, ...] | None) -> tuple[str, ...]:
    names = table.names
    named = tuple(found[1] for column in columns if (found := AXIS.fullmatch(names[column])))
    named = named if len(set(named)) == len(columns) else ()
    listed = ", ".join(map(table.title, columns))[:200]
    by_name = f'name those to use, as in axes = {{ "{table.title(columns[-1])}" = "x" }}'
    if axes is None and (named or len(columns) == 3):
        return named or ("x", "y", "z")
    if axes is None or len(axes) != len(columns):
        said = "no `axes`" if axes is None else f"{len(axes)} in `axes`"
        raise InputError(
            f"{table.source}: has {len(columns)} further column{'s' * (len(columns) != 1)} of numbers "
            f"({listed}), but the scenario has {said}; give x, y, z or skip for each"
            + f", or {by_name}"
            * bool(table.header)
        )
    # Columns in the order x, y, z that are given other axes are being turned into the truss's frame.
    if named != axes and sorted(named) == list(axes):
        raise InputError(f"{table.source}: its columns are {listed}, but `axes` is {list(axes)}; {by_name}")
    return axes


def shapes_of(used: dict[int, str]) -> np.ndarray:
    return np.eye(3)[["xyz".index(axis) for axis in used.values()]]


def radians_per(table: Table, column: int, stated: str, unit: str | None) -> float:
    """The size of a column's angle: `stated` by the file, or the scenario's `unit`. They must agree."""
    if unit is None and not stated:
        raise InputError(f"{table.about(column)} states no unit; set `unit` to one of {', '.join(RADIANS)}")
    scale = RADIANS.get(stated or unit or "") or units.factor(stated, "rad")
    if scale is None:
        raise InputError(f"{table.about(column)} is in {stated}, which is not an angle")
    if unit and not math.isclose(scale, RADIANS[unit]):
        raise InputError(
            f'{table.about(column)} is in {stated}, but the scenario has unit = "{unit}"; remove it'
        )
    return scale


def check_rising(table: Table, column: int, keys: np.ndarray, what: str) -> None:
    for (row,) in np.argwhere(np.diff(keys) <= 0):
        raise table.error(row + 1, column, f"is not above the {what} before it")
