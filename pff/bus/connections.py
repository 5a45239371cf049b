"""Make a port's links and keep them up: accept, connect, shake hands, and connect again.

Each connection has a thread, which lends it to the port and then sleeps until it ends. So none of this comes
between a packet and its answer.
"""

import os
import select
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count, cycle
from typing import Any, Self

import numpy as np
import zmq

from pff.bus import binding, framing, native, sockets, streams
from pff.bus.handshake import HandshakeError, shake_hands, subscription
from pff.bus.port import AWAY, LENT, MAX_PEERS, RECALLED, Link, Port, set_state, state_of
from pff.bus.subscription import RETRY_S, News, Subscription
from pff.config import Security
from pff.errors import InputError
from pff.limits import MAX_PACKET_BYTES

RECONNECT_S = 0.01
CONNECT_S = 2.0
HANDSHAKE_S = 5.0
RETURN_S = 0.002  # between looks at whether the port has given a link back
REPEAT_S = 60.0  # before the same complaint is made again
LINGER_MS = 100  # for the last packet in libzmq's queue
PACKET_BYTES = 256  # a usual one, to size a queue
INBOX_BYTES = 2 * (MAX_PACKET_BYTES + 1)  # a packet that is cut to half of this is still seen to be oversize
CHATTER_BYTES = 1024  # the other direction carries only subscriptions and heartbeats


class Closing(BaseException):
    """Ends a thread, at its next wait."""


class Connections:
    """Binds at once, and serves from `start` until `close`. Stop using the port before closing it."""

    def __init__(
        self,
        context: zmq.Context,
        publish_at: str,
        subscribe_to: Sequence[str],
        security: Security = sockets.OPEN,
        server_keys: Sequence[str] = (),
        direct: bool = True,
        queue: int = 1000,
    ) -> None:
        """`server_keys` are as `sockets.attach` takes them. `queue` packets may wait for each subscriber."""
        if len(subscribe_to) > MAX_PEERS:
            raise InputError(f"{len(subscribe_to)} endpoints to connect to are too many: {MAX_PEERS} at most")
        self.port = Port.new()
        self.counts: Counter[str] = Counter()
        self.complaint = ""  # the latest, about a peer
        self.sockets: dict[int, list[tuple[Link, zmq.Socket]]] = {zmq.PUB: [], zmq.SUB: []}  # libzmq's links
        self._context, self._security, self._queue = context, security, queue
        self._publish_at, self._publishers = publish_at, list(zip(subscribe_to, cycle(server_keys or [""])))
        self._direct = {
            endpoint: direct and not security.key and not endpoint.startswith("inproc://")
            for endpoint in (publish_at, *subscribe_to)
        }
        self._quiet_until_s: dict[str, float] = {}
        self._places: set[int] = set()
        self._threads: list[threading.Thread] = []
        self._lock, self._seats = threading.Lock(), threading.Semaphore(MAX_PEERS)
        with ExitStack() as stack:
            self._bell, self._pull = map(stack.enter_context, socket.socketpair())
            if (timer := native.new_timer()) > 0:
                self.port.timer = timer
                stack.callback(os.close, timer)
            if self._direct[publish_at]:
                self._listener = stack.enter_context(streams.listen(publish_at))
                stack.callback(binding.vacate, publish_at)
            else:
                self._publisher = sockets.bind(context, zmq.PUB, publish_at, security, queue)
                stack.callback(sockets.release, self._publisher, LINGER_MS)
            self._stack = stack.pop_all()

    @property
    def wire(self) -> str:
        """What carries the packets: "direct", "libzmq", or "direct and libzmq"."""
        return " and ".join(sorted({"direct" if direct else "libzmq" for direct in self._direct.values()}))

    def start(
        self, lost: Callable[[], object] = lambda: None, complain: Callable[[str], object] = lambda _: None
    ) -> Self:
        """`lost` is called when a publisher has gone, and `complain` with what is wrong with a peer."""
        self._lost, self._complain = lost, complain
        if self._direct[self._publish_at]:
            self._spawn(self._accept)
        else:
            self._lend_socket(self._publisher)
        for endpoint, key in self._publishers:
            if self._direct[endpoint]:
                self._spawn(self._dial, endpoint)
            else:
                made = self._stack.enter_context(Subscription(self._context, endpoint, self._security, key))
                self._spawn(self._follow, made, self._lend_socket(made.socket))
        return self

    def close(self) -> None:
        self._pull.close()
        while self._threads:
            self._threads.pop(0).join(CONNECT_S)  # only the look-up of a host's name can keep one waiting
        self._stack.close()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _accept(self) -> None:
        while self._wait(self._listener, select.POLLIN):
            try:
                stream = self._listener.accept()[0]
            except OSError:  # it has gone already, or this process has no descriptor to spare
                self._wait(timeout_s=RECONNECT_S)
                continue
            if self._seats.acquire(blocking=False):
                self._spawn(self._serve, stream)
            else:
                self._blame(
                    "peer_dropped", self._publish_at, f"{MAX_PEERS} subscribers are connected already"
                )
                stream.close()

    def _serve(self, stream: socket.socket) -> None:
        with stream, suppress(OSError):  # to leave is no fault
            try:
                self._shake_hands(streams.tuned(stream), "PUB")
                self._lend_stream(stream, self._publish_at)
            except HandshakeError as error:
                self._blame("peer_dropped", self._publish_at, str(error))
            finally:
                self._seats.release()

    def _dial(self, endpoint: str) -> None:
        while True:
            pause_s = RECONNECT_S
            try:
                with streams.dial(endpoint) as stream:
                    if self._wait(stream, select.POLLOUT, CONNECT_S) and streams.is_connected(stream):
                        self._subscribe(stream, endpoint)
            except HandshakeError as error:
                self._blame("handshake_failed", endpoint, str(error))
                pause_s = RETRY_S
            except OSError:  # its name is not known yet
                pause_s = RETRY_S
            self._wait(timeout_s=pause_s)

    def _subscribe(self, stream: socket.socket, endpoint: str) -> None:
        try:
            speaks_3_1 = self._shake_hands(stream, "SUB")
        except OSError:
            raise HandshakeError("it hung up during the handshake, as if it were no PUB socket") from None
        self._lend_stream(
            stream, endpoint, subscription(speaks_3_1), speaks_3_1 and endpoint.startswith("tcp")
        )
        self._lost()

    def _shake_hands(self, stream: socket.socket, kind: str) -> bool:
        deadline_s = time.monotonic() + HANDSHAKE_S

        def read(size: int) -> bytes:
            data = b""
            while len(data) < size:
                if not self._wait(stream, select.POLLIN, max(deadline_s - time.monotonic(), 0)):
                    raise HandshakeError(f"its handshake took over {HANDSHAKE_S:g} s")
                if not (more := stream.recv(size - len(data))):
                    raise ConnectionResetError
                data += more
            return data

        def write(data: bytes) -> None:
            with suppress(ConnectionError):  # what it said before it hung up tells more
                stream.sendall(data, socket.MSG_NOSIGNAL)

        return shake_hands(kind, read, write)

    def _lend_stream(
        self, stream: socket.socket, endpoint: str, subscribing: bytes = b"", pinged: bool = False
    ) -> None:
        """Until it ends. The port sends the subscription, so that no packet comes before it is looking."""
        sizes = (INBOX_BYTES, CHATTER_BYTES) if subscribing else (CHATTER_BYTES, self._queue * PACKET_BYTES)
        inbox, outbox = (np.zeros(size, np.uint8) for size in sizes)
        inbox[:] = outbox[:INBOX_BYTES] = 0  # or the port would take the page faults
        outbox[: len(subscribing)] = list(subscribing)
        with self._vacant_link() as link:
            framing.meet(link.peer, not subscribing, inbox, outbox)
            link.descriptor, link.pinged, link.peer.outbox.end = stream.fileno(), pinged, len(subscribing)
            set_state(link, LENT)
            self._wait(stream, select.POLLHUP)
            self._await_return(link)
            if link.peer.broken:
                self._blame("peer_dropped", endpoint, "it broke the protocol, or a limit on subscriptions")

    def _lend_socket(self, made: zmq.Socket) -> Link:
        """Until `close`."""
        link = self._stack.enter_context(self._vacant_link())
        link.socket, link.descriptor, link.peer.subscriber = made.underlying, made.FD, made.type == zmq.PUB
        self.sockets[zmq.PUB if link.peer.subscriber else zmq.SUB].append((link, made))
        set_state(link, LENT)
        return link

    def _follow(self, made: Subscription, link: Link) -> None:
        while True:
            for news in made.news():
                if news == News.LOST:
                    self._lost()
                elif news == News.REFUSED:
                    self._blame("handshake_failed", made.endpoint, made.advice)
                else:
                    set_state(link, RECALLED)
                    self._await_return(link)
                    made.retry()
                    set_state(link, LENT)
            if not made.events.poll(0):  # its descriptor only signals what comes after this
                self._wait(made.events.FD, select.POLLIN, None if made.linked else RETRY_S)

    @contextmanager
    def _vacant_link(self) -> Iterator[Link]:
        with self._lock:
            place = next(place for place in count() if place not in self._places)
            self._places.add(place)
            self.port.used[0] = max(self._places) + 1
        link = self.port.links[place]
        link.socket = link.silent_ns = link.drained = link.blocked = False
        try:
            yield link
        finally:
            with self._lock:
                self._places.remove(place)
                self.port.used[0] = max(self._places, default=-1) + 1

    def _await_return(self, link: Link) -> None:
        while state_of(link) != AWAY:
            self._wait(timeout_s=RETURN_S)

    def _blame(self, event: str, endpoint: str, why: str) -> None:
        complaint = f"no link with a peer on {endpoint}: {why}"
        with self._lock:
            self.complaint = complaint
            self.counts[event] += 1
            if news := time.monotonic() >= self._quiet_until_s.get(complaint, 0.0):
                self._quiet_until_s[complaint] = time.monotonic() + REPEAT_S
        if news:
            self._complain(complaint)

    def _wait(self, source: Any = None, events: int = 0, timeout_s: float | None = None) -> bool:
        """Whether one of the events came in time. Raises Closing once `close` is called."""
        poller = select.poll()
        poller.register(self._bell, select.POLLIN)
        if source is not None:
            poller.register(source, events)
        ready = dict(poller.poll(None if timeout_s is None else 1000 * timeout_s))
        if self._bell.fileno() in ready:
            raise Closing
        return bool(ready)

    def _spawn(self, job: Callable[..., None], *arguments: Any) -> None:
        def run() -> None:
            with suppress(Closing):
                job(*arguments)

        thread = threading.Thread(target=run, name="pff-link", daemon=True)
        thread.start()
        with self._lock:
            self._threads[:] = [*filter(threading.Thread.is_alive, self._threads), thread]
