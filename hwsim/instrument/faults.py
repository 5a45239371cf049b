"""What each fault does to a run of frames before they are played."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hwsim.instrument.state import Kind
from hwsim.timeline import Event
from pff import geometry
from pff.config import Config

# The columns of a frame's mail, in the order in which they leave.
COLUMNS = np.array(
    [Kind.JUNK, Kind.METROLOGY, Kind.GUIDE, Kind.METROLOGY, Kind.GUIDE, Kind.SCIENCE, Kind.TICK], np.int64
)
JUNK, STRAY_METROLOGY, STRAY_GUIDE, METROLOGY, GUIDE, SCIENCE, TICK = range(len(COLUMNS))
CHOSEN = {"metrology": [METROLOGY], "guide": [GUIDE], "both": [METROLOGY, GUIDE]}
LASTING = ("gauge_slip", "gauge_drift")  # what these add to a reading stays there
DISCONNECTING = ("instrument_restart", "link_down")


@dataclass
class Fault:
    event: Event
    first: int
    end: int
    random: np.random.Generator
    stuck_m: float | None = None

    @property
    def keys(self) -> dict[str, Any]:
        return self.event.keys


@dataclass
class Mail:
    """For each frame and column: how many packets, how many frames late, and with what stamps."""

    copies: np.ndarray
    late: np.ndarray
    seq: np.ndarray
    t_ns: np.ndarray


def during(faults: list[Fault], first: int, end: int) -> Iterator[tuple[Fault, np.ndarray, np.ndarray]]:
    """Each fault that acts on these frames, with the rows that it acts on and its age at each, in frames."""
    for fault in faults:
        last = end if fault.event.fault in LASTING else min(fault.end, end)
        if max(fault.first, first) < last:
            frames = np.arange(max(fault.first, first), last)
            yield fault, frames - first, frames - fault.first


def shake(fault: Fault, rows: np.ndarray, ages: np.ndarray, poses: np.ndarray, config: Config) -> None:
    """`poses` is by frame and step. Excess motion is one smooth swing, out and back."""
    if fault.event.fault == "excess_motion":
        axis = np.cross(geometry.span(config.truss, config.truss.guide), config.tile.guide_stars[0])
        part = (ages[:, None] + np.arange(poses.shape[1]) / poses.shape[1]) / (fault.end - fault.first)
        poses[rows, :, :3] += (
            fault.keys["size_rad"] * np.sin(np.pi * part)[..., None] ** 2 * geometry.unit(axis)
        )


def misread(
    fault: Fault, rows: np.ndarray, ages: np.ndarray, readings_m: np.ndarray, slip_m: float, period_s: float
) -> None:
    keys = fault.keys
    column = 2 + keys["gauge"] if "gauge" in keys else keys.get("guide", 0)
    match fault.event.fault:
        case "gauge_lost" | "guide_lost" | "roll_lost":
            readings_m[rows, column] = np.nan
        case "gauge_slip":
            readings_m[rows, column] += keys["count"] * slip_m
        case "gauge_stuck" | "guide_stuck":
            if fault.stuck_m is None:
                fault.stuck_m = readings_m[rows[0], column]
            readings_m[rows, column] = fault.stuck_m
        case "gauge_drift":
            readings_m[rows, column] += (
                keys["rate_m_s"] * period_s * np.minimum(ages, fault.end - fault.first)
            )
        case "guide_glitch":
            readings_m[rows, column] += keys["size_m"]


def misdeliver(fault: Fault, rows: np.ndarray, ages: np.ndarray, mail: Mail, frames: np.ndarray) -> None:
    keys = fault.keys
    if "fraction" in keys:
        drawn = fault.random.random(len(rows)) < keys["fraction"]
        rows, ages = rows[drawn], ages[drawn]
    columns = np.array(CHOSEN[keys.get("packets", "both")])
    chosen, strays = np.ix_(rows, columns), np.ix_(rows, columns - METROLOGY + STRAY_METROLOGY)
    match fault.event.fault:
        case "packets_lost":
            mail.copies[chosen] = 0
        case "packets_late":
            mail.late[chosen] += keys["frames"]
        case "packets_duplicated":
            mail.copies[chosen] += mail.copies[chosen] > 0
        case "packets_reordered":  # every other frame goes just after the next one
            mail.late[np.ix_(rows[ages % 2 == 0], [*columns, TICK])] += 1.01
        case "stray_seq":
            mail.copies[strays] = 1
            mail.seq[strays] += keys["count"]
        case "stray_time":
            mail.copies[strays] = 1
            mail.t_ns[strays] += round(keys["size_s"] * 1e9)
        case "flood":
            mail.copies[rows, JUNK] += keys["count"]
        case "instrument_pause" | "loop_restart":
            mail.copies[rows] = 0
        case name if name in DISCONNECTING:
            mail.copies[rows], frames["deaf"][rows] = 0, True
        case "loop_stall":  # where the loop cannot be stopped, its packets wait for it
            mail.late[rows] = (fault.end - fault.first - ages)[:, None]
        case "delay_line_saturation":
            frames["travel_m"][rows] = keys["size_m"]
