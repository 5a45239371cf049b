"""The simulated instrument joined to flight software, to be stepped, disturbed and judged."""

import math
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np

from hwsim.instrument.simulator import BLOCK, Simulator
from hwsim.judging.examiner import Examiner, OnFrames
from hwsim.judging.trace import EventLog, whole_trace
from hwsim.judging.verdict import OTHER_AIM, judged
from hwsim.links.bus import BusLink
from hwsim.links.codec import as_command
from hwsim.links.director import Director
from hwsim.links.feeder import Feeder
from hwsim.links.local import LocalLink
from hwsim.outcome import Happening, Outcome, SoftwareError
from hwsim.scenario import Scenario, checked
from hwsim.software import Software
from hwsim.timeline import Event, complete
from pff.compiled.jit import cache_folder
from pff.errors import InputError
from pff.reading.schema import convert
from pff.wire.packets import Command
from pff.writing.kinds import KEPT
from pff.writing.outputs import check_outputs

PFF = Software()
NAP_S = 0.05
AWAKE_FRAMES = 10
LAST_ANSWERS_S = 0.2  # how long a summing-up waits for the commands that are on their way


class Rig:
    """Use it in a `with` block. In lockstep only `step` moves time; in real time it runs on between steps."""

    def __init__(
        self,
        scenario: Scenario,
        software: Software = PFF,
        lockstep: bool = True,
        record: str | Path | None = None,
        on_frames: OnFrames | None = None,
        trace: bool = False,
    ) -> None:
        """With `trace`, an outcome has every frame's truth, setpoint, position, residual and more.

        `on_frames` is given every frame, graded, in blocks of `hwsim.instrument.state.Frame`.
        """
        scenario = checked(scenario)
        if not isinstance(software, Software):
            raise InputError(f'expected Software(command="…") or the like, not {type(software).__name__}')
        self.scenario, self.software, self.lockstep = scenario, software, lockstep
        self.last_frame = math.inf  # frames from here on are played but not judged
        path = None if record is None else Path(record)
        if path is not None:
            if not software.is_pff:
                raise InputError("only pff can be asked to record; give other software its own option")
            if path.is_file():
                raise InputError(f"{path} exists; a recording needs a new name")
            check_outputs([(path, KEPT)])
        self._simulator = simulator = Simulator(scenario, lockstep)
        self._state, self._examiner = simulator.state, Examiner(simulator, lockstep, on_frames, trace)
        self._examiner.tally.joined = not software.optional
        self._events = EventLog() if trace else None
        local = lockstep and software.is_pff and not software.bus
        self.link = LocalLink(simulator, path) if local else BusLink(simulator, software, lockstep, path)
        self._director = Director(simulator, self.link, self._examiner.tally, lockstep)
        self._feeder = Feeder(simulator, lambda: self._examiner.keep_up(self.last_frame))
        self._stack, self._began_s = ExitStack(), time.monotonic()
        for event in scenario.timeline:
            self._plan(event, simulator.frames_in(event.at_s))

    def __enter__(self) -> Self:
        folder = cache_folder("hwsim")
        compiled = folder and folder / f"{type(self.link).__name__}-{self.lockstep}"
        if not (compiled and compiled.exists()):
            print(
                "hwsim: compiling the simulator; this takes up to a minute, once", file=sys.stderr, flush=True
            )
        with ExitStack() as stack:
            stack.callback(self.link.close)
            self.link.open()
            self._director.begin(self.software)
            self._note_events()
            if isinstance(self.link, BusLink) and not self.lockstep:
                self._feeder.start()
                stack.callback(self._feeder.stop)
                self.link.start_clock()
            self._stack, self._began_s = stack.pop_all(), time.monotonic()
        if compiled and compiled.parent.is_dir():
            compiled.touch()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        self._examiner.finish(self._end())

    @property
    def frame(self) -> int:
        """How many frames have been played."""
        return int(self._state.played)

    @property
    def time_s(self) -> float:
        return self.frame / self._simulator.rate_hz

    @property
    def last(self) -> Command | None:
        """The newest command."""
        return as_command(self._state.last) if self._state.commands else None

    @property
    def truth_m(self) -> float:
        """Where the fringe was at the newest frame's sample."""
        return float(self._state.fringe.truth_m)

    @property
    def residual_m(self) -> float:
        return float(self._state.fringe.residual_m)

    def step(self, frames: int = 1) -> None:
        """Let this many frames pass. Raises SoftwareError if the software dies or falls silent."""
        end = self.frame + frames
        if isinstance(self.link, BusLink):
            if not self.lockstep:
                return self._watch(self.link, end)
            self.link.expect_answers()
        while self.frame < end:
            self._director.act(self.frame)
            until = int(min(end, self.frame + BLOCK, self._director.next_frame))
            self._simulator.release(until)
            self._play(until)
            self._examiner.keep_up(self.last_frame)

    def wait(self, seconds: float) -> None:
        self.step(self._simulator.frames_in(seconds))

    def inject(self, fault: str | Event, **keys: Any) -> None:
        """Begin a fault of the timeline now. In real time, "now" is a quarter of a second away."""
        event = convert({"fault": fault, **keys}, Event, "inject") if isinstance(fault, str) else fault
        self._begin(complete(event, self.scenario.flight, self.scenario.roll))

    def command(self, name: str, **arguments: Any) -> int:
        """Send an operator's command. Returns the cycle at which it took effect, or raises InputError."""
        plain = msgspec.to_builtins(arguments, enc_hook=lambda value: np.asarray(value).tolist())
        happening = self._begin(
            complete(Event(command=name, arguments=plain), self.scenario.flight, self.scenario.roll)
        )
        while happening.cycle is None and happening.refusal is None:
            self.step()
        if happening.cycle is None:
            raise InputError(f"refused: {happening.refusal}")
        return happening.cycle

    def status(self) -> dict[str, Any] | None:
        """The loop's own; None if the software has no control endpoint."""
        return self.link.status()

    def counts(self) -> dict[str, int] | None:
        return self._director.counts(self.status())

    def outcome(self, error: str | None = None) -> Outcome:
        """The run so far. After an `error` the software is asked nothing more."""
        end, state, wall_s = self._end(), self._state, time.monotonic() - self._began_s
        if not self.lockstep and end and error is None:
            self._await_answer(end - 1)
        status = self.status() if error is None else None
        with self._feeder.lock:
            tally, blocks = self._examiner.so_far(end)
        (figures, curves), unknown, rate_hz = tally.finish(), tally.unknown(), self._simulator.rate_hz
        if self.software.optional and figures.off_target:  # an operator may have asked for it
            unknown["off_target"] = OTHER_AIM
        timeline = self._director.happenings(tally, end)
        figures.malformed, figures.cycle_breaks = int(state.malformed), int(state.cycle_breaks)
        figures.strays, figures.refused = int(state.strays), sum(h.refusal is not None for h in timeline)
        outcome = Outcome(
            scenario=self.scenario.name,
            seed=self.scenario.seed,
            lockstep=self.lockstep,
            software=self.software.describe(self.lockstep),
            duration_s=end / rate_hz,
            wall_s=wall_s,
            error=error,
            figures=figures,
            unknown=unknown,
            counts=self._director.counts(status) if error is None else None,
            timing=status.get("timing") if status and not self.lockstep else None,
            timeline=timeline,
            output=self.link.transcript.text() if isinstance(self.link, BusLink) else "",
            curves=curves,
            trace=whole_trace(blocks, self._events, timeline, rate_hz) if self._events else {},
        )
        unreached = sum(self._simulator.frames_in(event.at_s) >= end for event in self.scenario.timeline)
        return judged(outcome, self.scenario.limits, unreached)

    def _end(self) -> int:
        return int(min(self.frame, self.last_frame))

    def _plan(self, event: Event, first: int) -> Happening:
        self._examiner.tally.excuses.expect(event, first)
        return self._director.plan(event, first)

    def _play(self, end: int) -> None:
        """For a trace, stop to look for events: after each frame in this process, less often over the bus."""
        if self._events is None:
            return self.link.play(end)
        stride = 1 if isinstance(self.link, LocalLink) else math.ceil(NAP_S * self._simulator.rate_hz)
        while self.frame < end:
            self.link.play(min(self.frame + stride, end))
            self._note_events()

    def _note_events(self) -> None:
        if self._events is not None:
            counts = self.link.counts() if isinstance(self.link, LocalLink) else self.counts()
            self._events.note(max(self.frame - 1, 0), counts)

    def _begin(self, event: Event) -> Happening:
        with self._feeder.lock:
            first = int(self._state.released)
            happening = self._plan(
                msgspec.structs.replace(event, at_s=first / self._simulator.rate_hz), first
            )
        self.step(first - self.frame)
        self._director.act(self.frame)
        return happening

    def _watch(self, link: BusLink, end: int) -> None:
        while True:
            self._feeder.check()
            link.check()
            if self.frame - self._state.newest_answered <= AWAKE_FRAMES:  # a stalled loop answers no request
                self._note_events()
            self._director.act(self.frame - 1)
            if self.frame >= end:
                return
            frames = min(end, self._director.next_frame + 1) - self.frame
            time.sleep(min(max(frames, 0.25) / self._simulator.rate_hz, NAP_S))

    def _await_answer(self, index: int) -> None:
        frames, deadline_s = self._simulator.rings.frames, time.monotonic() + LAST_ANSWERS_S
        while not frames[index % len(frames)].answers and time.monotonic() < deadline_s:
            time.sleep(0.002)


def run_scenario(
    scenario: Scenario,
    software: Software = PFF,
    lockstep: bool = True,
    record: str | Path | None = None,
    on_frames: OnFrames | None = None,
    progress: Callable[[Rig], bool | None] | None = None,
    trace: bool = False,
) -> Outcome:
    """Run for the scenario's duration. `progress` is called as it goes; it returns True to stop."""
    rig = Rig(scenario, software, lockstep, record, on_frames, trace)
    rate_hz = scenario.flight.loop.rate_hz
    rig.last_frame = last = max(round(scenario.duration_s * rate_hz), 1)
    stride = 2 * BLOCK if lockstep else math.ceil(0.2 * rate_hz)
    try:
        with rig:
            while rig.frame < last:
                rig.step(min(stride, last - rig.frame))
                if progress is not None and progress(rig):
                    return _ended(rig.outcome(), f"interrupted after {rig.time_s:.3g} s")
            rig.link.confirm()
            outcome = rig.outcome()
    except SoftwareError as error:
        return rig.outcome(str(error))
    if outcome.figures.answered_never and rig.last is None:
        return _ended(outcome, "the software answered a ping, but no frame")
    return outcome


def _ended(outcome: Outcome, error: str) -> Outcome:
    return msgspec.structs.replace(outcome, verdict="error", error=error)
