"""ZeroMQ sockets that are safe to bind, quick to reconnect and sure to close."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle

import zmq

from pff.bus import binding, endpoints
from pff.bus import security as curve
from pff.config import Security
from pff.errors import InputError

OPEN = Security()
RECONNECT_MS = 10
HEARTBEAT_MS = 500
DEAD_PEER_MS = 2000
MAX_INBOUND_BYTES = 1 << 20  # on a bound socket, a peer that sends more is disconnected


def bind(
    context: zmq.Context, kind: int, endpoint: str, security: Security = OPEN, queue: int = 1000
) -> zmq.Socket:
    endpoints.check(endpoint)
    with _opening(context, kind, security, f"cannot bind {endpoint}") as socket:
        socket.maxmsgsize, socket.sndhwm = MAX_INBOUND_BYTES, queue
        socket.ipv6 = endpoint.startswith("tcp://[")
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 5, 1
        if security.key and not endpoint.startswith("inproc://"):
            curve.as_server(socket, endpoint, security)
        binding.occupy(
            endpoint, lambda: socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        )
    return socket


def connect(
    context: zmq.Context,
    kind: int,
    endpoint: str | Sequence[str],
    security: Security = OPEN,
    server_keys: Sequence[str] | None = None,
) -> zmq.Socket:
    """A socket connected to one endpoint or several. A SUB socket is subscribed to everything.

    The server is the loop, unless `server_keys` is given as `attach` takes it.
    There is no limit on size here, since libzmq never reconnects after a frame that breaks one.
    """
    listed = [endpoint] if isinstance(endpoint, str) else endpoint
    with _opening(context, kind, security, f"cannot connect to {', '.join(listed)}") as socket:
        if kind == zmq.SUB:
            socket.subscribe(b"")
        attach(socket, listed, security, [security.loop_key] if server_keys is None else server_keys)
    return socket


def attach(socket: zmq.Socket, listed: Sequence[str], security: Security, server_keys: Sequence[str]) -> None:
    """Connect to more endpoints. Give one server key for each, or one for all, or none to trust our own."""
    socket.reconnect_ivl = RECONNECT_MS
    for endpoint, server_key in zip(map(endpoints.check, listed), cycle(server_keys or [security.key])):
        tcp = endpoint.startswith("tcp://")
        socket.ipv6 = endpoint.startswith("tcp://[")
        # Without heartbeats a peer that lost power looks like one with nothing to say.
        socket.heartbeat_ivl = HEARTBEAT_MS * tcp
        if tcp:  # with heartbeats, a full queue drops a healthy link, and libzmq may then abort the process
            socket.rcvhwm = 0
        socket.heartbeat_timeout = socket.connect_timeout = socket.handshake_ivl = DEAD_PEER_MS * tcp
        if security.key and not endpoint.startswith("inproc://"):
            curve.as_client(socket, security, server_key)
        try:
            socket.connect(endpoint)
        except zmq.ZMQError as error:
            raise InputError(f"cannot connect to {endpoint}: {error.strerror}") from None


def release(socket: zmq.Socket, linger_ms: int = 0) -> None:
    """Close a bound socket, and remove its ipc path."""
    binding.vacate(socket.get_string(zmq.LAST_ENDPOINT))
    socket.close(linger_ms)


@contextmanager
def _opening(context: zmq.Context, kind: int, security: Security, failure: str) -> Iterator[zmq.Socket]:
    curve.check(security)
    socket = context.socket(kind)
    socket.linger = 0
    try:
        with binding.explained(failure):
            yield socket
    except BaseException:
        socket.close()
        raise
