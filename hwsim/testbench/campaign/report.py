"""What a campaign comes to: a summary, a table of its cases, and a page with the distributions."""

import random
from collections import Counter
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from matplotlib.ticker import EngFormatter, MaxNLocator, NullFormatter
from msgspec import Struct
from scipy.special import betaincinv

from hwsim.judging.units import base_unit
from hwsim.report import plots
from hwsim.report.files import as_json
from hwsim.report.page import render
from hwsim.testbench.campaign.plan import Plan
from hwsim.testbench.campaign.running import Case
from hwsim.testbench.campaign.store import REPORT, SUMMARY, TABLE
from hwsim.testbench.results import overall
from pff.reading.tables import write_table
from pff.writing.whole import whole_text, write_whole

QUANTILES = {"min": 0, "p5": 0.05, "median": 0.5, "p95": 0.95, "max": 1}
ALWAYS = ("residual_rms_m", "error_max_m", "visibility")  # drawn besides those that have a limit
MOST_DRAWN = 6
MOST_DOTS = 2000


class Summary(Struct):
    verdict: str
    passed: bool  # no case failed
    cases: int
    verdicts: dict[str, int]
    failure_rate_below: float | None  # with 95% confidence; None in a sweep, whose cases are not a sample
    failed: dict[str, int]  # cases, by limit
    unjudged: list[str]  # limits that lockstep, or this software, gave no means to judge
    limits: dict[str, float]
    figures: dict[str, dict[str, float]]
    worst: list[Case]


def summary_of(plan: Plan, cases: list[Case]) -> Summary:
    verdicts = Counter(case.verdict for case in cases)
    bad = verdicts["fail"] + verdicts["error"]
    figures = {}
    for name in dict.fromkeys(name for case in cases for name in case.figures):
        values = [case.figures[name] for case in cases if name in case.figures]
        figures[name] = dict(zip(QUANTILES, np.quantile(values, [*QUANTILES.values()]).tolist(), strict=True))
        figures[name] |= {"mean": float(np.mean(values)), "cases": len(values)}
    limits = plan.scenario["limits"] | plan.scenario["limits"].get("lockstep", {})
    worst = sorted(cases, key=lambda c: (not c.error, -len(c.failed), -c.figures.get("residual_rms_m", 0)))
    bound = float(betaincinv(bad + 1, len(cases) - bad, 0.95)) if bad < len(cases) else 1.0  # Clopper-Pearson
    return Summary(
        verdict=overall(verdicts),
        passed=not bad,
        cases=len(cases),
        verdicts=dict(verdicts.most_common()),  # type: ignore[arg-type]
        failure_rate_below=None if plan.sweeps or verdicts["unjudged"] else bound,
        failed=dict(Counter(name for case in cases for name in case.failed).most_common()),
        unjudged=sorted({name for case in cases for name in case.unjudged}),
        limits={name: value for name, value in limits.items() if isinstance(value, int | float)},
        figures=figures,
        worst=worst[:10],
    )


def headlines(summary: Summary) -> list[str]:
    """The figures worth a picture: those that failed, the usual ones, then any with a limit that vary."""
    figures = summary.figures
    varying = [
        name for name in summary.limits if name in figures and figures[name]["min"] < figures[name]["max"]
    ]
    distinct: dict[str, str] = {}  # without a miss, two of the residuals are one figure
    for name in (*summary.failed, *ALWAYS, *varying):
        if name in figures:
            distinct.setdefault(str(figures[name]), name)
    return list(distinct.values())[:MOST_DRAWN]


def write(plan: Plan, cases: list[Case], folder: Path, again: str) -> Summary:
    summary = summary_of(plan, cases)
    write_whole(folder / SUMMARY, as_json(summary))
    with whole_text(folder / TABLE) as file:
        header = ["case", *cases[0].settings, "verdict", "failed", "error", *summary.figures]
        rows = (
            [
                case.case,
                *map(_cell, case.settings.values()),
                case.verdict,
                " ".join(case.failed),
                case.error or "",
            ]
            + [case.figures.get(name, "") for name in summary.figures]
            for case in cases
        )
        write_table(file, header, rows)
    names = headlines(summary)
    spreads = [_histogram(cases, name, summary.limits.get(name)) for name in names]
    keys = [*plan.sweeps, *plan.draws][:MOST_DRAWN]
    trends = [_trend(cases, key, name, summary.limits.get(name)) for key in keys for name in names[:2]]
    page = render(
        "campaign.html",
        plan=plan,
        summary=summary,
        spreads=spreads,
        trends=trends,
        again=again,
        quantiles=QUANTILES,
    )
    write_whole(folder / REPORT, page)
    return summary


def _cell(value: Any) -> Any:
    return value if isinstance(value, int | float | str) else msgspec.json.encode(value).decode()


def _histogram(cases: list[Case], name: str, limit: float | None) -> str:
    axes = plots.new_axes(5.4, 2.8)
    groups = _by_verdict([case for case in cases if name in case.figures])
    values = [[case.figures[name] for case in group] for group in groups]
    every = np.concatenate(values)
    low, high, count = every.min(), every.max(), int(np.clip(np.sqrt(len(every)) * 2, 8, 60))
    if high - low <= 1e-9 * abs(high):
        low, high = (low - 0.01 * abs(low), high + 0.01 * abs(high)) if high else (0, 1)
    edges = (np.geomspace if _scale(every) == "log" else np.linspace)(low, high, count + 1)
    axes.hist(values, edges.tolist(), stacked=True, color=[plots.BLUE, plots.RED], rwidth=0.9)
    axes.set(xlabel=name, ylabel="Cases (red: failed)" if values[1] else "Cases", xscale=_scale(every))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    if limit is not None and low / 2 <= limit <= high * 2:
        axes.axvline(limit, color=plots.INK, lw=1, ls="--")
        axes.set_xlabel(f"{name} (dashed: the limit)")
    _in_units(axes.xaxis, name)
    return plots.svg(axes)


def _trend(cases: list[Case], key: str, name: str, limit: float | None) -> str:
    axes = plots.new_axes(5.4, 2.8)
    cases = [case for case in cases if name in case.figures]
    cases = random.Random(0).sample(cases, MOST_DOTS) if len(cases) > MOST_DOTS else cases
    numeric = all(type(case.settings[key]) in (int, float) for case in cases)

    def place(case: Case) -> Any:
        return case.settings[key] if numeric else str(_cell(case.settings[key]))[:20].replace("$", "")

    for group, colour in zip(_by_verdict(cases), (plots.BLUE, plots.RED), strict=True):
        axes.scatter(
            [*map(place, group)], [case.figures[name] for case in group], 14, colour, alpha=0.6, lw=0
        )
    values = np.array([case.figures[name] for case in cases])
    axes.set(xlabel=key, ylabel=name, yscale=_scale(values))
    if numeric:
        axes.set_xscale(_scale(np.array([*map(place, cases)], dtype=float)))
        _in_units(axes.xaxis, key)
    if limit is not None and values.min() / 2 <= limit <= values.max() * 2:
        axes.axhline(limit, color=plots.INK, lw=1, ls="--")
    _in_units(axes.yaxis, name)
    return plots.svg(axes)


def _by_verdict(cases: list[Case]) -> list[list[Case]]:
    return [[case for case in cases if bool(case.failed or case.error) == bad] for bad in (False, True)]


def _scale(values: np.ndarray) -> str:
    return "log" if 0 < 50 * values.min() < values.max() else "linear"


def _in_units(axis: Any, name: str) -> None:
    if unit := base_unit(name):
        axis.set_major_formatter(EngFormatter(unit))
        axis.set_minor_formatter(NullFormatter())
    if axis.get_scale() == "linear":
        axis.set_major_locator(MaxNLocator(5))
