"""Ask the host for a core, a priority, locked memory and sharp timers, and read back what it gave."""

import ctypes
import os
import platform
import signal
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import zmq

from pff.config import Host

SET_DEATH_SIGNAL, SET_TIMER_SLACK, GET_TIMER_SLACK, LOCK_CURRENT = 1, 29, 30, 1
SCHED_SETATTR = {"x86_64": 314, "aarch64": 274, "riscv64": 274}  # system calls that libc may not name
SLICE_NS = 100_000  # the shortest
REMEDIES = {
    "cpu": "choose a core that this process may use",
    "priority": "raise `ulimit -r` (LimitRTPRIO) or grant CAP_SYS_NICE",
    "lock_memory": "raise `ulimit -l` (LimitMEMLOCK) or grant CAP_IPC_LOCK",
}


class Setting(NamedTuple):
    name: str
    asked: int | bool
    obtained: int | bool | None  # None: not pinned to one core, or not on this system


def tuned_context(host: Host) -> tuple[zmq.Context, list[Setting]]:
    """A context whose I/O thread is running and tuned.

    The thread is found and tuned from outside, because libzmq aborts the process if it is refused a setting.
    """
    context, before = zmq.Context(), _threads()
    context.socket(zmq.PAIR).close()  # the first socket starts the threads
    settings: list[Setting] = []
    if host.io_cpu is not None or host.io_priority:
        started = sorted(_threads() - before)
        named = [thread for thread in started if "IO" in _thread_name(thread)]
        io_thread = max(named or started, default=None)  # it starts after the reaper, and names itself later
        settings = _place("io_", io_thread, host.io_cpu, host.io_priority)
    return context, settings


def tune_thread(host: Host) -> list[Setting]:
    """Call on the loop's own thread, once everything is loaded."""
    linux = sys.platform == "linux"
    settings = _place("", threading.get_native_id() if linux else None, host.cpu, host.priority)
    if linux:
        _shorten_slice()
    if linux and host.timer_slack_ns:
        slack_ns = _set_timer_slack(host.timer_slack_ns)
        if os.sched_getscheduler(0) not in (
            os.SCHED_FIFO,
            os.SCHED_RR,
        ):  # which have no slack, whatever is asked
            settings.append(Setting("timer_slack_ns", host.timer_slack_ns, slack_ns))
    if host.lock_memory:
        settings.append(Setting("lock_memory", True, linux and _lock_memory()))
    return settings


def advice(settings: list[Setting]) -> str | None:
    """One line on what was refused, and how to get it."""
    refused = [s.name for s in settings if s.obtained != s.asked and s.name.removeprefix("io_") in REMEDIES]
    if not refused:
        return None
    remedies = dict.fromkeys(REMEDIES[name.removeprefix("io_")] for name in refused)
    return f"running without {', '.join(f'host.{name}' for name in refused)}: {'; '.join(remedies)}"


def die_with_parent() -> None:
    """For a child process that must not be left behind, however its parent ends."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(SET_DEATH_SIGNAL, ctypes.c_ulong(signal.SIGKILL))


def _place(prefix: str, thread: int | None, cpu: int | None, priority: int) -> list[Setting]:
    asked: list[tuple[str, int, Callable[[int, int], int | None]]] = []
    if cpu is not None:
        asked.append(("cpu", cpu, _pin))
    if priority:
        asked.append(("priority", priority, _prioritise))
    return [Setting(prefix + name, value, thread and ask(thread, value)) for name, value, ask in asked]


def _pin(thread: int, cpu: int) -> int | None:
    with suppress(OSError, OverflowError):
        os.sched_setaffinity(thread, {cpu})
    cores = os.sched_getaffinity(thread)
    return cores.pop() if len(cores) == 1 else None


def _prioritise(thread: int, priority: int) -> int:
    with suppress(OSError):
        os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(priority))
    return os.sched_getparam(thread).sched_priority


def _set_timer_slack(slack_ns: int) -> int:
    prctl, zero = ctypes.CDLL(None).prctl, ctypes.c_ulong(0)
    prctl(SET_TIMER_SLACK, ctypes.c_ulong(slack_ns), zero, zero, zero)
    return prctl(GET_TIMER_SLACK, zero, zero, zero, zero)


def _lock_memory() -> bool:
    """Only what is mapped now. Locking future pages under a small limit would break later allocations."""
    ctypes.CDLL(None).mlockall(LOCK_CURRENT)
    fields = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(fields["VmLck"].split()[0]) > 0


def _threads() -> set[int]:
    return {int(path.name) for path in Path("/proc/self/task").glob("*")}


def _thread_name(thread: int) -> str:
    with suppress(OSError):
        return Path(f"/proc/self/task/{thread}/comm").read_text()
    return ""


def _shorten_slice() -> None:
    """Since Linux 6.12, a thread that asks for short turns takes the core at once from one with longer turns.

    Its share of the core stays the same. Older kernels ignore the request.
    """
    number = SCHED_SETATTR.get(platform.machine())
    if number and os.sched_getscheduler(0) == os.SCHED_OTHER:
        request = struct.pack("IIQiIQQQ", 48, os.SCHED_OTHER, 0, os.nice(0), 0, SLICE_NS, 0, 0)
        ctypes.CDLL(None).syscall(ctypes.c_long(number), ctypes.c_long(0), request, ctypes.c_long(0))
