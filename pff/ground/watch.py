"""`pff watch`: listen to telemetry and the keyboard, and keep the dashboard drawn."""

import math
import os
import termios
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

import zmq
from rich.console import Console
from rich.live import Live

from pff.bus import endpoints, sockets
from pff.config import Security
from pff.errors import InputError
from pff.ground.dashboard import Dashboard

REDRAW_S = 0.25
ONCE_S = 10.0  # how long one screen waits for a loop
KEYBOARD = 0


def show(endpoint: str, security: Security, once: bool = False, duration_s: float | None = None) -> None:
    """Draw until `q` is pressed. Into a file or pipe, print a screen each second."""
    dashboard, console = Dashboard(endpoint or endpoints.default("telemetry")), Console()
    end_s = time.monotonic() + (duration_s or (ONCE_S if once else math.inf))
    live, poller = console.is_terminal and not console.is_dumb_terminal and not once, zmq.Poller()
    with (
        zmq.Context() as context,
        sockets.connect(context, zmq.SUB, dashboard.endpoint, security) as socket,
        _single_keys(poller) if live else nullcontext(),
        Live(console=console, screen=True, auto_refresh=False) if live else nullcontext() as screen,
    ):
        poller.register(socket, zmq.POLLIN)
        while time.monotonic() < end_s:
            until_s = min(end_s, time.monotonic() + (REDRAW_S if live or once else 1.0))
            while (left_s := until_s - time.monotonic()) > 0:
                ready = dict(poller.poll(math.ceil(1000 * left_s)))
                if KEYBOARD in ready and b"q" in (os.read(KEYBOARD, 64).lower() or b"q"):
                    return
                if socket in ready:
                    dashboard.take(socket.recv_multipart(), time.monotonic())
            if screen:
                screen.update(dashboard.draw(time.monotonic(), console, live=True), refresh=True)
            elif dashboard.complete:
                console.print(dashboard.draw(time.monotonic(), console))
                if once:
                    return
    if not dashboard.complete:
        raise InputError(f"no telemetry on {dashboard.endpoint}: is the loop running, and do the keys match?")


@contextmanager
def _single_keys(poller: zmq.Poller) -> Iterator[None]:
    """Hear each key as it is pressed, if standard input is a terminal and this job is in its foreground."""
    settings = None
    with suppress(OSError, termios.error):
        if os.tcgetpgrp(KEYBOARD) == os.getpgrp():
            settings = termios.tcgetattr(KEYBOARD)
            tty.setcbreak(KEYBOARD)
            poller.register(KEYBOARD, zmq.POLLIN)
    try:
        yield
    finally:
        if settings:
            with suppress(termios.error):  # the terminal may have gone
                termios.tcsetattr(KEYBOARD, termios.TCSAFLUSH, settings)
