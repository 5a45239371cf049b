"""Carries out the timeline. The instrument's part of an event is planned ahead; the software's waits."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from hwsim.instrument.faults import DISCONNECTING, LASTING
from hwsim.instrument.simulator import Simulator
from hwsim.judging.tally import Tally
from hwsim.links.bus import BusLink
from hwsim.outcome import Happening
from hwsim.software import Software
from hwsim.timeline import FOREVER, Event
from pff import geometry
from pff.errors import InputError
from pff.runtime import control

if TYPE_CHECKING:
    from hwsim.links.local import LocalLink

# A request takes an unknown time to arrive, so in real time the truss keeps still while the tile changes.
# So it does in lockstep while frames of the old tile may still be on their way.
TILE_STILL_S, TILE_REQUEST_S = 0.3, 0.02
REJOINED_FRAMES = 20
REQUEST_LEEWAY_S = 0.1  # by which a standby may lengthen or shorten a dwell of the plan, in real time


class Director:
    def __init__(
        self, simulator: Simulator, link: "LocalLink | BusLink", tally: Tally, lockstep: bool
    ) -> None:
        self._simulator, self._link, self._tally, self._lockstep = simulator, link, tally, lockstep
        self._agenda: list[tuple[int, int, Callable[[], None]]] = []
        self._order = itertools.count()
        # Each with its first frame, and the frame from which its recovery counts.
        self._planned: list[tuple[int, int | None, Happening]] = []
        self._earlier: Counter[str] | None = None  # what earlier lives of the loop counted
        self._down = 0

    @property
    def next_frame(self) -> float:
        return self._agenda[0][0] if self._agenda else math.inf

    def begin(self, software: Software) -> None:
        aim = self._simulator.state.aim
        aim.unattended, aim.joined = software.optional, software.running
        aim.place = len(self._simulator.rings.plan) - 1 if software.running else 0
        aim.leeway = 0 if self._lockstep else self._simulator.frames_in(REQUEST_LEEWAY_S)
        if software.running and aim.planning:
            aim.target[:] = self._simulator.rings.plan[-1, :3]
        if (status := self._link.status()) is not None:
            self._earlier = Counter()
            self._earlier.subtract(status["counts"] if software.running else {})
            if (
                software.running
                and status.get("mode") != "standby"
                and any(map(status["counts"].get, ("good", "degraded")))
            ):
                self._at(REJOINED_FRAMES, self._vouch)

    def _vouch(self) -> None:
        """To a loop that has flown before, this run is a restart that may hide a hop. There was none."""
        if self._simulator.state.aim.tracking:
            with suppress(InputError):
                self._link.request("track", {})

    def plan(self, event: Event, first: int) -> Happening:
        happening, recovery = Happening(event), None
        if event.command:
            self._plan_command(happening, first)
        elif event.fault == "loop_restart" and not self._link.owns_software:
            refusal = "software that the rig did not start cannot be restarted"
            self._at(first, lambda: setattr(happening, "refusal", refusal))
        else:
            end = first + max(self._simulator.frames_in(event.for_s or 0), 1)
            self._plan_fault(event, first, end)
            recovery = first if event.for_s == FOREVER else end
        self._tally.recoveries.expect(
            first, recovery, lasting=event.for_s == FOREVER or event.fault in LASTING
        )
        self._planned.append((first, recovery, happening))
        return happening

    def act(self, frame: int) -> None:
        """Do what is due before this frame."""
        while self.next_frame <= frame:
            heapq.heappop(self._agenda)[2]()

    def counts(self, status: dict[str, Any] | None) -> dict[str, int] | None:
        if self._earlier is None or (status is None and not self._down):
            return None
        counts = self._earlier.copy()
        counts.update(status["counts"] if status and not self._down else {})
        return dict(counts)

    def happenings(self, tally: Tally, end: int) -> list[Happening]:
        return [
            Happening(
                h.event, None if recovery is None else tally.recoveries.time_s(recovery), h.cycle, h.refusal
            )
            for first, recovery, h in self._planned
            if first < end or h.cycle is not None or h.refusal is not None
        ]

    def _at(self, frame: int, job: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (frame, next(self._order), job))

    def _plan_fault(self, event: Event, first: int, end: int) -> None:
        link = self._link
        if (
            event.fault == "loop_stall"
            and isinstance(link, BusLink)
            and link.owns_software
            and not self._lockstep
        ):
            return self._at(first, lambda: link.stall((end - first) / self._simulator.rate_hz))
        self._simulator.add_fault(event, first, end)
        if event.fault in DISCONNECTING:
            self._at(first, link.reconnect)
        elif event.fault == "loop_restart":
            self._at(first, self._kill)
            self._at(end, self._launch)

    def _kill(self) -> None:
        self._keep_counts()
        self._down += 1
        self._link.kill()

    def _launch(self) -> None:
        self._down -= 1
        if not self._down:
            self._simulator.state.fresh = True
            self._link.launch()

    def _keep_counts(self) -> None:
        if (counts := self.counts(self._link.status())) is not None:
            self._earlier = Counter(counts)

    def _plan_command(self, happening: Happening, first: int) -> None:
        simulator, name, arguments = self._simulator, happening.event.command, happening.event.arguments
        request = control.parse(name, arguments)
        with suppress(InputError):  # the loop will refuse it too, and the instrument stays as it is
            control.to_action(simulator.scenario.flight, name, arguments)
            if target := getattr(request, "target", None):
                simulator.add_target(target)
            if isinstance(request, control.BeginTile):
                prompt = self._lockstep and not simulator.delays_packets(first)
                still = 1 if prompt else max(simulator.frames_in(TILE_STILL_S), 4)
                simulator.add_tile(first, still, request.guide_stars, request.roll_axis)
                first += 0 if prompt else max(simulator.frames_in(TILE_REQUEST_S), 2)
        self._at(first, lambda: self._command(happening, request))

    def _command(self, happening: Happening, request: object) -> None:
        """The software may obey from the moment that it is asked, and has to once it has agreed."""
        state, aim, name = self._simulator.state, self._simulator.state.aim, happening.event.command
        before = aim.asked_target.copy(), aim.asked_baseline, aim.planning
        aim.due = math.inf
        try:
            if self._down:
                raise InputError("the software is down")
            if target := getattr(request, "target", None):
                aim.asked_target[:], aim.planning = geometry.unit(target), False
            if isinstance(request, control.UseBaseline):
                aim.asked_baseline = request.baseline == "auxiliary"
            happening.cycle = self._link.request(name, happening.event.arguments)
        except InputError as error:
            happening.refusal = str(error).removeprefix("refused: ")
            aim.asked_target[:], aim.asked_baseline, aim.planning = before
            return
        finally:
            aim.due = state.played + (0 if self._lockstep else 2)
        if name in ("standby", "track"):
            aim.tracking = name == "track"
        if name == "reset_statistics" and self._earlier is not None:
            self._earlier.clear()
