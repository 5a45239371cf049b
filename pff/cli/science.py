"""Commands that turn recordings into astrometry, and that say how good it can be."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from pff.cli.configuration import ConfigPath, Overwrite, RaOption
from pff.errors import InputError

if TYPE_CHECKING:
    import numpy as np

Output = Annotated[Path | None, Option("--output", "-o", help="Write the table here, and not to the screen.")]
Rotation = Annotated[float, Option(help="Rigid motion, in µrad rms per axis.")]
Flex = Annotated[float, Option(help="Flex, in µm rms per fiducial coordinate.")]


def reduce(
    recordings: Annotated[list[Path], Argument(metavar="FILE...", help="Recordings with science packets.")],
    output: Output = None,
    settle_s: Annotated[float, Option(help="Also leave out this long after each slew.")] = 0.0,
    overwrite: Overwrite = False,
) -> None:
    """Turn recordings into one regularized delay for each observation, as CSV.

    \b
    Example: pff reduce visit-*.mcap --output delays.csv
    """
    from pff.science.reduction import reduce_recordings

    _check_sizes(settle_s=settle_s)
    _check_files(recordings, [output], overwrite)
    rows, notes = reduce_recordings(recordings, settle_s)
    _write(rows, output)
    used, left_out = rows["frames"].sum(), rows["left_out"].sum()
    made = f"{len(rows)} observation{'s' * (len(rows) != 1)} from {used} frames"
    _say("\n".join([*notes, f"{made}; {left_out} more were slewing or not good"]))


def solve(
    tables: Annotated[list[Path], Argument(metavar="TABLE...", help="Tables from `pff reduce`.")],
    output: Output = None,
    visits: Annotated[
        Path | None, Option(help="Write each visit's baseline correction and constant here.")
    ] = None,
    compare: Annotated[
        Path | None, Option(help="A table of star, ra and dec to hold the result against.")
    ] = None,
    floor_pm: Annotated[
        float, Option(help="Systematic error, added in quadrature to each uncertainty.")
    ] = 1.0,
    regularize: Annotated[
        bool, Option(help="Off, treat each visit's baseline as fixed, for comparison.")
    ] = True,
    ra_unit: RaOption = None,
    overwrite: Overwrite = False,
) -> None:
    """Solve regularized delays from several baseline orientations for star positions, as CSV.

    \b
    Example: pff solve delays.csv --output stars.csv
    """
    from pff.reading.files import read_table
    from pff.science import observations, solution

    _check_sizes(floor_pm=floor_pm, least=1e-6)
    _check_files([*tables, *filter(None, [compare])], [output, visits], overwrite)
    unit: Any = ra_unit and ra_unit.value
    rows = observations.read_observations(tables, unit)
    result = solution.solve(
        rows if regularize else observations.without_regularization(rows), floor_pm * 1e-12
    )
    _write(result.stars, output)
    if visits:
        _write(result.visits, visits)
    _say(result.summary())
    if compare:
        _say(result.comparison(read_table(compare), unit))


def budget(
    path: ConfigPath = None,
    accuracy_uas: Annotated[float, Option(help="The accuracy wanted of one observation.")] = 10.0,
    gauge_noise_nm: Annotated[float, Option(help="Each gauge, rms per sample.")] = 0.1,
    guide_noise_nm: Annotated[float, Option(help="Each guide delay, rms per sample.")] = 3.0,
    roll_noise_nm: Annotated[float, Option(help="The roll reading, rms per sample.")] = 1.0,
    science_noise_nm: Annotated[float, Option(help="The measured science delay, rms per sample.")] = 10.0,
    rotation_urad: Rotation = 10.0,
    flex_um: Flex = 1.0,
    star_error_mas: Annotated[float, Option(help="Guide and target positions, rms per axis.")] = 20.0,
    fiducial_error_um: Annotated[float, Option(help="The survey of the truss, rms.")] = 5.0,
    per_gauge: Annotated[
        bool,
        Option(
            "--per-gauge/--per-coordinate",
            help="Whether that is in each gauge, as in the paper, or in each fiducial coordinate.",
        ),
    ] = False,
    constant_error_um: Annotated[float, Option(help="Each guide and roll constant, rms.")] = 1.0,
    constant_drift_pm: Annotated[float, Option(help="Each constant's drift within a tile, rms.")] = 10.0,
    picture: Annotated[Path | None, Option("--map", help="Draw the field as PNG, SVG or PDF.")] = None,
    json_path: Annotated[Path | None, Option("--json", help="Write the same figures as JSON.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Print the error budget, and the integration time for an accuracy. Exits 1 if no time reaches it.

    \b
    Example: pff budget --accuracy-uas 8 --map field.png
    """
    _check_sizes(**{name: value for name, value in locals().items() if isinstance(value, float)})
    from pff.configure import load_config
    from pff.science import budget_report
    from pff.science.budget import Assumptions, make_budget
    from pff.writing.outputs import check_outputs, files_read
    from pff.writing.whole import write_whole

    with files_read() as inputs:
        config = load_config(path)
    check_outputs([(picture, budget_report.MAP), (json_path, budget_report.JSON)], inputs, overwrite)
    assumed = Assumptions(
        gauge_noise_m=gauge_noise_nm * 1e-9,
        guide_noise_m=guide_noise_nm * 1e-9,
        roll_noise_m=roll_noise_nm * 1e-9,
        science_noise_m=science_noise_nm * 1e-9,
        rotation_rad=rotation_urad * 1e-6,
        flex_m=flex_um * 1e-6,
        star_error_mas=star_error_mas,
        fiducial_error_m=fiducial_error_um * 1e-6,
        constant_error_m=constant_error_um * 1e-6,
        constant_drift_m=constant_drift_pm * 1e-12,
        survey="gauge" if per_gauge else "coordinate",
    )
    result = make_budget(config, assumed)
    figures: dict[str, Any] = budget_report.figures(result, accuracy_uas)
    other = "--per-coordinate" if per_gauge else "--per-gauge"
    print(f"The survey's error is {fiducial_error_um:g} µm rms in each {assumed.survey}; see also {other}.\n")
    print(budget_report.table(figures))
    if picture:
        budget_report.draw_map(result, picture)
    if json_path:
        write_whole(json_path, json.dumps(figures | {"assumed": vars(assumed)}, indent=2) + "\n")
    if figures["integration_s"] is None:
        raise Exit(1)


def terms(path: ConfigPath = None, rotation_urad: Rotation = 10.0, flex_um: Flex = 1.0) -> None:
    """Show the five-term closed form of the feed-forward signal, and the bending that it leaves out.

    \b
    Example: pff terms --rotation-urad 100 --flex-um 10
    """
    from pff.configure import load_config
    from pff.science.closed_form import explain

    _check_sizes(rotation_urad=rotation_urad, flex_um=flex_um)
    print(explain(load_config(path), rotation_urad * 1e-6, flex_um * 1e-6))


def _check_sizes(least: float = 0, **options: float) -> None:
    for name, value in options.items():
        if not least <= value <= 1e6:
            raise InputError(f"--{name.replace('_', '-')} must be from {least:g} to 1e6, not {value:g}")


def _check_files(inputs: list[Path], outputs: list[Path | None], overwrite: bool) -> None:
    from pff.writing.kinds import KEPT
    from pff.writing.outputs import check_outputs

    named = [path.resolve() for path in inputs]
    if len(set(named)) < len(named):
        raise InputError(f"{next(path for path in named if named.count(path) > 1)} is named twice")
    check_outputs([(path, KEPT) for path in outputs], inputs, overwrite)


def _write(rows: "np.ndarray", path: Path | None) -> None:
    from pff.science.observations import write_rows
    from pff.writing.whole import whole_text

    if path is None:
        write_rows(sys.stdout, rows)
        return
    with whole_text(path) as file:
        write_rows(file, rows)


def _say(text: str) -> None:
    """Remarks go to standard error, so that a table can be piped."""
    from pff.science.description import printable

    print(*map(printable, text.split("\n")), sep="\n", file=sys.stderr)
