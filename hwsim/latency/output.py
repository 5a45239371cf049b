"""A measurement as tables and a picture."""

from pathlib import Path
from typing import Any

from rich import box
from rich.console import RenderableType
from rich.table import Table

from hwsim.latency.figures import STAGES, Figures, ratio
from hwsim.latency.measurement import MEASURES, key_of
from pff.writing.kinds import json_with, picture
from pff.writing.whole import save_picture

RUN = json_with("run of hwsim latency", "machine", "cases", "highest_sustained_hz")
TAILS = picture("plot of hwsim latency")
COLOURS = {"pff": "#1f6fb2", "echo": "#d9822b", "timer": "#777777"}


def describe(run: Figures, saved: dict[Any, dict[str, float | None]]) -> list[RenderableType]:
    settings, cases = run["settings"], run["cases"]
    trips = table(
        "From the intended tick to the command, µs",
        "case",
        "",
        "p50",
        "p90",
        "p99",
        "p99.9",
        "p99.99",
        "max",
        "late",
    )
    inside = table("Inside the loop, µs (p50 / max)", "case", *STAGES)
    causes = table(
        "Late frames by cause: seen by the probe, and by the loop",
        "case",
        "sent late",
        "answer late",
        "not solved",
        "input",
        "wake-up",
        "compute",
    )
    verdicts = table(
        "Round trip (from the send) against the echo's, and the cost without prediction",
        "case",
        "p50 ratio",
        "p99 ratio",
        "nm at p50",
        "nm rms",
        "sustained",
    )
    for case in cases:
        label, ours = _label(case), case["pff"]
        for name in COLOURS:
            row = map(cell, case[name]["from_tick_us"].values())
            trips.add_row(
                label * (name == "pff"), name, *row, str(case[name]["late"]), end_section=name == "timer"
            )
        stages = (ours["inside"][f"{stage}_us"] for stage in STAGES)
        inside.add_row(label, *(f"{cell(stage['p50'])} / {cell(stage['max'])}" for stage in stages))
        causes.add_row(
            label, *map(str, (*ours["late_by_cause"].values(), *ours["inside"]["misses"].values()))
        )
        ratios = (cell(ratio(ours, case["echo"], name)) for name in ("p50", "p99"))
        verdicts.add_row(
            label, *ratios, *map(cell, ours["cost_nm"].values()), "yes" if case["sustained"] else "no"
        )
    return [
        f"{run['machine']}; cores {settings['placement']}; {settings['duration_s']:g} s each",
        f"Loop and echo: {settings['wire']} wire, {_waiting(settings)}. The probe: {settings['peer']}.",
        *(trips, inside, causes, verdicts),
        *([_comparison(cases, saved)] if saved else []),
        *(
            f"Highest rate sustained over {transport}: {f'{rate_hz:g} Hz' if rate_hz else 'none of these'}"
            for transport, rate_hz in run["highest_sustained_hz"].items()
        ),
    ]


def table(title: str, *headings: str) -> Table:
    made = Table(
        title=title,
        title_justify="left",
        title_style="bold",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    for index, heading in enumerate(headings):
        made.add_column(heading, justify="right" if index else "left", no_wrap=not index)
    made.min_width = len(title)
    return made


def cell(value: float | None) -> str:
    return (
        "–"
        if value is None
        else f"{value:.0f}"
        if abs(value) >= 100
        else f"{value:.1f}"
        if abs(value) >= 10
        else f"{value:.2f}"
    )


def _waiting(settings: Figures) -> str:
    spin_s = settings["host"]["spin_s"]
    return "spinning" if settings["spin"] else f"awake for ±{1e6 * spin_s:g} µs" if spin_s else "sleeping"


def _label(case: Figures) -> str:
    return f"{case['transport']} {case['rate_hz'] / 1000:g} kHz"


def _comparison(cases: list[Figures], saved: dict[Any, dict[str, float | None]]) -> Table:
    names = ("p50_us", "p99_us", "late_percent", "echo_ratio")
    made = table("Saved → now", "case", *names)
    for case in cases:
        before = saved.get(key_of(case), {})
        made.add_row(
            _label(case), *(f"{cell(before.get(name))} → {cell(MEASURES[name](case))}" for name in names)
        )
    return made


def plot(run: Figures, path: Path) -> None:
    from matplotlib.figure import Figure

    cases = run["cases"]
    rows = len(run["highest_sustained_hz"])
    columns = len(cases) // rows
    figure = Figure(figsize=(max(4.2 * columns, 6.5), 3 * rows + 0.6), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True)
    for axes, case in zip(panels.flat, cases, strict=True):
        for name, colour in COLOURS.items():
            axes.loglog(case[name]["tail"]["us"], case[name]["tail"]["share"], color=colour, label=name)
        axes.axvline(
            case["pff"]["deadline_us"], color="#c0392b", linestyle="--", linewidth=1, label="deadline"
        )
        axes.set_title(_label(case), loc="left")
        axes.grid(alpha=0.25)
    panels[0, 0].legend(frameon=False, loc="lower left")
    figure.supxlabel("time from the intended tick (µs)")
    figure.supylabel("share of frames that took longer")
    figure.suptitle(run["machine"], fontsize="small", parse_math=False)
    save_picture(figure, path, TAILS, dpi=110)
