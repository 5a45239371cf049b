"""Run an engine on two sockets: with the compiled driver on Linux, and through pyzmq elsewhere."""

import os
import subprocess
import sys
import time

import numpy as np
import zmq

from pff.config import Config
from pff.core.actions import Do, action
from pff.core.frames import Heard
from pff.jit import cache_folder
from pff.limits import MAX_PACKET_BYTES
from pff.runtime import native, rehearsal, zmqlib
from pff.runtime.engine import Engine
from pff.runtime.host import die_with_parent
from pff.runtime.journal import count_entries
from pff.runtime.loop import finish, respond, serve, take
from pff.runtime.pacing import Pace, alarm_ns, must_answer, woke
from pff.wire.encode import PONG

SPIN_S = 200e-6  # by default; docs/timing.md has the measurements


def is_native() -> bool:
    return zmqlib.AVAILABLE and os.environ.get("PFF_DRIVER") != "python"


def drive(engine: Engine, sensors: zmq.Socket, commands: zmq.Socket) -> None:
    """Run on the calling thread until `engine.stop()`."""
    (drive_natively if is_native() else drive_in_python)(engine, sensors, commands)


def drive_natively(engine: Engine, sensors: zmq.Socket, commands: zmq.Socket) -> None:
    wiring = native.Wiring.new()
    rehearsal.cast(wiring.understudy)
    zmqlib.attach(wiring.sensors, sensors)
    zmqlib.attach(wiring.commands, commands)
    with engine.driven():
        native.run(engine.loop, _pace(engine), wiring)


def drive_in_python(engine: Engine, sensors: zmq.Socket, commands: zmq.Socket) -> None:
    """The same steps as `native.run`. pyzmq's timeouts are whole milliseconds, so cut-offs are coarser."""
    loop, pace, out = engine.loop, _pace(engine), engine.loop.cycle.state.out
    packet, stop = np.zeros(MAX_PACKET_BYTES + 1, np.uint8), engine.loop.mailbox.stop
    with engine.driven():
        while not stop[0]:
            try:
                size = min(sensors.recv_into(packet.data, flags=zmq.DONTWAIT), len(packet))
            except zmq.Again:
                size = -1
            now_ns = time.monotonic_ns()
            heard = take(loop, packet, size, now_ns) if size >= 0 else Heard.NOTHING
            if heard == Heard.PING:
                commands.send(PONG.data)
            if must_answer(loop, pace, heard.value, size < 0, now_ns):
                respond(loop)
                loop.handed_ns = time.monotonic_ns()
                commands.send(out.data)
                finish(loop, time.monotonic_ns())
            elif size < 0:
                serve(loop)
                until_ns = alarm_ns(loop, pace, now_ns)
                sensors.poll(-((now_ns - until_ns) // 1_000_000))
                woke(loop, until_ns, time.monotonic_ns())


def _pace(engine: Engine) -> Pace:
    pace, host = Pace.new(), engine.config.host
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
        print("pff: compiling the loop; this takes about half a minute, once", file=sys.stderr, flush=True)
        if folder is not None:
            command = [sys.executable, "-c", "from pff.runtime.drivers import _compile; _compile()"]
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
            subprocess.run(command, env=environment, check=False, capture_output=True)
    _warm_up()
    if folder is not None and folder.is_dir():
        (folder / mark).touch()


def _compile() -> None:
    die_with_parent()
    _warm_up()


def _warm_up() -> None:
    """Make each call once, with the types that it has at run time."""
    engine = Engine(Config())
    engine.act(action(Do.STOP))
    count_entries(b"")
    if is_native():
        native.run(engine.loop, _pace(engine), native.Wiring.new())
        return
    loop, pace = engine.loop, _pace(engine)
    take(loop, np.zeros(1, np.uint8), 1, 0)
    must_answer(loop, pace, Heard.NOTHING.value, True, 0)
    respond(loop)
    finish(loop, 0)
    woke(loop, alarm_ns(loop, pace, 0), 0)
