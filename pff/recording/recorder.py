"""Drain the loop's journal into a file. Whatever the disk does, the loop never waits for it."""

import json
import logging
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import msgpack
import msgspec

from pff import __version__
from pff.core.actions import Do, action
from pff.realtime.handle import Gap, LoopHandle, Snapshot
from pff.recording.container import Log

FORMAT = 1
FLUSH_S = 0.2
log = logging.getLogger("pff")


class Written(NamedTuple):
    topic: str
    offset: int
    commands: int  # that it holds, or for a gap that it stands for


class Recorder:
    """Records from the next cycle on. Call `flush` often, or `start` a thread that does."""

    def __init__(self, handle: LoopHandle, path: str | Path, overwrite: bool = False) -> None:
        self.path, self._handle = Path(path).absolute(), handle
        header = {
            "format": FORMAT,
            "version": __version__,
            "lockstep": handle.lockstep,
            "unix_minus_monotonic_ns": time.time_ns() - time.monotonic_ns(),
            "config": msgspec.to_builtins(handle.config),
        }
        self._log = Log(Path(path), json.dumps(header).encode(), overwrite)
        self._recent: deque[Written] = deque(maxlen=4)  # what may be given up to make room for a mark
        self._commands = self._lost = self._unmarked = 0
        self._cause, self._broken, self.closed = "", False, False
        self._ending, self._ending_lock = threading.Event(), threading.Lock()
        self._thread: threading.Thread | None = None
        self.first_cycle = handle.act(action(Do.RECORD))

    def start(self) -> Self:
        self._thread = threading.Thread(target=self._run, name="pff-recorder", daemon=True)
        self._thread.start()
        return self

    def flush(self) -> None:
        for item in self._handle.drain():
            if isinstance(item, Gap):
                self._lose(item.commands, "the disk was too slow")
            elif isinstance(item, Snapshot):
                self._write("snapshot", msgpack.packb(item.fields), 0)
            elif self._broken:
                self._lose(item.commands, self._cause)
            else:
                self._write("journal", item.data, item.commands)
        with self._ending_lock:
            if self._broken and not self._ending.is_set():
                self._handle.act(action(Do.RECORD))  # ask for a snapshot, from which to try again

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
            "bytes": self._log.size,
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
        while True:
            try:
                self._log.finish()
                break
            except OSError as error:
                if not self._make_room():
                    break
                self._lose(0, error.strerror or str(error))
        with suppress(OSError):
            self._log.close()
        self.closed = True

    def _write(self, topic: str, data: bytes, commands: int) -> None:
        try:
            self._append(topic, data, commands)
            self._commands, self._broken = self._commands + commands, False
        except OSError as error:
            self._lose(commands, error.strerror or str(error))

    def _append(self, topic: str, data: bytes, commands: int) -> None:
        offset = self._log.size
        self._log.append(topic, data)
        self._recent.append(Written(topic, offset, commands))

    def _lose(self, commands: int, cause: str) -> None:
        """Count a loss and mark it at once, so that the mark survives a crash. Adjacent marks merge."""
        if cause != self._cause:
            log.warning("the recording %s is losing data: %s", self.path, cause)
        self._lost, self._unmarked = self._lost + commands, self._unmarked + commands
        self._cause, self._broken = cause, True
        self._take_back_mark()
        while True:
            try:
                mark = {"commands": self._unmarked, "cause": cause}
                self._append("gap", json.dumps(mark).encode(), self._unmarked)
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
        if self._recent and self._recent[-1].topic == "gap":
            self._take_back()

    def _take_back(self) -> bool:
        try:
            self._log.take_back(self._recent[-1].offset)
        except (IndexError, OSError):
            return False
        topic, _, commands = self._recent.pop()
        self._unmarked += commands
        if topic != "gap":
            self._commands, self._lost = self._commands - commands, self._lost + commands
        return True
