"""An instrument with exact truth, and the loop as a process. The truth shares no code with the loop."""

import json
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from itertools import combinations
from pathlib import Path

import msgpack
import numpy as np
import zmq

from pff.bus import endpoints, sockets
from pff.config import REFERENCE_FIDUCIALS_M, Bus, Security
from tests.processes import PATIENCE_S, until

ROOT = Path(__file__).parents[1]
FIDUCIALS_M = np.array(REFERENCE_FIDUCIALS_M)
LINKS = [pair for pair in combinations(range(6), 2) if pair != (0, 5)]
LENGTHS_M = np.array([np.linalg.norm(FIDUCIALS_M[j] - FIDUCIALS_M[i]) for i, j in LINKS])
GUIDES = ((0, 0.02, 1), (1, -0.03, 0))
TARGET = (0.1, -0.1, 1)


def unit(vector):
    return np.divide(vector, np.linalg.norm(vector))


def swell(seq):
    return 1e-8 * np.sin(0.003 * seq)


def delay_m(seq, star=TARGET, pair=(0, 5)):
    """The truss swells evenly and rocks about a fixed axis."""
    vector = (1 + swell(seq)) * (FIDUCIALS_M[pair[1]] - FIDUCIALS_M[pair[0]])
    (x, y, z), angle = unit((3, 1, 2)), 2e-6 * np.sin(0.002 * seq)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    turned = vector + np.sin(angle) * cross @ vector + (1 - np.cos(angle)) * cross @ cross @ vector
    return float(unit(star) @ turned)


def frame(seq, guides=GUIDES, offset_m=0.0, period_ns=1_000_000):
    stamp = {"seq": seq, "t_ns": seq * period_ns}
    delays_m = [delay_m(seq, star, (1, 4)) + offset_m for star in guides]
    return [
        msgpack.packb(
            {"type": "metrology", **stamp, "links_m": (swell(seq) * LENGTHS_M + offset_m).tolist()}
        ),
        msgpack.packb(
            {"type": "guide", **stamp, "delays_m": delays_m, "roll_m": delay_m(seq, guides[0], (0, 1))}
        ),
    ]


def feed(handle, seqs):
    """Lockstep with no sockets. Returns the commands' bytes."""
    return [reply for seq in seqs for packet in frame(seq) if (reply := handle.feed(packet))]


def bus_in(folder):
    return Bus(*(f"ipc://{folder}/{name}" for name in ("sensors", "commands", "telemetry", "control")))


def free_addresses(count):
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{server.getsockname()[1]}" for server in servers]


class Instrument:
    def __init__(self, context, bus, security=sockets.OPEN):
        self.sensors = sockets.bind(context, zmq.PUB, bus.sensors, security)
        self.commands = sockets.connect(context, zmq.SUB, bus.commands, security)
        self.commands.rcvtimeo = 1000 * PATIENCE_S
        self.seq = 0

    def join(self):
        def ponged():
            self.sensors.send(msgpack.packb({"type": "ping"}))
            while self.commands.poll(10):
                if msgpack.unpackb(self.commands.recv())["type"] == "pong":
                    return True
            return False

        until(ponged)
        return self

    def send(self, **changes):
        for packet in frame(self.seq, **changes):
            self.sensors.send(packet)
        self.seq += 1

    def receive(self):
        while (packet := msgpack.unpackb(self.commands.recv()))["type"] != "command":
            pass
        return packet

    def step(self, frames=1, **changes):
        """Lockstep. Returns the last command."""
        for _ in range(frames):
            self.send(**changes)
            command = self.receive()
            assert command["seq"] == self.seq - 1
        return command

    def close(self):
        self.sensors.close()
        self.commands.close()


def error_m(command, star=TARGET, pair=(0, 5)):
    return abs(command["estimate_m"] - delay_m(command["seq"], star, pair))


def flags(bus):
    return [
        word for name in endpoints.NAMES if getattr(bus, name) for word in (f"--{name}", getattr(bus, name))
    ]


@contextmanager
def started(*arguments, **options):
    command = [sys.executable, "-m", "pff", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=ROOT, **pipes, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def ready(process):
    """Wait until a loop is ready, and return what it has said."""
    said = ""
    for line in process.stderr:
        said += line
        if line.startswith("ready"):
            return said
    raise AssertionError(f"the loop ended: {said}")


def write_security(path, security: Security):
    lines = [f"{name} = {json.dumps(getattr(security, name))}" for name in security.__struct_fields__]
    path.write_text("\n".join(["[security]", *lines]))
    return path
