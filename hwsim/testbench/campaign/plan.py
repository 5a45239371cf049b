"""What a campaign runs. A case depends on nothing but the plan and its number, so it is the same anywhere."""

import math
import re
import tomllib
import zlib
from collections.abc import Callable, Iterable
from copy import deepcopy
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct

from hwsim.scenario import Scenario, parse_scenario
from pff import __version__
from pff.errors import InputError

MAX_POINTS = 10_000
MAX_CASES = 200_000

DISTRIBUTIONS: dict[str, Callable[[np.random.Generator, float, float], float]] = {
    "uniform": lambda random, low, high: random.uniform(low, high),
    "loguniform": lambda random, low, high: math.exp(random.uniform(math.log(low), math.log(high))),
    "normal": lambda random, mean, deviation: random.normal(mean, deviation),
    "integers": lambda random, low, high: int(random.integers(int(low), int(high), endpoint=True)),
}


class Plan(Struct, frozen=True):
    scenario: dict[str, Any]  # resolved, so that a later change to its file does not change the cases
    runs: int  # at each point of the sweep
    sweeps: dict[str, list[Any]]
    draws: dict[str, tuple[str, float, float]]
    software: str = ""
    version: str = __version__

    @property
    def points(self) -> int:
        return math.prod(map(len, self.sweeps.values()))

    @property
    def cases(self) -> int:
        return self.runs * self.points

    def settings(self, case: int) -> dict[str, Any]:
        """What this case changes. A run has the same seed and draws at every point of the sweep."""
        run, point = divmod(case, self.points)
        settings = {"seed": self.scenario["seed"] + run}
        for key, (name, first, second) in self.draws.items():
            random = np.random.default_rng([settings["seed"], zlib.crc32(key.encode())])
            settings[key] = DISTRIBUTIONS[name](random, first, second)
        for key, values in self.sweeps.items():
            point, index = divmod(point, len(values))
            settings[key] = values[index]
        return settings

    def scenario_of(self, case: int) -> Scenario:
        data = deepcopy(self.scenario)
        for key, value in self.settings(case).items():
            _assign(data, key, value)
        return parse_scenario(data, f"case {case}")


def make_plan(
    scenario: Scenario,
    runs: int | None,
    sweeps: Iterable[str] = (),
    draws: Iterable[str] = (),
    software: str = "",
) -> Plan:
    """From the words of the command line. Every point of the sweep is checked before any is run."""
    swept = [(key, _values(key, text)) for key, text in map(_split, sweeps)]
    drawn = [(key, _distribution(key, text)) for key, text in map(_split, draws)]
    keys = [key for key, _ in [*swept, *drawn]]
    if twice := {key for key in keys if keys.count(key) > 1}:
        raise InputError(f"{twice.pop()} is varied twice")
    if runs is None:
        runs = 1 if swept and not drawn else 100
    plan = Plan(msgspec.to_builtins(scenario), runs, dict(swept), dict(drawn), software)
    if runs < 1 or plan.points > MAX_POINTS or plan.cases > MAX_CASES:
        raise InputError(
            f"{runs} runs at {plan.points} points: a campaign has at least 1 run, "
            f"and at most {MAX_POINTS} points and {MAX_CASES} cases"
        )
    plan = msgspec.json.decode(msgspec.json.encode(plan), type=Plan)  # as it will be read on resuming
    for point in range(plan.points):
        plan.scenario_of(point)
    return plan


def _split(text: str) -> tuple[str, str]:
    key, equals, rest = text.partition("=")
    key = re.sub(r"\[([0-9]+)\]", r".\1", key.strip())
    if not equals or not re.fullmatch(r"\w+(\.\w+){0,8}", key, re.ASCII):
        raise InputError(f"{text[:60]!r} is not KEY=VALUES, as in gauges.noise_m=1e-10,2e-10")
    return key, rest.strip()


def _values(key: str, text: str) -> list[Any]:
    """FIRST:LAST:COUNT, evenly spaced; or values between commas, as in TOML or as bare words."""
    if spaced := re.fullmatch(r"([-+.\deE]+):([-+.\deE]+):([0-9]{1,4})", text):
        first, last = _values(key, f"{spaced[1]},{spaced[2]}")
        if _finite(first) and _finite(last) and int(spaced[3]):
            values = [float(f"{value:.12g}") for value in np.linspace(first, last, int(spaced[3]))]
            whole = isinstance(first + last, int) and all(value.is_integer() for value in values)
            return [int(value) for value in values] if whole else values
    try:
        values = tomllib.loads(f"values = [{text}]")["values"]
    except (ValueError, RecursionError):
        values = [_word(word.strip()) for word in text.split(",")]
    if not values or any(isinstance(value, float) and not _finite(value) for value in values):
        raise InputError(f"{key} needs finite values, as in 1,2,5 or FIRST:LAST:COUNT")
    return values


def _word(word: str) -> Any:
    try:
        return float(word)
    except ValueError:
        return word


def _finite(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e300


def _distribution(key: str, text: str) -> tuple[str, float, float]:
    try:
        name, first, second = re.split(r"\s*[(,:]\s*", text.removesuffix(")"))
        if _finite(float(first)) and _finite(float(second)):
            DISTRIBUTIONS[name](np.random.default_rng(0), float(first), float(second))
            return name, float(first), float(second)
    except (ValueError, KeyError):
        pass
    raise InputError(
        f"{key}={text[:60]} is not a distribution; write uniform:LOW:HIGH, loguniform:LOW:HIGH, "
        "integers:LOW:HIGH or normal:MEAN:DEVIATION"
    )


def _assign(data: Any, key: str, value: Any) -> None:
    *path, last = key.split(".")
    for part in path:
        data = data.setdefault(part, {}) if isinstance(data, dict) else data[_index(data, part, key)]
    data[last if isinstance(data, dict) else _index(data, last, key)] = value


def _index(items: Any, part: str, key: str) -> int:
    if not isinstance(items, list):
        raise InputError(f"{key}: what comes before `{part}` is not a table")
    if not part.isdigit() or int(part[:9]) >= len(items):
        raise InputError(f"{key}: the list has no entry `{part}`; it has {len(items)}, numbered from 0")
    return int(part)
