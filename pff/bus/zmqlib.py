"""libzmq and Linux calls for compiled code. The libzmq is pyzmq's own, so its sockets work here."""

import ctypes
import select
import sys
import time
from typing import Annotated

import zmq
from llvmlite import binding
from numba import types

from pff.compiled.intrinsics import address
from pff.compiled.jit import Bytes, Indices, Ints, Record, kernel

DONTWAIT = int(zmq.DONTWAIT)
MONOTONIC = getattr(time, "CLOCK_MONOTONIC", 1)
READABLE = getattr(select, "POLLIN", 1)


def _link() -> bool:
    """Name the functions to LLVM. Cached code finds them by name, which it could not do by address."""
    backend = sys.modules.get("zmq.backend.cython._zmq")
    if sys.platform != "linux" or sys.maxsize < 2**32 or backend is None:
        return False
    try:
        library = ctypes.CDLL(backend.__file__)
        for name in ("zmq_recv", "zmq_send"):
            binding.add_symbol(name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)
    except (OSError, AttributeError):
        return False
    return True


AVAILABLE = _link()

_int, _word = types.int32, types.int64
_recv = types.ExternalFunction("zmq_recv", _int(_word, _word, _word, _int))
_send = types.ExternalFunction("zmq_send", _int(_word, _word, _word, _int))
_ppoll = types.ExternalFunction("ppoll", _int(_word, _word, _word, _word))
_clock_gettime = types.ExternalFunction("clock_gettime", _int(_int, _word))
yield_core = types.ExternalFunction("sched_yield", _int())


class Port(Record):
    """A socket, with the C structures that waiting on it takes."""

    socket: int
    pollfd: Annotated[Indices, 2]
    timespec: Annotated[Ints, 2]


def attach(port: Port, socket: zmq.Socket) -> Port:
    """From here on only one thread may use the socket, through the port or directly."""
    port.socket, port.pollfd[:] = socket.underlying, (socket.getsockopt(zmq.FD), READABLE)
    return port


@kernel
def clock_ns(port: Port) -> int:
    """The same clock as time.monotonic_ns."""
    _clock_gettime(MONOTONIC, address(port.timespec))
    return port.timespec[0] * 1_000_000_000 + port.timespec[1]


@kernel
def receive(port: Port, data: Bytes) -> int:
    """The size of the next packet, cut to fit `data`; negative if none is waiting."""
    return min(_recv(port.socket, address(data), len(data), DONTWAIT), len(data))


@kernel
def receive_waiting(port: Port, data: Bytes) -> int:
    """As `receive`, but libzmq waits for a packet."""
    return min(_recv(port.socket, address(data), len(data), 0), len(data))


@kernel
def send(port: Port, data: Bytes, size: int) -> None:
    """On a PUB socket this never waits."""
    _send(port.socket, address(data), size, DONTWAIT)


@kernel
def sleep(port: Port, duration_ns: int) -> None:
    """Wait, or until the socket may have a packet. Only valid once `receive` has found none."""
    port.timespec[0], port.timespec[1] = divmod(max(duration_ns, 0), 1_000_000_000)
    _ppoll(address(port.pollfd), 1, address(port.timespec), 0)
