"""The rig as a test sees it: it can also wait for something, and assert limits."""

import warnings
from collections.abc import Callable
from typing import Any

from hwsim.judging.causes import advice
from hwsim.judging.verdict import NO_BOUND, NO_CALM, judge
from hwsim.limits import Limits
from hwsim.report.terminal import describe
from hwsim.rig import Rig
from pff.errors import InputError
from pff.reading.schema import convert, nearest


class Harness(Rig):
    """Time is the instrument's. Each `await_` steps frame by frame, and returns the seconds that it took."""

    def __init__(self, *arguments: Any, strict: bool = False, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._strict, self.inconclusive = strict, list[str]()  # what `check` could not decide
        self._awaited: dict[str, int] = {}

    def await_(
        self, condition: Callable[[], object], within_s: float = 1.0, what: str = "the condition"
    ) -> float:
        """Step at least once, and until the condition holds."""
        __tracebackhide__ = True
        start_s = self.time_s
        while True:
            self.step()
            if condition():
                return self.time_s - start_s
            if self.time_s - start_s >= within_s:
                raise AssertionError(f"waited {within_s:g} s for {what}; the last command was {self.last}")

    def await_status(self, status: int, within_s: float = 1.0) -> float:
        __tracebackhide__ = True
        return self.await_(lambda: self.last and self.last.status == status, within_s, f"status {status}")

    def await_event(self, name: str, within_s: float = 1.0) -> float:
        """Wait for an event of the loop that no earlier call has awaited. It may have happened already."""
        __tracebackhide__ = True
        if (counts := self.counts()) is None:
            raise InputError("the software has no control endpoint, so its events cannot be seen")
        if name not in counts:
            raise InputError(f"unknown event {name!r}; {nearest(name, list(counts))}")
        seen = self._awaited.get(name, 0)
        waited_s = self.await_(
            lambda: (self.counts() or {}).get(name, 0) > seen, within_s, f"the event {name}"
        )
        self._awaited[name] = (self.counts() or counts)[name]
        return waited_s

    def check(self, **limits: Any) -> None:
        """Assert limits, with the keys of a scenario's `[limits]`, on the run so far; by default its own."""
        __tracebackhide__ = True
        outcome = self.outcome()
        checks = judge(convert(limits, Limits, "check") if limits else self.scenario.limits, outcome)
        if failed := [describe(check) for check in checks if check.passed is False]:
            raise AssertionError("; ".join(failed + advice(outcome)))
        if not any(check.passed for check in checks):
            raise AssertionError("; ".join(map(describe, checks)) or "there is no limit to check")
        for check in checks:
            if check.passed is None and (limits or check.note not in (NO_BOUND, NO_CALM)):
                words = describe(check)
                if check.inconclusive:
                    words = " ".join([f"inconclusive: {words}.", *advice(outcome)])
                    self.inconclusive.append(words)
                if self._strict and check.note != NO_BOUND:
                    raise AssertionError(words)
                warnings.warn(words, stacklevel=2)
