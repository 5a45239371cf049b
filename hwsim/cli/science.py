"""Commands that put the loop to its scientific use."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from hwsim.cli.options import Overwrite


def reproduce(
    plot: Annotated[Path, Option(help="Where to draw the figures: PNG, SVG or PDF.")] = Path("reproduce.png"),
    metrology_steps: Annotated[int, Option(help="Try the loop with fewer or more.")] = 2,
    attitude_iterates: Annotated[int, Option(help="Try the loop with fewer or more.")] = 2,
    overwrite: Overwrite = False,
) -> None:
    """Compute and plot the paper's five figures. Exits 1 if one is outside its range.

    \b
    Example: hwsim reproduce --plot figures.png
    """
    from hwsim.report.paper import FIGURES, draw, table
    from hwsim.report.terminal import say
    from hwsim.studies import paper
    from pff.writing.outputs import check_outputs

    check_outputs([(plot, FIGURES)], overwrite=overwrite)
    panels = paper.reproduce({"metrology_steps": metrology_steps, "attitude_iterates": attitude_iterates})
    draw(panels, plot)
    say(table(panels), f"\nThe figures are in {plot}")
    if not all(result.passed for panel in panels for result in panel.results):
        raise Exit(1)


def survey(
    folder: Annotated[Path, Argument(help="Where to write the recordings and truth.csv.")],
    scenario: Annotated[str, Option(help="The instrument: a scenario's name or file.")] = "nominal",
    ra: Annotated[str, Option(help="Right ascension of the field: degrees, or h:m:s.")] = "18:36:56",
    dec: Annotated[str, Option(help="Its declination: degrees, or d:m:s.")] = "+38:47:01",
    stars: Annotated[int, Option(min=5, help="How many of its brightest stars to observe.")] = 20,
    visits: Annotated[int, Option(min=2, max=1000, help="How many baseline angles.")] = 4,
    dwell_s: Annotated[float, Option(help="For each star, including the slew to it.")] = 3.0,
    error_mas: Annotated[
        float, Option(min=0, max=100, help="Error of the assumed positions, rms per axis.")
    ] = 3.0,
    overwrite: Overwrite = False,
) -> None:
    """Record visits to a field of Hipparcos stars, for `pff reduce` and `pff solve`.

    \b
    Example: hwsim survey vega
    """
    from hwsim.report.files import named_files
    from hwsim.report.terminal import say
    from hwsim.rig import run_scenario
    from hwsim.scenario import load_scenario
    from hwsim.studies.survey import plan_survey
    from pff.errors import InputError
    from pff.reading.tables import write_table
    from pff.sky import celestial
    from pff.writing.kinds import KEPT
    from pff.writing.outputs import check_outputs, files_read
    from pff.writing.whole import whole_text

    if folder.is_dir() and any(folder.iterdir()) and not overwrite:
        raise InputError(f"{folder} is not empty; name a new folder, or add --overwrite")
    centre = celestial.degrees(ra, is_ra=True), celestial.degrees(dec, is_ra=False)
    with files_read() as inputs:
        instrument = load_scenario(scenario)
    planned = plan_survey(instrument, centre, stars, visits, dwell_s, error_mas)
    folder.mkdir(parents=True, exist_ok=True)
    # The visits of an earlier, longer survey go too, or they would be reduced with these.
    earlier = {path for path in folder.iterdir() if re.fullmatch(r"visit-[0-9]+\.mcap", path.name)}
    replaced = [(path, KEPT) for path in (folder / "truth.csv", *earlier)]
    check_outputs(replaced, inputs + named_files(instrument), overwrite)
    for path in earlier:
        path.unlink()
    with whole_text(folder / "truth.csv") as file:
        write_table(
            file,
            ["star", "ra_deg", "dec_deg"],
            zip(planned.names, *celestial.ra_dec(planned.true), strict=True),
        )
    for number, visit in enumerate(planned.visits, 1):
        path = folder / f"visit-{number}.mcap"
        try:
            error = run_scenario(visit, record=path).error
        except KeyboardInterrupt:
            path.unlink(missing_ok=True)
            say(f"Interrupted: {folder} holds {number - 1} whole visits of {visits}.")
            raise
        if error:
            say(f"{path}: {error}")
            raise Exit(1)
        say(f"{path}: {stars} stars, guided by {' and '.join(visit.flight.tile.guide_names)}")
    say(
        f"Next: pff reduce {folder}/*.mcap -o delays.csv && pff solve delays.csv --compare {folder}/truth.csv"
    )
