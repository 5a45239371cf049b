"""A table of pointing noise against frequency, as power density in rad²/Hz."""

import math
import re
from typing import NamedTuple

import numpy as np

from hwsim import settings
from hwsim.reading.columns import (
    MAX_ANGLE_RAD,
    axis_columns,
    check_rising,
    is_counter,
    radians_per,
    shapes_of,
)
from pff.errors import InputError
from pff.reading import units
from pff.reading.files import read_table
from pff.reading.tables import Table

FREQUENCY = re.compile(r"(angular |centre |center )?freq.*|(f\d*|omega|w|ω)( .*)?")
ANGULAR = re.compile(r"angular.*|omega|w|ω")
AMPLITUDE = re.compile(r"(?<![a-z])(asd|amplitude|sqrt|rt ?hz|root)|√|\^ ?\(?-?(0?\.5|1/2)", re.I)
TWO_SIDED = re.compile(r"(two|double|2)[-_ ]?sided", re.I)
HERTZ = {"Hz": 1.0, "rad/s": 1 / math.tau, "rpm": 1 / 60}


class Densities(NamedTuple):
    frequencies_hz: np.ndarray
    rad2_per_hz: np.ndarray  # a column for each shape
    shapes: np.ndarray


def read_spectrum(spectrum: settings.Spectrum) -> Densities:
    table = read_table(spectrum.file)
    key = _frequency_column(table)
    used = axis_columns(table, spectrum.axes, key, set())
    hz_per_unit = _hz_per_unit(table, key, spectrum.frequency_unit)
    frequencies_hz = table.numbers(key) * hz_per_unit
    check_rising(table, key, frequencies_hz, "frequency")
    table.note(frequencies_hz < 0, "left out, since only positive frequencies are used")
    above_zero = frequencies_hz > 0
    if above_zero.sum() < 2:
        raise InputError(f"{table.source}: needs at least two frequencies above zero")
    angular = math.isclose(hz_per_unit, HERTZ["rad/s"])
    with np.errstate(over="ignore", invalid="ignore"):
        densities = np.column_stack([_density(table, column, spectrum, angular) for column in used])
        densities *= [2 if TWO_SIDED.search(table.wording(column)) else 1 for column in used]
        frequencies_hz, densities = frequencies_hz[above_zero], densities[above_zero]
        if not np.trapezoid(densities, frequencies_hz, axis=0).max() <= MAX_ANGLE_RAD**2:
            unit = spectrum.unit or table.unit(next(iter(used)))
            raise InputError(f"{table.source}: comes to over a radian rms; is the unit {unit}?")
    return Densities(frequencies_hz, densities, shapes_of(used))


def _frequency_column(table: Table) -> int:
    numeric = [column for column in range(table.width) if table.has_numbers(column)]
    names = table.names
    named = [c for c in numeric if FREQUENCY.fullmatch(names[c]) or table.unit(c) in ("Hz", "kHz", "mHz")]
    key = next(iter(named or [c for c in numeric if not is_counter(table, c)] or numeric), None)
    if key is None or names[key].startswith(("period", "time")):
        raise table.lacks("a column of frequencies")
    return key


def _hz_per_unit(table: Table, column: int, given: str | None) -> float:
    unit = table.unit(column)
    turning = units.factor(unit, "cycle/s") if unit and unit not in HERTZ else None
    stated = HERTZ.get(unit) or turning or table.scale(column, "Hz")
    if stated and given and not math.isclose(stated, HERTZ[given]):
        raise InputError(f'{table.about(column)} is in {unit}, but frequency_unit is "{given}"')
    if not (stated or given) and ANGULAR.fullmatch(table.names[column]):
        raise InputError(f'{table.about(column)} may be in rad/s; set frequency_unit to "rad/s" or "Hz"')
    return stated or HERTZ[given or "Hz"]


def _density(table: Table, column: int, spectrum: settings.Spectrum, angular: bool) -> np.ndarray:
    unit, values = table.unit(column), table.numbers(column)
    for (row,) in np.argwhere(values < 0):
        raise table.error(row, column, "is negative; give densities, not decibels")
    angle = units.ANGLE.match(unit.lstrip("( "))
    if unit.lstrip("1/") not in ("", "Hz") and not angle and table.is_certain(column):
        raise InputError(f"{table.about(column)} is in {unit}; give a density of angle, such as arcsec^2/Hz")
    scale = radians_per(table, column, angle[0] if angle else "", spectrum.unit)
    if angle is None or re.fullmatch(rf"{angle[0]}((\^|\*\*)?2)?", unit):  # it does not say per what
        if angular and spectrum.frequency_unit is None:
            raise InputError(
                f"{table.about(column)} may be per hertz or per rad/s; give its whole unit, such as "
                'arcsec^2/Hz, or set frequency_unit = "rad/s" if it is per rad/s'
            )
        is_amplitude = AMPLITUDE.search(table.wording(column)) and not unit.endswith("2")
        return (values**2 if is_amplitude else values) * scale**2 * (math.tau if angular else 1)
    for per, units_per_hz in (("Hz", 1), ("(rad/s)", math.tau)):
        if power := units.factor(unit, f"rad^2/{per}"):
            return values * power * units_per_hz
        if amplitude := units.factor(unit, f"rad/sqrt({per.strip('()')})"):
            return (values * amplitude) ** 2 * units_per_hz
    raise InputError(f"{table.about(column)} is in {unit}; give a density of angle, such as arcsec^2/Hz")
