"""The software under test as a process group, which never outlives the rig."""

import ctypes
import os
import signal
import subprocess
import threading
from concurrent.futures import Future
from contextlib import suppress

from hwsim.outcome import SoftwareError
from pff.errors import InputError

SET_PARENT_DEATH_SIGNAL = 1
KEPT_BYTES = 8 << 20  # of the start of the output, and as many of its end
LAST_LINES, LINE_LETTERS = 20, 300


class Transcript:
    """All that the software has printed. Only a flood loses its middle."""

    def __init__(self) -> None:
        self._bytes, self._lost = bytearray(), 0

    def add(self, chunk: bytes) -> None:
        self._bytes += chunk
        if len(self._bytes) > 2 * KEPT_BYTES:
            del self._bytes[KEPT_BYTES : KEPT_BYTES + KEPT_BYTES // 2]
            self._lost += KEPT_BYTES // 2

    def text(self) -> str:
        gap = f"\n[{self._lost:,} bytes left out]\n".encode() if self._lost else b""
        return (self._bytes[:KEPT_BYTES] + gap + self._bytes[KEPT_BYTES:]).decode(errors="replace")

    def last_lines(self) -> list[str]:
        lines = self.text().strip().splitlines()[-LAST_LINES:]
        return ["".join(filter(str.isprintable, line.expandtabs()[-LINE_LETTERS:])) for line in lines]


class Process:
    def __init__(self, words: list[str], transcript: Transcript | None = None) -> None:
        self._transcript = transcript or Transcript()
        self._waking: threading.Timer | None = None
        self._read_out, self._ended = threading.Event(), threading.Event()
        started: Future[subprocess.Popen[bytes]] = Future()
        threading.Thread(target=self._parent, args=(words, started), name="hwsim-output", daemon=True).start()
        try:
            self._child = started.result()
        except OSError as error:
            raise InputError(f"cannot start {words[0]}: {error.strerror}") from None

    def check(self, starting: bool = False) -> None:
        """Raise if it has exited. While pff is `starting`, its status 2 means that our input was bad."""
        status = self._child.poll()
        if status is None:
            return
        self._read_out.wait(0.5)
        lines = self._transcript.last_lines()
        if starting and status == 2:
            raise InputError("".join(lines[-1:]))
        how = f"exited with status {status}" if status >= 0 else f"was killed: {signal.strsignal(-status)}"
        before = "\n    " if lines[1:] else " "
        words = "; its last words:" + "".join(before + line for line in lines) if lines else ""
        raise SoftwareError(f"the software {how}{words}")

    def stall(self, seconds: float) -> None:
        if self._waking is not None:
            self._waking.cancel()
        self._signal(signal.SIGSTOP)
        self._waking = threading.Timer(seconds, self._signal, [signal.SIGCONT])
        self._waking.start()

    def end(self, patience_s: float) -> None:
        if self._waking is not None:
            self._waking.cancel()
        try:
            if patience_s:
                self._signal(signal.SIGTERM)
                self._signal(signal.SIGCONT)
                with suppress(subprocess.TimeoutExpired):
                    self._child.wait(patience_s)
        finally:
            self._signal(signal.SIGKILL)  # also whatever it started
            self._child.wait()
            self._ended.set()

    def _signal(self, number: int) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._child.pid, number)

    def _parent(self, words: list[str], started: "Future[subprocess.Popen[bytes]]") -> None:
        """Start the child and read its output. Linux kills it when this thread ends, so it stays."""
        try:
            prctl = ctypes.CDLL(None).prctl
            child = subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                bufsize=0,
                start_new_session=True,
                # In case the rig is killed.
                preexec_fn=lambda: prctl(SET_PARENT_DEATH_SIGNAL, signal.SIGKILL),
            )
        except Exception as error:
            return started.set_exception(error)
        started.set_result(child)
        assert child.stdout is not None
        with child.stdout as output:
            while chunk := output.read(65536):
                self._transcript.add(chunk)
        self._read_out.set()
        self._ended.wait()
