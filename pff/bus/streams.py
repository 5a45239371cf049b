"""Plain stream sockets at ZeroMQ's ipc and tcp endpoints. None of them blocks."""

import fcntl
import socket
import struct
from contextlib import ExitStack
from typing import Any

from pff.bus import binding, endpoints

BACKLOG = 128
GET_INTERFACE_ADDRESS = 0x8915  # SIOCGIFADDR
KEEPALIVE = {"TCP_KEEPIDLE": 1, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 3}  # for peers that have no heartbeat


def listen(endpoint: str) -> socket.socket:
    with binding.explained(f"cannot bind {endpoint}"), ExitStack() as stack:
        family, address = _address(endpoints.check(endpoint), local=True)
        listener = stack.enter_context(socket.socket(family))
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if family == socket.AF_INET6:
            listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)

        def bind() -> None:
            listener.bind(address)
            listener.listen(BACKLOG)

        binding.occupy(endpoint, bind)
        listener.setblocking(False)
        stack.pop_all()
    return listener


def dial(endpoint: str) -> socket.socket:
    """Begin to connect. Once the stream can be written, `is_connected` says how that went."""
    family, address = _address(endpoint, local=False)
    stream = tuned(socket.socket(family))
    stream.connect_ex(address)
    return stream


def is_connected(stream: socket.socket) -> bool:
    """TCP can connect a socket to itself, if nobody listens on a port of this host."""
    try:
        return stream.getpeername() != stream.getsockname()
    except OSError:
        return False


def tuned(stream: socket.socket) -> socket.socket:
    stream.setblocking(False)
    if stream.family != socket.AF_UNIX:
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in KEEPALIVE.items():
            stream.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return stream


def _address(endpoint: str, local: bool) -> tuple[int, Any]:
    """As libzmq reads it: a host to bind is *, an interface or a number, and IPv6 is in brackets."""
    tcp = endpoints.TCP.fullmatch(endpoint)
    if tcp is None:
        path = endpoint.removeprefix("ipc://")
        return socket.AF_UNIX, "\0" + path[1:] if path.startswith("@") else path
    host, family = tcp["host"].strip("[]"), socket.AF_INET6 if "[" in tcp["host"] else socket.AF_INET
    host = {"*": "0.0.0.0", "localhost": "127.0.0.1"}.get(host, host)
    if local and host in dict(socket.if_nameindex()).values():
        with socket.socket() as asker:
            reply = fcntl.ioctl(asker, GET_INTERFACE_ADDRESS, struct.pack("40s", host.encode()))
        host = socket.inet_ntoa(reply[20:24])
    flags = socket.AI_NUMERICHOST if local else 0
    return family, socket.getaddrinfo(host.encode(), tcp["port"], family, socket.SOCK_STREAM, 0, flags)[0][4]
