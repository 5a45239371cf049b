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

MEASURES = ("estimate_m", "delay_m", "rate_m_s", "dz_ff")
EXACT = ("cycle", "seq", "t_ns", "status", "for_ns", "target", "baseline")


@dataclass
class Comparison:
    """Running totals, so that the length of a recording costs no memory."""

    compared: int = 0
    different: int = 0
    first: dict[str, Any] = field(default_factory=dict)  # the first command that differs, as recorded
    changed: dict[str, int] = field(default_factory=lambda: dict.fromkeys(MEASURES + EXACT, 0))
    squares: dict[str, float] = field(default_factory=lambda: dict.fromkeys(MEASURES, 0.0))
    largest: dict[str, float] = field(default_factory=lambda: dict.fromkeys(MEASURES, 0.0))

    @property
    def identical(self) -> bool:
        return self.compared > 0 and self.different == 0

    def add(self, block: Replayed) -> None:
        recorded, replayed = block.recorded[~block.identical], block.replayed[~block.identical]
        self.compared += len(block.identical)
        self.different += len(recorded)
        if not len(recorded):
            return
        self.first = self.first or {key: int(recorded[key][0]) for key in ("cycle", "seq")}
        for key in self.changed:
            self.changed[key] += int((recorded[key] != replayed[key]).reshape(len(recorded), -1).any(1).sum())
        for key in MEASURES:
            difference = replayed[key] - recorded[key]
            self.squares[key] += float(np.square(difference).sum())
            self.largest[key] = max(self.largest[key], float(abs(difference).max()))

    def describe(self) -> str:
        if not self.compared:
            return "compared 0 commands: the recording holds none"
        if self.identical:
            return f"compared {self.compared} commands: all match to the bit"
        lines = [
            f"compared {self.compared} commands: {self.different} differ, "
            f"the first at cycle {self.first['cycle']} (seq {self.first['seq']})",
            f"{'key':<12}{'changed':>10}{'rms':>12}{'largest':>12}",
        ]
        for key, count in self.changed.items():
            if count and key in MEASURES:
                rms = math.sqrt(self.squares[key] / self.compared)
                lines.append(f"{key:<12}{count:>10}{rms:12.3e}{self.largest[key]:12.3e}")
            elif count:
                lines.append(f"{key:<12}{count:>10}")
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
            if value != after[section][key]:
                yield f"{section}.{key}: {value!s:.80} -> {after[section][key]!s:.80}"
