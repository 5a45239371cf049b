"""Compile the loop, and start its driver: the compiled one on Linux, and pyzmq's elsewhere."""

import logging
import os
import subprocess
import sys

import numpy as np

from pff.bus import native
from pff.bus.connections import Connections
from pff.bus.port import Port
from pff.compiled.jit import cache_folder
from pff.config import Config
from pff.core.actions import Do, action
from pff.core.intake.frames import Heard
from pff.limits import MAX_PACKET_BYTES
from pff.realtime import compiled_driver, pyzmq_driver
from pff.realtime.handle import LoopHandle
from pff.realtime.host import die_with_parent
from pff.realtime.journal import count_entries
from pff.realtime.pacing import Pace, alarm_ns, must_answer, woke
from pff.realtime.timed_cycle import finish, respond, take
from pff.writing.lines import say

SPIN_S = 200e-6  # by default; docs/timing.md has the measurements


def is_native() -> bool:
    return native.AVAILABLE and os.environ.get("PFF_DRIVER") != "python"


def drive(handle: LoopHandle, connections: Connections) -> None:
    """Run on the calling thread until `handle.stop()`."""
    if not is_native():
        pyzmq_driver.run(handle, _pace(handle), connections)
        return
    packet = np.full(MAX_PACKET_BYTES + 1, 0, np.uint8)
    with handle.driven():
        compiled_driver.run(handle.loop, _pace(handle), connections.port, packet)


def _pace(handle: LoopHandle) -> Pace:
    pace, host = Pace.new(), handle.config.host
    pace.lockstep = handle.lockstep
    # At a real-time priority a yield does not let in the ordinary thread that brings the packet.
    usual_s = SPIN_S if is_native() and not host.priority else 0.0
    pace.spin_ns = round((usual_s if host.spin_s is None else host.spin_s) * 1e9)
    return pace


def prepare() -> None:
    """Load all that a running loop calls, so that nothing compiles once it has started.

    The first time, another process does the compiling, since the compiler never gives its memory back.
    """
    folder = cache_folder("pff")
    mark = "ready-native" if is_native() else "ready-python"
    if folder is None or not (folder / mark).exists():
        say(logging.WARNING, "compiling the loop; this takes about a minute, once")
        if folder is not None:
            command = [sys.executable, "-c", "from pff.realtime.startup import _compile; _compile()"]
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
            done = subprocess.run(command, env=environment, check=False, capture_output=True)
            if done.returncode:
                said = done.stderr.decode(errors="replace").rstrip()
                say(
                    logging.ERROR, f"compiling failed with status {done.returncode}; trying once more\n{said}"
                )
    _warm_up()
    if folder is not None and folder.is_dir():
        (folder / mark).touch()


def _compile() -> None:
    die_with_parent()
    _warm_up()


def _warm_up() -> None:
    """Make each call once, with the types that it has at run time."""
    handle = LoopHandle(Config())
    handle.act(action(Do.STOP))
    count_entries(b"")
    handle.status()
    if is_native():
        compiled_driver.run(handle.loop, _pace(handle), Port.new(), np.zeros(1, np.uint8))
        return
    loop, pace = handle.loop, _pace(handle)
    take(loop, np.zeros(1, np.uint8), 1, 0)
    must_answer(loop, pace, Heard.NOTHING.value, True, 0)
    respond(loop)
    finish(loop, 0)
    woke(loop, alarm_ns(loop, pace, 0), 0)
