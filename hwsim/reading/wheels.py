"""A reaction wheel's harmonics: rows of h and C, each a force or torque of C Ω² at the frequency h Ω."""

import math
import re
from typing import Literal

import numpy as np

from hwsim import settings
from pff.errors import InputError
from pff.reading import units
from pff.reading.files import read_table
from pff.reading.tables import Table

Load = Literal["force", "torque"]

MAX_HARMONICS = 256
PER_HZ_SQUARED = {"N/Hz^2": 1.0, "N/rpm^2": 60.0**2, "N/(rad/s)^2": math.tau**2}
COEFFICIENT = re.compile(r"coef|\bampl?|force|torque|moment|imbalance|unbalance|^c ?[a-z]?$")
HARMONIC = re.compile(r"harm|order|^h ?[a-z]?$")
OTHER_LOAD = {"force": re.compile(r"torque|moment"), "torque": re.compile(r"force")}
LEAST_HARMONIC = 0.2  # a bearing's cage turns at about 0.4 of the wheel's speed


def read_harmonics(wheels: settings.Wheels, load: Load) -> np.ndarray:
    """C is in N, or N m, per Hz². A file takes the place of the list, which may have come from a base."""
    is_force = load == "force"
    listed, file = (
        (wheels.harmonics, wheels.file) if is_force else (wheels.torque_harmonics, wheels.torque_file)
    )
    rows = np.reshape(listed, (-1, 2)) * [1, PER_HZ_SQUARED[wheels.coefficient_unit or "N/Hz^2"]]
    if file:
        table = read_table(file)
        columns = _columns(table, load)
        rows = np.column_stack([table.numbers(column) for column in columns])
        if not table.header and rows[:, 0].max() < LEAST_HARMONIC < rows[:, 1].min():
            raise InputError(
                f"{table.source}: the first column is too small for harmonic numbers; "
                "add a header that calls the columns harmonic and coefficient"
            )
        for row, column in np.argwhere((rows < [1e-3, 0]) | (rows > 1e6)):
            raise table.error(
                row, columns[column], "is out of range: harmonics are from 0.001, coefficients from 0"
            )
        rows *= [1, _scale(table, columns[1], load, wheels.coefficient_unit)]
    if len(rows) > MAX_HARMONICS:
        raise InputError(f"motion.wheels has {len(rows)} {load} harmonics; the limit is {MAX_HARMONICS}")
    return rows


def _columns(table: Table, load: Load) -> list[int]:
    """Harmonic, then coefficient: by name, or else in the file's order."""
    numeric = [column for column in range(table.width) if table.has_numbers(column)]
    names = {c: table.names[c] or table.title(c).lower() for c in numeric}
    harmonics = [c for c in numeric if HARMONIC.search(names[c]) and not re.search("coef|ampl", names[c])]
    coefficients = [c for c in numeric if COEFFICIENT.search(names[c]) and c not in harmonics]
    harmonics, own = (
        [c for c in each if not OTHER_LOAD[load].search(names[c])] for each in (harmonics, coefficients)
    )
    if coefficients and not own:
        key = "torque_file" if load == "force" else "file"
        raise InputError(f"{table.about(coefficients[0])} is not a {load}; name this table under `{key}`")
    if len(harmonics) == len(own) == 1:
        return [*harmonics, *own]
    if len(numeric) != 2:
        raise InputError(
            f"{table.source}: needs 2 columns, harmonic and coefficient, not {len(numeric)}; "
            "among others, they are found by those names"
        )
    return numeric[::-1] if harmonics == numeric[1:] or own == numeric[:1] else numeric


def _scale(table: Table, column: int, load: Load, given: str | None) -> float:
    unit, wanted = table.unit(column), "N" if load == "force" else "N m"
    if not unit or (not table.is_certain(column) and unit.isalpha()):
        if given is None:
            choices = ", ".join(PER_HZ_SQUARED)
            raise InputError(
                f"{table.about(column)} states no unit; set coefficient_unit to one of {choices}"
            )
        return PER_HZ_SQUARED[given]
    # An imbalance, in kg m or kg m², goes with the speed in rad/s.
    speed = "Hz" if "Hz" in unit else "rpm" if "rpm" in unit else "(rad/s)"
    stated = f"N/{speed}^2"
    scale = units.factor(unit, f"{wanted}/{speed}^2") or (
        speed == "(rad/s)" and units.factor(unit, f"{wanted} s^2")
    )
    if not scale:
        raise InputError(f"{table.about(column)} is in {unit}; give a {load} in {wanted}/Hz^2 or the like")
    if given not in (None, stated):
        raise InputError(
            f'{table.about(column)} is in {unit}, but coefficient_unit is "{given}"; set "{stated}"'
        )
    return scale * PER_HZ_SQUARED[stated]
