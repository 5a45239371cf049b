"""The software under test as a process group, which never outlives the rig."""

import ctypes
import os
import signal
import subprocess
import threading
from contextlib import suppress

from hwsim.outcome import SoftwareError
from pff.errors import InputError

SET_PARENT_DEATH_SIGNAL = 1
TAIL_BYTES = 2000


class Process:
    def __init__(self, words: list[str]) -> None:
        prctl = ctypes.CDLL(None).prctl
        try:
            self._child = subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                bufsize=0,
                start_new_session=True,
                # In case the rig is killed.
                preexec_fn=lambda: prctl(SET_PARENT_DEATH_SIGNAL, signal.SIGKILL),
            )
        except OSError as error:
            raise InputError(f"cannot start {words[0]}: {error.strerror}") from None
        self._tail = b""
        self._waking: threading.Timer | None = None
        self._reader = threading.Thread(target=self._read, name="hwsim-output", daemon=True)
        self._reader.start()

    def check(self, starting: bool = False) -> None:
        """Raise if it has exited. While pff is `starting`, its status 2 means that our input was bad."""
        status = self._child.poll()
        if status is None:
            return
        self._reader.join(0.5)
        lines = self._tail.decode(errors="replace").strip().splitlines()
        last = "".join(filter(str.isprintable, lines[-1][-300:])) if lines else ""
        if starting and status == 2:
            raise InputError(last)
        how = f"exited with status {status}" if status >= 0 else f"was killed: {signal.strsignal(-status)}"
        raise SoftwareError(f"the software {how}" + (f"; its last words: {last}" if last else ""))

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

    def _signal(self, number: int) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._child.pid, number)

    def _read(self) -> None:
        assert self._child.stdout is not None
        with self._child.stdout as output:
            while chunk := output.read(65536):
                self._tail = (self._tail + chunk)[-TAIL_BYTES:]
