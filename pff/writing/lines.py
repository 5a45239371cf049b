"""Log lines that never make their sender wait, whatever has happened to the terminal or the pipe.

One thread hands them to the `pff` logger. While it is blocked they queue, and then are dropped and counted.
"""

import logging
import os
import queue
import select
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

QUEUE_LINES = 256
log = logging.getLogger("pff")


class Postman:
    def __init__(self) -> None:
        self.dropped = 0
        self._waiting: queue.Queue[logging.LogRecord] = queue.Queue(QUEUE_LINES)
        self._thread: threading.Thread | None = None
        self._starting = threading.Lock()

    def say(self, level: int, text: str, prefix: str = "pff: ") -> None:
        """`prefix` is what the line begins with on the `pff` command's standard error."""
        if not log.isEnabledFor(level):
            return
        with self._starting:
            if self._thread is None or not self._thread.is_alive():
                self._thread = threading.Thread(target=self._deliver, name="pff-log", daemon=True)
                self._thread.start()
        try:
            self._waiting.put_nowait(
                log.makeRecord(log.name, level, "", 0, text, (), None, extra={"prefix": prefix})
            )
        except queue.Full:
            self.dropped += 1

    def flush(self, patience_s: float = 0.25) -> None:
        """Wait, at most this long, for what has been said to be written."""
        with self._waiting.all_tasks_done:
            self._waiting.all_tasks_done.wait_for(lambda: not self._waiting.unfinished_tasks, patience_s)

    def _deliver(self) -> None:
        while True:
            record = self._waiting.get()
            with suppress(Exception):  # a user's handler may raise
                log.handle(record)
            self._waiting.task_done()


class Stderr(logging.Handler):
    """Holds no lock while it writes, so that a blocked stream cannot hold up the program's exit either."""

    def handle(self, record: logging.LogRecord) -> bool:
        write_all(2, f"{getattr(record, 'prefix', 'pff: ')}{self.format(record)}\n".encode(errors="replace"))
        return True


@contextmanager
def logged_to_stderr() -> Iterator[None]:
    handler, level = Stderr(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        postman.flush()
        log.setLevel(level)
        log.removeHandler(handler)


def write_all(descriptor: int, data: bytes) -> None:
    """Past Python's buffers and their locks. A stream that has closed takes nothing."""
    with suppress(OSError):
        while data:
            select.select([], [descriptor], [])  # another program may have made the stream non-blocking
            data = data[os.write(descriptor, data) :]


postman = Postman()
say = postman.say
