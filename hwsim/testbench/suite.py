"""Find scenarios, run them, and give each a verdict."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from hwsim.judging.verdict import Check, Verdict, judge_run, verdict
from hwsim.limits import Range
from hwsim.outcome import Figures, Outcome
from hwsim.rig import run_scenario
from hwsim.scenario import Scenario, load_scenario, shipped_names
from hwsim.software import Software
from pff.configure import load_config
from pff.errors import InputError
from pff.reading.schema import nearest

SUITE = Path(__file__).parent / "scenarios"


class Result(Struct):
    name: str
    description: str
    verdict: Verdict
    checks: list[Check]
    outcome: Outcome

    @property
    def failed(self) -> list[Check]:
        return [check for check in self.checks if check.passed is False]

    @property
    def unjudged(self) -> list[Check]:
        return [check for check in self.checks if check.passed is None]


def files_in(folder: Path) -> list[Path]:
    """A name that starts with an underscore marks a base for other scenarios."""
    files = (path for path in folder.glob("*.toml") if not path.name.startswith(("_", ".")))
    return sorted(files, key=lambda path: path.stem)


def find_scenario(name: str | Path) -> Scenario:
    """A file, or by its name a scenario of the suite or of the simulator."""
    suite = {path.stem: path for path in files_in(SUITE)}
    plain = str(name).lower().replace("_", "-").replace(" ", "-")
    if Path(name).is_file() or Path(name).suffix or plain in shipped_names():
        return load_scenario(name)
    if plain not in suite:
        known = [*suite, *shipped_names()]
        raise InputError(f"no scenario or file is called {str(name)[:60]!r}; {nearest(plain, known)}")
    return load_scenario(suite[plain])


def find_scenarios(names: Iterable[str]) -> list[Scenario]:
    """Scenarios by name, file or folder; by default the shipped suite. All are read before any runs."""
    scenarios = []
    for name in names or [str(SUITE)]:
        if not Path(name).is_dir():
            scenarios.append(find_scenario(name))
        elif not (files := files_in(Path(name))):
            raise InputError(f"{name} holds no scenario (*.toml)")
        else:
            scenarios += map(load_scenario, files)
    return scenarios


def result_of(scenario: Scenario, outcome: Outcome) -> Result:
    checks = judge_run(scenario.limits, len(scenario.timeline), outcome) if outcome.error is None else []
    return Result(scenario.name, scenario.description, verdict(outcome, checks), checks, outcome)


def not_run(scenario: Scenario, lockstep: bool, why: str, verdict: Verdict = "error") -> Result:
    outcome = Outcome(
        scenario=scenario.name,
        seed=scenario.seed,
        lockstep=lockstep,
        software="",
        duration_s=0.0,
        figures=Figures(),
        error=f"not run: {why}",
    )
    return Result(scenario.name, scenario.description, verdict, [], outcome)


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
            outcome = run_scenario(scenario, software, lockstep)
            figures = outcome.figures
            if outcome.error and not figures.good + figures.degraded + figures.coasting + figures.holding:
                mute = scenario.name
            yield result_of(_joining(scenario, outcome) if software.running else scenario, outcome)


def _joining(scenario: Scenario, outcome: Outcome) -> Scenario:
    """To software that is already running, the start of a scenario is one more restart of the instrument."""
    limits = scenario.limits
    mode = "lockstep" if outcome.lockstep else "real_time"
    bounds = getattr(limits, mode)
    events = limits.events | bounds.events
    for name in ("disconnect", "relock", "recovery"):
        bound = events.get(name, 0)
        least, most = (bound.least, bound.most) if isinstance(bound, Range) else (bound or None, bound)
        if most is not None and (
            name in events or (limits.other_events, bounds.other_events) != (None, None)
        ):
            events[name] = Range(least, most + 1)
    return replace(scenario, limits=replace(limits, **{mode: replace(bounds, events=events)}))


def on_bus_of(scenario: Scenario, config: str | Path) -> Scenario:
    """The scenario with the endpoints and keys of this configuration."""
    given = load_config(config)
    return replace(scenario, flight=replace(scenario.flight, bus=given.bus, security=given.security))
