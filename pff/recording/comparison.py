"""Rerun a recording, and compare the commands."""

import math
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np

from pff.config import Config
from pff.configure import parse_config
from pff.errors import InputError
from pff.recording.replayer import Replayed
from pff.wire.packets import Status

MEASURES = ("estimate_m", "delay_m", "rate_m_s", "dz_ff", "error_bound_m", "trim_m")
EXACT = ("cycle", "seq", "t_ns", "status", "for_ns", "target", "baseline")
AGREEMENT_M = 1e-12  # of two revisions' estimates


@dataclass
class Agreement:
    """Of the estimates, over the frames that both cycles solved with at most a given status."""

    status: int
    frames: int = 0
    largest_m: float = 0.0

    def add(self, recorded: np.ndarray, replayed: np.ndarray) -> None:
        both = (np.maximum(recorded["status"], replayed["status"]) <= self.status) & (
            recorded["seq"] == replayed["seq"]
        )
        differences_m = np.nan_to_num(abs(recorded["estimate_m"] - replayed["estimate_m"])[both], nan=np.inf)
        self.frames += len(differences_m)
        self.largest_m = max(self.largest_m, float(differences_m.max(initial=0)))

    @property
    def holds(self) -> bool:
        return self.frames > 0 and self.largest_m <= AGREEMENT_M

    def describe(self) -> str:
        if not self.frames:
            return "no frame was solved by both cycles, so their estimates cannot be compared"
        verdict = "agree" if self.holds else "do not agree"
        where = "both are good" if self.status == Status.GOOD else "both solved, none being good in both"
        largest = f"the largest difference is {1e12 * self.largest_m:.3g} pm"
        return f"the estimates {verdict} to 1 pm in the {self.frames} frames where {where}: {largest}"


@dataclass
class Comparison:
    """Running totals, so that the length of a recording costs no memory."""

    compared: int = 0
    out_of_step: int = 0  # of those, how many follow a loss and so cannot match
    different: int = 0
    first: dict[str, Any] = field(default_factory=dict)  # the first command that differs, as recorded
    changed: dict[str, int] = field(default_factory=lambda: dict.fromkeys(MEASURES + EXACT, 0))
    squares: dict[str, float] = field(default_factory=lambda: dict.fromkeys(MEASURES, 0.0))
    largest: dict[str, float] = field(default_factory=lambda: dict.fromkeys(MEASURES, 0.0))
    good: Agreement = field(default_factory=lambda: Agreement(Status.GOOD))
    solved: Agreement = field(default_factory=lambda: Agreement(Status.DEGRADED))

    @property
    def identical(self) -> bool:
        return self.compared > 0 and self.different == self.out_of_step == 0

    @property
    def agreement(self) -> Agreement:
        """A run with a masked gauge has no good frame, and is judged by its degraded ones."""
        return self.good if self.good.frames else self.solved

    def add(self, recorded: np.ndarray, replay: Replayed) -> None:
        self.good.add(recorded, replay.commands)
        self.solved.add(recorded, replay.commands)
        self.compared += len(recorded)
        if not replay.in_step:
            self.out_of_step += len(recorded)
            return
        recorded, replayed = recorded[~replay.identical], replay.commands[~replay.identical]
        self.different += len(recorded)
        if not len(recorded):
            return
        self.first = self.first or {key: int(recorded[key][0]) for key in ("cycle", "seq")}
        for key in EXACT:
            self.changed[key] += int((recorded[key] != replayed[key]).reshape(len(recorded), -1).any(1).sum())
        for key in MEASURES:
            difference = (replayed[key] - recorded[key])[np.isfinite(recorded[key])]  # format 1 has no bound
            self.changed[key] += int(np.count_nonzero(difference))
            self.squares[key] += float(np.square(difference).sum())
            self.largest[key] = max(self.largest[key], float(abs(difference).max(initial=0)))

    def describe(self) -> str:
        if not self.compared:
            return "compared 0 commands: the recording holds none"
        if self.identical:
            return f"compared {self.compared} commands: all match to the bit"
        if not self.different:
            return f"compared {self.compared} commands: {self.compared - self.out_of_step} match to the bit"
        lines = [
            f"compared {self.compared} commands: {self.different} differ, "
            f"the first at cycle {self.first['cycle']} (seq {self.first['seq']})",
            f"{'key':<14}{'changed':>10}{'rms':>12}{'largest':>12}",
        ]
        for key, count in self.changed.items():
            if count and key in MEASURES:
                rms = math.sqrt(self.squares[key] / (self.compared - self.out_of_step))
                lines.append(f"{key:<14}{count:>10}{rms:12.3e}{self.largest[key]:12.3e}")
            elif count:
                lines.append(f"{key:<14}{count:>10}")
        return "\n".join(lines)


def with_settings(config: Config, settings: list[str]) -> Config:
    """Apply settings such as `predictor.lead_s=0.001`. A value is TOML; a bare word is text."""
    data = msgspec.json.decode(msgspec.json.encode(config))
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        section, _, key = name.partition(".")
        if not (equals and key and isinstance(data.setdefault(section, {}), dict)):
            raise InputError(f"--set takes SECTION.KEY=VALUE, like predictor.lead_s=0.001, not {setting!r}")
        try:
            data[section][key] = tomllib.loads(f"value = {text}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            data[section][key] = text
    return parse_config(data, "--set")


def changes(old: Config, new: Config) -> Iterator[str]:
    """The settings that differ, among those that bear on a command."""
    before, after = msgspec.to_builtins(old), msgspec.to_builtins(new)
    for section in before:
        if section in ("bus", "host", "security", "telemetry") or before[section] == after[section]:
            continue
        if not isinstance(before[section], dict):
            yield f"{section}: changed"
            continue
        for key, value in before[section].items():
            if value != after[section][key] and key != "state_file":
                yield f"{section}.{key}: {value!s:.80} -> {after[section][key]!s:.80}"
