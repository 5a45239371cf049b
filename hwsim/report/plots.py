"""The pictures of a run, and the style that all the pages' pictures share."""

import io
import re
from typing import Any

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, NullFormatter

from hwsim.outcome import Outcome

INK, GRID, BLUE, ORANGE, GREY, RED = "#33404f", "#e6eaef", "#1763c6", "#e08a1e", "#8793a1", "#c62f3e"
GREEN = "#16794a"
ON_FRINGE_M = 150e-9
LEAST_REJECTION_DB = -40
LABEL_ROWS, MOST_MARKS, LETTER_WIDTH = 3, 200, 0.0068
NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


def new_axes(width: float = 5.4, height: float = 3.3) -> Axes:
    """Styled axes on a figure of their own, which is `axes.figure`."""
    axes = Figure(figsize=(width, height), layout="constrained").subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(which="both", color=GREY, labelcolor=INK, labelsize=9)
    axes.set_prop_cycle(color=[BLUE, ORANGE, GREY, RED])
    axes.grid(color=GRID)
    axes.set_axisbelow(True)
    for label in (axes.xaxis.label, axes.yaxis.label, axes.title):
        label.set(color=INK, size=10, parse_math=False)
    return axes


def svg(figure: Any) -> Markup:
    """A figure, or the figure of some axes, to put in a page."""
    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "hwsim"}):
        figure.figure.savefig(text, format="svg", metadata=NO_METADATA)
    drawing = text.getvalue()[text.getvalue().index("<svg") :]
    return Markup(re.sub(r' xmlns(:\w+)?="[^"]*"', "", drawing))


def residual(outcome: Outcome, limit_m: float | None) -> Axes | None:
    course = {name: np.array(values) for name, values in outcome.curves.trace.items()}
    if not outcome.figures.residual_rms_m:
        return None
    axes, time_s, rms_m = new_axes(11, 3.7), course["time_s"], course["residual_rms_m"]
    along = axes.get_xaxis_transform()
    axes.plot(time_s, course["unpredicted_rms_m"], color=ORANGE, lw=1.1, label="without prediction, rms")
    axes.plot(time_s, rms_m, color=BLUE, lw=1.1, label="residual, rms", zorder=3)
    axes.fill_between(time_s, rms_m, course["residual_max_m"], color=BLUE, alpha=0.2, lw=0, label="its peak")
    if (course["bound_m"] > 0).any():
        axes.plot(time_s, course["bound_m"], color=GREEN, lw=1.1, label="error bound")
    if limit_m:
        axes.axhline(limit_m, color=INK, lw=1, ls="--", label="limit on the rms", zorder=4)
    if (missed := time_s[course["misses"] > 0]).size:
        axes.plot(
            missed, np.full(missed.size, 0.02), "|", color=RED, transform=along, label="missed deadline"
        )
    unjudged = np.isnan(rms_m) | (course["settling"] > 0)
    label = "settling or slewing: not judged"
    axes.fill_between(
        time_s, 0, 1, where=unjudged, color=GREY, alpha=0.17, lw=0, transform=along, label=label
    )
    axes.set(xlabel="Time (s)", ylabel="Residual at the fringe", yscale="log", xlim=(0, outcome.duration_s))
    if (judged_m := rms_m[~unjudged & (rms_m > 0)]).size:  # the first frames have no error at all
        axes.set_ylim(bottom=max(axes.get_ylim()[0], judged_m.min() / 3))
        # A command with no rate to go by has a bound of millimetres, which would flatten all the rest.
        bounds_m = np.sort(course["bound_m"][course["bound_m"] > 0])
        drawn = course["residual_max_m"], course["unpredicted_rms_m"], bounds_m[: int(0.98 * len(bounds_m))]
        axes.set_ylim(top=2 * np.nanmax(np.concatenate([*drawn, [limit_m or 0]])))
    _in_units(axes.yaxis, "m")
    _mark_timeline(axes, outcome)
    axes.figure.legend(
        loc="outside lower center", ncols=7, frameon=False, fontsize=9, labelcolor=INK, columnspacing=1.2
    )
    return axes


def search(outcome: Outcome) -> Axes | None:
    """Until a little after the trim last made a large move."""
    course = {name: np.array(values) for name, values in outcome.curves.trace.items()}
    if not course or (outcome.figures.fringe_found_s is None and not np.nan_to_num(course["trim_m"]).any()):
        return None
    axes, time_s = new_axes(), course["time_s"]
    axes.plot(time_s, course["offset_m"], color=ORANGE, lw=2.5, label="the fringe's offset")
    axes.plot(time_s, course["trim_m"], color=BLUE, lw=1.2, label="trim")
    off_s = time_s[abs(course["trim_m"] - course["offset_m"]) > ON_FRINGE_M].max(initial=0)
    axes.set(xlabel="Time (s)", xlim=(0, min(1.5 * off_s + 1, outcome.duration_s)))
    _in_units(axes.yaxis, "m")
    return _with_legend(axes, 2)


def lock(outcome: Outcome) -> Axes | None:
    course = {name: np.array(values) for name, values in outcome.curves.trace.items()}
    if outcome.figures.fringe_found_s is None or not course:
        return None
    off_m = course["trim_m"] - course["offset_m"]
    if not (held := abs(off_m) <= ON_FRINGE_M).any():
        return None
    axes = new_axes()
    axes.plot(course["time_s"], np.where(held, off_m, np.nan), color=BLUE, lw=1.2, label="trim less offset")
    axes.axhline(0, color=GREY, lw=1)
    axes.set(xlabel="Time (s)", xlim=(0, outcome.duration_s))
    _in_units(axes.yaxis, "m")
    return _with_legend(axes, 1)


def _mark_timeline(axes: Axes, outcome: Outcome) -> None:
    """A line for each entry, named above the plot in the lowest row that has room."""
    free_from = [0.0] * LABEL_ROWS  # as fractions of the width
    for event in (happening.event for happening in outcome.timeline[:MOST_MARKS]):
        name, at = event.fault or event.command, event.at_s / outcome.duration_s
        width = LETTER_WIDTH * (len(name) + 2)
        start = at if at + width < 1 else at - width
        axes.axvline(event.at_s, color=GREY, lw=0.8)
        if (row := next((row for row, free in enumerate(free_from) if free <= start), None)) is not None:
            free_from[row], top = start + width, 1.02 + 0.07 * row
            axes.plot([at, at], [1, top + 0.04], color=GREY, lw=0.8, transform=axes.transAxes, clip_on=False)
            side, gap = ("left", LETTER_WIDTH / 2) if start == at else ("right", -LETTER_WIDTH / 2)
            axes.text(at + gap, top, name, transform=axes.transAxes, size=8.5, color=INK, ha=side)


def spectra(outcome: Outcome) -> Axes | None:
    if not (curves := _spectra(outcome)):
        return None
    axes = new_axes()
    for name, label, colour in (
        ("disturbance_m2_hz", "disturbance", GREY),
        ("unpredicted_m2_hz", "without prediction", ORANGE),
        ("residual_m2_hz", "residual", BLUE),
    ):
        axes.loglog(curves["frequency_hz"], np.sqrt(curves[name]), color=colour, lw=1.2, label=label)
    axes.set(xlabel="Frequency", ylabel="Path per √Hz")
    axes.set_ylim(bottom=np.sqrt(np.percentile(curves["residual_m2_hz"], 5)) / 10)
    axes.margins(x=0)
    _in_units(axes.yaxis, "m")
    _in_units(axes.xaxis, "Hz")
    return _with_legend(axes, 3)


def rejection(outcome: Outcome, rate_hz: float) -> Axes | None:
    if not (curves := _spectra(outcome)):
        return None
    axes, disturbance, frequency_hz = new_axes(), curves["disturbance_m2_hz"], curves["frequency_hz"]
    for name, label, colour in (
        ("unpredicted_m2_hz", "without prediction", ORANGE),
        ("residual_m2_hz", "with prediction", BLUE),
    ):
        decibels = 10 * np.log10(disturbance / curves[name])
        axes.semilogx(frequency_hz, decibels, color=colour, lw=1.2, label=label)
    # Where nothing disturbs, the ratio is only sensor noise over silence, and falls without end.
    axes.set_ylim(bottom=max(axes.get_ylim()[0], LEAST_REJECTION_DB))
    axes.axhline(0, color=GREY, lw=1)
    axes.set(xlabel="Frequency", ylabel="Rejection (dB)", xlim=(curves["frequency_hz"][0], rate_hz / 2))
    _in_units(axes.xaxis, "Hz")
    return _with_legend(axes, 2)


def latency(outcome: Outcome, rate_hz: float) -> Axes | None:
    if not (curve := outcome.curves.latency):
        return None
    axes = new_axes()
    axes.step(curve["latency_s"], curve["fraction"], color=BLUE, lw=1.4, label="frame due to command")
    axes.axvline(1 / rate_hz, color=RED, lw=1, ls="--", label="deadline")
    axes.set(xlabel="Latency", ylabel="Fraction of frames that took longer", xscale="log", yscale="log")
    _in_units(axes.xaxis, "s")
    return _with_legend(axes, 2)


def _spectra(outcome: Outcome) -> dict[str, np.ndarray]:
    curves = {name: np.array(values) for name, values in outcome.curves.spectra.items()}
    return curves if all((values > 0).all() for values in curves.values()) else {}


def _in_units(axis: Any, unit: str) -> None:
    axis.set_major_formatter(EngFormatter(unit))
    axis.set_minor_formatter(NullFormatter())


def _with_legend(axes: Axes, columns: int) -> Axes:
    axes.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize=9, labelcolor=INK
    )
    return axes
