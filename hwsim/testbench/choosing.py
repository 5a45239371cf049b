"""Find scenarios by name, file or folder, and put them on the instrument of a user's configuration."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from hwsim.scenario import SHIPPED, SUITE, Scenario, files_in, load_scenario
from hwsim.testbench.fitting import UnsuitedError, fit
from hwsim.testbench.widening import Table
from pff.config import Config
from pff.configure import parse_config
from pff.errors import InputError
from pff.reading.schema import as_settings, overlay

WIRING = ("bus", "security", "host", "telemetry")  # these are of the place, and not of what is flown
GEOMETRY = ("truss", "tile", "field")  # these go together
# A scenario says what the loop is to do, and must never touch the state of a real one.
LOOPS_OWN = ("start", "state_file")
SCENARIOS_OWN = {"plan": [], "loop": {k: v for k, v in as_settings(Config().loop).items() if k in LOOPS_OWN}}


class Choice(NamedTuple):
    scenarios: list[Scenario]
    notes: list[str]  # what was changed or left out


def find_scenarios(names: Iterable[str]) -> list[Scenario]:
    """By default the shipped suite. All are read before any runs."""
    return [load_scenario(source) for source in _sources(names)]


def choose(names: Iterable[str], config: Config | None, running: bool) -> Choice:
    """With `running`, the software has this configuration already, and no scenario can change it."""
    if config is None:
        return Choice(find_scenarios(names), [])
    scenarios, notes = [], _introduction(config, running)
    for source in _sources(names):
        if not _is_shipped(source):
            scenarios.append(scenario := load_on(source, config))
            if _own_geometry(config) and (scenario.flight.truss, scenario.flight.tile) != (
                config.truss,
                config.tile,
            ):
                notes.append(f"{scenario.name} has a truss or stars of its own, and keeps them.")
            continue
        scenario = load_scenario(source)
        try:
            scenarios.append(fit(scenario, _flight_for(scenario, config, running)))
        except UnsuitedError as reason:
            notes.append(f"Left out: {scenario.name}, as {reason}.")
    if not scenarios:
        raise InputError(f"no scenario suits this configuration. {notes[-1]}")
    return Choice(scenarios, notes)


def load_on(source: str | Path, config: Config, **changes: Any) -> Scenario:
    """A scenario as it is written. The configuration supplies whatever its `flight` leaves at the default."""
    own = load_scenario(source, **changes | {"timeline": []}).flight  # its gauges may be the configuration's
    given = _set_in(config)
    flown = {} if _own_geometry(own) else overlay(given, SCENARIOS_OWN) if given.keys() - set(WIRING) else {}
    flight = overlay(
        overlay(flown, _set_in(own) if flown else {}), {key: given[key] for key in WIRING if key in given}
    )
    return load_scenario(
        source, **changes | {"flight": overlay(as_settings(changes.get("flight", {})), flight)}
    )


def _sources(names: Iterable[str]) -> list[str | Path]:
    sources: list[str | Path] = []
    for name in names or [str(SUITE)]:
        if not Path(name).is_dir():
            sources.append(name)
        elif not (files := files_in(Path(name))):
            raise InputError(f"{name} holds no scenario (*.toml)")
        else:
            sources += files
    return sources


def _is_shipped(source: str | Path) -> bool:
    return not Path(source).is_file() or Path(source).resolve().parent in (SUITE.resolve(), SHIPPED.resolve())


def _own_geometry(config: Config) -> bool:
    return (config.truss, config.tile) != (Config().truss, Config().tile)


def _set_in(config: Config) -> Table:
    """The keys that are not at their defaults."""
    defaults, found = as_settings(Config()), {}
    for name, table in as_settings(config).items():
        if name in GEOMETRY and _own_geometry(config):
            found[name] = table
        elif table != defaults[name]:
            found[name] = (
                {k: v for k, v in table.items() if v != defaults[name][k]}
                if isinstance(table, dict)
                else table
            )
    return found


def _flight_for(scenario: Scenario, config: Config, running: bool) -> Config:
    """The user's configuration, with the keys that the scenario is there to test."""
    needs = _set_in(scenario.flight)
    faults = {
        e.fault
        for e in scenario.timeline
        if e.fault != "guide_glitch" or (e.for_s or 0) > scenario.flight.loop.coast_s
    }
    if faults & {"guide_glitch", "guide_hop"}:  # what a lasting step should lead to depends on these
        steps = {
            "guides": {key: getattr(scenario.flight.guides, key) for key in ("wavelength_m", "hops")},
            "screen": {key: getattr(scenario.flight.screen, key) for key in ("reacquire_s", "hop_s")},
        }
        needs = overlay(needs, steps)
    if config.predictor.horizon_s or running:  # any path will do
        needs.get("predictor", {}).pop("horizon_s", None)
    given = as_settings(config)
    if running:
        for name, table in needs.items():
            for key in (key for key, value in table.items() if given[name][key] != value):
                raise UnsuitedError(f"it needs another {name}.{key} than the running software has")
        return config
    try:
        return parse_config(overlay(overlay(given, SCENARIOS_OWN), needs))
    except InputError as error:
        raise UnsuitedError(f"its settings do not go with yours ({error})") from None


def _introduction(config: Config, running: bool) -> list[str]:
    given, truss = _set_in(config), config.truss
    if not given.keys() - set(WIRING):
        return []
    rates = f"{config.loop.rate_hz:g} Hz" + f", with guides at {config.guide_rate_hz:g} Hz" * bool(
        config.guides.rate_hz
    )
    notes = [
        f"Flown on your {len(truss.fiducials_m)} fiducials, {len(truss.links)} gauges and stars, at {rates}."
    ]
    unused = ["plan"] * bool(config.plan) + [
        f"loop.{key}" for key in LOOPS_OWN if key in given.get("loop", {})
    ]
    return notes + [f"Not used: {', '.join(unused)}."] * bool(unused and not running)
