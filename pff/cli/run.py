"""`pff run`: the flight loop as a process."""

import gc
import json
import logging
import math
import os
import signal
import sys
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pff.cli import STOPS
from pff.cli.recordings import SplitMegabytes, SplitSeconds
from pff.errors import InputError
from pff.runtime.notify import Notifier
from pff.writing.lines import logged_to_stderr, say, write_all

if TYPE_CHECKING:
    from pff.config import Config
    from pff.runtime.flight import FlightLoop

LOOK_S = 0.1
HURRIED_S = 0.5  # after a signal, how long a recording's disk may take


class Signals:
    """Ctrl-C and SIGTERM. During start-up they interrupt; once flying they only ask."""

    def __init__(self) -> None:
        self.received = self.flying = False

    def listen(self) -> None:
        """A signal that `main` has held back arrives now."""
        for number in STOPS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # honour nohup
                signal.signal(number, self._handle)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOPS)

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
    signals, flight, settled = Signals(), None, False
    gc.disable()  # loading makes little garbage, and looking for it costs a tenth of the start-up
    with logged_to_stderr():
        try:
            signals.listen()
            if duration is not None and not duration > 0:
                raise InputError(f"--duration must be above 0 s, not {duration:g}")
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the loop's cores
            bus = {"sensors": tuple(sensors or ()), "commands": commands, "telemetry": telemetry}
            whole_record = record if split_s is None and split_mb is None else None
            loaded = _load(
                config, bus | {"control": control, "direct": direct}, whole_record, json_file, overwrite
            )
            from pff.runtime.flight import FlightLoop, check_access

            check_access(loaded)
            settled = True
            flight = FlightLoop(loaded, lockstep, record, None, overwrite, split_s, split_mb)
            flight.start()
            signals.flying = True
        except BaseException as error:
            if signals.received:  # an interrupted import can raise anything
                if flight is not None:
                    flight.close(HURRIED_S)
                return _print("stopped during start-up: 0 cycles, 0 commands", signals)
            if settled and isinstance(error, InputError | OSError) and Notifier().managed:
                say(logging.ERROR, str(error))
                raise typer.Exit(os.EX_TEMPFAIL) from None  # such as an address that is not up yet
            raise
        finally:
            gc.freeze()  # collections, and so the exit, need not walk all that numba has loaded
            gc.enable()
        try:
            _fly(flight, signals, duration or math.inf)
        finally:
            flight.close(HURRIED_S if signals.received else 10.0)
    _report(flight, json_file, signals)


def _load(
    path: Path | None, bus: dict[str, object], record: Path | None, json_file: Path | None, overwrite: bool
) -> "Config":
    """The configuration, with the bus's settings that were given. The outputs are checked against it."""
    from msgspec.structs import replace

    from pff.configure import load_config
    from pff.writing.kinds import KEPT, Kind, json_with
    from pff.writing.outputs import check_outputs, files_read

    with files_read() as inputs:
        config = load_config(path)
    status = json_with("status from pff run", "mode", "command", "counts", "timing")
    # The loop judges a state file itself, and keeps aside one that it cannot use.
    state = Path(config.loop.state_file) if config.loop.state_file else None, Kind("state", lambda _: True)
    check_outputs([state, (record, KEPT), (json_file, status)], inputs, overwrite)
    given = {name: value for name, value in bus.items() if value not in (None, "", ())}
    return replace(config, bus=replace(config.bus, **given))


def _fly(flight: "FlightLoop", signals: Signals, duration_s: float) -> None:
    from pff.ground.status_text import describe_host

    bus, notifier, status = flight.bus, Notifier(), flight.status()
    if status["host"]:
        say(logging.INFO, f"host: {describe_host(status['host'])}")
    where = f"sensors {' '.join(bus.sensors)}, commands {bus.commands} ({status['wire']} wire)"
    say(logging.INFO, f"{where}, telemetry {bus.telemetry}, control {bus.control}", prefix="ready: ")
    notifier.ready()
    loop = flight.handle.loop
    command, schedule = loop.cycle.state.command, loop.schedule  # views, which the loop keeps up to date
    end_s = time.monotonic() + duration_s
    while not signals.received and (left_s := end_s - time.monotonic()) > 0:
        if flight.wait(min(left_s, LOOK_S)):
            break
        notifier.progress(int(command.cycle), 0.0 if status["lockstep"] else float(schedule.period_ns) / 1e9)
    notifier.stopping()


def _report(flight: "FlightLoop", json_file: Path | None, signals: Signals) -> None:
    from pff.ground.status_text import describe
    from pff.writing.whole import write_whole

    status = flight.status()
    try:
        if json_file is not None:
            write_whole(json_file, json.dumps(status, indent=2) + "\n")
    finally:
        _print(describe(status), signals)


def _print(text: str, signals: Signals) -> None:
    """To standard output. If that is blocked, wait for it only until a signal has asked for the exit."""
    data = f"{text}\n".encode(getattr(sys.stdout, "encoding", None) or "utf-8", errors="replace")
    writer = threading.Thread(target=write_all, args=(1, data), daemon=True)
    writer.start()
    while writer.is_alive() and not signals.received:
        writer.join(LOOK_S)
    writer.join(HURRIED_S)
