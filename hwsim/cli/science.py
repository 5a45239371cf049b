"""Commands that put the loop to its scientific use."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option


def reproduce(
    plot: Annotated[Path, Option(help="Where to draw the figures: PNG, SVG or PDF.")] = Path("reproduce.png"),
    metrology_steps: Annotated[int, Option(help="Try the loop with fewer or more.")] = 2,
    attitude_iterates: Annotated[int, Option(help="Try the loop with fewer or more.")] = 2,
) -> None:
    """Compute and plot the paper's five figures. Exits 1 if one is outside its range.

    \b
    Example: hwsim reproduce --plot figures.png
    """
    from hwsim.report.paper import draw, table
    from hwsim.studies import paper
    from pff.writing.outputs import check_picture, check_writable

    check_picture(plot)
    check_writable(plot, overwrite=True)
    panels = paper.reproduce({"metrology_steps": metrology_steps, "attitude_iterates": attitude_iterates})
    print(table(panels))
    draw(panels, plot)
    print(f"\nThe figures are in {plot}")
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
) -> None:
    """Record visits to a field of Hipparcos stars, for `pff reduce` and `pff solve`.

    \b
    Example: hwsim survey vega
    """
    from hwsim.rig import run_scenario
    from hwsim.scenario import load_scenario
    from hwsim.studies.survey import plan_survey
    from pff.errors import InputError
    from pff.reading.tables import write_table
    from pff.sky import celestial

    if folder.is_dir() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty; name a new folder")
    centre = celestial.degrees(ra, is_ra=True), celestial.degrees(dec, is_ra=False)
    planned = plan_survey(load_scenario(scenario), centre, stars, visits, dwell_s, error_mas)
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "truth.csv").open("w", encoding="utf-8", newline="") as file:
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
            print(f"Interrupted: {folder} holds {number - 1} whole visits of {visits}.")
            raise
        if error:
            print(f"{path}: {error}")
            raise Exit(1)
        print(f"{path}: {stars} stars, guided by {' and '.join(visit.flight.tile.guide_names)}", flush=True)
    print(
        f"Next: pff reduce {folder}/*.mcap -o delays.csv && pff solve delays.csv --compare {folder}/truth.csv"
    )
