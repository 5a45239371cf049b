"""The newest command on the bus, for a program that may look rarely."""

import threading
import time
from contextlib import suppress
from typing import Self

import zmq

from pff.bus.subscription import News, Subscription
from pff.errors import InputError
from pff.wire.packets import Command, unpack

SWEEP_S = 0.1
FROZEN_S = 0.5  # with no sweep for this long, the whole process was stopped
THAW_S = 0.05  # for the commands that queued outside it meanwhile


class Listener:
    """The caller reads the socket itself. While it does not, a thread does, so that no backlog builds up."""

    def __init__(self, subscription: Subscription) -> None:
        self.heard = False  # any packet of the protocol; the caller may clear it
        self.refusal = ""  # why there is no connection, if the loop's endpoint refused it
        self._subscription, self._swept_s = subscription, time.monotonic()
        self._newest: Command | None = None
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._keep_sweeping, name="hwsim-listener", daemon=True)

    def take(self, timeout_s: float) -> Command | None:
        """The newest command since the last call, waiting this long for one."""
        deadline_s = time.monotonic() + timeout_s
        with self._lock:
            self._sweep()
            while self._newest is None and (left_s := deadline_s - time.monotonic()) > 0:
                if not self._subscription.socket.poll(round(1000 * min(left_s, SWEEP_S))):
                    self._reconnect()
                self._sweep()
            newest, self._newest = self._newest, None
        return newest

    def _sweep(self) -> None:
        if time.monotonic() - self._swept_s > FROZEN_S:
            time.sleep(THAW_S)
        waiting = []
        with suppress(zmq.Again):
            while True:
                waiting.append(self._subscription.socket.recv(zmq.DONTWAIT))
        self._swept_s = time.monotonic()
        for data in reversed(waiting):
            with suppress(InputError):
                packet = unpack(data)
                self.heard, self.refusal = True, ""
                if isinstance(packet, Command):
                    self._newest = packet
                    return

    def _reconnect(self) -> None:
        subscription = self._subscription
        for news in subscription.news():
            if news == News.REFUSED:
                self.refusal = f"{subscription.endpoint} refused the connection: {subscription.advice}"
            elif news == News.ABANDONED:
                subscription.retry()

    def _keep_sweeping(self) -> None:
        while not self._closing.wait(SWEEP_S):
            with self._lock:
                self._reconnect()
                self._sweep()

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join()
