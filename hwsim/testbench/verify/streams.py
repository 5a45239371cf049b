"""A capture as streams of samples, on counters that do not wrap and a clock that does not step."""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from hwsim.testbench.verify.spelling import Fields

MOST_LOST = 8  # packets at a counter's wrap
SMALLEST_STEP_NS = 50e6  # or STEP_PERIODS; less than that is judged as an uneven stamp
STEP_PERIODS = 20


@dataclass
class Stream:
    packets: list[Fields]
    seq: np.ndarray  # from the first packet's
    t_ns: np.ndarray  # from the first metrology packet's, as is `at_ns`
    at_ns: np.ndarray
    bits: int  # the counter's width; 0 unless it was seen to wrap

    @property
    def period_ns(self) -> float:
        """By the stamps. Taken over several samples, so that jitter hardly counts; 0 if there is none."""
        lag = min(max(len(self.seq) // 4, 1), 16)
        counted, elapsed_ns = self.seq[lag:] - self.seq[:-lag], self.t_ns[lag:] - self.t_ns[:-lag]
        return (
            float(np.median(elapsed_ns[counted > 0] / counted[counted > 0])) if (counted > 0).any() else 0.0
        )

    def only(self, kept: np.ndarray) -> "Stream":
        packets = [packet for packet, keep in zip(self.packets, kept, strict=True) if keep]
        return Stream(packets, self.seq[kept], self.t_ns[kept], self.at_ns[kept], self.bits)


class Series(NamedTuple):
    t_s: np.ndarray
    values_m: np.ndarray  # one for each time, or a row

    def finite(self) -> "Series":
        kept = (np.abs(self.values_m) < 1e50).all(axis=tuple(range(1, self.values_m.ndim)))
        return Series(self.t_s[kept], self.values_m[kept])


class Clock:
    """The instrument's clock, as the metrology's stamps show it."""

    def __init__(self, metrology: list[Fields]) -> None:
        self._first = metrology[0]
        raw = self._raw(metrology)
        period_ns, gaps_ns, waits_ns = raw.period_ns, np.diff(raw.t_ns), np.diff(raw.at_ns)
        counted = np.diff(raw.seq)
        far = np.abs(gaps_ns - period_ns * counted) > max(SMALLEST_STEP_NS, STEP_PERIODS * period_ns)
        paused = np.abs(gaps_ns - waits_ns) < gaps_ns / 2  # the host's clock moved on as well
        after = np.flatnonzero(far & ~paused & (counted > 0) & (counted <= MOST_LOST)) + 1
        self.steps_ns = (gaps_ns - period_ns * counted)[after - 1]
        # A clock that wraps goes back to within a few frames of 0, or to the negative of where it was.
        pairs_ns = [(metrology[k - 1]["t_ns"], metrology[k]["t_ns"]) for k in after]
        near_ns = MOST_LOST * period_ns
        self.wrapped = np.array([b < a and min(abs(b), abs(a + b)) < near_ns for a, b in pairs_ns], bool)
        self._offsets_ns = np.r_[0, np.cumsum(self.steps_ns)]
        self._runs = np.searchsorted(after, np.arange(len(metrology)), side="right")
        self._at_ns, self._t_ns = raw.at_ns, raw.t_ns - self._offsets_ns[self._runs]

    def stream(self, packets: list[Fields]) -> Stream:
        """A packet that came near a step was stamped on the side of it that agrees with the metrology."""
        stream = self._raw(packets)
        beside = np.minimum(np.searchsorted(self._at_ns, stream.at_ns), len(self._at_ns) - 1)
        runs = np.clip(self._runs[beside] + np.array([[0], [-1], [1]]), 0, len(self._offsets_ns) - 1)
        choices_ns = stream.t_ns - self._offsets_ns[runs]
        stream.t_ns = choices_ns[
            np.abs(choices_ns - self._t_ns[beside]).argmin(axis=0), np.arange(len(packets))
        ]
        return stream

    def _raw(self, packets: list[Fields]) -> Stream:
        """Subtracting as integers keeps every nanosecond."""
        t_ns, at_ns = (
            np.array([p[key] - self._first[key] for p in packets], float) for key in ("t_ns", "at_ns")
        )
        seq, bits = _unwrapped([packet["seq"] for packet in packets])
        return Stream(packets, seq, t_ns, at_ns, bits)


def _unwrapped(seqs: list[int]) -> tuple[np.ndarray, int]:
    """A counter of n bits, signed or not, falls by just under 2ⁿ from near its top."""
    bits = (max(seqs) - min(seqs)).bit_length()
    size, steps = 1 << bits, [later - earlier for earlier, later in pairwise(seqs)]
    top = size if min(seqs) >= 0 else size // 2
    wraps = bits > 1 and 0 < top - max(seqs) <= MOST_LOST
    mended = [
        step + size if wraps and 0 < step + size <= min(MOST_LOST, size // 2) else step for step in steps
    ]
    return np.array([*accumulate(mended, initial=0)], float), bits if mended != steps else 0
