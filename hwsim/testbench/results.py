"""A suite's results for people and for CI: a table, JUnit XML, JSON and a page."""

import re
from collections import Counter
from xml.etree import ElementTree

import msgspec
from rich.table import Table
from rich.text import Text

from hwsim.judging.units import show
from hwsim.judging.verdict import Check
from hwsim.report.files import as_json
from hwsim.testbench.suite import Result
from pff import __version__

COLOURS = {"pass": "green", "fail": "bold red", "error": "bold magenta", "unjudged": "yellow"}
COLUMNS = {"error": "error_max_m", "residual": "residual_rms_m", "jump": "jump_m", "recovery": "recovery_s"}
MOST_PICTURES = 10
UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")  # to XML, or to a terminal


def printable(text: str) -> str:
    return UNPRINTABLE.sub("\ufffd", text)


def describe(check: Check) -> str:
    bound = f"{check.relation} {show(check.name, check.limit)}"
    if check.passed is None:
        return f"{check.name} {bound} not judged: {check.note}"
    if check.value is None or check.value == float("inf"):
        return f"{check.name} must be {bound}, but {check.note}"
    note = f" ({check.note})" if check.note else ""
    return f"{check.name} is {show(check.name, check.value)}, limit {bound}{note}"


def remarks(result: Result) -> list[str]:
    """All that keeps a result from being a plain pass."""
    if result.outcome.error is not None:
        return [result.outcome.error]
    lines = [describe(check) for check in result.failed]
    for note in dict.fromkeys(check.note for check in result.unjudged):
        names = dict.fromkeys(check.name for check in result.unjudged if check.note == note)
        lines.append(f"not judged, as {note}: {', '.join(names)}")
    return lines if result.checks else ["it sets no limit"]


def passed(results: list[Result], strict: bool) -> bool:
    if strict:
        return all(result.verdict == "pass" and not result.unjudged for result in results)
    return all(result.verdict in ("pass", "unjudged") for result in results)


def tally(results: list[Result]) -> str:
    verdicts: Counter[str] = Counter(result.verdict for result in results)
    words = ", ".join(f"{verdicts[verdict]} {verdict}" for verdict in COLOURS if verdict in verdicts)
    unjudged = sum(len(result.unjudged) for result in results)
    return words + (f"; {unjudged} of the limits could not be judged" if unjudged else "")


def table(results: list[Result]) -> Table:
    grid = Table(box=None, pad_edge=False)
    grid.add_column("scenario", overflow="fold")
    grid.add_column("verdict", no_wrap=True)
    for heading in ("limits", *COLUMNS):
        grid.add_column(heading, justify="right", no_wrap=True)
    for result in results:
        held = f"{sum(bool(check.passed) for check in result.checks)}/{len(result.checks)}"
        cells = [show(name, getattr(result.outcome.figures, name)) for name in COLUMNS.values()]
        grid.add_row(
            Text(printable(result.name)), Text(result.verdict, COLOURS[result.verdict]), held, *cells
        )
    return grid


def junit(results: list[Result], strict: bool) -> bytes:
    """A test case for each scenario, and one more, skipped, for any limits that it could not judge."""
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(root, "testsuite", name="hwsim")

    def add(name: str, seconds: float, tag: str | None, kind: str, lines: list[str]) -> ElementTree.Element:
        case = ElementTree.SubElement(suite, "testcase", classname="hwsim", name=printable(name))
        case.set("time", f"{seconds:.3f}")
        if tag:
            problem = ElementTree.SubElement(case, tag, type=kind, message=printable("; ".join(lines)))
            problem.text = printable("\n".join(lines))
        return case

    unjudged = "failure" if strict else "skipped"
    for result in results:
        tag = {"pass": None, "fail": "failure", "error": "error", "unjudged": unjudged}[result.verdict]
        kind = result.failed[0].name if result.failed else result.verdict
        case = add(result.name, result.outcome.wall_s, tag, kind, remarks(result))
        ElementTree.SubElement(case, "system-out").text = "\n".join(map(describe, result.checks))
        if result.unjudged and result.verdict != "unjudged":
            add(
                f"{result.name}: limits not judged",
                0,
                unjudged,
                "unjudged",
                [*map(describe, result.unjudged)],
            )
    for element in (root, suite):
        element.set("time", f"{sum(result.outcome.wall_s for result in results):.3f}")
        for key, tag in (
            ("tests", "testcase"),
            ("failures", "failure"),
            ("errors", "error"),
            ("skipped", "skipped"),
        ):
            element.set(key, str(len(suite.findall(f".//{tag}"))))
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def json(results: list[Result], strict: bool) -> bytes:
    scenarios = msgspec.to_builtins(results)
    for scenario in scenarios:
        del scenario["outcome"]["curves"]
    report = {"version": __version__, "passed": passed(results, strict), "scenarios": scenarios}
    return as_json(report)


def page(results: list[Result], strict: bool) -> bytes:
    from hwsim.report import plots  # matplotlib is slow to import, and only a page needs it
    from hwsim.report.page import render

    failures = [number for number, result in enumerate(results) if result.failed][:MOST_PICTURES]
    drawn = {number: plots.residual(results[number].outcome, None) for number in failures}
    text = render(
        "suite.html",
        results=results,
        verdict="pass" if passed(results, strict) else "fail",
        tally=tally(results),
        columns=COLUMNS,
        remarks=remarks,
        pictures={number: plots.svg(axes) for number, axes in drawn.items() if axes},
    )
    return printable(text).encode()
