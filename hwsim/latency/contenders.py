"""Whatever answers the probe's frames. Between its turns a contender is stopped, to disturb no other."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import msgspec
import zmq
from msgspec.structs import replace

from hwsim.latency import echo
from hwsim.links.cable import Cable
from pff.config import Bus, Config
from pff.errors import InputError
from pff.realtime.host import die_with_parent
from pff.runtime.flight import FlightLoop
from pff.wire.packets import Ping, pack

PATIENCE_S = 300  # a first start may have to compile


class Lane(NamedTuple):
    """One contender's configuration, and the probe's end of its bus."""

    config: Config
    context: zmq.Context
    cable: Cable
    folder: Path
    cores: set[int]


Turn = Callable[[], AbstractContextManager[None]]


class Contender(NamedTuple):
    name: str
    enter: Callable[[Lane, ExitStack], Turn]  # start it, and return how to give it a turn
    solving: bool = False
    is_pff: bool = False


def pff_loop(transport: str, name: str = "pff", driver: str = "native") -> Contender:
    run = process(lambda lane: [sys.executable, "-m", "pff", "run", _saved(lane)], PFF_DRIVER=driver)
    return Contender(name, _embedded if transport == "inproc" else run, solving=True, is_pff=True)


def bare_echo(transport: str, name: str = "echo") -> Contender:
    run = process(lambda lane: [sys.executable, "-m", echo.__name__, _saved(lane)])
    return Contender(name, _echo_thread if transport == "inproc" else run)


def endpoints_of(lane: Lane) -> list[str]:
    return [str(lane.config.bus.sensors), lane.config.bus.commands]


def open_lane(
    stack: ExitStack, context: zmq.Context, config: Config, transport: str, cores: set[int], direct: bool
) -> Lane:
    """`direct` is the probe's wire. The contender's is in the configuration."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pff-")))
    sensors, commands = (_endpoint(transport, folder, name) for name in ("sensors", "commands"))
    bus = Bus(sensors, commands, f"ipc://{folder}/telemetry", f"ipc://{folder}/control", config.bus.direct)
    cable = stack.enter_context(Cable(context, sensors, [commands], direct=direct))
    return Lane(replace(config, bus=bus), context, cable, folder, cores)


def _saved(lane: Lane) -> str:
    (lane.folder / "loop.json").write_bytes(msgspec.json.encode(lane.config))
    return str(lane.folder / "loop.json")


def process(command: Callable[[Lane], Sequence[str]], **variables: str) -> Callable[[Lane, ExitStack], Turn]:
    """A program that is stopped between its turns."""

    def enter(lane: Lane, stack: ExitStack) -> Turn:
        def place() -> None:
            die_with_parent()
            os.sched_setaffinity(0, lane.cores)

        log = stack.enter_context((lane.folder / "log").open("w+"))
        environment = os.environ | variables | {"OPENBLAS_NUM_THREADS": "1"}
        child = subprocess.Popen(command(lane), stdout=log, stderr=log, env=environment, preexec_fn=place)
        stack.callback(child.wait)
        stack.callback(child.kill)

        @contextmanager
        def turn() -> Iterator[None]:
            child.send_signal(signal.SIGCONT)
            _greet(lane, lambda: child.poll() is None)
            yield
            child.send_signal(signal.SIGSTOP)

        with turn():
            return turn

    return enter


def _embedded(lane: Lane, stack: ExitStack) -> Turn:
    @contextmanager
    def turn() -> Iterator[None]:
        with on_cores(lane.cores):
            flight = FlightLoop(lane.config, context=lane.context).start()
        try:
            _reconnect(lane)
            yield
        finally:
            flight.close()
            time.sleep(0.02)  # libzmq frees an inproc name after its socket has closed

    return turn


def _echo_thread(lane: Lane, stack: ExitStack) -> Turn:
    @contextmanager
    def turn() -> Iterator[None]:
        thread = threading.Thread(target=echo.run, args=(lane.context, lane.config), daemon=True)
        with on_cores(lane.cores):
            thread.start()
        try:
            _reconnect(lane)
            yield
        finally:
            while thread.is_alive():
                lane.cable.send(b"")
                thread.join(0.01)
            time.sleep(0.02)

    return turn


@contextmanager
def on_cores(cores: set[int]) -> Iterator[None]:
    """Keep this thread, and the threads that it starts meanwhile, on these cores."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def _reconnect(lane: Lane) -> None:
    """An inproc connection does not come back by itself."""
    for _, commands in lane.cable.sockets[zmq.SUB]:
        commands.disconnect(lane.config.bus.commands)
        commands.connect(lane.config.bus.commands)
    _greet(lane, lambda: True)


def _greet(lane: Lane, alive: Callable[[], bool]) -> None:
    """Ping until both paths are up."""
    deadline_s = time.monotonic() + PATIENCE_S
    while alive() and time.monotonic() < deadline_s:
        lane.cable.send(pack(Ping()))
        again_s = time.monotonic() + 0.02
        while time.monotonic() < again_s and (reply := lane.cable.receive(0.02)):
            if reply.endswith((b"pong", b"ping")):
                return
    log = lane.folder / "log"
    said = log.read_text().strip().rpartition("\n")[2] if log.exists() else ""
    raise InputError(
        f"a contender does not answer on {lane.config.bus.commands}: {said or 'it said nothing'}"
    )


def _endpoint(transport: str, folder: Path, name: str) -> str:
    if transport != "tcp":
        return f"{transport}://{folder}/{name}"
    with socket.create_server(("127.0.0.1", 0)) as vacant:
        return f"tcp://127.0.0.1:{vacant.getsockname()[1]}"
