"""A run's figures against its limits, and the verdict."""

import math
from typing import Any

from msgspec.structs import asdict, replace

from hwsim.judging.causes import advice, cause
from hwsim.judging.units import show
from hwsim.limits import AT_LEAST, Limits, Range, event_names
from hwsim.outcome import Check, Outcome, Relation, Verdict

NO_CLOCK = "lockstep has no clock"
NO_CONTROL = "the software has no control endpoint"
NO_BOUND = "the software sends no error bound"
NO_CALM = "no settled frame was free of faults"
NOT_COUNTED = "the software does not count it"
# With one of these it was not the run that the scenario describes, so it can fail but not pass.
NOT_COMMANDED = "the software has no control endpoint to take the scenario's commands"
OTHER_AIM = "its commands name a target or a baseline that the scenario did not ask for"

MOST_MISSED_SHARE = 0.9  # that a host is blamed for
ON_TIME = "residual_on_time_rms_m"
# What sound software gets right whether or not the operator's commands reach it.
UNCONDITIONAL = (
    *("error_", "prediction_", "latency_", "bound_", "beyond_bound", "off_target", "solved_share"),
    *("misses", "missed_share", "answered_", "malformed", "cycle_breaks", "strays"),
)


def judged(outcome: Outcome, limits: Limits, unreached: int = 0) -> Outcome:
    """The outcome with its verdict. A run fails if an entry of its timeline was refused or not reached."""
    checks, refusals = judge(limits, outcome), [h.refusal for h in outcome.timeline if h.refusal is not None]
    if refusals and not any(check.name == "refused" for check in checks):
        passed, note = (None, NOT_COMMANDED) if _uncommanded(outcome) else (False, refusals[0])
        checks.append(Check("refused", 0, len(refusals), passed, note=note))
    if unreached:
        note = "the timeline goes on after the run's end"
        checks.append(Check("not_reached", 0, unreached, False, note=note))
    word = verdict(outcome, checks)
    hints = advice(outcome) if word in ("inconclusive", "fail") and _lateness_matters(checks) else []
    return replace(outcome, verdict=word, checks=checks, advice=hints)


def judge(limits: Limits, outcome: Outcome) -> list[Check]:
    """Check each limit. A figure that the run should have given, and did not, fails."""
    mode = limits.lockstep if outcome.lockstep else limits.real_time
    bounds = asdict(limits) | {name: bound for name, bound in asdict(mode).items() if bound is not None}
    checks = []
    for name, value in asdict(outcome.figures).items():
        relation: Relation = "≥" if name in AT_LEAST else "≤"
        found = _compare(name, bounds.get(name), value, relation, _excuse(name, outcome))
        for check in found:
            if check.passed is False:
                check.note = cause(check, outcome) or check.note
        checks += _with_whole_residual(found[0], outcome) if found and name == ON_TIME else found
    return checks + _events(limits.events | mode.events, bounds["other_events"], limits.event_set, outcome)


def verdict(outcome: Outcome, checks: list[Check]) -> Verdict:
    if outcome.error is not None:
        return "error"
    if any(check.passed is False for check in checks):
        return "fail"
    if all(check.verdict == "unjudged" for check in checks) or {NOT_COMMANDED, OTHER_AIM} & {
        c.note for c in checks
    }:
        return "unjudged"
    return "inconclusive" if any(check.inconclusive for check in checks) else "pass"


def succeeded(outcome: Outcome, strict: bool) -> bool:
    """Whether a command exits 0. The error bound is optional, so even `strict` does without it."""
    if not strict:
        return outcome.verdict in ("pass", "inconclusive", "unjudged")
    return outcome.verdict == "pass" and all(c.passed or c.note == NO_BOUND for c in outcome.checks)


def _uncommanded(outcome: Outcome) -> bool:
    return outcome.counts is None and any(h.event.command and h.cycle is None for h in outcome.timeline)


def _excuse(name: str, outcome: Outcome) -> str:
    if _uncommanded(outcome) and not name.startswith(UNCONDITIONAL):
        return NOT_COMMANDED
    return NO_CLOCK if outcome.lockstep and name.startswith("latency") else outcome.unknown.get(name, "")


def _with_whole_residual(on_time: Check, outcome: Outcome) -> list[Check]:
    """The limit on the on-time residual holds for the whole one too. Only a clock can excuse the rest."""
    figures = outcome.figures
    if on_time.passed is None or not figures.misses or figures.residual_rms_m is None:
        return [on_time]
    whole = Check("residual_rms_m", on_time.limit, figures.residual_rms_m, True)
    if figures.residual_rms_m <= on_time.limit:
        return [on_time, whole] if on_time.passed else [whole]
    # On a very busy host no frame is clear of a miss, and only the setpoints can speak for the software.
    sound = on_time.value is None and (figures.prediction_rms_m or math.inf) <= on_time.limit
    sometimes_prompt = (figures.missed_share or 0) < MOST_MISSED_SHARE
    whole.inconclusive = not outcome.lockstep and (on_time.passed or (sound and sometimes_prompt))
    whole.passed = None if whole.inconclusive else False
    whole.note = f"{show('share', figures.missed_share)} of the deadlines were missed"
    return [whole] if on_time.value is None else [on_time, whole]


def _lateness_matters(checks: list[Check]) -> bool:
    return any(c.name.startswith(("residual", "visibility", "miss")) and not c.passed for c in checks)


def _events(bounds: dict[str, Any], other_bound: Any, event_set: int, outcome: Outcome) -> list[Check]:
    counts, checks = outcome.counts or {}, []
    excuse = NO_CONTROL if outcome.counts is None else ""
    for name, bound in bounds.items():
        lacking = "" if name in counts else NOT_COUNTED
        checks += _compare(f"events.{name}", bound, counts.get(name, 0), "=", excuse or lacking)
    if other_bound is not None:
        known = [name for name in event_names(event_set) if name in counts]
        others = {name: counts[name] for name in known if name not in bounds and counts[name]}
        excuse = excuse or ("" if known else NOT_COUNTED)
        for check in _compare("other_events", other_bound, sum(others.values()), "≤", excuse):
            check.note = check.note or ", ".join(f"{name} {n}" for name, n in others.items())
            checks.append(check)
    return checks


def _compare(name: str, bound: Any, value: float | None, relation: Relation, excuse: str) -> list[Check]:
    if bound is None:
        return []
    if isinstance(bound, Range):
        least = _compare(name, bound.least, value, "≥", excuse)
        return least + _compare(name, bound.most, value, "≤", excuse)
    if excuse:
        return [Check(name, bound, None, None, relation, excuse)]
    if value is None:
        return [Check(name, bound, None, False, relation, "the run gave nothing to measure")]
    passed = {"≤": value <= bound, "≥": value >= bound, "=": value == bound}[relation]
    never = {"recovery_s": "it never recovered", "fringe_found_s": "it never found the fringe"}
    return [Check(name, bound, value, bool(passed), relation, never.get(name, "") * math.isinf(value))]
