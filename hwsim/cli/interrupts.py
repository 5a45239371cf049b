"""Ctrl-C and SIGTERM, alike for every command."""

import os
import signal
import sys
import threading
from typing import Any

SEND_AGAIN_S = 0.05


def raise_on_signals() -> None:
    """Make both a KeyboardInterrupt, even in a script's background job, and see that none is lost."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    sys.unraisablehook = _insist


def _insist(lost: Any) -> None:
    """An interrupt that lands in one of the compiler's callbacks is dropped, so send it again."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(SEND_AGAIN_S, os.kill, [os.getpid(), signal.SIGTERM]).start()
    else:
        sys.__unraisablehook__(lost)


class Interruption:
    """The first signal during a run only asks, so that the run can still be summed up."""

    def __init__(self) -> None:
        self.asked = self.running = False
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._handle)

    def _handle(self, *_: object) -> None:
        again, self.asked = self.asked, True
        if again or not self.running:
            raise KeyboardInterrupt
