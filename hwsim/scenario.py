"""Scenarios: an instrument, the loop's configuration, a timeline and limits, from one TOML file."""

import math
import os
import re
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from hwsim import settings
from hwsim.conflicts import hardware_conflicts, science_conflicts
from hwsim.limits import Limits
from hwsim.timeline import Event, complete
from pff import geometry
from pff.config import Config, Section
from pff.configure import anchored, load_config, parse_config, validate
from pff.errors import InputError, about
from pff.reading.files import read_toml
from pff.reading.schema import as_settings, convert, locate, nearest, overlay

SHIPPED = Path(__file__).parent / "scenarios"
SUITE = Path(__file__).parent / "testbench" / "scenarios"
MAX_DURATION_S = 1e7
MAX_BASES = 8
SAME_RUN = {"name", "description", "duration_s", "seed", "limits", "flight"}  # these leave the physics alone
SAME_FLIGHT = {"bus", "security", "host", "telemetry"}
MAX_SURVEY_ERROR_M = 0.1


class Scenario(Section, frozen=True):
    name: str = "scenario"
    description: str = ""
    duration_s: Annotated[float, Meta(gt=0, le=MAX_DURATION_S)] = 10.0
    seed: Annotated[int, Meta(ge=0)] = 1
    flight: Config = Config()
    motion: settings.Motion = settings.Motion()
    gauges: settings.Gauges = settings.Gauges()
    guides: settings.Guides = settings.Guides()
    roll: settings.Roll = settings.Roll()
    science: settings.Science = settings.Science()
    clock: settings.Clock = settings.Clock()
    delay_line: settings.DelayLine = settings.DelayLine()
    errors: settings.Errors = settings.Errors()
    judging: settings.Judging = settings.Judging()
    timeline: Annotated[tuple[Event, ...], Meta(max_length=10_000)] = ()
    limits: Limits = Limits()


def files_in(folder: Path) -> list[Path]:
    """A folder's scenarios. A name that starts with an underscore marks a base for the others."""
    files = (path for path in folder.glob("*.toml") if not path.name.startswith(("_", ".")))
    return sorted(files, key=lambda path: path.stem)


def shipped_names() -> list[str]:
    return [path.stem for path in files_in(SHIPPED)]


def load_scenario(name_or_path: str | Path = "nominal", **changes: Any) -> Scenario:
    """A scenario file, or by its name a scenario of the simulator or of the test suite.

    Keywords replace its settings, table by table: `load_scenario("nominal", gauges={"noise_m": 1e-9})`.
    """
    if not isinstance(name_or_path, str | os.PathLike):
        given = type(name_or_path).__name__
        raise InputError(f"expected a scenario's name or file, not {given}; give settings as keywords")
    path = _find(str(name_or_path), Path())
    data = _anchored({"name": path.stem} | read_toml(path), path.parent)
    data = _under(data, _anchored(as_settings(changes), Path()))
    return parse_scenario(data, f"{path} with changes" if changes else str(path), path.parent)


def parse_scenario(data: dict[str, Any], source: str = "scenario", folder: Path = Path()) -> Scenario:
    """Check settings that came from `source`. `base` names a scenario that supplies what they leave out."""
    data = _with_bases(data, source, folder)
    flight = data.pop("flight", {})
    if not isinstance(flight, dict):
        raise InputError(f"{locate(source, 'flight')}: flight is a table, or the path of a configuration")
    return checked(replace(convert(data, Scenario, source), flight=_flight(flight, source)), source)


def checked(scenario: Scenario, source: str = "scenario") -> Scenario:
    """The scenario with its timeline complete and in order, or InputError, however it was made."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"expected a Scenario, not {type(scenario).__name__}; `load_scenario` gives one")
    with about(f"{source}: in [flight]"):
        validate(scenario.flight)
    events = []
    for index, event in enumerate(scenario.timeline):
        try:
            events.append(complete(event, scenario.flight, scenario.roll))
        except InputError as error:
            raise InputError(f"{locate(source, f'timeline[{index}]')}: timeline[{index}]: {error}") from None
    for key, problem in _conflicts(scenario):
        raise InputError(f"{locate(source, key)}: {key} {problem}")
    return replace(scenario, timeline=tuple(sorted(events, key=lambda event: event.at_s)))


def amend(scenario: Scenario, changes: dict[str, Any], source: str = "scenario") -> Scenario:
    """The scenario with some settings changed, given as nested tables, and checked again."""
    return parse_scenario(overlay(as_settings(scenario), as_settings(changes)), source)


def _flight(table: dict[str, Any], source: str) -> Config:
    try:
        return parse_config(table, "in [flight]")
    except InputError as error:
        key = re.search(r"\w+(\[\d+\])?(\.\w+)+", str(error))
        raise InputError(f"{locate(source, f'flight.{key[0]}' if key else 'flight')}: {error}") from None


def _find(name: str, folder: Path) -> Path:
    """A file comes before a shipped scenario of the same name."""
    if not re.fullmatch(r"[\w -]{0,200}", name) or (folder / name).is_file():
        return folder / name
    named = {path.stem: path for path in (*files_in(SHIPPED), *files_in(SUITE))}
    plain = re.sub(r"[ _]", "-", name.lower())
    if plain not in named:
        raise InputError(f"no scenario or file is called {name[:60]!r}; {nearest(plain, [*named])}")
    return named[plain]


def _with_bases(data: dict[str, Any], source: str, folder: Path) -> dict[str, Any]:
    """The settings over those of their bases, and over the default stages of the delay line."""
    merged: dict[str, Any] = {}
    for _ in range(MAX_BASES):
        merged = _under(_anchored(data, folder), merged)
        base = merged.pop("base", None)
        if base is None:
            return overlay({"delay_line": msgspec.to_builtins(settings.DelayLine())}, merged)
        if not isinstance(base, str):
            raise InputError(f"{locate(source, 'base')}: base is the name or the path of a scenario")
        path = _find(base, folder)
        data, folder = read_toml(path), path.parent
        data.pop("description", None)
    raise InputError(f"{source}: base leads in a circle, or through more than {MAX_BASES} files")


def _under(data: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The settings with these changes. `limits.as_is` holds only while what is flown stays as it is."""
    limits = data.get("limits")
    if isinstance(limits, dict) and isinstance(limits.get("as_is"), dict):
        as_is, flight = (limits := dict(limits)).pop("as_is"), changes.get("flight", {})
        same = changes.keys() <= SAME_RUN and isinstance(flight, dict) and flight.keys() <= SAME_FLIGHT
        data = data | {"limits": overlay(as_is, limits) if same else limits}
    return overlay(data, changes)


def _anchored(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The settings, freed from the folder of the file that they came from."""

    def walk(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [walk(item) for item in value]
        if not isinstance(value, dict):
            return value
        table = {key: walk(item) for key, item in value.items()}
        for key in ("file", "torque_file"):
            if isinstance(table.get(key), str) and table[key]:
                table[key] = str((folder / table[key]).absolute())
        return table

    data = dict(data)
    if "motion" in data:
        data["motion"] = walk(data["motion"])
    if isinstance(data.get("flight"), str):
        data["flight"] = msgspec.to_builtins(load_config(folder / data["flight"]))
    elif isinstance(data.get("flight"), dict):
        data["flight"] = anchored(data["flight"], folder)
    return data


def _conflicts(scenario: Scenario) -> list[tuple[str, str]]:
    """Keys that are wrong only beside others."""
    wheels, errors, found = scenario.motion.wheels, scenario.errors, []
    files = wheels.file or wheels.torque_file
    if wheels.speeds_rpm and not (wheels.harmonics or wheels.torque_harmonics or files):
        found.append(("motion.wheels", "needs `harmonics` or `file`, or the same for torques"))
    listed = (wheels.harmonics and not wheels.file) or (wheels.torque_harmonics and not wheels.torque_file)
    if listed and wheels.coefficient_unit is None:
        found.append(("motion.wheels", "needs coefficient_unit: N/Hz^2, N/rpm^2 or N/(rad/s)^2"))
    if files and not wheels.speeds_rpm:
        found.append(("motion.wheels", "needs speeds_rpm, one for each wheel"))
    believed_m = scenario.flight.truss.fiducials_m
    if len(errors.true_fiducials_m) not in (0, len(believed_m)):
        found.append(("errors.true_fiducials_m", "needs one row for each fiducial of the truss"))
    elif any(
        math.dist(*pair) > MAX_SURVEY_ERROR_M
        for pair in zip(errors.true_fiducials_m, believed_m, strict=False)
    ):
        found.append(
            ("errors.true_fiducials_m", f"must be within {MAX_SURVEY_ERROR_M} m of truss.fiducials_m")
        )
    for index, star in enumerate(errors.stars):
        try:
            geometry.unit(star.believed), geometry.unit(star.true)
        except InputError as error:
            found.append((f"errors.stars[{index}]", str(error)))
    found += hardware_conflicts(scenario.flight, scenario.guides, scenario.clock, scenario.delay_line)
    return [*found, *science_conflicts(scenario.science, scenario.flight.loop.rate_hz)]
