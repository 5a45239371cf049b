"""`hwsim verify`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hwsim.cli.options import Overwrite
from pff.errors import InputError

COLOURS = {"pass": "green", "warn": "yellow", "fail": "bold red", "unknown": "cyan"}
MOST_FRAMES = 300_000


class Side(StrEnum):
    INSTRUMENT = "instrument"
    FLIGHT = "flight"


def verify(
    side: Annotated[Side, typer.Argument(help="Which side is yours.")] = Side.INSTRUMENT,
    config: Annotated[
        Path | None, typer.Option(help="The loop's configuration: truss, rate, bus, keys.")
    ] = None,
    sensors: Annotated[
        list[str] | None, typer.Option(help="The sensors endpoint; repeat for several.")
    ] = None,
    commands: Annotated[str, typer.Option(help="The commands endpoint.", show_default=False)] = "",
    software: Annotated[
        str,
        typer.Option(
            metavar="COMMAND",
            show_default=False,
            help="Start your program first. It may hold {config} {sensors} {commands} {lockstep}.",
        ),
    ] = "",
    duration: Annotated[float, typer.Option(help="Seconds of frames to judge.")] = 3.0,
    timeout: Annotated[float, typer.Option(help="Seconds to wait for a silent peer.")] = 10.0,
    delay_line: Annotated[
        bool,
        typer.Option("--delay-line", help="Instrument: MOVE the delay line, and measure how it follows."),
    ] = False,
    step: Annotated[float, typer.Option(help="Instrument: how far to move it, in metres.")] = 200e-9,
    lockstep: Annotated[bool, typer.Option("--lockstep", help="Flight: wait for each answer.")] = False,
    tolerance: Annotated[float, typer.Option(help="Flight: the error allowed, in metres.")] = 10e-12,
    json: Annotated[Path | None, typer.Option(help="Write the findings to this file.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Check your instrument or flight software against the protocol. Exits 1 on a failure.

    \b
    Example: hwsim verify instrument --sensors tcp://127.0.0.1:7701 --json findings.json
    """
    from msgspec.structs import replace
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from hwsim.report.files import FINDINGS, as_json, named_files
    from hwsim.report.terminal import headline, printable, say
    from hwsim.testbench.verify import capture, delayline, exam, flight, instrument
    from pff.configure import load_config
    from pff.writing.outputs import check_outputs
    from pff.writing.whole import write_whole

    settings = load_config(config)
    bus = settings.bus
    bus = replace(bus, sensors=tuple(sensors or ()) or bus.sensors, commands=commands or bus.commands)
    settings = replace(settings, bus=bus)
    for name, value, most in (
        ("--duration", duration, MOST_FRAMES / settings.loop.rate_hz),
        ("--timeout", timeout, 86_400),
        ("--step", step, 1e-3),
        ("--tolerance", tolerance, 1),
    ):
        if not 0 < value <= most:
            raise InputError(f"{name} must be above 0 and at most {most:g}, not {value:g}")
    if delay_line if side is Side.FLIGHT else lockstep:
        raise InputError("--delay-line is for `verify instrument`, and --lockstep for `verify flight`")
    check_outputs([(json, FINDINGS)], [config, *named_files(settings, software)], overwrite)

    with (
        Console(stderr=True).status(f"Checking the {side} side"),
        capture.started(software, settings, lockstep) as (settings, findings),
    ):
        if side is Side.INSTRUMENT:
            probe = delayline.Probe(step, settings) if delay_line else None
            captured = capture.listen(settings, duration, timeout, probe)
            findings += instrument.check_instrument(captured, settings, probe.sent if probe else None)
        else:
            questions = exam.set_exam(settings, round(duration * settings.loop.rate_hz))
            sent_ns, captured = capture.examine(settings, questions, timeout, lockstep)
            findings += flight.check_flight(questions, sent_ns, captured, settings, tolerance, lockstep)

    verdicts = [finding.verdict for finding in findings]
    passed = "fail" not in verdicts
    word = "fail" if not passed else "pass" if "pass" in verdicts else "unjudged"
    if json:
        write_whole(json, as_json({"side": side, "verdict": word, "passed": passed, "findings": findings}))
    table = Table(box=None, show_header=False, pad_edge=False)
    for found in findings:
        table.add_row(
            Text(found.verdict, COLOURS[found.verdict]), found.check, Text(printable(found.message))
        )
    tally = ", ".join(f"{verdicts.count(verdict)} {verdict}" for verdict in COLOURS if verdict in verdicts)
    say(table, "", headline(word, tally))
    raise typer.Exit(0 if passed else 1)
