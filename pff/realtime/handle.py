"""The Python face of one loop, with no sockets or threads: a driver runs it, and any thread may ask it."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from pff.compiled.intrinsics import peek, poke
from pff.config import Config, Vec3
from pff.core.actions import REASONS, Action, Do, Refusal
from pff.core.build import fill_cycle
from pff.core.intake.frames import Heard
from pff.core.operating import Operating, operating_state, resume
from pff.core.state import State
from pff.errors import InputError
from pff.limits import MAX_PACKET_BYTES
from pff.realtime import snapshots
from pff.realtime.journal import RING_BYTES, Entry, index_entries
from pff.realtime.readout import describe_cycle, describe_timing, plain
from pff.realtime.timed_cycle import SAMPLES, Loop, finish, respond, serve, take
from pff.wire.encode import PONG
from pff.wire.packets import Status

READINGS = 4  # after which the operating state is taken to be changing all the time, as a growing bound does


def steady_part(operating: Operating) -> Operating:
    """Without what changes in every frame."""
    return replace(
        operating, delay_m=0.0, dwelt_ns=0.0, trim=replace(operating.trim, centre_m=0.0, applied_m=0.0)
    )


class Snapshot(NamedTuple):
    """Where a replay can start."""

    fields: dict[str, Any]


class Block(NamedTuple):
    """Whole journal entries."""

    data: bytes
    commands: int


class Gap(NamedTuple):
    """What did not fit in the ring."""

    entries: int
    commands: int


class LoopHandle:
    def __init__(self, config: Config, lockstep: bool = False) -> None:
        self.config, self.lockstep, self.loop = config, lockstep, Loop.new()
        fill_cycle(self.loop.cycle, config, lockstep)
        self.loop.context.attitude_deg[:] = config.tile.attitude_deg or np.nan
        self.loop.decimation = config.telemetry.decimation
        self.loop.schedule.cutoff_periods = config.loop.cutoff_periods
        self.loop.schedule.spacing_ns = self.loop.schedule.period_ns = 1e9 / config.loop.rate_hz
        self._mailbox, self._journal = self.loop.mailbox, self.loop.journal
        self._acting = threading.Lock()  # never taken by a running driver
        self._driven, self._sampled, self._ring_touched = False, 0, False

    def feed(self, packet: bytes) -> bytes | None:
        """Take one packet in lockstep, and return the reply to it, if any."""
        data = np.frombuffer(bytearray(packet[: MAX_PACKET_BYTES + 1]), np.uint8)
        heard = take(self.loop, data, len(data), time.monotonic_ns())
        if heard != Heard.FRAME:
            return PONG.tobytes() if heard == Heard.PING else None
        respond(self.loop)
        finish(self.loop, time.monotonic_ns())
        return self.loop.cycle.state.out[: self.loop.cycle.state.out_size].tobytes()

    def act(self, action: Action, attitude_deg: Vec3 | None = None) -> int:
        """Carry out an action between two cycles. Returns the first cycle that it affects.

        An action that begins a tile may come with the tile's attitude on the sky.
        """
        mailbox = self._mailbox
        with self._acting:
            if action.kind == Do.RECORD and not self._ring_touched:
                self._journal.ring[:], self._ring_touched = 0, True  # or the loop would take the page faults
            mailbox.action, mailbox.attitude_deg[:] = action, attitude_deg or np.nan
            ticket = int(mailbox.posted[0]) + 1
            poke(mailbox.posted, ticket)
            while peek(mailbox.served) != ticket:
                if self._driven:
                    time.sleep(0.0005)
                else:
                    serve(self.loop)
            if mailbox.refusal:
                raise InputError(REASONS[Refusal(mailbox.refusal)])
            return int(mailbox.cycle)

    @contextmanager
    def driven(self) -> Iterator[None]:
        """While a driver runs, it alone changes the loop."""
        with self._acting:
            self._driven = True
        try:
            yield
        finally:
            serve(self.loop)
            self._driven = False

    def stop(self) -> None:
        """Make the driver return, within its longest sleep."""
        self._mailbox.stop[0] = 1

    @property
    def stopped(self) -> bool:
        return bool(self._mailbox.stop[0])

    def status(self) -> dict[str, Any]:
        own = {"attitude_deg": self.attitude_deg, "recording": bool(self._journal.recording)}
        return describe_cycle(self.loop.cycle) | own

    @property
    def attitude_deg(self) -> Vec3 | None:
        """Of the present tile on the sky, if it is known."""
        ra, dec, angle = self.loop.context.attitude_deg.tolist()
        return None if np.isnan(ra) else (ra, dec, angle)

    @property
    def holding(self) -> bool:
        """Is the setpoint held although the operator has asked for tracking?"""
        state = self.loop.cycle.state
        return bool(state.tracking and state.command.cycle and state.command.status == Status.HOLDING)

    def operating(self) -> tuple[Operating, Vec3 | None]:
        """The operating state, and the tile's attitude on the sky.

        The loop is not stopped for this, so it is read until two readings agree and neither can be half made.
        """
        state, attitude_deg = operating_state(self.loop.cycle), self.attitude_deg
        for _ in range(READINGS):
            before = steady_part(state), attitude_deg
            state, attitude_deg = operating_state(self.loop.cycle), self.attitude_deg
            if (steady_part(state), attitude_deg) == before:
                break
        return state, attitude_deg

    def resume(self, operating: Operating, attitude_deg: Vec3 | None) -> None:
        """Carry on from an earlier loop, before the first cycle. Raises InputError if it does not fit."""
        resume(self.loop.cycle, operating)
        self.loop.context.attitude_deg[:] = attitude_deg or np.nan

    def counts(self) -> dict[str, int]:
        return plain(self.loop.cycle.state.counts)

    def timing(self) -> dict[str, Any]:
        return describe_timing(self.loop.monitor, self.loop.schedule)

    def samples(self) -> np.ndarray:
        """The telemetry samples since the last call. A reader that falls behind loses the oldest."""
        end = peek(self.loop.sampled)
        start, self._sampled = max(self._sampled, end - SAMPLES // 2), end
        return np.asarray(self.loop.samples)[np.arange(start, end) % SAMPLES]

    def skip_samples(self) -> None:
        self._sampled = peek(self.loop.sampled)

    def drain(self) -> list[Snapshot | Block | Gap]:
        """The journal since the last call. One thread at a time may drain."""
        journal, items = self._journal, list[Snapshot | Block | Gap]()
        ended = not journal.recording  # read first, so that all that it published is taken below
        data = self._take_published()
        places, start = index_entries(data), 0
        commands = places["start"][places["kind"] == Entry.COMMAND]
        for kind, at, size in [*places[places["kind"] >= Entry.LOSS].tolist(), (0, len(data) + 8, 0)]:
            if start < at - 8:
                count = np.searchsorted(commands, at) - np.searchsorted(commands, start)
                items.append(Block(data[start : at - 8], int(count)))
            if kind == Entry.LOSS:
                items.append(Gap(*np.frombuffer(data, np.int64, 2, at).tolist()))
            elif kind == Entry.SNAPSHOT:
                items.append(Snapshot(self._camera.capture(np.frombuffer(data, State.dtype, 1, at))))
            start = at + size + -size % 8
        if ended and journal.lost.entries:  # it ended while broken, so no snapshot will tell
            items.append(Gap(int(journal.lost.entries), int(journal.lost.commands)))
            journal.lost.entries = journal.lost.commands = 0
        return items

    @cached_property
    def _camera(self) -> snapshots.Camera:
        return snapshots.Camera(self.config, self.lockstep)

    def _take_published(self) -> bytes:
        journal, end = self._journal, peek(self._journal.published)
        at, size = int(journal.drained[0]) % RING_BYTES, end - int(journal.drained[0])
        data = journal.ring[at : at + size].tobytes()
        data += journal.ring[: size - len(data)].tobytes()
        poke(journal.drained, end)
        return data
