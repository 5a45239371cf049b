"""A libzmq SUB socket that reports what becomes of its connection, and can try again after a refusal."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from enum import Enum, auto
from typing import Self

import zmq
from zmq.utils.monitor import parse_monitor_message

from pff.bus import sockets
from pff.config import Security

RETRY_S = 0.5  # after a refusal
WATCHED = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED


class News(Enum):
    LOST = auto()  # a connection that worked has ended
    REFUSED = auto()  # one ended in its handshake
    ABANDONED = auto()  # libzmq will not connect again until `retry` is called


class Subscription:
    """Only `socket` and `retry` touch the SUB socket, so another thread may follow the `news`."""

    def __init__(self, context: zmq.Context, endpoint: str, security: Security, server_key: str) -> None:
        self.endpoint, self.linked, self._abandoned_s = endpoint, False, math.inf
        self.advice = "it must be a ZeroMQ PUB socket" + (
            ", and the keys must match" if security.key else " with no security mechanism"
        )
        with ExitStack() as stack:
            self.socket = stack.enter_context(sockets.connect(context, zmq.SUB, (), security))
            self.socket.rcvhwm = 0  # behind a full queue the newest packets would be dropped
            self.events = stack.enter_context(context.socket(zmq.PAIR))
            self.events.linger = self.events.rcvhwm = 0  # a full queue would block libzmq's I/O thread
            address = f"inproc://pff-link-{os.urandom(8).hex()}"
            self.socket.monitor(address, WATCHED)
            self.events.connect(address)
            stack.callback(self.socket.monitor, None, 0)
            sockets.attach(self.socket, [endpoint], security, [server_key])
            self._stack = stack.pop_all()

    def news(self) -> Iterator[News]:
        """What has happened since the last call. libzmq has given up if nothing follows a disconnection."""
        while self.events.poll(0):
            event = parse_monitor_message(self.events.recv_multipart())["event"]
            self._abandoned_s = math.inf
            if event == zmq.EVENT_DISCONNECTED:
                self._abandoned_s = time.monotonic() + RETRY_S
                yield News.LOST if self.linked else News.REFUSED
            self.linked = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        if time.monotonic() >= self._abandoned_s:
            self._abandoned_s = math.inf
            yield News.ABANDONED

    def retry(self) -> None:
        with suppress(zmq.ZMQError):  # libzmq may have forgotten the endpoint already
            self.socket.disconnect(self.endpoint)
        self.socket.connect(self.endpoint)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
