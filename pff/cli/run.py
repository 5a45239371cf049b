"""`pff run`: the flight loop as a process."""

import gc
import json
import logging
import math
import os
import signal
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pff.cli.recordings import SplitMegabytes, SplitSeconds
from pff.errors import InputError

if TYPE_CHECKING:
    from pff.runtime.flight import FlightLoop

LOOK_S = 0.1
HURRIED_S = 0.5  # after a signal, how long a recording's disk may take


class Signals:
    """Ctrl-C and SIGTERM. During start-up they interrupt; once flying they only ask."""

    def __init__(self) -> None:
        self.received = self.flying = False
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # honour nohup
                signal.signal(number, self._handle)

    def _handle(self, *_: object) -> None:
        first, self.received = not self.received, True
        if first and not self.flying:
            raise SystemExit


def run(
    config: Annotated[Path | None, typer.Argument(help="TOML or JSON; by default the reference.")] = None,
    lockstep: Annotated[bool, typer.Option("--lockstep", help="No clock: answer each whole frame.")] = False,
    sensors: Annotated[list[str] | None, typer.Option(metavar="EP", help="Connect here; repeatable.")] = None,
    commands: Annotated[str, typer.Option(metavar="EP", help="Publish commands here.")] = "",
    telemetry: Annotated[str, typer.Option(metavar="EP", help="Publish telemetry here.")] = "",
    control: Annotated[str, typer.Option(metavar="EP", help="Take requests here.")] = "",
    direct: Annotated[
        bool | None, typer.Option("--direct/--no-direct", help="Use the direct wire, or libzmq alone.")
    ] = None,
    duration: Annotated[float | None, typer.Option(metavar="S", help="Stop this long after ready.")] = None,
    record: Annotated[Path | None, typer.Option(metavar="FILE", help="Record to this MCAP file.")] = None,
    split_s: SplitSeconds = None,
    split_mb: SplitMegabytes = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")] = False,
    json_file: Annotated[
        Path | None, typer.Option("--json", metavar="FILE", help="Write the final status and timing.")
    ] = None,
) -> None:
    """Run the flight loop until Ctrl-C, SIGTERM, `pff ctl stop` or the duration, then print a summary.

    \b
    Example: pff run loop.toml --duration 60 --record run.mcap
    """
    signals, flight = Signals(), None
    gc.disable()  # loading makes little garbage, and looking for it costs a tenth of the start-up
    try:
        if duration is not None and not duration > 0:
            raise InputError(f"--duration must be above 0 s, not {duration:g}")
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the loop's cores
        logging.basicConfig(format="pff: %(message)s")
        logging.getLogger("pff").setLevel(logging.INFO)
        from msgspec.structs import replace

        from pff.configure import load_config
        from pff.writing.kinds import KEPT, json_with
        from pff.writing.outputs import check_outputs, files_read

        with files_read() as inputs:
            loaded = load_config(config)
        given = {
            "sensors": tuple(sensors or ()),
            "commands": commands,
            "telemetry": telemetry,
            "control": control,
        }
        bus = replace(loaded.bus, **{name: endpoint for name, endpoint in given.items() if endpoint})
        bus = bus if direct is None else replace(bus, direct=direct)
        status = json_with("status from pff run", "mode", "command", "counts", "timing")
        check_outputs(
            [(record if split_s is None and split_mb is None else None, KEPT), (json_file, status)],
            inputs,
            overwrite,
        )
        from pff.runtime.flight import FlightLoop

        flight = FlightLoop(replace(loaded, bus=bus), lockstep, record, None, overwrite, split_s, split_mb)
        flight.start()
        signals.flying = True
    except BaseException:
        if not signals.received:  # an interrupted import can raise anything
            raise
        if flight is not None:
            flight.close(HURRIED_S)
        print("stopped during start-up: 0 cycles, 0 commands")
        return
    finally:
        gc.freeze()  # collections, and so the exit, need not walk all that numba has loaded
        gc.enable()
    try:
        _fly(flight, signals, duration or math.inf)
    finally:
        flight.close(HURRIED_S if signals.received else 10.0)
    _report(flight, json_file)


def _fly(flight: "FlightLoop", signals: Signals, duration_s: float) -> None:
    from pff.ground.status_text import describe_host
    from pff.runtime.notify import Notifier

    bus, notifier, settings = flight.bus, Notifier(), flight.status()["host"]
    if settings:
        print(f"pff: host: {describe_host(settings)}", file=sys.stderr)
    where = f"sensors {' '.join(bus.sensors)}, commands {bus.commands} ({flight.status()['wire']} wire)"
    print(f"ready: {where}, telemetry {bus.telemetry}, control {bus.control}", file=sys.stderr, flush=True)
    notifier.ready()
    command = flight.handle.loop.cycle.state.command  # a view, which the loop keeps up to date
    end_s = time.monotonic() + duration_s
    while not signals.received and (left_s := end_s - time.monotonic()) > 0:
        if flight.wait(min(left_s, LOOK_S)):
            break
        notifier.progress(int(command.cycle))
    notifier.stopping()


def _report(flight: "FlightLoop", json_file: Path | None) -> None:
    from pff.ground.status_text import describe
    from pff.writing.whole import write_whole

    status = flight.status()
    try:
        if json_file is not None:
            write_whole(json_file, json.dumps(status, indent=2) + "\n")
    finally:
        print(describe(status), flush=True)
