"""The instrument's end of the bus, which compiled code and Python use in turn."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pff.bus import port
from pff.bus.connections import Connections
from pff.compiled.jit import entry
from pff.limits import MAX_PACKET_BYTES

TEND_S = 0.2
_send, _flush = entry(port.send), entry(port.flush)
_receive, _sleep_until = entry(port.receive), entry(port.sleep_until)


def prepare() -> None:
    """Compile now, so that no peer has to wait for it."""
    idle, packet = port.Port.new(), np.zeros(1, np.uint8)
    _send(idle, packet, 1)
    _flush(idle)
    _receive(idle, packet)
    _sleep_until(idle, 0)
    port.set_state(idle.links[0], port.state_of(idle.links[0]))


class Cable(Connections):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._user, self._packet = threading.Lock(), np.zeros(MAX_PACKET_BYTES + 1, np.uint8)

    @contextmanager
    def driven(self) -> Iterator[port.Port]:
        """The port, for this thread alone."""
        with self._user:
            yield self.port

    def send(self, packet: bytes) -> None:
        with self._user:
            _send(self.port, np.frombuffer(bytearray(packet), np.uint8), len(packet))
            _flush(self.port)

    def receive(self, timeout_s: float = 0.0) -> bytes | None:
        deadline_ns = time.monotonic_ns() + int(timeout_s * 1e9)
        with self._user:
            patient = True  # look at least twice, since the first answer may rest on a read of long ago
            while (size := _receive(self.port, self._packet)) < 0:
                if not patient:
                    return None
                _sleep_until(self.port, deadline_ns)
                patient = time.monotonic_ns() < deadline_ns
            return self._packet[:size].tobytes()

    def keep_alive(self) -> None:
        """From now on, answer heartbeats and follow connections even while nobody drives the port."""
        self._spawn(self._keep_tending)

    def _keep_tending(self) -> None:
        while not self._wait(timeout_s=TEND_S):
            if self._user.acquire(blocking=False):
                _sleep_until(self.port, 0)
                self._user.release()
