"""Tell systemd that a program is ready, and that it is still making progress."""

import os
import socket
import time
from contextlib import suppress

PERIODS = 5  # of a slow loop, for which the watchdog waits at the least


class Notifier:
    """The sd_notify protocol. Without NOTIFY_SOCKET in the environment it does nothing."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        timeout = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._timeout_us = int(timeout) if ours and timeout.isdecimal() else 0
        self._count = 0
        self._next_s = 0.0

    @property
    def managed(self) -> bool:
        """Is a service manager listening, which may start the program again?"""
        return bool(self._address)

    def ready(self) -> None:
        """The watchdog is off until the first cycle, because waiting for a peer is no fault."""
        self._send("READY=1\nWATCHDOG_USEC=0" if self._timeout_us else "READY=1")

    def progress(self, count: int, period_s: float = 0.0) -> None:
        """Feed the watchdog if this count of cycles or frames has changed. Call it as often as you like."""
        if self._timeout_us and count != self._count and time.monotonic() >= self._next_s:
            self._count, self._next_s = count, time.monotonic() + self._timeout_us * 1e-6 / 4
            self._send(f"WATCHDOG_USEC={max(self._timeout_us, round(PERIODS * period_s * 1e6))}\nWATCHDOG=1")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def _send(self, text: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto(text.encode(), socket.MSG_DONTWAIT, self._address)
