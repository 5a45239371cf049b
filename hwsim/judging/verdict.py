"""A run's figures against its limits, and the verdict."""

import math
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import asdict

from hwsim.limits import AT_LEAST, Limits, Range, event_names
from hwsim.outcome import Outcome

NO_CLOCK = "lockstep has no clock"
NO_CONTROL = "the software has no control endpoint"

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
        others = {name: n for name in event_names() if name not in events and (n := (counts or {}).get(name))}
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
