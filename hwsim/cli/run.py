"""`hwsim run`, `hwsim serve` and `hwsim init`."""

import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Exit, Option

from hwsim.cli.interrupts import Interruption
from hwsim.cli.options import Overwrite, Strict
from pff.errors import InputError

if TYPE_CHECKING:
    from hwsim.outcome import Outcome
    from hwsim.rig import Rig
    from hwsim.scenario import Scenario

Name = Annotated[
    str,
    Argument(
        help="A TOML file, the name of a test, or a shipped scenario: "
        "ideal, nominal, noisy-wheels, faint-guides, real-sensors or find-fringe."
    ),
]
Duration = Annotated[float | None, Option(metavar="S", help="Seconds of instrument time.")]
Seed = Annotated[int | None, Option(metavar="N", help="Replace the scenario's seed.")]
Lockstep = Annotated[bool, Option("--lockstep", help="No clock: each frame waits for its command.")]
JsonFile = Annotated[Path | None, Option("--json", metavar="FILE", help="Write the figures as JSON.")]
ReportFile = Annotated[Path | None, Option(metavar="FILE", help="Write a self-contained HTML report.")]
TraceFile = Annotated[
    Path | None, Option(metavar="FILE", help="Write every frame, as .csv, .npz, .npy or .mcap.")
]


class Outputs(NamedTuple):
    json: Path | None
    report: Path | None
    trace: Path | None
    record: Path | None
    overwrite: bool


def run(
    scenario: Name = "nominal",
    lockstep: Lockstep = False,
    bus: Annotated[
        bool, Option("--bus", help="With --lockstep: two processes and sockets, not one.")
    ] = False,
    duration: Duration = None,
    seed: Seed = None,
    json_file: JsonFile = None,
    report: ReportFile = None,
    trace: TraceFile = None,
    record: Annotated[
        Path | None, Option(metavar="FILE", help="Have pff record to this new MCAP file.")
    ] = None,
    software: Annotated[str, Option(metavar="COMMAND", help="Start this in place of pff.")] = "",
    running: Annotated[bool, Option("--running", help="Use software already on the scenario's bus.")] = False,
    timeout: Annotated[float, Option(metavar="S", help="The longest that it may give no command.")] = 5.0,
    start_timeout: Annotated[
        float, Option(metavar="S", help="The longest that it may take to start.")
    ] = 120.0,
    strict: Strict = False,
    overwrite: Overwrite = False,
) -> None:
    """Start the instrument and the flight loop, and judge the run. Exits 1 if a limit is not met.

    In COMMAND, {config}, {sensors}, {commands}, {control} and {lockstep} are filled in.

    \b
    Example: hwsim run noisy-wheels --lockstep --duration 60 --report run.html
    """
    interruption, outputs = Interruption(), Outputs(json_file, report, trace, record, overwrite)
    loaded = _load(scenario, duration, seed, outputs, software=software)
    from hwsim.judging.verdict import succeeded
    from hwsim.rig import run_scenario
    from hwsim.software import Software

    under_test = Software(bus, software, running, timeout, start_timeout)
    for path in _recordings(loaded, record) if under_test.is_pff else ():
        if path.is_file():  # the rule for outputs allows it, and a recording is always a new file
            path.resolve().unlink()
    with _progress_bar(loaded, interruption) as progress:
        outcome = run_scenario(loaded, under_test, lockstep, record, progress=progress, trace=bool(trace))
    _tell(loaded, outcome, outputs)
    if not succeeded(outcome, strict):
        raise Exit(130 if interruption.asked else 1)


def serve(
    scenario: Name = "nominal",
    lockstep: Lockstep = False,
    sensors: Annotated[str, Option(metavar="EP", help="Publish the sensors here.")] = "",
    commands: Annotated[str, Option(metavar="EP", help="Connect here for commands.")] = "",
    control: Annotated[str, Option(metavar="EP", help="Send the timeline's commands here.")] = "",
    science: Annotated[bool, Option(help="Publish the science delay and the delay line's position.")] = True,
    duration: Duration = None,
    seed: Seed = None,
    json_file: JsonFile = None,
    report: ReportFile = None,
    trace: TraceFile = None,
    strict: Annotated[bool, Option("--strict", help="Exit 1 unless the verdict is a full pass.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Be the instrument for someone else's flight software, until Ctrl-C, SIGTERM or the duration.

    \b
    Example: hwsim serve --sensors tcp://127.0.0.1:7701 --commands tcp://127.0.0.1:7702
    """
    Interruption()  # never `running`: in lockstep it may be waiting for a peer, and cannot merely be asked
    given = {"sensors": sensors, "commands": commands, "control": control}
    changes = {"flight": {"bus": {k: v for k, v in given.items() if v}}, "science": {"publish": science}}
    outputs = Outputs(json_file, report, trace, None, overwrite)
    try:
        loaded = _load(scenario, duration, seed, outputs, changes)
        outcome = _serve(loaded, lockstep, duration or math.inf, bool(trace))
    except KeyboardInterrupt:
        raise Exit(int(strict)) from None
    from hwsim.judging.verdict import succeeded

    _tell(loaded, outcome, outputs)
    raise Exit(int(strict and not succeeded(outcome, strict)))


def init(
    path: Annotated[Path, Argument(help="The file to write, or - to print it.")] = Path("scenario.toml"),
    overwrite: Overwrite = False,
) -> None:
    """Write a commented scenario to start from.

    \b
    Example: hwsim init scenario.toml
    """
    from pff.writing.kinds import KEPT
    from pff.writing.outputs import check_outputs
    from pff.writing.whole import write_whole

    text = (Path(__file__).parent.parent / "starter.toml").read_text(encoding="utf-8")
    if str(path) != "-":
        check_outputs([(path, KEPT)], overwrite=overwrite)
        write_whole(path, text)
        text = f"Wrote {path}. Edit it, then run: hwsim run {path} --lockstep\n"
    print(text, end="")


def _load(
    name: str,
    duration_s: float | None,
    seed: int | None,
    outputs: Outputs,
    changes: Any = None,
    software: str = "",
) -> "Scenario":
    """Read the scenario, and see that the outputs may be written."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin on the loop's cores
    from hwsim.report import files
    from hwsim.scenario import MAX_DURATION_S, amend, load_scenario
    from pff.writing.kinds import KEPT
    from pff.writing.outputs import check_outputs, files_read

    if duration_s is not None and not 0 < duration_s <= MAX_DURATION_S:
        raise InputError(f"--duration must be above 0 s and at most {MAX_DURATION_S:g}, not {duration_s:g}")
    given = {key: value for key, value in (("duration_s", duration_s), ("seed", seed)) if value is not None}
    with files_read() as inputs:
        scenario = amend(load_scenario(name), given | (changes or {}), "the options")
    wanted = [(outputs.json, files.RESULTS), (outputs.report, files.PAGE), (outputs.trace, files.TRACE)]
    wanted += [(path, KEPT) for path in _recordings(scenario, outputs.record)]
    check_outputs(wanted, inputs + files.named_files(scenario, software), outputs.overwrite)
    return scenario


def _recordings(scenario: "Scenario", record: Path | None) -> list[Path]:
    """One for each life of the loop."""
    from hwsim.software import recording_of

    restarts = sum(event.fault == "loop_restart" for event in scenario.timeline)
    return [recording_of(record, life) for life in range(1, restarts + 2)] if record else []


def _serve(scenario: "Scenario", lockstep: bool, duration_s: float, trace: bool) -> "Outcome":
    from hwsim.rig import Rig
    from hwsim.software import Software
    from pff.bus.endpoints import resolve
    from pff.runtime.notify import Notifier

    bus, notifier, rate_hz = resolve(scenario.flight.bus), Notifier(), scenario.flight.loop.rate_hz
    with Rig(scenario, Software(running=True, optional=True), lockstep, trace=trace) as rig:
        rig.last_frame = last = math.inf if math.isinf(duration_s) else max(round(duration_s * rate_hz), 1)
        print(f"ready: sensors {bus.sensors[0]}, commands {bus.commands}", file=sys.stderr, flush=True)
        notifier.ready()
        try:
            while rig.frame < last:
                rig.step(int(min(math.ceil(0.2 * rate_hz), last - rig.frame)))
                notifier.progress(rig.frame, 1 / rate_hz)
        except KeyboardInterrupt:
            pass
        notifier.stopping()
        return rig.outcome(None if rig.last else f"No command ever came from {bus.commands}.")


@contextmanager
def _progress_bar(scenario: "Scenario", interruption: Interruption) -> Iterator[Callable[["Rig"], bool]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    from hwsim.judging.units import show

    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeRemainingColumn())
    bar = Progress(
        *columns, console=console, transient=True, refresh_per_second=4, disable=not console.is_terminal
    )
    task = bar.add_task("starting", total=None)

    def advance(rig: "Rig") -> bool:
        interruption.running = True
        text = (
            f"{rig.time_s:6.1f} of {scenario.duration_s:g} s, residual {show('_m', abs(rig.residual_m)):>8}"
        )
        bar.update(task, total=scenario.duration_s, completed=rig.time_s, description=text)
        return interruption.asked

    with bar:
        yield advance


def _tell(scenario: "Scenario", outcome: "Outcome", outputs: Outputs) -> None:
    """The files come first, so that they are there even if nobody reads on."""
    from hwsim.report.run import RunReport
    from hwsim.report.terminal import say
    from hwsim.report.trace import write_trace
    from pff.writing.whole import write_whole

    summary, notes = RunReport(scenario, outcome), []
    try:
        if outputs.json:
            write_whole(outputs.json, summary.json())
        if outputs.report:
            write_whole(outputs.report, summary.page())
            notes.append(f"Report: {outputs.report}")
        if outputs.trace and outcome.trace:
            write_trace(outcome.trace, outputs.trace)
            traced, frames = len(outcome.trace["time_s"]), outcome.figures.frames
            notes.append(f"Trace: {outputs.trace}" + f", of the first {traced:,} frames" * (traced < frames))
    finally:
        summary.print()
        say(*notes)
