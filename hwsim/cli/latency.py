"""`hwsim latency`: measure this host."""

import json
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hwsim.cli.options import Overwrite
from pff.errors import InputError

MAX_FRAMES = 20_000_000  # for one case, since every frame's times are kept
LOWEST_RATE_HZ = 20


class Transport(StrEnum):
    ipc = "ipc"
    tcp = "tcp"
    inproc = "inproc"


class Wire(StrEnum):
    direct = "direct"
    libzmq = "libzmq"


class Placement(StrEnum):
    free = "free"
    shared = "shared"
    apart = "apart"


def latency(
    rate: Annotated[
        list[float] | None, typer.Option(metavar="HZ", help="Repeatable; by default 1000 and 10000.")
    ] = None,
    transport: Annotated[list[Transport] | None, typer.Option(help="Repeatable; by default all.")] = None,
    duration: Annotated[
        float, typer.Option(metavar="S", help="Measured time for each contender and case.")
    ] = 2,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The loop's truss, wire and [host] tuning.")
    ] = None,
    cores: Annotated[
        Placement, typer.Option(help="Unpinned, both ends on one core, or one each.")
    ] = Placement.free,
    spin: Annotated[bool, typer.Option("--spin", help="Neither end ever sleeps.")] = False,
    peer: Annotated[Wire, typer.Option(help="The probe's wire; libzmq is a stock peer.")] = Wire.direct,
    json_file: Annotated[
        Path | None, typer.Option("--json", metavar="FILE", help="Save the figures.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the tails (PNG, SVG or PDF).")
    ] = None,
    compare: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Show a saved run beside this one.")
    ] = None,
    limit: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=MOST",
            help="Exit 1 beyond it: p50_us to p99.99_us, max_us, compute_us, late_percent, "
            "echo_ratio or slowdown.",
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Measure the sensor-to-command latency on this host, beside a bare echo and an empty timer loop.

    \b
    Example: hwsim latency --transport ipc --rate 1000 --plot tails.png --limit p99_us=500
    """
    from rich.console import Console
    from rich.progress import Progress

    from hwsim.latency import measurement, output, race
    from hwsim.report.terminal import say
    from pff.bus import native
    from pff.configure import load_config, validate
    from pff.writing.outputs import check_outputs
    from pff.writing.whole import write_whole

    if not native.AVAILABLE:
        raise InputError("hwsim latency needs 64-bit Linux")
    rates, transports = (
        sorted(set(rate or (1000.0, 10_000.0))),
        [*dict.fromkeys(map(str, transport or Transport))],
    )
    loaded = load_config(config)
    for rate_hz in rates:
        if not rate_hz >= LOWEST_RATE_HZ:
            raise InputError(f"--rate must be at least {LOWEST_RATE_HZ} Hz, not {rate_hz:g}")
        validate(measurement.at_rate(loaded, rate_hz))
    if not 0 < duration * rates[-1] <= MAX_FRAMES:
        raise InputError(
            f"--duration must be above 0 s and at most {MAX_FRAMES / rates[-1]:g} s at this rate"
        )
    limits, saved = (
        measurement.parse_limits(limit or (), bool(compare)),
        measurement.load_saved(compare) if compare else {},
    )
    check_outputs([(json_file, output.RUN), (plot, output.TAILS)], [config, compare], overwrite)

    with Progress(
        console=Console(stderr=True), transient=True, auto_refresh=False, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task("measuring", total=len(rates) * len(transports) * race.count_turns(duration))
        run = measurement.measure(
            loaded,
            rates,
            transports,
            duration,
            str(cores),
            spin,
            peer == Wire.direct,
            lambda: bar.update(task, advance=1, refresh=True),
        )
    run["breaches"] = measurement.breaches(run, limits, saved)
    if json_file:
        write_whole(json_file, json.dumps(run, indent=1) + "\n")
    if plot:
        output.plot(run, plot)
    say(*output.describe(run, saved), *(f"FAIL {breach}" for breach in run["breaches"]))
    raise typer.Exit(1 if run["breaches"] else 0)
