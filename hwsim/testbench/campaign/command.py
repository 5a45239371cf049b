"""A campaign at the terminal: progress, the summary, and the rerun of one case."""

import shlex
from contextlib import closing
from pathlib import Path

from msgspec.structs import replace
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

from hwsim.judging.units import show
from hwsim.report.files import as_json, named_files
from hwsim.report.terminal import describe, headline, say
from hwsim.testbench.campaign import report, store
from hwsim.testbench.campaign.plan import Plan
from hwsim.testbench.campaign.running import Case, LostError, run_cases, run_fully, summarize
from pff.errors import InputError
from pff.writing.kinds import exactly
from pff.writing.outputs import check_outputs
from pff.writing.whole import write_whole

INTERRUPTED = 130


def conduct(plan: Plan, folder: Path, jobs: int, scheduler: str, inputs: list[Path], overwrite: bool) -> int:
    """Run the cases that the folder lacks, and write the reports. Returns the exit status."""
    errors = Console(stderr=True)
    again = f"hwsim campaign --out {shlex.quote(str(folder))}"
    resume = f"{again} --resume" + f" --dask {shlex.quote(scheduler)}" * bool(scheduler)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with store.opened(folder, plan, inputs, overwrite) as keep:
        cases = store.read_cases(folder)
        # An error may have been the host's fault, so it gets another try.
        left = [number for number in range(plan.cases) if number not in cases or cases[number].error]
        if len(left) < plan.cases:
            errors.print(
                f"Resuming: {plan.cases - len(left)} of {plan.cases} cases are done.", highlight=False
            )
        try:
            with Progress(*columns, console=errors) as progress:
                bar = progress.add_task("Cases", total=plan.cases, completed=plan.cases - len(left))
                with closing(run_cases(plan, left, jobs, scheduler)) as ended:
                    for case in ended:
                        keep(case)
                        cases[case.case] = case
                        progress.advance(bar)
        except KeyboardInterrupt:
            errors.print(Text(f"Interrupted, and nothing is lost. To go on: {resume}"), soft_wrap=True)
            return INTERRUPTED
        except LostError as error:
            kept = f"{len(cases)} of {plan.cases} cases are kept"
            raise InputError(f"{error}; {kept}. To go on: {resume}") from None
        summary = report.write(plan, [cases[number] for number in range(plan.cases)], folder, again)

    table = Table(box=None, pad_edge=False)
    table.add_column("figure")
    for heading in report.QUANTILES:
        table.add_column(heading, justify="right")
    for name in report.headlines(summary):
        table.add_row(name, *(show(name, summary.figures[name][heading]) for heading in report.QUANTILES))
    lines = [f"{name} failed in {count} of {plan.cases} cases" for name, count in summary.failed.items()]
    lines += [f"{name} could not be judged" for name in summary.unjudged]
    lines += [f"case {case.case}: {case.error}" for case in summary.worst[:3] if case.error]
    lines += [f"Report: {folder / 'report.html'}", f"Rerun the worst: {again} --case {summary.worst[0].case}"]
    tally = ", ".join(f"{count} {verdict}" for verdict, count in summary.verdicts.items())
    say(table, "", *lines, headline(summary.verdict, tally))
    return int(not summary.passed)


def rerun(plan: Plan, folder: Path, number: int, overwrite: bool) -> int:
    """Run one case again, compare it with the record, and save it as a scenario of its own."""
    if number not in range(plan.cases):
        raise InputError(f"there is no case {number}: they are numbered from 0 to {plan.cases - 1}")
    path, content = folder / f"case-{number}.json", as_json(scenario := plan.scenario_of(number))
    check_outputs(
        [(path, exactly("copy of this case", content))], named_files(scenario, plan.software), overwrite
    )
    write_whole(path, content)
    result = run_fully(plan, number)
    case, kept = summarize(plan, number, result), store.read_cases(folder).get(number)
    lines = [f"{key} = {value}" for key, value in case.settings.items()]
    lines += [f"{'FAILED' if check.passed is False else '':6} {describe(check)}" for check in result.checks]
    lines += [case.error] if case.error else []
    if kept is not None:
        lines.append(
            "The figures are " + ("the same as" if _agrees(case, kept) else "NOT those") + " in the campaign."
        )
    lines.append(f"To see it: hwsim run {shlex.quote(str(path))} --lockstep --report case.html")
    say(*lines, result.verdict.upper())
    return int(result.verdict in ("fail", "error") or not (kept is None or _agrees(case, kept)))


def _agrees(case: Case, kept: Case) -> bool:
    """In all that was kept. A campaign from an earlier release has fewer figures."""
    return replace(case, figures={name: case.figures.get(name) for name in kept.figures}) == kept
