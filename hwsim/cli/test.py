"""`hwsim test`."""

from pathlib import Path
from typing import Annotated

import typer

from pff.errors import InputError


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
        Path | None, typer.Option(help="Take the endpoints and keys from this configuration.")
    ] = None,
    timeout: Annotated[float, typer.Option(help="Seconds of silence that count as a hang.")] = 5.0,
    start_timeout: Annotated[
        float, typer.Option(help="Seconds that the software may take to start.")
    ] = 120.0,
    strict: Annotated[bool, typer.Option("--strict", help="Fail on a limit that cannot be judged.")] = False,
    junit: Annotated[Path | None, typer.Option(help="Write JUnit XML to this file.")] = None,
    json: Annotated[Path | None, typer.Option(help="Write every figure and check to this file.")] = None,
    report: Annotated[Path | None, typer.Option("--report", "--html", help="Write an HTML page.")] = None,
    listing: Annotated[bool, typer.Option("--list", help="Describe the scenarios, and run none.")] = False,
) -> None:
    """Run scenarios against their limits. Exits 1 if one fails, or the software hangs or crashes.

    \b
    Example: hwsim test --junit results.xml --report results.html
    """
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress
    from rich.text import Text

    from hwsim.software import Software
    from hwsim.testbench import results, suite
    from pff.writing.outputs import check_output

    chosen = suite.find_scenarios(scenarios or [])
    if listing:
        for scenario in chosen:
            print(results.printable(f"{scenario.name:<22} {scenario.description}"))
        return
    if config:
        chosen = [suite.on_bus_of(scenario, config) for scenario in chosen]
    outputs = [(junit, results.junit), (json, results.json), (report, results.page)]
    paths = [path.resolve() for path, _ in outputs if path]
    if len(set(paths)) < len(paths):
        raise InputError("--junit, --json and --report each need a file of their own")
    for wanted, begins in ((junit, b"<"), (json, b"{"), (report, b"<")):
        check_output(wanted, begins)
    under_test = Software(command=software, running=running, timeout_s=timeout, start_timeout_s=start_timeout)

    done: list[suite.Result] = []
    console, errors = Console(highlight=False), Console(stderr=True)
    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn()
    try:
        with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as progress:
            bar = progress.add_task("Scenarios", total=len(chosen))
            for result in suite.run_suite(chosen, under_test, not real_time):
                done.append(result)
                progress.advance(bar)
    except KeyboardInterrupt:
        done += [suite.not_run(scenario, not real_time, "interrupted") for scenario in chosen[len(done) :]]

    for path, write in outputs:
        if path:
            path.write_bytes(write(done, strict))
    console.print(results.table(done), "")
    for result in done:
        for remark in results.remarks(result):
            console.print(Text(results.printable(f"{result.name}: {remark}")), soft_wrap=True)
    word = "pass" if results.passed(done, strict) else "fail"
    console.print(Text(f"{word.upper()}: {results.tally(done)}", results.COLOURS[word]))
    raise typer.Exit(int(word == "fail"))
