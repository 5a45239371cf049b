"""Wraps and steps of an instrument's clock, as its own stamps show them."""

REMEMBERED = 4096  # frames, which is far more than a command is ever behind


class ClockSteps:
    """A command that is on its way during a step speaks of the clock as it was."""

    def __init__(self, period_ns: int) -> None:
        self._period_ns, self._stepped_ns = period_ns, 0
        self._last: tuple[int, int, int] | None = None
        self._stepped_by_stamp: dict[int, int] = {}

    def note(self, seq: int, t_ns: int, host_ns: int) -> None:
        """A frame's stamps. In a pause the host's clock moves on as well, and in a step it does not."""
        if self._last is not None and seq == self._last[0] + 1:
            gap_ns, waited_ns = t_ns - self._last[1], host_ns - self._last[2]
            if gap_ns <= 0 or gap_ns > 2 * max(self._period_ns, waited_ns):
                self._stepped_ns += gap_ns - self._period_ns
        self._last, self._stepped_by_stamp[t_ns] = (seq, t_ns, host_ns), self._stepped_ns
        if len(self._stepped_by_stamp) > REMEMBERED:
            del self._stepped_by_stamp[next(iter(self._stepped_by_stamp))]

    def since_ns(self, t_ns: int) -> int:
        """How far the clock has stepped since the frame that had this stamp."""
        return self._stepped_ns - self._stepped_by_stamp.get(t_ns, self._stepped_ns)
