"""Shipped scenarios, which are written for the reference instrument, remade for a user's own.

Each keeps its purpose. Its faults go to gauges that the truss can do without, its stars lie near the user's,
its motion slows down with a slow loop, and its limits widen as far as the geometry magnifies an error.
"""

from typing import Any

import numpy as np

from hwsim.scenario import Scenario, parse_scenario
from hwsim.testbench.widening import Difficulty, Table, length_m
from pff import geometry
from pff.config import Config
from pff.errors import InputError
from pff.reading.schema import as_settings
from pff.runtime.control import gauge_index, to_action

FEWEST_COASTED = 4  # frames that a loop must be able to coast, to ride out a short fault without a hold
SPARE = 0.01  # a gauge is checked by the others if this share of its error shows in the truss residual
NEED_SPARE = ("gauge_lost", "gauge_stuck", "gauge_drift", "gauge_noise", "mask", "unmask")


class UnsuitedError(Exception):
    """The scenario has nothing to show on this instrument. The message says why."""


def fit(scenario: Scenario, flight: Config) -> Scenario:
    """The scenario with `flight` in place of its own configuration."""
    before, data, difficulty = scenario.flight, as_settings(scenario), Difficulty(scenario, flight)
    coasts = flight.loop.coast_s * min(flight.loop.rate_hz, flight.guide_rate_hz)
    if coasts < FEWEST_COASTED and scenario.timeline and scenario.limits.lockstep.holding == 0:
        raise UnsuitedError(f"loop.coast_s is too short to ride it out: under {FEWEST_COASTED} samples")
    data["flight"] = as_settings(flight)
    _fit_hardware(data, before, flight, difficulty)
    entries = _fit_commands(_fit_gauges(data, before, flight), before, flight)
    if scenario.timeline and not entries:
        raise UnsuitedError("the truss has no gauge to spare")
    data["timeline"] = [_timed(entry, before, flight, difficulty.slow) for entry in entries]
    difficulty.widen(data["limits"])
    try:
        return parse_scenario(as_settings(data), "remade")
    except InputError as error:
        raise UnsuitedError(f"the simulator cannot fly it ({error})") from None


def _fit_hardware(data: Table, before: Config, flight: Config, difficulty: Difficulty) -> None:
    slow = difficulty.slow
    data["motion"] = _slowed(data["motion"], slow)
    data["judging"]["settle_s"] *= slow
    data["duration_s"] *= slow
    data["judging"]["recovered_m"] *= difficulty.gain * difficulty.reach
    data["gauges"]["wavelength_m"] = 2 * flight.screen.slip_m
    data["guides"]["wavelength_m"] = flight.guides.wavelength_m or data["guides"]["wavelength_m"]
    if data["guides"]["magnitudes"]:  # a faster loop needs brighter stars for the same noise in a frame
        brighter = 2.5 * np.log10(max(flight.guide_rate_hz / before.guide_rate_hz, 1))
        data["guides"]["magnitudes"] = [magnitude - brighter for magnitude in data["guides"]["magnitudes"]]
    # The lead is there to make up for a latency, so the instrument is given that latency.
    extra_s = _spare_s(flight) - _spare_s(before)
    data["clock"]["latency_s"] = float(np.clip(data["clock"]["latency_s"] + extra_s, 0, 1))
    if data["clock"]["uneven_s"] or data["clock"]["jitter_s"]:  # the loop is told which kind these stamps are
        data["flight"]["loop"]["stamps"] = before.loop.stamps
        data["clock"]["uneven_s"] *= min(before.loop.rate_hz / flight.loop.rate_hz, slow)
    line = data["delay_line"]
    line["timeout_s"] *= slow
    if (flight.truss, flight.tile) != (before.truss, before.tile):
        line["motor"]["stroke_m"] += length_m(flight) + abs(flight.tile.science_constant_m)


def _spare_s(config: Config) -> float:
    """The lead, less the half period for which a command is in force on average."""
    return config.predictor.lead_s - 0.5 / config.loop.rate_hz


def _slowed(value: Any, slow: float, key: str = "") -> Any:
    """The same settings in slow motion. A key's ending gives its unit."""
    if isinstance(value, dict):
        return {name: _slowed(item, slow, name) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_slowed(item, slow, key) for item in value]
    if not isinstance(value, float):
        return value
    if key.endswith(("_hz", "_rpm", "_per_s", "_m_s")):
        return value / slow
    return value * slow if key.endswith("_s") else value


def _timed(entry: Table, before: Config, flight: Config, slow: float) -> Table:
    """A fault that the loop is meant to coast through stays shorter than it coasts."""
    timed, for_s = _slowed(entry, slow), entry.get("for_s", 0)
    if 0 < for_s < before.loop.coast_s:
        timed["for_s"] = for_s * min(slow, flight.loop.coast_s / before.loop.coast_s)
    elif for_s:
        timed["for_s"] = min(timed["for_s"], 1e9)
    if flight.guides.rate_hz and "for_s" in entry and entry["fault"].startswith(("guide", "roll")):
        timed["for_s"] = max(timed["for_s"], 1 / flight.guides.rate_hz)  # or it might fall between samples
    if entry.get("fault") == "gauge_drift":
        timed["rate_m_s"] *= flight.screen.residual_m / before.screen.residual_m
    if entry.get("fault") == "excess_motion":
        timed["size_rad"] = min(
            entry["size_rad"] * flight.screen.max_rotation_rad / before.screen.max_rotation_rad, 0.1
        )
    return timed


def _fit_gauges(data: Table, before: Config, flight: Config) -> list[Table]:
    """The timeline, with each gauge of the reference replaced by one of the truss's best checked."""
    entries, truss = data["timeline"], flight.truss
    if truss == before.truss:
        return entries
    events = data["limits"].get("events", {})
    if "truss_unsolvable" in events:  # leave an end of the science baseline on one link
        links = [number for number, link in enumerate(truss.links, 1) if truss.science[0] in link][1:]
        events["gauge_lost"] = len(links)
        return [entries[0] | {"gauge": number} for number in links]
    shown = 1 - np.diag(geometry.jacobian(truss) @ geometry.pseudoinverse(truss))
    best = [int(index) + 1 for index in np.argsort(-shown.round(9), kind="stable")]
    spare = [number for number in best if shown[number - 1] > SPARE]
    chosen: dict[int, int] = {}
    fitted = []
    for entry in entries:
        name, keys = entry.get("fault") or entry["command"], entry.get("arguments") or entry
        if name in NEED_SPARE and not spare:
            for bounds in (data["limits"], data["limits"].get("lockstep", {})):
                bounds.get("events", {}).pop(name, None)
            continue
        if "gauge" in keys:
            pool = spare or best
            keys["gauge"] = chosen.setdefault(
                gauge_index(before, keys["gauge"]), pool[len(chosen) % len(pool)]
            )
        fitted.append(entry)
    return fitted


def _fit_commands(entries: list[Table], before: Config, flight: Config) -> list[Table]:
    """Stars move from the user's own as they did from the reference's, or as far as the field allows."""
    if (flight.truss, flight.tile, flight.field) == (before.truss, before.tile, before.field):
        return entries
    fitted = []
    for entry in entries:
        name, arguments = entry.get("command"), entry.get("arguments", {})
        if name == "use_baseline" and flight.truss.auxiliary == flight.truss.science:
            continue
        if name in ("set_target", "begin_tile"):
            key = "target" if name == "set_target" else "guide_stars"
            old, own = (_directions(getattr(config.tile, key)) for config in (before, flight))
            shift = _directions(arguments[key]) - old
            shift *= min(1, length_m(before) / length_m(flight))  # or the slew would outlast the run
            entry = entry | {"arguments": _accepted(flight, name, key, own, shift)}
        fitted.append(entry)
    return fitted


def _directions(vectors: Any) -> np.ndarray:
    return np.divide(vectors, np.linalg.norm(vectors, axis=-1, keepdims=True))


def _accepted(flight: Config, name: str, key: str, own: np.ndarray, shift: np.ndarray) -> Table:
    rolled = {"roll_axis": flight.tile.roll_axis} if name == "begin_tile" and flight.tile.roll_axis else {}
    for part in (1, -1, 0.3, -0.3, 0.03, -0.03, 0.001, -0.001):
        arguments = {key: (own + part * shift).tolist()} | rolled
        try:
            to_action(flight, name, arguments)
        except InputError:
            continue
        return arguments
    raise UnsuitedError("the field has no room for other stars")
