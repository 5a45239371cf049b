"""Run scenarios, and give each a verdict."""

from collections.abc import Iterator, Sequence

from msgspec import Struct
from msgspec.structs import replace

from hwsim.limits import Range
from hwsim.outcome import Check, Figures, Outcome, Verdict
from hwsim.rig import run_scenario
from hwsim.scenario import Scenario
from hwsim.software import Software

SLEWING_BACK_S = 0.4
AFTER_A_RESTART = {"disconnect": 1, "relock": 1, "recovery": 1, "guide_unsure": 3, "gauge_unsure": 1}


class Result(Struct):
    name: str
    description: str
    verdict: Verdict
    checks: list[Check]
    outcome: Outcome

    @property
    def failed(self) -> list[Check]:
        return [check for check in self.checks if check.verdict == "fail"]

    @property
    def unjudged(self) -> list[Check]:
        return [check for check in self.checks if check.verdict == "unjudged"]


def result_of(scenario: Scenario, outcome: Outcome) -> Result:
    checks = outcome.checks if outcome.error is None else []
    return Result(scenario.name, scenario.description, outcome.verdict, checks, outcome)


def not_run(scenario: Scenario, lockstep: bool, why: str, verdict: Verdict = "error") -> Result:
    outcome = Outcome(
        verdict=verdict,
        scenario=scenario.name,
        seed=scenario.seed,
        lockstep=lockstep,
        software="",
        duration_s=0.0,
        figures=Figures(),
        error=f"not run: {why}",
    )
    return result_of(scenario, outcome)


def run_suite(scenarios: Sequence[Scenario], software: Software, lockstep: bool) -> Iterator[Result]:
    """Software that gives no answer at all is not waited for again in every scenario."""
    mute = ""
    for scenario in scenarios:
        happenings = {event.fault or event.command for event in scenario.timeline}
        if mute:
            yield not_run(scenario, lockstep, f"the software never answered in {mute}")
        elif software.running and "loop_restart" in happenings:
            yield not_run(
                scenario, lockstep, "software that was already running cannot be restarted", "unjudged"
            )
        elif software.running and "begin_tile" in happenings and len(scenarios) > 1:
            yield not_run(
                scenario, lockstep, "it leaves the software on another tile; run it alone", "unjudged"
            )
        else:
            outcome = run_scenario(
                _joining(scenario, lockstep) if software.running else scenario, software, lockstep
            )
            figures = outcome.figures
            if outcome.error and not figures.good + figures.degraded + figures.coasting + figures.holding:
                mute = scenario.name
            yield result_of(scenario, outcome)


def _joining(scenario: Scenario, lockstep: bool) -> Scenario:
    """To software that is already running, the start of a scenario is one more restart of the instrument."""
    limits = scenario.limits
    mode = "lockstep" if lockstep else "real_time"
    bounds = getattr(limits, mode)
    events = limits.events | bounds.events
    for name, more in AFTER_A_RESTART.items():
        bound = events.get(name, 0)
        least, most = (bound.least, bound.most) if isinstance(bound, Range) else (bound or None, bound)
        if most is not None and (
            name in events or (limits.other_events, bounds.other_events) != (None, None)
        ):
            events[name] = Range(least, most + more)
    good = limits.good if bounds.good is None else bounds.good
    if isinstance(good, int):  # it has to slew back from where the last scenario left it
        good = max(good - round(SLEWING_BACK_S * scenario.flight.loop.rate_hz), 0)
    return replace(scenario, limits=replace(limits, **{mode: replace(bounds, events=events, good=good)}))
