"""`hwsim campaign`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from hwsim.cli.options import Overwrite
from pff.errors import InputError

MAX_JOBS = 1024


def campaign(
    scenario: Annotated[str, typer.Argument(help="A scenario's name or file.")] = "nominal",
    runs: Annotated[
        int | None, typer.Option(help="Seeds at each point. [default: 100, or 1 in a plain sweep]")
    ] = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUES", help="1,2,5 or FIRST:LAST:COUNT. Several make a grid."),
    ] = None,
    draw: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=LAW:A:B", help="Drawn anew in each run: uniform, loguniform, integers, normal."
        ),
    ] = None,
    duration: Annotated[float | None, typer.Option(help="Seconds of each case.")] = None,
    seed: Annotated[int | None, typer.Option(help="Of the first run.")] = None,
    software: Annotated[
        str, typer.Option(metavar="COMMAND", show_default=False, help="Test this command line, not pff.")
    ] = "",
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("campaign"),
    jobs: Annotated[int | None, typer.Option("--jobs", "-j", help="Processes. [default: one a core]")] = None,
    dask: Annotated[
        str, typer.Option(metavar="ADDRESS", show_default=False, help="Use this Dask scheduler, or `local`.")
    ] = "",
    resume: Annotated[bool, typer.Option("--resume", help="Finish the campaign in --out.")] = False,
    case: Annotated[int | None, typer.Option(help="Rerun this case of the campaign in --out.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a scenario over many seeds and settings, in lockstep. Exits 1 if a case fails.

    The same command again resumes an interrupted campaign.

    \b
    Example: hwsim campaign nominal --runs 20 --sweep flight.predictor.taps=32,64,128 --out taps
    """
    from hwsim.limits import VARIED
    from hwsim.report.files import named_files
    from hwsim.scenario import load_scenario
    from hwsim.testbench.campaign import command, store
    from hwsim.testbench.campaign.plan import make_plan
    from pff.writing.outputs import files_read

    if jobs is None:
        jobs = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not 1 <= jobs <= MAX_JOBS:
        raise InputError(f"--jobs must be from 1 to {MAX_JOBS}")
    changes = {key: value for key, value in (("duration_s", duration), ("seed", seed)) if value is not None}
    if resume or case is not None:
        if sweep or draw or changes or software or runs is not None or scenario != "nominal":
            raise InputError(
                "--resume and --case take the plan from --out; leave out the scenario and its options"
            )
        plan, inputs = store.read_plan(out), list[Path]()
    else:
        varied = VARIED if sweep or draw else {}
        with files_read() as inputs:
            plan = make_plan(
                load_scenario(scenario, **changes, **varied), runs, sweep or (), draw or (), software
            )
    if case is not None:
        raise typer.Exit(command.rerun(plan, out, case, overwrite))
    inputs += named_files(plan.scenario, plan.software)
    raise typer.Exit(command.conduct(plan, out, jobs, dask, inputs, overwrite))
