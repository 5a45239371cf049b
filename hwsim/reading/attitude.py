"""A recorded history of attitude, as angles since its first row."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from hwsim import settings
from hwsim.reading import ephemerides
from hwsim.reading.columns import axis_columns, check_rising, is_counter, radians_per, shapes_of
from pff.errors import InputError
from pff.reading import times, units
from pff.reading.files import read_content, table_in
from pff.reading.tables import Table

# The better a name for the column of times, the earlier it comes.
TIME_NAMES = (
    r"time.*|t\d*( (?![xyz]$).*)?",
    r"(.* )?(\w*time|timestamp|stamp|utc|epoch|elapsed|date|met|sclk|tai)( .*)?",
)
COMPONENT = re.compile(r"(.*?)[\W_]*([xyzwijkrsc0-4]|scalar|real)[\W_]*")
QUATERNION_STEM = re.compile(r"(?<![a-z])q|quat|orient|att")
VECTOR_PARTS = ("xyz", "ijk", "123")
SCALAR_PARTS = ("w", "s", "r", "c", "scalar", "real")


class History(NamedTuple):
    source: str
    times_s: np.ndarray  # from 0
    angles_rad: np.ndarray  # a column for each shape
    shapes: np.ndarray


class Quaternion(NamedTuple):
    columns: list[int]  # in the file's order
    xyzw: list[int] | None = None  # if their names tell which is which


def read_history(series: settings.Series) -> History:
    content = read_content(series.file)
    if isinstance(content, str) and ephemerides.is_ephemeris(content):
        table, turns = ephemerides.parse_ephemeris(content, series.file, series.unit)
        return _turning(table, _times_s(table, 0, series), turns)
    table = table_in(content, series.file)
    key, clocks = _time_columns(table, series.time_column)
    times_s = _times_s(table, key, series)
    found = _named_quaternions(table)
    as_angles = series.unit is not None or series.axes is not None or not found
    if as_angles and not series.quaternion_columns and not (series.unit or "").startswith("quaternion"):
        return _angles(table, key, clocks, times_s, series, found)
    columns = _in_xyzw_order(table, _quaternion(table, {key, *clocks}, series, found), series.unit)
    return _turning(table, times_s, ephemerides.quaternions(table, columns))


def _turning(table: Table, times_s: np.ndarray, turns: Rotation) -> History:
    return History(table.source, times_s, (turns[0].inv() * turns).as_rotvec(), np.eye(3))


def _times_s(table: Table, column: int, series: settings.Series) -> np.ndarray:
    if len(table) < 2:
        raise InputError(f"{table.source}: needs at least two rows")
    times_s = times.elapsed_s(table, column, series.time_unit, "time_unit")
    check_rising(table, column, times_s, "time")
    return times_s


def _time_columns(table: Table, given: str) -> tuple[int, set[int]]:
    """The column to use, and all that hold times."""
    usable = [c for c in range(table.width) if times.is_dated(table, c) or table.has_numbers(c)]
    names = table.names
    clocks = [c for pattern in TIME_NAMES for c in usable if re.fullmatch(pattern, names[c])]
    clocks = [c for c in clocks if not units.ANGLE.match(table.unit(c))]
    clocks += [c for c in usable if times.is_dated(table, c)]
    clocks += [c for c in usable if not names[c] and units.TIME.fullmatch(table.unit(c))]
    if given:
        return table.column(given), set(clocks)
    if not clocks and (not usable or is_counter(table, usable[0])):
        raise table.lacks("a column called time, or its name in time_column")
    return (clocks or usable)[0], set(clocks)


def _angles(
    table: Table,
    key: int,
    clocks: set[int],
    times_s: np.ndarray,
    series: settings.Series,
    found: list[Quaternion],
) -> History:
    parts = {column for quaternion in found for column in quaternion.columns}
    if parts and all(c in (key, *clocks, *parts) or not table.has_numbers(c) for c in range(table.width)):
        raise InputError(
            f"{table.source}: holds a quaternion, but the scenario describes angles; remove `unit` and `axes`"
        )
    used = axis_columns(table, series.axes, key, clocks | parts)
    changes = []
    for column in used:
        unit = table.unit(column)
        stated = unit if unit and (table.is_certain(column) or units.ANGLE.match(unit)) else ""
        values = table.numbers(column)
        changes.append((values - values[0]) * radians_per(table, column, stated, series.unit))
    return History(table.source, times_s, np.unwrap(np.column_stack(changes), axis=0), shapes_of(used))


def _named_quaternions(table: Table) -> list[Quaternion]:
    """Each set of four columns that share a stem, such as qx to qw, orientation.x to .w, or q[0] to q[3]."""
    stems: dict[str, dict[str, int]] = defaultdict(dict)
    for column, text in enumerate(table.header):
        name = re.sub(r"[\[(][^\d\])]*[\])]\s*$", "", text[: units.MAX_HEADING].lower())
        if parts := COMPONENT.fullmatch(name):
            stems[parts[1]][parts[2]] = column
        elif parts := re.fullmatch(r"(q)([xyzw0-4])([\W_].*)", name):  # qx_body
            stems[parts[1] + parts[3]][parts[2]] = column
    found = []
    for stem, places in stems.items():
        vector = next((each for each in VECTOR_PARTS if set(each) < set(places)), None)
        if vector is None or len(places) != 4:
            continue
        (scalar,) = set(places) - set(vector)
        xyzw = [places[part] for part in (*vector, scalar)]
        if scalar == "w" or (QUATERNION_STEM.search(stem) and (scalar in SCALAR_PARTS or vector == "xyz")):
            found.append(Quaternion(sorted(xyzw), xyzw))
        elif (
            QUATERNION_STEM.search(stem) and scalar in "04"
        ):  # programs disagree on which number is the scalar
            found.append(Quaternion(sorted(xyzw)))
    return found


def _quaternion(
    table: Table, clocks: set[int], series: settings.Series, found: list[Quaternion]
) -> Quaternion:
    if series.quaternion_columns:
        columns = [table.column(name) for name in series.quaternion_columns]
        return Quaternion(columns, next((q.xyzw for q in found if q.columns == sorted(columns)), None))
    if len(found) == 1:
        return found[0]
    others = [column for column in range(table.width) if column not in clocks and table.has_numbers(column)]
    if len(others) != 4:
        raise table.lacks(
            "one quaternion: call its columns qx, qy, qz and qw, or list them in quaternion_columns"
        )
    return Quaternion(others)


def _in_xyzw_order(table: Table, quaternion: Quaternion, unit: str | None) -> list[int]:
    columns, named = quaternion
    listed = ", ".join(map(table.title, columns))
    orders = {"quaternion_xyzw": columns, "quaternion_wxyz": [*columns[1:], columns[0]]}
    if unit in orders and named is None:
        return orders[unit]
    if named is None:
        raise InputError(
            f"{table.source}: which of {listed} is the scalar? Set `unit` to {' or '.join(orders)}"
        )
    if unit is not None and (unit not in orders or (named != orders[unit] and named in orders.values())):
        raise InputError(
            f'{table.source}: its columns are {listed}, but the scenario has unit = "{unit}"; remove it'
        )
    return named
