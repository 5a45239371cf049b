"""One run, told three ways: for the terminal, as JSON and as a page."""

import os
import platform
from importlib.metadata import version
from typing import Any

import msgspec

from hwsim.judging.units import show
from hwsim.judging.verdict import Check, judge_run, verdict
from hwsim.outcome import Outcome
from hwsim.report.files import as_json
from hwsim.scenario import Scenario
from pff import __version__
from pff.core.events import TALLIES

HEADLINES = {
    "pass": "Every limit was met.",
    "fail": "A limit was not met.",
    "unjudged": "The scenario has no limit that this run could judge.",
}


class RunReport:
    def __init__(self, scenario: Scenario, outcome: Outcome) -> None:
        self.scenario, self.outcome, self.figures = scenario, outcome, outcome.figures
        self.checks: list[Check] = judge_run(scenario.limits, len(scenario.timeline), outcome)
        self.verdict = verdict(outcome, self.checks)
        self.headline = outcome.error or HEADLINES[self.verdict]
        if self.verdict == "fail" and outcome.duration_s < 2 * scenario.judging.settle_s:
            self.headline += (
                f" The run is too short to give the predictor its {scenario.judging.settle_s:g} s."
            )
        self.rate_hz = scenario.flight.loop.rate_hz
        self.events = {name: n for name, n in (outcome.counts or {}).items() if n and name not in TALLIES}
        self.loop_misses: dict[str, int] = (outcome.timing or {}).get("misses", {})

    @property
    def setting(self) -> str:
        outcome, mode = self.outcome, "in lockstep" if self.outcome.lockstep else "in real time"
        return (
            f"{outcome.duration_s:g} s at {self.rate_hz:g} Hz {mode}, seed {outcome.seed}; {outcome.software}"
        )

    def rows(self) -> list[tuple[str, str]]:
        """The figures that a reader wants first, in words."""
        figures = self.figures

        def words(text: str) -> str:
            return text.format(
                **{name: show(name, value) for name, value in msgspec.structs.asdict(figures).items()}
            )

        rows = [
            ("Delay error against truth", "{error_rms_m} rms, {error_max_m} at most"),
            (
                "Residual at the fringe",
                "{residual_rms_m} rms, {residual_max_m} at most; visibility {visibility}",
            ),
        ]
        if figures.misses or not self.outcome.lockstep:
            rows.append(
                (
                    "  with commands on time",
                    "{residual_on_time_rms_m} rms; late ones cause {late_share} of the mean square",
                )
            )
        rows.append(
            ("  without prediction", "{unpredicted_rms_m} rms, from {disturbance_rms_m} of disturbance")
        )
        if figures.latency_max_s is not None:
            rows.append(
                (
                    "Latency, tick to command",
                    "p50 {latency_p50_s}, p99 {latency_p99_s}, p99.9 {latency_p999_s}, max {latency_max_s}",
                )
            )
        rows.append(
            (
                "Deadline misses",
                "{misses} of {frames} frames ({answered_late} late, {answered_never} unanswered)",
            )
        )
        rows = [(label, words(text)) for label, text in rows]
        if self.loop_misses:
            rows.append(("  as the loop saw them", _listed(self.loop_misses)))
        rows.append(
            ("Frames", words("{good} good, {degraded} degraded, {coasting} coasting, {holding} holding"))
        )
        if figures.recovery_s is not None:
            rows.append(("Faults", words("longest recovery {recovery_s}; largest setpoint jump {jump_m}")))
        if self.events:
            rows.append(("Events", _listed(self.events)))
        refused = (h for h in self.outcome.timeline if h.refusal is not None)
        return rows + [
            (f"Refused at {h.event.at_s:g} s", f"{h.event.command or h.event.fault}: {h.refusal}")
            for h in refused
        ]

    def print(self) -> None:
        from rich.console import Console
        from rich.table import Table
        from rich.text import Text

        colour = {"pass": "green", "unjudged": "yellow"}.get(self.verdict, "red")
        console, table = Console(highlight=False), Table.grid(padding=(0, 2))
        title = _plain(f" {self.outcome.scenario}: {self.headline}")
        console.print(Text.assemble((self.verdict.upper(), f"bold {colour}"), title), soft_wrap=True)
        console.print(Text(_plain(self.setting), "dim"), soft_wrap=True)
        table.add_column(no_wrap=True)
        for label, text in self.rows():
            table.add_row(Text(label, "bold"), Text(_plain(text)))
        for check in self.checks:
            mark = {True: ("met", "green"), False: ("NOT MET", "bold red"), None: ("not judged", "yellow")}
            text = f"{check.name} {check.relation} {show(check.name, check.limit)}: "
            found = f" with {show(check.name, check.value)}" if check.value is not None else ""
            note = f" ({check.note})" if check.note else ""
            table.add_row(Text("Limit", "bold"), Text.assemble(text, mark[check.passed], found, note))
        console.print(table)

    def json(self) -> bytes:
        head = {"verdict": self.verdict, "checks": self.checks}
        tail = {"host": host(), "configuration": self.scenario}
        plain = head | msgspec.structs.asdict(self.outcome) | tail
        plain["curves"] = plain.pop("curves")  # the long lists go last
        return as_json(plain)

    def page(self) -> str:
        from hwsim.report import plots
        from hwsim.report.page import render

        outcome = self.outcome
        limit_m = next(
            (
                check.limit
                for check in self.checks
                if check.name.startswith("residual") and "rms" in check.name
            ),
            None,
        )
        drawn = {
            "residual": plots.residual(outcome, limit_m),
            "spectra": plots.spectra(outcome),
            "rejection": plots.rejection(outcome, self.rate_hz),
            "latency": plots.latency(outcome, self.rate_hz),
        }
        return render(
            "run.html",
            run=self,
            figures=msgspec.structs.asdict(self.figures),
            pictures={name: axes and plots.svg(axes) for name, axes in drawn.items()},
            host=host(),
            settings=_flat(msgspec.to_builtins(self.scenario)),
        )


def host() -> dict[str, str]:
    versions = {name: version(name) for name in ("numba", "numpy", "pyzmq")}
    system = f"{platform.system()} {platform.release()}, {platform.machine()}, {os.cpu_count()} cores"
    return {
        "system": system,
        "processor": _processor(),
        "python": platform.python_version(),
        "pff": __version__,
    } | versions


def _processor() -> str:
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as file:  # noqa: PTH123
            return next(line.partition(":")[2].strip() for line in file if line.startswith("model name"))
    except (OSError, StopIteration):
        return platform.processor() or "unknown"


def _listed(counts: dict[str, int]) -> str:
    return ", ".join(f"{name.replace('_', ' ')} {count:,}" for name, count in counts.items())


def _plain(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _flat(table: dict[str, Any], prefix: str = "") -> list[str]:
    """The settings as dotted keys, which a scenario file would take back."""
    lines = []
    for key, value in table.items():
        if isinstance(value, dict):
            lines += _flat(value, f"{prefix}{key}.")
        elif value not in (None, ()):
            lines.append(f"{prefix}{key} = {_toml(value)}")
    return lines


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return (
            "{ "
            + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items() if item is not None)
            + " }"
        )
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return msgspec.json.encode(value).decode()
