"""libzmq and Linux calls for kernels (see pff.compiled). The libzmq is pyzmq's, so its sockets work here."""

import ctypes
import os
import sys

import zmq
from llvmlite import binding
from numba import types


def _link() -> bool:
    """Name the functions to LLVM. Cached code finds them by name, which it could not do by address."""
    backend = sys.modules.get(f"{zmq.__name__}.backend.cython._zmq")
    if sys.platform != "linux" or sys.maxsize < 2**32 or sys.byteorder != "little" or backend is None:
        return False
    try:
        library = ctypes.CDLL(backend.__file__)
        for name in ("zmq_recv", "zmq_send"):
            binding.add_symbol(name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)
    except (OSError, AttributeError):
        return False
    return True


AVAILABLE = _link()

ZMQ_DONTWAIT = 1
CLOCK_MONOTONIC = TIMER_ABSTIME = 1
POLLIN, POLLOUT = 1, 4
MSG_DONTWAIT, MSG_NOSIGNAL = 0x40, 0x4000
SHUT_RDWR = 2

_int, _word = types.int32, types.int64
zmq_recv = types.ExternalFunction("zmq_recv", _int(_word, _word, _word, _int))
zmq_send = types.ExternalFunction("zmq_send", _int(_word, _word, _word, _int))
recv = types.ExternalFunction("recv", _word(_int, _word, _word, _int))
send = types.ExternalFunction("send", _word(_int, _word, _word, _int))
shutdown = types.ExternalFunction("shutdown", _int(_int, _int))
ppoll = types.ExternalFunction("ppoll", _int(_word, _word, _word, _word))
clock_gettime = types.ExternalFunction("clock_gettime", _int(_int, _word))
timerfd_settime = types.ExternalFunction("timerfd_settime", _int(_int, _int, _word, _word))
sched_yield = types.ExternalFunction("sched_yield", _int())


def new_timer() -> int:
    """The descriptor of a timer on the monotonic clock; -1 if there is none to be had."""
    return ctypes.CDLL(None).timerfd_create(CLOCK_MONOTONIC, os.O_CLOEXEC) if AVAILABLE else -1
