"""Pointing from users' tables: noise with a given spectrum, and recorded attitude."""

import re

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from hwsim import settings
from hwsim.instrument.disturbances import numeric_columns
from pff.errors import InputError
from pff.reading.files import read_table
from pff.reading.tables import Table

ARCSEC = np.pi / 648_000
RADIANS = {"rad": 1.0, "mrad": 1e-3, "urad": 1e-6, "deg": np.pi / 180, "arcsec": ARCSEC, "mas": ARCSEC / 1000}
MAX_ANGLE_RAD = 1.0
BAND_POINTS = 1 << 17
BAND_RATIO = 100.0
OVERSAMPLING = 8
LOWEST_HZ = 1e-9
KEY_NAMES = {
    "frequency": re.compile(r"freq|(f|hz)(?![a-z])", re.I),
    "time": re.compile(r"time|t(?![a-z])", re.I),
}
OTHER_UNIT = re.compile(r"(?<![a-z])([mnuµ]s|min|[mk]hz|rad/s|rpm)(?![a-z])", re.I)


class SpectrumNoise:
    """Sinusoids of random phase, from one inverse FFT for every two decades, so that none soon repeats."""

    def __init__(self, spectrum: settings.Spectrum, step_s: float, random: np.random.Generator) -> None:
        table = read_table(spectrum.file)
        frequencies_hz, columns, self.shapes = _columns(table, spectrum.axes, "frequency")
        densities = np.column_stack([*columns.values()])
        for row, column in np.argwhere(densities < 0):
            raise table.error(row, [*columns][column], "is negative; give densities, not decibels")
        if (frequencies_hz > 0).sum() < 2:
            raise InputError(f"{table.source}: needs at least two frequencies above zero")
        densities = densities[frequencies_hz > 0] * RADIANS[spectrum.unit] ** 2
        frequencies_hz = frequencies_hz[frequencies_hz > 0]
        if np.trapezoid(densities, frequencies_hz, axis=0).max() > MAX_ANGLE_RAD**2:
            raise InputError(f"{table.source}: comes to over a radian rms; is the unit {spectrum.unit}?")
        self._bands, top_hz = [], min(frequencies_hz[-1], 0.5 / step_s)
        while top_hz > max(frequencies_hz[0], LOWEST_HZ):
            self._bands.append(_band(frequencies_hz, densities, top_hz, random))
            top_hz /= BAND_RATIO

    def amounts(self, times_s: np.ndarray) -> np.ndarray:
        angles = sum((band(times_s) for band in self._bands), np.zeros((len(times_s), len(self.shapes))))
        return np.ascontiguousarray(angles.T)


def _band(
    table_hz: np.ndarray, densities: np.ndarray, top_hz: float, random: np.random.Generator
) -> CubicSpline:
    step_s = 1 / (OVERSAMPLING * top_hz)
    bins_hz = np.fft.rfftfreq(BAND_POINTS, step_s)
    inside = (bins_hz > top_hz / BAND_RATIO) & (bins_hz <= top_hz) & (bins_hz >= table_hz[0])
    spectrum = np.zeros((len(bins_hz), densities.shape[1]), complex)
    for axis, column in enumerate(np.log(np.maximum(densities.T, 1e-300))):
        density = np.exp(np.interp(np.log(bins_hz[inside]), np.log(table_hz), column))
        phases = np.exp(2j * np.pi * random.random(len(density)))
        spectrum[inside, axis] = np.sqrt(density * bins_hz[1] / 2) * phases
    angles = np.fft.irfft(spectrum, axis=0, norm="forward")
    times_s = step_s * np.arange(BAND_POINTS + 1)
    return CubicSpline(times_s, np.vstack([angles, angles[:1]]), bc_type="periodic")


class RecordedAttitude:
    """A spline through the changes since the first row. After the last row the attitude stays."""

    def __init__(self, series: settings.Series, duration_s: float) -> None:
        table = read_table(series.file)
        if series.unit in RADIANS:
            times_s, columns, self.shapes = _columns(table, series.axes or ("x", "y", "z"), "time")
            angles = np.column_stack([*columns.values()])
            angles = (angles - angles[0]) * RADIANS[series.unit]
        else:
            times_s, columns, _ = _columns(table, ("x",) * 4, "time")
            parts = np.column_stack([*columns.values()])
            for (row,) in np.argwhere(abs(np.linalg.norm(parts, axis=1) - 1) > 1e-3):
                raise table.error(row, 1, "begins a quaternion whose length is not 1")
            turns = Rotation.from_quat(parts if series.unit.endswith("xyzw") else np.roll(parts, -1, axis=1))
            angles, self.shapes = (turns[0].inv() * turns).as_rotvec(), np.eye(3)
        if abs(angles).max() > MAX_ANGLE_RAD:
            raise InputError(f"{table.source}: turns by over a radian; is the unit {series.unit}?")
        self._end_s = times_s[-1] - times_s[0]
        if self._end_s < duration_s * (1 - 1e-9):
            raise InputError(
                f"{table.source}: covers {self._end_s:g} s, but the run is {duration_s:g} s long"
            )
        self._spline = CubicSpline(times_s - times_s[0], angles)

    def amounts(self, times_s: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._spline(np.minimum(times_s, self._end_s)).T)


def _columns(
    table: Table, axes: settings.Axes, key: str
) -> tuple[np.ndarray, dict[int, np.ndarray], np.ndarray]:
    """The frequencies or times, the columns in use by their position, and the axis of each."""
    columns = numeric_columns(table)
    named = (column for column, name in enumerate(table.header) if KEY_NAMES[key].match(name))
    first = next(named, columns[0] if columns else 0)
    if table.header and OTHER_UNIT.search(table.header[first]):
        raise InputError(f"{table.source}: column {table.header[first][:60]} must be in hertz or seconds")
    if isinstance(axes, dict):
        used = {table.column(name): axis for name, axis in axes.items()}
    elif len(columns) != 1 + len(axes):
        raise InputError(
            f"{table.source}: has {len(columns)} columns of numbers, but the scenario describes "
            f"{1 + len(axes)}: {key}, and {len(axes)} more"
        )
    elif first != columns[0]:
        raise InputError(f'{table.source}: put {key} first, or name the columns: axes = {{ pitch = "x" }}')
    else:
        used = dict(zip(columns[1:], axes, strict=True))
    used = {column: axis for column, axis in used.items() if axis != "skip"}
    if len(table.rows) < 2 or not used:
        raise InputError(f"{table.source}: needs at least two rows, and a column that is not skipped")
    keys = table.numbers(first)
    for (row,) in np.argwhere(np.diff(keys) <= 0):
        raise table.error(row + 1, first, f"is not above the {key} before it")
    shapes = np.eye(3)[["xyz".index(axis) for axis in used.values()]]
    return keys, {column: table.numbers(column) for column in used}, shapes
