"""A scenario's limits, and the verdict."""

import math
import re
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from msgspec.structs import asdict, force_setattr

from hwsim.outcome import Outcome
from pff.config import Section
from pff.schema import nearest

UNITS = {
    "m": {"m": 0, "mm": -3, "um": -6, "µm": -6, "μm": -6, "nm": -9, "pm": -12},  # as powers of ten
    "s": {"s": 0, "ms": -3, "us": -6, "µs": -6, "μs": -6, "ns": -9},
}
AT_LEAST = ("visibility", "visibility_min", "good")
NO_CLOCK = "lockstep has no clock"
NO_CONTROL = "the software has no control endpoint"

Natural = Annotated[int, Meta(ge=0)]
Fraction = Annotated[float, Meta(ge=0, le=1)]


class Range(Section, frozen=True, omit_defaults=True):
    least: Natural | None = None
    most: Natural | None = None

    def __post_init__(self) -> None:
        if self.most is not None and self.most < (self.least or 0):
            raise ValueError("`least` is above `most`")


Quantity = float | str | None  # 5e-9 or "5 nm"; "none" lifts a limit that the base scenario set
Count = Natural | Range | None


class Bounds(Section, frozen=True, omit_defaults=True):
    """Each is the most that the figure of the same name may be, or for those in AT_LEAST the least."""

    residual_rms_m: Quantity = None
    residual_max_m: Quantity = None
    residual_on_time_rms_m: Quantity = None
    visibility: Fraction | None = None
    visibility_min: Fraction | None = None
    error_rms_m: Quantity = None
    error_max_m: Quantity = None
    prediction_rms_m: Quantity = None
    prediction_max_m: Quantity = None
    jump_m: Quantity = None
    recovery_s: Quantity = None
    latency_p50_s: Quantity = None
    latency_p99_s: Quantity = None
    latency_p999_s: Quantity = None
    latency_max_s: Quantity = None
    good: Count = None
    degraded: Count = None
    coasting: Count = None
    holding: Count = None
    misses: Count = None
    answered_late: Count = None
    answered_twice: Count = None
    answered_never: Count = None
    malformed: Count = None
    cycle_breaks: Count = None
    strays: Count = None
    refused: Count = None
    events: dict[str, Natural | Range] = {}  # noqa: RUF012 (msgspec copies it); a number means exactly that
    other_events: Count = None  # those not named in `events`: 0 forbids false alarms

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if name.endswith(("_m", "_s")) and value is not None:
                force_setattr(self, name, _in_base_units(name, value))
        for name in self.events:
            if name not in _event_names():
                raise ValueError(f"unknown event {name[:60]!r}; {nearest(name, _event_names())}")


class Limits(Bounds, frozen=True, omit_defaults=True):
    """The limits of every run, and those that replace or join them in one mode."""

    lockstep: Bounds = Bounds()
    real_time: Bounds = Bounds()


def _in_base_units(name: str, value: float | str) -> float | None:
    if value == "none":
        return None
    if isinstance(value, str):
        units = UNITS[name[-1]]
        match = re.fullmatch(
            r"\s*([0-9]{1,20}(?:\.[0-9]{1,20})?)(?:[eE]([-+]?[0-9]{1,2}))?\s*(\S+)\s*", value
        )
        if match is None or match[3] not in units:
            names = ", ".join(unit for unit in units if unit.isascii())
            raise ValueError(f"{name} is {value[:40]!r}; write a number and one of {names}")
        value = float(f"{match[1]}e{int(match[2] or 0) + units[match[3]]}")
    if value < 0:
        raise ValueError(f"{name} cannot be negative")
    return value


def _event_names() -> list[str]:
    from pff.core.events import TALLIES, Counts  # it imports numba, which only a limit on events need pay for

    return [name for name in Counts.meanings if name not in TALLIES]


Relation = Literal["≤", "≥", "="]
Verdict = Literal["pass", "fail", "error", "unjudged"]


class Check(Struct):
    name: str
    limit: float
    value: float | None
    passed: bool | None  # None where this kind of run cannot take the figure; `note` says why
    relation: Relation = "≤"
    note: str = ""


def judge(limits: Limits, outcome: Outcome) -> list[Check]:
    """Check each limit. A figure that the run should have given, and did not, fails."""
    mode = limits.lockstep if outcome.lockstep else limits.real_time
    bounds = asdict(limits) | {name: bound for name, bound in asdict(mode).items() if bound is not None}
    events, counts = limits.events | mode.events, outcome.counts
    uncommanded = counts is None and any(happening.event.command for happening in outcome.timeline)
    checks = []
    for name, value in asdict(outcome.figures).items():
        excuse = NO_CLOCK if outcome.lockstep and name.startswith("latency") else ""
        if uncommanded:  # then this was not the run that the scenario describes
            excuse = NO_CONTROL
        checks += _compare(name, bounds.get(name), value, "≥" if name in AT_LEAST else "≤", excuse)
    excuse = NO_CONTROL if counts is None else ""
    for name, bound in events.items():
        checks += _compare(f"events.{name}", bound, (counts or {}).get(name), "=", excuse)
    if bounds["other_events"] is not None:
        others = {
            name: n for name in _event_names() if name not in events and (n := (counts or {}).get(name))
        }
        for check in _compare("other_events", bounds["other_events"], sum(others.values()), "≤", excuse):
            check.note = check.note or ", ".join(f"{name} {n}" for name, n in others.items())
            checks.append(check)
    return checks


def judge_run(limits: Limits, entries: int, outcome: Outcome) -> list[Check]:
    """As `judge`, for a whole run of a timeline with this many entries. One that did not happen fails it."""
    checks, refusals = judge(limits, outcome), [h.refusal for h in outcome.timeline if h.refusal is not None]
    foreseen = any(check.name == "refused" or check.note == NO_CONTROL for check in checks)
    if refusals and not foreseen:
        checks.append(Check("refused", 0, len(refusals), False, note=refusals[0]))
    if (missed := entries - len(outcome.timeline)) > 0:
        checks.append(Check("not_reached", 0, missed, False, note="the timeline goes on after the run's end"))
    return checks


def _compare(name: str, bound: Any, value: float | None, relation: Relation, excuse: str) -> list[Check]:
    if bound is None:
        return []
    if isinstance(bound, Range):
        return _compare(name, bound.least, value, "≥", excuse) + _compare(
            name, bound.most, value, "≤", excuse
        )
    if excuse:
        return [Check(name, bound, None, None, relation, excuse)]
    if value is None:
        return [Check(name, bound, None, False, relation, "the run gave nothing to measure")]
    passed = {"≤": value <= bound, "≥": value >= bound, "=": value == bound}[relation]
    never = name == "recovery_s" and math.isinf(value)
    return [Check(name, bound, value, bool(passed), relation, "it never recovered" if never else "")]


def verdict(outcome: Outcome, checks: list[Check]) -> Verdict:
    """A run passes only if some limit was judged, and none failed."""
    if outcome.error is not None:
        return "error"
    judged = [check.passed for check in checks if check.passed is not None]
    return "unjudged" if not judged else "pass" if all(judged) else "fail"
