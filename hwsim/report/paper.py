"""The paper's figures as a table and as a picture."""

from pathlib import Path

from matplotlib.figure import Figure

from hwsim.studies.paper import Panel
from pff.writing.kinds import picture
from pff.writing.whole import save_picture

FIGURES = picture("figure from hwsim reproduce")


def table(panels: list[Panel]) -> str:
    lines = [f"{'':3}{'':39}{'here':>10}   {'paper':13}{'accepted':16}"]
    for number, panel in enumerate(panels, 1):
        for result in panel.results:
            value, accepted = (
                f"{result.value:.{4 if result.value > 1 else 2}g} {result.unit}",
                f"{result.low:.4g} to {result.high:.4g}",
            )
            verdict = "ok" if result.passed else "OUTSIDE"
            lines += [f"{number:<3}{result.name:39}{value:>10}   {result.paper:13}{accepted:16}{verdict}"]
            lines += [f"{'':5}{result.why}"]
    return "\n".join(lines)


def draw(panels: list[Panel], path: Path) -> None:
    figure = Figure(figsize=(9, 12), layout="constrained")
    for number, panel in enumerate(panels, 1):
        axes = figure.add_subplot(len(panels), 1, number, ylabel=panel.unit, xlabel="time, s")
        for name, values in panel.curves.items():
            axes.plot(panel.time_s, values, label=name, linewidth=1.2)
        said = "\n".join(
            f"{r.name.split(': ')[-1]} {r.value:.3g} {r.unit} (paper: {r.paper})" for r in panel.results
        )
        axes.set_title(f"{number}. {panel.title}\n{said}", fontsize=10, loc="left")
        axes.grid(alpha=0.3)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    save_picture(figure, path, FIGURES)
