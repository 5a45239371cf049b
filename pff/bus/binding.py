"""Taking an address, for libzmq and for plain streams alike."""

import errno
import fcntl
import os
import socket
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import zmq

from pff.bus import endpoints
from pff.errors import InputError


class InUseError(InputError):
    """Another program is listening there."""


def occupy(endpoint: str, bind: Callable[[], object]) -> None:
    """Call `bind`. It may take over a dead program's ipc path, but never a live one or a file."""
    if path := endpoints.ipc_path(endpoint):
        with _locked(path.parent):
            _clear(path)
            bind()
    else:
        _bind_when_free(bind)


def vacate(endpoint: str) -> None:
    """Remove the ipc path that closing would leave behind."""
    path = endpoints.ipc_path(endpoint)
    with suppress(OSError):
        if path and path.is_socket():
            path.unlink()


@contextmanager
def explained(failure: str) -> Iterator[None]:
    """Turn what the system says into an InputError that begins with `failure`."""
    try:
        yield
    except (zmq.ZMQError, OSError) as error:
        if error.errno == errno.EADDRINUSE:
            raise InUseError(f"{failure}: it is in use by another program") from None
        if error.errno in (errno.ENODEV, errno.EADDRNOTAVAIL) or isinstance(error, socket.gaierror):
            raise InputError(f"{failure}: this host has no such address or interface") from None
        raise InputError(f"{failure}: {zmq.strerror(error.errno or errno.EINVAL)}") from None


def _bind_when_free(bind: Callable[[], object]) -> None:
    """libzmq closes on another thread, so an address that was just released can stay taken for a moment."""
    for _ in range(200):
        try:
            bind()
            return
        except (zmq.ZMQError, OSError) as error:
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


def _clear(path: Path) -> None:
    """Remove a socket that nobody listens on. libzmq would remove whatever it found."""
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(path.lstat().st_mode):
        raise InputError(f"cannot bind ipc://{path}: a file that is not a socket is in the way")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        result = probe.connect_ex(str(path))
    if result not in (errno.ECONNREFUSED, errno.ENOENT):
        raise OSError(errno.EACCES if result == errno.EACCES else errno.EADDRINUSE, "")
    path.unlink(missing_ok=True)
