"""`hwsim test`."""

from pathlib import Path
from typing import Annotated

import typer

from hwsim.cli.options import Overwrite, Strict


def test(
    scenarios: Annotated[
        list[str] | None, typer.Argument(help="Names, files or folders; by default the shipped suite.")
    ] = None,
    real_time: Annotated[
        bool, typer.Option("--real-time", help="Run on the clock, not in lockstep.")
    ] = False,
    software: Annotated[
        str,
        typer.Option(
            metavar="COMMAND",
            show_default=False,
            help="Test this command line. It may hold {config} {sensors} {commands} {control} {lockstep}.",
        ),
    ] = "",
    running: Annotated[
        bool, typer.Option("--running", help="Test software that is on the endpoints already.")
    ] = False,
    config: Annotated[
        Path | None, typer.Option(help="Fly this configuration: its truss, stars, rates and endpoints.")
    ] = None,
    timeout: Annotated[float, typer.Option(help="Seconds of silence that count as a hang.")] = 5.0,
    start_timeout: Annotated[
        float, typer.Option(help="Seconds that the software may take to start.")
    ] = 120.0,
    strict: Strict = False,
    junit: Annotated[Path | None, typer.Option(help="Write JUnit XML to this file.")] = None,
    json: Annotated[Path | None, typer.Option(help="Write every figure and check to this file.")] = None,
    report: Annotated[Path | None, typer.Option("--report", "--html", help="Write an HTML page.")] = None,
    overwrite: Overwrite = False,
    listing: Annotated[bool, typer.Option("--list", help="Describe the scenarios, and run none.")] = False,
) -> None:
    """Run scenarios against their limits. Exits 1 if one fails, or the software hangs or crashes.

    \b
    Example: hwsim test --junit results.xml --report results.html
    """
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from hwsim.report import files
    from hwsim.report.terminal import headline, say
    from hwsim.software import Software
    from hwsim.testbench import results, suite
    from hwsim.testbench.choosing import choose
    from pff.configure import load_config
    from pff.writing.outputs import check_outputs, files_read
    from pff.writing.whole import write_whole

    with files_read() as inputs:
        chosen, notes = choose(scenarios or [], load_config(config) if config else None, running)
    if listing:
        return say(*(f"{scenario.name:<22} {scenario.description}" for scenario in chosen), *notes)
    wanted = [(junit, files.JUNIT), (json, files.RESULTS), (report, files.PAGE)]
    check_outputs(wanted, inputs + files.named_files(chosen, software), overwrite)
    under_test = Software(command=software, running=running, timeout_s=timeout, start_timeout_s=start_timeout)

    done: list[suite.Result] = []
    errors = Console(stderr=True)
    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn()
    try:
        with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as progress:
            bar = progress.add_task("Scenarios", total=len(chosen))
            for result in suite.run_suite(chosen, under_test, not real_time):
                done.append(result)
                progress.advance(bar)
    except KeyboardInterrupt:
        done += [suite.not_run(scenario, not real_time, "interrupted") for scenario in chosen[len(done) :]]

    for path, write in ((junit, results.junit), (json, results.json), (report, results.page)):
        if path:
            write_whole(path, write(done, strict))
    remarks = [f"{result.name}: {remark}" for result in done for remark in results.remarks(result)]
    remarks += [results.BOUND_UNJUDGED] * results.lacks_bound(done)
    say(
        results.table(done),
        "",
        *notes,
        *remarks,
        headline(results.verdict(done, strict), results.tally(done)),
    )
    raise typer.Exit(int(not results.passed(done, strict)))
