"""The report's curves, each gathered in a fixed amount of memory."""

import numpy as np

COURSE_POINTS = 1024
MAX_SEGMENT = 1 << 17
MIN_SEGMENT = 256
KAISER_BETA = 18.0  # its side lobes are 150 dB down, so that nanometres show beside a tenth of a millimetre
POINTS_PER_DECADE = 120
E_FOLDS, BINS_PER_E = 32, 200


class Course:
    """The residual and the error bound over time. When the points run out, neighbours merge."""

    SUMS = (
        "tracked",
        "settling",
        "residual_m2",
        "unpredicted_m2",
        "misses",
        "bounded",
        "bound_m",
        "solved",
        "trim_m",
        "offset_m",
    )

    def __init__(self) -> None:
        self._width = 1
        self._sums = np.zeros((len(self.SUMS), COURSE_POINTS))
        self._peaks_m = np.zeros(COURSE_POINTS)

    def add(self, first: int, peaks_m: np.ndarray, **columns: np.ndarray) -> None:
        """A value for each frame, of the residual's peak and of each of SUMS."""
        half = COURSE_POINTS // 2
        while first + len(peaks_m) > self._width * COURSE_POINTS:
            self._width *= 2
            self._sums = np.pad(self._sums.reshape(-1, half, 2).sum(axis=2), ((0, 0), (0, half)))
            self._peaks_m = np.pad(self._peaks_m.reshape(-1, 2).max(axis=1), (0, half))
        points = np.arange(first, first + len(peaks_m)) // self._width
        for sums, name in zip(self._sums, self.SUMS, strict=True):
            sums += np.bincount(points, columns[name], COURSE_POINTS)
        np.maximum.at(self._peaks_m, points, peaks_m)

    def curves(self, frames: int, rate_hz: float) -> dict[str, list[float]]:
        used = -(-frames // self._width)
        tracked, settling, residual_m2, unpredicted_m2, misses, bounded, bound_m = self._sums[:7, :used]
        solved, trim_m, offset_m = self._sums[7:, :used]
        tracked, bounded, solved = (
            np.where(count > 0, count, np.nan) for count in (tracked, bounded, solved)
        )
        return {
            "time_s": ((np.arange(used) + 0.5) * self._width / rate_hz).tolist(),
            "residual_rms_m": np.sqrt(residual_m2 / tracked).tolist(),
            "residual_max_m": (self._peaks_m[:used] + 0 * tracked).tolist(),
            "unpredicted_rms_m": np.sqrt(unpredicted_m2 / tracked).tolist(),
            "bound_m": (bound_m / bounded).tolist(),
            "trim_m": (trim_m / solved).tolist(),
            "offset_m": (offset_m / solved).tolist(),
            "settling": settling.tolist(),
            "misses": misses.tolist(),
        }


class Spectra:
    """Mean periodograms over unbroken stretches. If none fills a segment, the longest is used."""

    NAMES = ("disturbance_m2_hz", "residual_m2_hz", "unpredicted_m2_hz")

    def __init__(self, sample_hz: float, samples: float) -> None:
        self._sample_hz = sample_hz
        self._buffer = np.zeros(
            (3, MIN_SEGMENT * int(np.clip(samples, MIN_SEGMENT, MAX_SEGMENT) / MIN_SEGMENT))
        )
        self._window = np.kaiser(self._buffer.shape[1], KAISER_BETA)
        self._filled = self._segments = 0
        self._sum = np.zeros((3, self._buffer.shape[1] // 2 + 1))
        self._longest = np.zeros((3, 0))

    def add(self, paths_m: np.ndarray) -> None:
        size = self._buffer.shape[1]
        while count := min(paths_m.shape[1], size - self._filled):
            self._buffer[:, self._filled : self._filled + count] = paths_m[:, :count]
            self._filled, paths_m = self._filled + count, paths_m[:, count:]
            if self._filled == size:
                self._sum += self._density(self._buffer, self._window)
                self._segments, self._filled = self._segments + 1, 0

    def interrupt(self) -> None:
        if not self._segments and self._filled > self._longest.shape[1]:
            self._longest = self._buffer[:, : self._filled].copy()
        self._filled = 0

    def curves(self) -> dict[str, list[float]]:
        self.interrupt()
        size = self._buffer.shape[1] if self._segments else self._longest.shape[1]
        if size < MIN_SEGMENT:
            return {}
        if self._segments:
            densities = self._sum / self._segments
        else:
            densities = self._density(self._longest, np.kaiser(size, KAISER_BETA))
        frequencies_hz = np.fft.rfftfreq(size, 1 / self._sample_hz)[1:]
        _, bins, counts = np.unique(
            np.floor(POINTS_PER_DECADE * np.log10(frequencies_hz)), return_inverse=True, return_counts=True
        )
        columns = zip(("frequency_hz", *self.NAMES), (frequencies_hz, *densities[:, 1:]), strict=True)
        return {name: (np.bincount(bins, column) / counts).tolist() for name, column in columns}

    def _density(self, paths_m: np.ndarray, window: np.ndarray) -> np.ndarray:
        transform = np.fft.rfft((paths_m - paths_m.mean(axis=1, keepdims=True)) * window)
        return (transform.real**2 + transform.imag**2) * (2 / (self._sample_hz * np.sum(window**2)))


class Histogram:
    """Positive values, in bins half a percent wide from `smallest` up, and their true maximum."""

    def __init__(self, smallest: float) -> None:
        self._smallest, self._counts = smallest, np.zeros(E_FOLDS * BINS_PER_E, np.int64)
        self.largest: float | None = None

    def add(self, values: np.ndarray) -> None:
        if len(values):
            bins = np.ceil(BINS_PER_E * np.log(np.clip(values / self._smallest, 1, 1e100))).astype(int)
            self._counts += np.bincount(np.minimum(bins, len(self._counts) - 1), minlength=len(self._counts))
            self.largest = max(self.largest or 0.0, float(values.max()))

    def quantile(self, fraction: float) -> float | None:
        if self.largest is None:
            return None
        index = np.searchsorted(np.cumsum(self._counts), fraction * self._counts.sum())
        return min(float(self._smallest * np.exp(index / BINS_PER_E)), self.largest)

    def tail(self, name: str) -> dict[str, list[float]]:
        """The fraction of the values that are at least each size."""
        if self.largest is None:
            return {}
        used = np.flatnonzero(self._counts)
        at_least = np.cumsum(self._counts[::-1])[::-1][used] / self._counts.sum()
        return {name: (self._smallest * np.exp(used / BINS_PER_E)).tolist(), "fraction": at_least.tolist()}
