"""The table between reduction and solution: one row for each observation of a star."""

from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from pff.errors import InputError
from pff.reading.files import read_table
from pff.reading.tables import Table, write_table
from pff.sky import catalogues, celestial, positions

BASELINE = ["baseline_x_m", "baseline_y_m", "baseline_z_m"]
OBSERVATION = np.dtype(
    [
        ("visit", object),  # observations that share one baseline correction and one constant term
        ("star", object),
        ("frame", object),  # "sky", or "truss" if the tile had no attitude
        ("ra_deg", float),  # the assumed position
        ("dec_deg", float),
        ("start_s", float),
        ("frames", int),
        ("left_out", int),
        *((name, float) for name in BASELINE),
        ("measured_m", float),
        ("regularized_m", float),
        ("sigma_m", float),
    ]
)
MAX_LENGTH_M = 1e5


def baselines_m(observations: np.ndarray) -> np.ndarray:
    return np.column_stack([observations[name] for name in BASELINE])


def write_rows(file: TextIO, rows: np.ndarray) -> None:
    write_table(file, rows.dtype.names or (), rows.tolist())


def read_observations(paths: Sequence[Path], ra_unit: positions.RaUnit | None = None) -> np.ndarray:
    """The columns that a solution needs. Visits in different files differ, whatever they are called."""
    parts = []
    for path in paths:
        table = read_table(path)
        rows = np.zeros(len(table), OBSERVATION)
        prefix = f"{path}: " if len(paths) > 1 else ""
        rows["visit"] = [prefix + visit for visit in table.texts("visit")]
        rows["star"] = catalogues.star_names(table)
        rows["frame"] = "sky" if table.find("frame") is None else [f.lower() for f in table.texts("frame")]
        clues = positions.Clues("--ra-unit", ra_unit)
        _, rows["ra_deg"], rows["dec_deg"] = positions.read_positions(table, clues, required=True)
        for name in (*BASELINE, "regularized_m", "sigma_m"):
            rows[name] = _lengths_m(table, name)
            for row in np.flatnonzero(abs(rows[name]) > MAX_LENGTH_M):
                raise table.error(int(row), _column(table, name), f"is beyond {MAX_LENGTH_M:g} m")
        for name, is_wrong, problem in (
            ("visit", [not visit for visit in table.texts("visit")], "is empty"),
            ("sigma_m", rows["sigma_m"] < 0, "is negative"),
            (BASELINE[0], ~baselines_m(rows).any(axis=1), "belongs to a baseline of no length"),
            (
                "frame",
                rows["frame"] != "sky",
                "is not `sky`: the tile needs an attitude, from [sky] or `pff ctl tile --attitude`",
            ),
        ):
            for row in np.flatnonzero(is_wrong):
                raise table.error(int(row), _column(table, name), problem)
        parts.append(rows)
    return np.concatenate(parts)


def _column(table: Table, name: str) -> int:
    return table.column(name, name.removesuffix("_m"))


def _lengths_m(table: Table, name: str) -> np.ndarray:
    """`sigma_m`, or the same in another unit, such as `sigma_pm`."""
    column = _column(table, name)
    scale = table.scale(column, "m") or (1.0 if table.find(name) == column else None)
    if scale is None:
        raise InputError(f"{table.about(column)} states no unit; call it {name}")
    return table.numbers(column) * scale


def without_regularization(observations: np.ndarray) -> np.ndarray:
    """The same delays, as if each visit's baseline had stayed where its first observation found it."""
    _, first, visit = np.unique(observations["visit"].astype(str), return_index=True, return_inverse=True)
    moving_m = baselines_m(observations)
    fixed_m = moving_m[first][visit]
    rows = observations.copy()
    rows["regularized_m"] += np.sum(
        celestial.direction(rows["ra_deg"], rows["dec_deg"]) * (moving_m - fixed_m), axis=1
    )
    for name, column in zip(BASELINE, fixed_m.T, strict=True):
        rows[name] = column
    return rows
