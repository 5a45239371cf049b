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

from hwsim.latency.probe import Probe, echo
from pff.bus import sockets, zmqlib
from pff.config import Bus, Config
from pff.errors import InputError
from pff.realtime.host import die_with_parent
from pff.runtime.flight import FlightLoop
from pff.wire.packets import Ping, pack

PATIENCE_S = 300  # a first start may have to compile


class Lane(NamedTuple):
    """One contender's endpoints and the probe's sockets on them."""

    config: Config
    context: zmq.Context
    sensors: zmq.Socket
    commands: zmq.Socket
    folder: Path
    cores: set[int]
    spin: bool


Turn = Callable[[], AbstractContextManager[None]]


class Contender(NamedTuple):
    name: str
    enter: Callable[[Lane, ExitStack], Turn]  # start it, and return how to give it a turn
    is_pff: bool = False


def pff_loop(transport: str, name: str = "pff", driver: str = "native", **host: float) -> Contender:
    """As a process of its own, it may have another `driver`, and other `host` settings."""

    def command(lane: Lane) -> list[str]:
        config = replace(lane.config, host=replace(lane.config.host, **host))
        (lane.folder / "loop.json").write_bytes(msgspec.json.encode(config))
        return [sys.executable, "-m", "pff", "run", str(lane.folder / "loop.json")]

    return Contender(name, _embedded if transport == "inproc" else process(command, PFF_DRIVER=driver), True)


def bare_echo(transport: str) -> Contender:
    def command(lane: Lane) -> list[str]:
        return [sys.executable, "-m", __name__, *endpoints_of(lane), "spin" if lane.spin else "sleep"]

    return Contender("echo", _echo_thread if transport == "inproc" else process(command))


def endpoints_of(lane: Lane) -> list[str]:
    return [str(lane.config.bus.sensors), lane.config.bus.commands]


def open_lane(
    stack: ExitStack, context: zmq.Context, config: Config, transport: str, cores: set[int], spin: bool
) -> Lane:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pff-")))
    data = [_endpoint(transport, folder, name) for name in ("sensors", "commands")]
    bus = Bus(data[0], data[1], f"ipc://{folder}/telemetry", f"ipc://{folder}/control")
    sensors = stack.enter_context(sockets.bind(context, zmq.PUB, data[0]))
    commands = stack.enter_context(sockets.connect(context, zmq.SUB, data[1]))
    return Lane(replace(config, bus=bus), context, sensors, commands, folder, cores, spin)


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
        sensors, commands = endpoints_of(lane)
        thread = threading.Thread(
            target=_echo, args=(lane.context, sensors, commands, lane.spin), daemon=True
        )
        with on_cores(lane.cores):
            thread.start()
        try:
            _reconnect(lane)
            yield
        finally:
            while thread.is_alive():
                lane.sensors.send(b"")
                thread.join(0.01)
            time.sleep(0.02)

    return turn


def _echo(context: zmq.Context, sensors_at: str, commands_at: str, spin: bool) -> None:
    with (
        sockets.connect(context, zmq.SUB, sensors_at) as sensors,
        sockets.bind(context, zmq.PUB, commands_at) as commands,
    ):
        probe = Probe.new()
        probe.spin = spin
        zmqlib.attach(probe.sensors, sensors)
        zmqlib.attach(probe.commands, commands)
        echo(probe)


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
    lane.commands.disconnect(lane.config.bus.commands)
    lane.commands.connect(lane.config.bus.commands)
    _greet(lane, lambda: True)


def _greet(lane: Lane, alive: Callable[[], bool]) -> None:
    """Ping until both paths are up."""
    deadline_s = time.monotonic() + PATIENCE_S
    while alive() and time.monotonic() < deadline_s:
        lane.sensors.send(pack(Ping()))
        again_s = time.monotonic() + 0.02
        while time.monotonic() < again_s and lane.commands.poll(20):
            if lane.commands.recv().endswith((b"pong", b"ping")):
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


if __name__ == "__main__":
    _echo(zmq.Context(), sys.argv[1], sys.argv[2], sys.argv[3] == "spin")
