"""The Python face of one loop, with no sockets or threads: a driver runs it, and any thread may ask it."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from pff.compiled.intrinsics import peek, poke
from pff.config import Config
from pff.core.actions import REASONS, Action, Do, Refusal
from pff.core.build import fill_cycle, new_cycle
from pff.core.intake.frames import Heard
from pff.errors import InputError
from pff.limits import MAX_PACKET_BYTES
from pff.realtime import snapshots
from pff.realtime.journal import RING_BYTES, Entry, count_entries
from pff.realtime.readout import describe_cycle, describe_timing, plain
from pff.realtime.timed_cycle import SAMPLES, Loop, finish, respond, serve, take
from pff.wire.encode import PONG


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
        return self.loop.cycle.state.out.tobytes()

    def act(self, action: Action) -> int:
        """Carry out an action between two cycles. Returns the first cycle that it affects."""
        mailbox = self._mailbox
        with self._acting:
            if action.kind == Do.RECORD and not self._ring_touched:
                self._journal.ring[:], self._ring_touched = 0, True  # or the loop would take the page faults
            mailbox.action = action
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
        return describe_cycle(self.loop.cycle) | {"recording": bool(self._journal.recording)}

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
        journal, snapshot = self._journal, self.loop.snapshot
        end = peek(journal.published)  # before the snapshot, so that none can hide inside this range
        items: list[Snapshot | Block | Gap] = []
        if peek(snapshot.full):
            items += self._block(int(snapshot.position))
            if snapshot.lost:
                items.append(Gap(int(snapshot.lost), int(snapshot.lost_commands)))
            items.append(Snapshot(snapshots.capture(new_cycle(self.config, self.lockstep), snapshot.state)))
            poke(snapshot.full, 0)
        items += self._block(end)
        if not journal.recording and journal.lost:  # it ended while broken, so no snapshot will tell
            items.append(Gap(int(journal.lost), int(journal.lost_commands)))
            journal.lost = journal.lost_commands = 0
        return items

    def _block(self, end: int) -> list[Block]:
        journal = self._journal
        start = int(journal.drained[0])
        if end <= start:
            return []
        at = start % RING_BYTES
        data = journal.ring[at : at + end - start].tobytes()
        data += journal.ring[: end - start - len(data)].tobytes()
        poke(journal.drained, end)
        return [Block(data, count_entries(data)[Entry.COMMAND])]
