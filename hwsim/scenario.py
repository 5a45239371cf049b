"""Scenarios: an instrument, the loop's configuration, a timeline and limits, from one TOML file."""

import math
import re
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from hwsim import settings
from hwsim.limits import Limits
from hwsim.timeline import Event, complete
from pff import geometry
from pff.config import Config, Section
from pff.configure import load_config, parse_config
from pff.errors import InputError
from pff.reading.files import read_toml
from pff.reading.schema import convert, locate, nearest

SHIPPED = Path(__file__).parent / "scenarios"
MAX_DURATION_S = 1e7
MAX_BASES = 8
MAX_SURVEY_ERROR_M = 0.1
MAX_IN_FLIGHT = 4000  # commands that the delay line has yet to act on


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


def shipped_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def load_scenario(name_or_path: str | Path = "nominal") -> Scenario:
    """A scenario file, or a shipped scenario by its name."""
    path = _find(str(name_or_path), Path())
    return parse_scenario({"name": path.stem} | read_toml(path), str(path), path.parent)


def parse_scenario(data: dict[str, Any], source: str = "scenario", folder: Path = Path()) -> Scenario:
    """Check settings that came from `source`. `base` names a scenario that supplies what they leave out."""
    data = _with_bases(data, source, folder)
    flight = data.pop("flight", {})
    if not isinstance(flight, dict):
        raise InputError(f"{locate(source, 'flight')}: flight is a table, or the path of a configuration")
    scenario = replace(convert(data, Scenario, source), flight=_flight(flight, source, folder))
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
    return parse_scenario(_overlay(msgspec.to_builtins(scenario), changes), source)


def _flight(table: dict[str, Any], source: str, folder: Path) -> Config:
    try:
        return parse_config(table, "in [flight]", folder)
    except InputError as error:
        key = re.search(r"\w+(\[\d+\])?(\.\w+)+", str(error))
        raise InputError(f"{locate(source, f'flight.{key[0]}' if key else 'flight')}: {error}") from None


def _find(name: str, folder: Path) -> Path:
    plain = re.sub(r"[ _]", "-", name.lower())
    if not (folder / name).is_file() and plain in shipped_names():
        return SHIPPED / f"{plain}.toml"
    if re.fullmatch(r"[\w -]*", name) and not (folder / name).is_file():
        raise InputError(f"no scenario or file is called {name[:60]!r}; {nearest(name, shipped_names())}")
    return folder / name


def _with_bases(data: dict[str, Any], source: str, folder: Path) -> dict[str, Any]:
    """The settings over those of their bases, and over the default stages of the delay line."""
    merged: dict[str, Any] = {}
    for _ in range(MAX_BASES):
        merged = _overlay(_anchored(data, folder), merged)
        base = merged.pop("base", None)
        if base is None:
            return _overlay({"delay_line": msgspec.to_builtins(settings.DelayLine())}, merged)
        if not isinstance(base, str):
            raise InputError(f"{locate(source, 'base')}: base is the name or the path of a scenario")
        path = _find(base, folder)
        data, folder = read_toml(path), path.parent
        data.pop("description", None)
    raise InputError(f"{source}: base leads in a circle, or through more than {MAX_BASES} files")


def _anchored(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The settings, freed from the folder of the file that they came from."""

    def walk(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [walk(item) for item in value]
        if not isinstance(value, dict):
            return value
        table = {key: walk(item) for key, item in value.items()}
        if isinstance(table.get("file"), str) and table["file"]:
            table["file"] = str((folder / table["file"]).absolute())
        return table

    data = dict(data)
    if "motion" in data:
        data["motion"] = walk(data["motion"])
    if isinstance(data.get("flight"), str):
        data["flight"] = msgspec.to_builtins(load_config(folder / data["flight"]))
    return data


def _overlay(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    """Tables merge key by key. Anything else, lists included, is replaced."""
    both = {
        key for key, value in over.items() if isinstance(value, dict) and isinstance(under.get(key), dict)
    }
    return under | over | {key: _overlay(under[key], over[key]) for key in both}


def _conflicts(scenario: Scenario) -> list[tuple[str, str]]:
    """Keys that are wrong only beside others."""
    wheels, errors, found = scenario.motion.wheels, scenario.errors, []
    if wheels.speeds_rpm and not (wheels.harmonics or wheels.file):
        found.append(("motion.wheels", "needs `harmonics` or `file`"))
    if (wheels.harmonics or wheels.file) and wheels.coefficient_unit is None:
        found.append(("motion.wheels", "needs coefficient_unit: N/Hz^2, N/rpm^2 or N/(rad/s)^2"))
    if wheels.file and not wheels.speeds_rpm:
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
    line, clock = scenario.delay_line, scenario.clock
    slowest_s = max(stage.delay_s for stage in (line.motor, line.voice_coil, line.piezo))
    rate_hz = scenario.flight.loop.rate_hz
    if (clock.latency_s + slowest_s) * rate_hz + clock.turnaround(rate_hz) > MAX_IN_FLIGHT:
        found.append(("clock.latency_s", f"and the other delays come to over {MAX_IN_FLIGHT} frames"))
    return found
