"""Drain the loop's journal into a file. Whatever the disk does, the loop never waits for it."""

import json
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import msgpack
import msgspec
import numpy as np

from pff import __version__
from pff.core import REVISION
from pff.core.actions import Do, action
from pff.errors import InputError
from pff.realtime.handle import Gap, LoopHandle, Snapshot
from pff.recording import topics
from pff.recording.block import Block
from pff.recording.container import TOPICS, Message
from pff.recording.parts import Split, last_part, part_path
from pff.recording.writer import Log, Position
from pff.writing.lines import say

FORMAT = 2
FLUSH_S = 0.2
SLOW_S = 0.5
SNAPSHOT_NS = 60 * 10**9  # a snapshot is large, and serves only after damage that parity cannot mend
SNAPSHOT_CYCLES = 10_000  # or a slow loop would record little else
SUMMARY_BYTES = 20_000
WHOLE = Split()

Slow = Callable[[], Mapping[str, Mapping[str, float]]]  # gives the slow telemetry, by topic


class Written(NamedTuple):
    is_mark: bool
    before: Position
    commands: int  # that it holds, or for the mark of a gap that it stands for


class Recorder:
    """Records from the next cycle on. Call `flush` often, or `start` a thread that does."""

    def __init__(
        self,
        handle: LoopHandle,
        path: str | Path,
        overwrite: bool = False,
        split: Split = WHOLE,
        slow: Slow = dict,
    ) -> None:
        self._handle, self._name, self._split, self._slow = handle, Path(path), split, slow
        self._now_ns = self._started_ns = time.time_ns()  # the time that the recording has reached
        self._offset_ns, self._slow_s = self._started_ns - time.monotonic_ns(), 0.0
        self._topics = topics.STANDING + [
            topics.json_topic(name, dict.fromkeys(["timestamp", *numbers], "number"))
            for name, numbers in slow().items()
        ]
        self._recent: deque[Written] = deque(maxlen=4)  # what may be given up to make room for a mark
        self._noted: deque[tuple[str, int, str]] = deque(maxlen=10_000)
        self._part = self._number = self._earlier_bytes = 0
        self._log = self._open(overwrite)
        self._name = self._name.absolute()
        self._commands = self._lost = self._unmarked = self._snapshot_ns = self._retry_ns = 0
        self._splitting = False
        self._cause, self._broken, self.closed = "", False, False
        self._ending, self._ending_lock = threading.Event(), threading.Lock()
        self._thread: threading.Thread | None = None
        self.first_cycle = handle.act(action(Do.RECORD))
        self._cycle = self._snapshot_cycle = self.first_cycle - 1

    def start(self) -> Self:
        self._thread = threading.Thread(target=self._run, name="pff-recorder", daemon=True)
        self._thread.start()
        return self

    def note(self, event: str, count: int, meaning: str) -> None:
        """Record an event that the cycle does not count. Any thread may."""
        if not self._ending.is_set():
            self._noted.append((event, count, meaning))

    def flush(self) -> None:
        drained_ns, grown = time.monotonic_ns() + self._offset_ns, 0
        for item in self._handle.drain():
            if isinstance(item, Gap):
                self._lose(item.commands, "the disk was too slow")
            elif isinstance(item, Snapshot):
                self._write_snapshot(item.fields)
            elif self._broken:
                self._lose(item.commands, self._cause)
            else:
                grown -= self._log.position.size
                self._write_block(Block(item.data, self._cycle))
                grown += self._log.position.size
        if not self._handle.lockstep:
            self._now_ns = max(self._now_ns, drained_ns)
        if not self._broken:
            self._write_asides()
        self._blame(self._log.sync_error)
        with self._ending_lock:
            if not self._ending.is_set() and self._wants_snapshot(grown):
                self._handle.act(action(Do.RECORD))

    def close(self, patience_s: float | None = None) -> int:
        """Stop, and return the first cycle left out. A thread stuck on its disk is left to finish alone."""
        with self._ending_lock:
            if not self._ending.is_set():
                self._end_cycle = self._handle.act(action(Do.STOP_RECORDING))
                self._ending.set()
        if self._thread is not None:
            self._thread.join(patience_s)
        elif not self.closed:
            self._finish()
        return self._end_cycle

    def status(self) -> dict[str, Any]:
        return {
            "path": str(self.path).encode(errors="replace").decode(),
            "parts": self._part,
            "bytes": self._earlier_bytes + self._log.position.size,
            "commands": self._commands,
            "lost_commands": self._lost,
            "cause_of_loss": self._cause,
            "closed": self.closed,
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self) -> None:
        while not self._ending.wait(FLUSH_S):
            self.flush()
        self._finish()

    def _finish(self) -> None:
        self.flush()
        self._close_log()
        self.closed = True

    def _open(self, overwrite: bool = False) -> Log:
        """Begin the file, or the next part. A part never replaces anything."""
        fields = {
            "format": FORMAT,
            "revision": REVISION,
            "version": __version__,
            "started_ns": self._started_ns,
            "part": self._part + 1,
            "lockstep": self._handle.lockstep,
            "unix_minus_monotonic_ns": self._offset_ns,
            "counts": [name for name, _ in topics.COUNTS],
            "config": msgspec.to_builtins(self._handle.config),
        }
        header, path = json.dumps(fields).encode(), self._name
        if self._split:
            self._number = max(self._number, last_part(path)) + 1
            path, overwrite = part_path(path, self._number), False
        log = Log(path, self._topics, Message("header", self._now_ns, header), overwrite)
        self.path, self._part = path.absolute(), self._part + 1
        return log

    def _close_log(self) -> None:
        while True:
            try:
                self._log.finish()
                break
            except OSError as error:
                if not self._make_room():
                    break
                self._lose(0, error.strerror or str(error))
        self._log.close()
        self._recent.clear()

    def _wants_snapshot(self, grown: int) -> bool:
        """One is needed to try again after a loss, and to begin a part. `grown` is the last flush's size."""
        now = self._log.position
        next_size = now.size + now.index_size + len(now.group.parity) + 2 * grown + SUMMARY_BYTES
        lasted_s = (self._now_ns - self._log.started_ns) / 1e9
        self._splitting = grown > 0 and not self._broken and self._split.is_due(lasted_s, next_size)
        stale = (
            self._now_ns - self._snapshot_ns >= SNAPSHOT_NS
            and self._cycle - self._snapshot_cycle >= SNAPSHOT_CYCLES
        )
        return self._broken or stale or (self._splitting and self._now_ns >= self._retry_ns)

    def _write_snapshot(self, fields: dict[str, Any]) -> None:
        """It is vital only if a replay must start from it."""
        if self._splitting and not self._broken and not self._ending.is_set():
            self._begin_part()
        vital = self._broken or not self._log.position.messages[TOPICS.index("snapshot") + 1]
        self._cycle = self._snapshot_cycle = fields["cycle"]
        self._snapshot_ns, self._splitting = self._now_ns, False
        self._write([Message("snapshot", self._now_ns, msgpack.packb(fields))], vital=vital)

    def _begin_part(self) -> None:
        try:
            log = self._open()
        except InputError as error:
            self._number, self._retry_ns = self._number - 1, self._now_ns + SNAPSHOT_NS
            say(logging.WARNING, f"{error}; the recording goes on in {self.path}")
            return
        self._close_log()
        self._earlier_bytes, self._log = self._earlier_bytes + self._log.position.size, log

    def _write_block(self, block: Block) -> None:
        """A lockstep run has no clock, so its time is counted in frames from the start."""
        if not len(block.commands):
            times_ns = np.array([self._now_ns])
        elif self._handle.lockstep:
            frames = block.commands["cycle"] - self.first_cycle + 1
            times_ns = self._started_ns + (frames * (1e9 / self._handle.config.loop.rate_hz)).astype(np.int64)
        else:
            times_ns = np.maximum.accumulate(block.commands["sent_ns"]) + self._offset_ns
        self._cycle, self._now_ns = block.last_cycle, max(self._now_ns, int(times_ns[-1]))
        messages = topics.messages_of(block, times_ns, self._handle.config.telemetry.decimation)
        self._write(messages, len(block.commands))

    def _write_asides(self) -> None:
        """What does not come through the journal: the program's own events, and the slow telemetry."""
        noted = [self._noted.popleft() for _ in range(len(self._noted))]
        messages = [topics.event_message(self._now_ns, self._cycle + 1, *event) for event in noted]
        if time.monotonic() >= self._slow_s:
            self._slow_s = max(self._slow_s + SLOW_S, time.monotonic())
            messages += [topics.numbers_message(name, self._now_ns, n) for name, n in self._slow().items()]
        if messages:
            self._write(messages)

    def _write(self, messages: list[Message], commands: int = 0, vital: bool = True) -> None:
        try:
            self._append(messages, commands, vital)
            self._commands, self._broken = self._commands + commands, False
        except OSError as error:
            self._lose(commands, error.strerror or str(error))

    def _append(self, messages: list[Message], commands: int, vital: bool = True) -> None:
        before = self._log.position
        self._log.append(messages, vital)
        self._recent.append(Written(messages[0].topic == "gap", before, commands))

    def _blame(self, cause: str) -> None:
        if cause and cause != self._cause:
            self._cause = cause
            say(logging.WARNING, f"the recording {self.path} is losing data: {cause}")

    def _lose(self, commands: int, cause: str) -> None:
        """Count a loss and mark it at once, so that the mark survives a crash. Adjacent marks merge."""
        self._blame(cause)
        self._lost, self._unmarked, self._broken = self._lost + commands, self._unmarked + commands, True
        self._take_back_mark()
        while True:
            try:
                mark = json.dumps({"commands": self._unmarked, "cause": cause}).encode()
                self._append([Message("gap", self._now_ns, mark)], self._unmarked)
                self._unmarked = 0
                return
            except OSError:
                if not self._make_room():
                    return

    def _make_room(self) -> bool:
        """On a full disk, give up the newest data so as to say that data is missing."""
        self._take_back_mark()
        return self._take_back()

    def _take_back_mark(self) -> None:
        if self._recent and self._recent[-1].is_mark:
            self._take_back()

    def _take_back(self) -> bool:
        try:
            self._log.take_back(self._recent[-1].before)
        except (IndexError, OSError):
            return False
        is_mark, _, commands = self._recent.pop()
        self._unmarked += commands
        if not is_mark:
            self._commands, self._lost = self._commands - commands, self._lost + commands
        return True
