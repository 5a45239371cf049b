"""Tells of events: when each last came, how often to report it, and why the loop holds."""

import logging
import math
from collections.abc import Callable, Iterator
from typing import Any

from pff.runtime.telemetry import EVENTS, Publisher, gist
from pff.writing.lines import say

FIRST_PAUSE_S, LONGEST_PAUSE_S = 1.0, 60.0
RETELL_S = 2.0  # the least time between two explanations of one hold
# These are logged with the loop's reasons: which sensor, what was seen, and what to do.
EXPLAINED = {"hold", "out_of_range", "truss_residual", "guide_rate", "guide_unsure", "gauge_unsure"}
EXPLAINED |= {"state_refused", "state_unsaved"}


class Throttle:
    """Reports an event at once, then ever more rarely while it keeps coming. No occurrence goes untold."""

    def __init__(self) -> None:
        self._told: dict[str, int] = {}
        self._pauses: dict[str, tuple[float, float]] = {}  # when each ends, and its length

    def due(self, counts: dict[str, int], now_s: float, last: bool = False) -> Iterator[tuple[str, int]]:
        """Each event to report now, with how often it came since its last report."""
        for name in EVENTS:
            new = counts[name] - self._told.get(name, 0)
            ends_s, pause_s = self._pauses.get(name, (-math.inf, 0.0))
            if new > 0 and (now_s >= ends_s or last):
                pause_s = min(2 * pause_s, LONGEST_PAUSE_S) if now_s < ends_s + pause_s else FIRST_PAUSE_S
                self._told[name], self._pauses[name] = counts[name], (now_s + pause_s, pause_s)
                yield name, new


class Chronicle:
    def __init__(self, publisher: Publisher, status: Callable[[], dict[str, Any]]) -> None:
        self.times_s: dict[str, float] = {}  # when each event last came, as Unix time
        self._publisher, self._status, self._throttle = publisher, status, Throttle()
        self._seen: dict[str, int] = {}
        self._explained, self._explained_s = "", -math.inf

    def look(self, counts: dict[str, int], holding: bool, now_s: float, last: bool = False) -> dict[str, int]:
        """Report what is due. Returns by how much each event's count has risen since the last look."""
        risen = {name: new for name in EVENTS if (new := counts[name] - self._seen.get(name, 0)) > 0}
        self._seen, self.times_s = counts, self.times_s | dict.fromkeys(risen, self._publisher.unix_s(now_s))
        for name, new in self._throttle.due(counts, now_s, last):
            self._publisher.event(name, new, counts[name])
            reasons = self._news(now_s) if name in EXPLAINED else ""
            often = f" ({new} times)" * (new > 1)
            say(logging.INFO, f"{name}{often}: {EVENTS[name]}{'. ' * bool(reasons)}{reasons}")
        if not holding:
            self._explained = ""
        elif now_s >= self._explained_s + RETELL_S:  # a hold can begin before the loop knows what it has seen
            before, reasons = self._explained, self._news(now_s)
            if reasons and gist(reasons) != gist(before):
                say(logging.INFO, f"holding: {reasons}")
        return risen

    def _news(self, now_s: float) -> str:
        self._explained, self._explained_s = " ".join(self._status()["reasons"]), now_s
        return self._explained
