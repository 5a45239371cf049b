"""Faults in progress, and what each does to the motion and the readings of a run of frames."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hwsim.scenario import Scenario
from hwsim.timeline import Event
from pff import geometry
from pff.config import Config

RESET_BY_RESTART = ("gauge_slip", "gauge_drift", "counter_slip", "clock_step")
LASTING = (*RESET_BY_RESTART, "guide_hop", "slew", "ring_down")  # these go on acting after their end
DISCONNECTING = ("instrument_restart", "link_down")
DELAYING = ("packets_late", "packets_reordered", "packets_batched", "loop_stall")
DIED_AWAY = 25  # time constants of a ring-down


@dataclass
class Fault:
    event: Event
    first: int
    end: int
    random: np.random.Generator
    rate_hz: float
    stuck_m: np.ndarray | None = None

    @cached_property
    def keys(self) -> dict[str, Any]:
        return self.event.keys

    @cached_property
    def until(self) -> float:
        """The frame from which it has no effect."""
        if self.event.fault == "ring_down":
            decay_per_s = 2 * math.pi * self.keys["frequency_hz"] * self.keys["damping"]
            return self.first + math.ceil(DIED_AWAY / decay_per_s * self.rate_hz)
        return math.inf if self.event.fault in LASTING else self.end


class Acting(NamedTuple):
    """A fault, the rows of a run of frames that it acts on, and its age at each, in frames."""

    fault: Fault
    rows: np.ndarray
    ages: np.ndarray


def during(faults: list[Fault], first: int, end: int) -> list[Acting]:
    spans = ((fault, max(fault.first, first), int(min(fault.until, end))) for fault in faults)
    return [
        Acting(fault, np.arange(start, stop) - first, np.arange(start, stop) - fault.first)
        for fault, start, stop in spans
        if start < stop
    ]


def vibration_gain(acting: list[Acting], count: int, steps: int) -> np.ndarray | None:
    """How many times its usual size the vibration is, at each step; None if it is as usual."""
    growing = [each for each in acting if each.fault.event.fault == "vibration_grows"]
    if not growing:
        return None
    gain = np.ones((count, steps))
    for fault, rows, ages in growing:
        age = _at_each_step(ages, steps)
        part = np.minimum(age, fault.end - fault.first - age) / max(fault.keys["over_s"] * fault.rate_hz, 1)
        gain[rows] *= 1 + (fault.keys["factor"] - 1) * _eased(part)
    return gain.ravel()


def shake(fault: Fault, rows: np.ndarray, ages: np.ndarray, poses: np.ndarray, config: Config) -> None:
    """`poses` is by frame and step."""
    name, keys = fault.event.fault, fault.keys
    if name not in ("excess_motion", "slew", "ring_down"):
        return
    age = _at_each_step(ages, poses.shape[1])
    if name == "ring_down":  # a kick, about the axis that moves the first target's delay most
        lever_m = np.cross(
            geometry.span(config.truss, config.truss.science), geometry.unit(config.tile.target)
        )
        axis = keys["size_m"] * lever_m / max(float(lever_m @ lever_m), 1e-12)
        angle, damping = 2 * np.pi * keys["frequency_hz"] * age / fault.rate_hz, keys["damping"]
        amount = np.exp(-damping * angle) * np.sin(math.sqrt(1 - damping**2) * angle)
    else:  # a smooth turn, which excess motion then takes back
        across = np.cross(geometry.span(config.truss, config.truss.guide), config.tile.guide_stars[0])
        axis, part = keys["size_rad"] * geometry.unit(across), age / (fault.end - fault.first)
        amount = _eased(part) if name == "slew" else np.sin(np.pi * part) ** 2
    poses[rows, :, :3] += amount[..., None] * axis


def misread(
    fault: Fault, rows: np.ndarray, ages: np.ndarray, readings_m: np.ndarray, scenario: Scenario
) -> None:
    name, keys, length = fault.event.fault, fault.keys, fault.end - fault.first
    if name.startswith("gauge"):
        columns = [2 + keys["gauge"]] if "gauge" in keys else list(range(3, readings_m.shape[1]))
    elif name.startswith("guide"):
        columns = [keys["guide"]] if "guide" in keys else [1, 2]
    else:
        columns = [0]
    hit = rows[:, None], columns
    match name:
        case "gauge_lost" | "guide_lost" | "roll_lost":
            readings_m[hit] = np.nan
        case "gauge_slip":
            readings_m[hit] += keys["count"] * scenario.gauges.wavelength_m / 2
        case "gauge_stuck" | "guide_stuck":
            if fault.stuck_m is None:
                fault.stuck_m = readings_m[rows[0], columns]
            readings_m[hit] = fault.stuck_m
        case "gauge_drift":
            readings_m[hit] += keys["rate_m_s"] / fault.rate_hz * np.minimum(ages, length)[:, None]
        case "guide_glitch":
            readings_m[hit] += keys["size_m"]
        case "guide_hop":
            size_m = keys["count"] * scenario.guides.wavelength_m + keys["size_m"]
            readings_m[hit] += size_m * np.minimum((ages + 1) / length, 1)[:, None]
    if keys.get("noise_m"):
        readings_m[hit] += keys["noise_m"] * fault.random.standard_normal((len(rows), len(columns)))


def _at_each_step(ages: np.ndarray, steps: int) -> np.ndarray:
    return ages[:, None] + np.arange(steps) / steps


def _eased(part: np.ndarray) -> np.ndarray:
    """From 0 to 1, beginning and ending at rest."""
    return np.sin(np.pi / 2 * np.minimum(part, 1)) ** 2
