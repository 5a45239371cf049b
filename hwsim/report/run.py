"""One run, told three ways: for the terminal, as JSON and as a page."""

import math
import os
import platform
from importlib.metadata import version
from typing import Any

import msgspec
from rich.table import Table
from rich.text import Text

from hwsim.judging.units import base_unit, show
from hwsim.outcome import Outcome
from hwsim.report.files import as_json, fields_of
from hwsim.report.terminal import COLOURS, MARKS, say
from hwsim.scenario import Scenario
from hwsim.timeline import FOREVER, Event
from pff import __version__
from pff.core.events import TALLIES


class RunReport:
    def __init__(self, scenario: Scenario, outcome: Outcome) -> None:
        self.scenario, self.outcome, self.figures = scenario, outcome, outcome.figures
        self.checks, self.verdict, self.rate_hz = (
            outcome.checks,
            outcome.verdict,
            scenario.flight.loop.rate_hz,
        )
        self.events = {name: n for name, n in (outcome.counts or {}).items() if n and name not in TALLIES}
        self.loop_misses: dict[str, int] = (outcome.timing or {}).get("misses", {})

    @property
    def headline(self) -> str:
        """An error's may have further lines, which are the software's last."""
        outcome, settle_s = self.outcome, self.scenario.judging.settle_s
        named = {word: [check for check in self.checks if check.verdict == word] for word in MARKS}
        if outcome.error:
            return outcome.error
        if self.verdict == "fail":
            short = f" The run is too short to give the predictor its {settle_s:g} s."
            names = ", ".join(dict.fromkeys(check.name for check in named["fail"]))
            return f"Not met: {names}.{short if outcome.duration_s < 2 * settle_s else ''}"
        if self.verdict == "inconclusive":
            whole, on_time_m = named["inconclusive"][0], self.figures.residual_on_time_rms_m
            over = (
                f"The residual is {show('_m', whole.value)} rms, over its limit of {show('_m', whole.limit)}."
            )
            if on_time_m is None:
                return f"{over} The setpoints meet it, but no frame was clear of a missed deadline."
            return f"{over} It is {show('_m', on_time_m)} while commands are on time."
        if self.verdict == "unjudged":
            return (
                "No limit failed, but this was not the run that the scenario describes."
                if named["pass"]
                else "The scenario has no limit that this run could judge."
            )
        return "Every limit that could be judged was met." if named["unjudged"] else "Every limit was met."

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
            (
                "Delay error against truth",
                "{error_rms_m} rms, {error_max_m} at most"
                + ", before the trim" * self.scenario.flight.trim.enabled,
            ),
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
        if figures.fringe_found_s is not None:
            found = "found after {fringe_found_s}" if math.isfinite(figures.fringe_found_s) else "never found"
            rows.append(("Science fringe", found))
        if figures.beyond_bound is not None:
            rows.append(("Error bound", "{bound_median_m} at the median; {beyond_bound} commands beyond it"))
        if figures.latency_max_s is not None:
            rows.append(
                (
                    "Latency, frame to command",
                    "p50 {latency_p50_s}, p99 {latency_p99_s}, p99.9 {latency_p999_s}, max {latency_max_s}",
                )
            )
        rows.append(
            (
                "Deadline misses",
                "{misses} of {frames} frames, with {answered_late} late and {answered_never} unanswered",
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

    def keys_of(self, event: Event) -> str:
        """An entry's keys as people read them, with a gauge named by its link."""
        keys = {key: value for key, value in event.keys.items() if key != "for_s" or 0 < value < FOREVER}
        words = {k: show(k, v) if base_unit(k) else v for k, v in keys.items()} | event.arguments
        if "gauge" in keys:
            words["gauge"] = "-".join(map(str, self.scenario.flight.truss.links[keys["gauge"] - 1]))
        return ", ".join(f"{key} = {value}" for key, value in words.items())

    def print(self) -> None:
        first, *rest = map(_plain, self.headline.split("\n"))
        word = (self.verdict.upper(), f"bold {COLOURS[self.verdict]}")
        title = Text.assemble(word, f" {_plain(self.outcome.scenario)}: {first}")
        table = Table.grid(padding=(0, 2))
        table.add_column(no_wrap=True)
        for label, text in self.rows():
            table.add_row(Text(label, "bold"), Text(_plain(text)))
        zeros = [check for check in self.checks if check.passed and check.limit == check.value == 0]
        for check in (check for check in self.checks if check not in zeros):
            mark = MARKS[check.verdict].upper() if check.passed is False else MARKS[check.verdict]
            text = f"{check.name} {check.relation} {show(check.name, check.limit)}: "
            found = f" with {show(check.name, check.value)}" if check.value is not None else ""
            note = f" ({_plain(check.note)})" if check.note else ""
            table.add_row(
                Text("Limit", "bold"), Text.assemble(text, (mark, COLOURS[check.verdict]), found, note)
            )
        if zeros:
            names = ", ".join(check.name for check in zeros)
            table.add_row(Text("Limits of 0", "bold"), Text.assemble(f"{names}: ", ("met", COLOURS["pass"])))
        say(title, *rest, *self.outcome.advice, Text(_plain(self.setting), "dim"), table)

    def json(self) -> bytes:
        tail = {"host": host(), "configuration": self.scenario, "curves": self.outcome.curves}
        return as_json(fields_of(self.outcome, "curves") | tail)  # the long lists go last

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
            "search": plots.search(outcome),
            "lock": plots.lock(outcome),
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
