"""The error budget as figures, as a table and as a map of the field."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from pff import geometry
from pff.science.budget import Budget, total
from pff.science.gains import reading_names
from pff.writing.kinds import json_with, picture
from pff.writing.whole import save_picture

JSON = json_with("budget from pff budget", "gains", "integration_s", "assumed")
MAP = picture("map from pff budget")
MAPPED_GAUGES = 14
SECTIONS = {
    "noise": "Noise in one frame",
    "offsets": "Constant baseline error (solved for)",
    "systematic": "Second order, and drift",
}


def figures(budget: Budget, accuracy_uas: float) -> dict[str, Any]:
    """Plain data: each entry at the tile's target, and at the worst place in the field."""
    target, grid = budget.target, budget.field()[1]
    names = [*reading_names(budget.config), "all gauges"]
    at_target, in_field = _gains(budget, target), _gains(budget, grid).reshape(-1, len(names))
    result: dict[str, Any] = {
        "gains": {
            name: {"target": float(gain), "least": float(mapped.min()), "worst": float(mapped.max())}
            for name, gain, mapped in zip(names, at_target, in_field.T, strict=True)
        }
    }
    for section in SECTIONS:
        sources = getattr(budget, section)
        result[section] = {
            source.name: {
                "target_pm": float(source.at(target) * 1e12),
                "target_uas": float(source.at(target) / budget.metres_per_uas(target)),
                "worst_pm": float(source.at(grid).max() * 1e12),
                "worst_uas": float((source.at(grid) / budget.metres_per_uas(grid)).max()),
            }
            for source in [*sources, total(sources)]
        }
    time_s = budget.integration_s(accuracy_uas)
    return result | {"accuracy_uas": accuracy_uas, "integration_s": time_s if math.isfinite(time_s) else None}


def table(result: dict[str, Any]) -> str:
    lines = [f"{'Noise gain to the science delay':38}{'at the target':>14}{'over the field':>19}"]
    for name, gain in result["gains"].items():
        lines += [f"  {name:36}{gain['target']:14.3f}{gain['least']:10.3f} to {gain['worst']:.3f}"]
    for section, title in SECTIONS.items():
        lines += ["", f"{title:38}{'pm rms':>14}{'µas':>12}{'worst pm':>16}{'µas':>12}"]
        for name, entry in result[section].items():
            lines += [f"  {name:36}" + "{:14,.2f}{:12,.3f}{:16,.2f}{:12,.3f}".format(*entry.values())]
    goal = f"{result['accuracy_uas']:g} µas"
    if result["integration_s"] is None:
        floor_uas = result["systematic"]["total"]["target_uas"]
        return "\n".join(
            [
                *lines,
                "",
                f"No integration reaches {goal}: second order and drift come to {floor_uas:.3g} µas.",
            ]
        )
    return "\n".join(
        [*lines, "", f"One observation of the target reaches {goal} in {result['integration_s']:.3g} s."]
    )


def draw_map(budget: Budget, path: Path) -> None:
    """One panel for each guide, each of the gauges that matter most, and the totals."""
    from matplotlib.figure import Figure

    offsets_deg, grid = budget.field()
    gains, names = np.moveaxis(_gains(budget, grid), -1, 0), reading_names(budget.config)
    gauges = np.sort(np.argsort(-gains[:-4].max(axis=(1, 2)))[:MAPPED_GAUGES])
    panels = [
        ("noise in one frame, nm", total(budget.noise).at(grid) * 1e9),
        ("second order and drift, µas", total(budget.systematic).at(grid) / budget.metres_per_uas(grid)),
        ("gain: all gauges", gains[-1]),
        *((f"gain: {names[index]}", gains[index + len(names)]) for index in (-3, -2, -1)),
        *((f"gain: {names[index]}", gains[index]) for index in gauges),
    ]
    rows = math.ceil(len(panels) / 5)
    figure = Figure(figsize=(15, 2.4 * rows + 0.8), layout="constrained")
    across, along, ahead = geometry.field_axes(budget.config) @ budget.target
    for number, (title, values) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, 5, number, aspect="equal")
        colours = "viridis" if title.startswith("gain") else "magma"
        mesh = axes.pcolormesh(
            offsets_deg,
            offsets_deg,
            values.round(6),
            cmap=colours,
            shading="gouraud",
            rasterized=True,  # as vectors, the shading takes half a minute
            vmin=None if np.ptp(values) > 1e-6 else 0,
            vmax=None if values.max() > 1e-6 else 1,
        )
        axes.plot(
            *np.degrees(np.arctan2([across, along], ahead)), "o", color="white", markeredgecolor="black"
        )
        axes.set_title(title, fontsize=11)
        figure.colorbar(mesh, shrink=0.75)
    figure.suptitle("Errors in the science delay over the field; the dot is the target")
    figure.supxlabel("across the baseline, degrees")
    figure.supylabel("along the baseline, degrees")
    save_picture(figure, path, MAP)


def _gains(budget: Budget, targets: np.ndarray) -> np.ndarray:
    """The size of each reading's gain, then the root sum square of the gauges'."""
    gains = abs(targets @ budget.gains)
    return np.concatenate([gains, np.linalg.norm(gains[..., :-3], axis=-1, keepdims=True)], axis=-1)
