"""Pointing from users' tables: noise with a given spectrum, and recorded attitude."""

import numpy as np
from scipy.interpolate import CubicSpline

from hwsim import settings
from hwsim.reading.attitude import read_history
from hwsim.reading.columns import MAX_ANGLE_RAD
from hwsim.reading.spectra import read_spectrum
from pff.errors import InputError

BAND_POINTS = 1 << 17
BAND_RATIO = 100.0
OVERSAMPLING = 8
LOWEST_HZ = 1e-9


class SpectrumNoise:
    """Sinusoids of random phase, from one inverse FFT for every two decades, so that none soon repeats."""

    def __init__(self, spectrum: settings.Spectrum, step_s: float, random: np.random.Generator) -> None:
        frequencies_hz, densities, self.shapes = read_spectrum(spectrum)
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
        source, times_s, angles_rad, self.shapes = read_history(series)
        if not abs(angles_rad).max() <= MAX_ANGLE_RAD:
            doubt = f"is the unit {series.unit}?" if series.unit else "give a stretch of steady pointing"
            raise InputError(f"{source}: turns by over a radian; {doubt}")
        self._end_s = times_s[-1]
        if self._end_s < duration_s * (1 - 1e-9):
            raise InputError(
                f"{source}: covers {self._end_s:g} s, but the run is {duration_s:g} s long; "
                "shorten duration_s, or set time_unit if its times are not in seconds"
            )
        self._spline = CubicSpline(times_s, angles_rad)

    def amounts(self, times_s: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._spline(np.minimum(times_s, self._end_s)).T)
