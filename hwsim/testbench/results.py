"""A suite's results for people and for CI: a table, JUnit XML, JSON and a page."""

from collections import Counter
from collections.abc import Iterable
from xml.etree import ElementTree

from msgspec.structs import asdict
from rich.table import Table
from rich.text import Text

from hwsim.judging.units import show
from hwsim.judging.verdict import NO_BOUND, succeeded
from hwsim.outcome import Verdict
from hwsim.report.files import as_json, fields_of
from hwsim.report.terminal import COLOURS, describe, printable
from hwsim.testbench.suite import Result
from pff import __version__

COLUMNS = {
    "error": "error_max_m",
    "setpoint": "prediction_max_m",
    "residual": "residual_rms_m",
    "recovery": "recovery_s",
}
MOST_PICTURES = 10
BOUND_UNJUDGED = f"The error bound was not judged, as {NO_BOUND}."


def remarks(result: Result) -> list[str]:
    """All that keeps a result from being a plain pass, but for a missing error bound."""
    if result.outcome.error is not None:
        return [result.outcome.error]
    lines = [describe(check) for check in result.checks if check.verdict in ("fail", "inconclusive")]
    for note in dict.fromkeys(check.note for check in result.unjudged if check.note != NO_BOUND):
        names = dict.fromkeys(check.name for check in result.unjudged if check.note == note)
        lines.append(f"not judged, as {note}: {', '.join(names)}")
    return lines + result.outcome.advice if result.checks else ["it sets no limit"]


def lacks_bound(results: list[Result]) -> bool:
    return any(check.note == NO_BOUND for result in results for check in result.unjudged)


def overall(verdicts: Iterable[str]) -> Verdict:
    """Many verdicts as one. It is a pass only if something passed."""
    found = set(verdicts)
    if found & {"fail", "error"}:
        return "fail"
    return "inconclusive" if "inconclusive" in found else "pass" if "pass" in found else "unjudged"


def passed(results: list[Result], strict: bool) -> bool:
    return all(succeeded(result.outcome, strict) for result in results)


def verdict(results: list[Result], strict: bool) -> Verdict:
    word = overall(result.verdict for result in results)
    return "fail" if word == "pass" and not passed(results, strict) else word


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
        figures = {name: getattr(result.outcome.figures, name) for name in COLUMNS.values()}
        cells = [show(name, value and round(value, 15)) for name, value in figures.items()]  # to 0.001 pm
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

    for result in results:
        outcome, word = result.outcome, result.verdict
        untold = "skipped" if succeeded(outcome, strict) else "failure"
        tag = {"pass": None, "fail": "failure", "error": "error"}.get(word, untold)
        lines = [f"inconclusive: {line}" for line in remarks(result)[:1] if word == "inconclusive"]
        kind = result.failed[0].name if result.failed else word
        case = add(result.name, outcome.wall_s, tag, kind, lines + remarks(result)[len(lines) :])
        ElementTree.SubElement(case, "system-out").text = printable("\n".join(map(describe, result.checks)))
        if outcome.output and word != "pass":
            ElementTree.SubElement(case, "system-err").text = printable(outcome.output)
        if result.unjudged and word == "pass":
            add(f"{result.name}: limits not judged", 0, untold, "unjudged", [*map(describe, result.unjudged)])
    for element in (root, suite):
        element.set("time", f"{sum(result.outcome.wall_s for result in results):.3f}")
        for key, tag in (("tests", "testcase"), ("failures", "failure"), ("errors", "error")):
            element.set(key, str(len(suite.findall(f".//{tag}"))))
    suite.set("skipped", str(len(suite.findall(".//skipped"))))  # Jenkins refuses it on <testsuites>
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def json(results: list[Result], strict: bool) -> bytes:
    scenarios = [
        asdict(r) | {"outcome": fields_of(r.outcome, "verdict", "checks", "curves")} for r in results
    ]
    head = {"version": __version__, "verdict": verdict(results, strict), "passed": passed(results, strict)}
    return as_json(head | {"scenarios": scenarios})


def page(results: list[Result], strict: bool) -> bytes:
    from hwsim.report import plots  # matplotlib is slow to import, and only a page needs it
    from hwsim.report.page import render

    troubled = [number for number, r in enumerate(results) if r.verdict in ("fail", "inconclusive")]
    drawn = {number: plots.residual(results[number].outcome, None) for number in troubled[:MOST_PICTURES]}
    text = render(
        "suite.html",
        results=results,
        verdict=verdict(results, strict),
        tally=tally(results),
        bound_note=BOUND_UNJUDGED if lacks_bound(results) else "",
        columns=COLUMNS,
        remarks=remarks,
        pictures={number: plots.svg(axes) for number, axes in drawn.items() if axes},
    )
    return printable(text).encode()
