"""ZeroMQ sockets that are safe to bind, quick to reconnect and sure to close."""

import errno
import fcntl
import os
import socket as unix
import stat
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import cycle
from pathlib import Path

import zmq

from pff.bus import endpoints
from pff.bus import security as curve
from pff.config import Security
from pff.errors import InputError

OPEN = Security()
RECONNECT_MS = 10
HEARTBEAT_MS = 500
DEAD_PEER_MS = 2000
MAX_INBOUND_BYTES = 1 << 20  # on a bound socket, a peer that sends more is disconnected


class InUseError(InputError):
    """Another program is listening there."""


def bind(
    context: zmq.Context, kind: int, endpoint: str, security: Security = OPEN, queue: int = 1000
) -> zmq.Socket:
    """A bound socket. It takes over a dead program's ipc path, but never a live one or a file."""
    endpoints.check(endpoint)
    with _opening(context, kind, security, f"cannot bind {endpoint}") as socket:
        socket.maxmsgsize, socket.sndhwm = MAX_INBOUND_BYTES, queue
        socket.ipv6 = endpoint.startswith("tcp://[")
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 5, 1
        if security.key and not endpoint.startswith("inproc://"):
            curve.as_server(socket, endpoint, security)
        if path := endpoints.ipc_path(endpoint):
            with _locked(path.parent):
                _check_vacant(path)
                socket.bind(endpoint)
        else:
            _bind_when_free(socket, endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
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
    """Close a bound socket, and remove the ipc path that libzmq would leave behind."""
    path = endpoints.ipc_path(socket.get_string(zmq.LAST_ENDPOINT))
    with suppress(OSError):
        if path and path.is_socket():
            path.unlink()
    socket.close(linger_ms)


@contextmanager
def _opening(context: zmq.Context, kind: int, security: Security, failure: str) -> Iterator[zmq.Socket]:
    curve.check(security)
    socket = context.socket(kind)
    socket.linger = 0
    try:
        yield socket
    except BaseException as error:
        socket.close()
        if not isinstance(error, zmq.ZMQError | OSError):
            raise
        if error.errno == errno.EADDRINUSE:
            raise InUseError(f"{failure}: it is in use by another program") from None
        if error.errno in (errno.ENODEV, errno.EADDRNOTAVAIL):
            raise InputError(f"{failure}: this host has no such address or interface") from None
        raise InputError(f"{failure}: {zmq.strerror(error.errno or errno.EINVAL)}") from None


def _bind_when_free(socket: zmq.Socket, endpoint: str) -> None:
    """libzmq closes on another thread, so an address that was just released can stay taken for a moment."""
    for _ in range(200):
        try:
            socket.bind(endpoint)
            return
        except zmq.ZMQError as error:
            if error.errno != errno.EADDRINUSE:
                raise
        time.sleep(0.005)
    raise OSError(errno.EADDRINUSE, "")


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Make looking and binding one step, for two programs that start at once."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        for _ in range(1000):  # the lock is held for microseconds; past 5 s its holder is not one of ours
            with suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(0.005)
        else:
            raise InputError(f"cannot bind in {folder}: another program keeps the folder locked")
        yield
    finally:
        os.close(descriptor)


def _check_vacant(path: Path) -> None:
    """libzmq unlinks whatever it finds at an ipc path, so look first."""
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(path.lstat().st_mode):
        raise InputError(f"cannot bind ipc://{path}: a file that is not a socket is in the way")
    with unix.socket(unix.AF_UNIX) as probe:
        probe.setblocking(False)
        result = probe.connect_ex(str(path))
    if result not in (errno.ECONNREFUSED, errno.ENOENT):
        raise OSError(errno.EACCES if result == errno.EACCES else errno.EADDRINUSE, "")
