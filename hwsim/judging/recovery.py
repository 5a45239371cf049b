"""How long the loop takes to come back from each fault."""

import math

import numpy as np

from pff.wire.packets import Status

STEADY_S = 0.02  # how long all has to be well for the loop to count as recovered


class Recoveries:
    """Each fault is known by the frame from which its recovery counts."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz, self._steady = rate_hz, max(round(STEADY_S * rate_hz), 3)
        self.back_at: dict[int, float] = {}
        self._lasting: set[int] = set()
        self._entries: list[int] = []
        self._last_trouble, self._frames = -1, 0

    def expect(self, first: int, since: int | None, lasting: bool) -> None:
        """An entry of the timeline begins at `first`. A command has no `since`."""
        self._entries.append(first)
        if since is not None:
            self.back_at[since] = math.inf
            if lasting:
                self._lasting.add(since)

    def add(self, index: np.ndarray, status: np.ndarray, on_fringe: np.ndarray) -> None:
        well = on_fringe & ((status == Status.GOOD) | (status == Status.DEGRADED))
        trouble = np.maximum.accumulate(np.where(well, self._last_trouble, index))
        self._last_trouble, self._frames = int(trouble[-1]), int(index[-1]) + 1
        holds = index[status == Status.HOLDING]
        for since in self.back_at:
            start = since
            if since in self._lasting and holds.size:  # a slow drift may be ridden for a while, and then not
                until = min((entry for entry in self._entries if entry > since), default=math.inf)
                if (ours := holds[(holds >= since) & (holds < until)]).size:
                    self.back_at[since], start = math.inf, int(ours[-1])
            if self.back_at[since] == math.inf and since < self._frames:
                well_from = np.maximum(trouble + 1, start)
                if (found := index + 1 - well_from >= self._steady).any():
                    self.back_at[since] = int(well_from[found.argmax()])

    def time_s(self, since: int) -> float | None:
        """None while the fault lasts, and infinite if the loop has not come back."""
        return (self.back_at[since] - since) / self._rate_hz if since < self._frames else None

    @property
    def longest_s(self) -> float | None:
        return max((time_s for time_s in map(self.time_s, self.back_at) if time_s is not None), default=None)
