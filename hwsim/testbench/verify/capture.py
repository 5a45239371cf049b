"""Play the other side of the bus, and keep everything that the peer sends."""

import select
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import msgpack
import msgspec
import zmq
from msgspec.structs import replace

from hwsim.links.process import Process
from hwsim.outcome import SoftwareError
from hwsim.software import Software
from hwsim.testbench.verify.delayline import Probe
from hwsim.testbench.verify.exam import FIRST_NS, FIRST_SEQ, Exam
from hwsim.testbench.verify.findings import Finding
from hwsim.testbench.verify.spelling import COMMANDS, SENSORS, Captured, Fields, Misspelt, read
from pff.bus import endpoints, sockets
from pff.config import Config
from pff.errors import InputError
from pff.limits import MAX_PACKET_BYTES
from pff.wire.packets import Ping, Pong, pack

MOST_BYTES = 256 << 20  # a capture ends early rather than fill the memory
QUEUE_PACKETS = 30_000  # so that a stall of this host does not look like the peer's loss
OPTIONAL = ("science", "tick", "ping")
MOST_SILENCES = 3  # in lockstep, unanswered frames before the exam is given up


@contextmanager
def _bound(context: zmq.Context, endpoint: str, config: Config) -> Iterator[zmq.Socket]:
    socket = sockets.bind(context, zmq.PUB, endpoint, config.security, QUEUE_PACKETS)
    try:
        yield socket
    finally:
        sockets.release(socket, linger_ms=100)


@contextmanager
def started(command: str, config: Config, lockstep: bool) -> Iterator[tuple[Config, list[Finding]]]:
    """Run the peer, if given its command line. Yields its bus, and findings that will include its exit."""
    findings: list[Finding] = []
    if not command:
        yield config, findings
        return
    software = Software(command=command)
    with tempfile.TemporaryDirectory(prefix="hwsim-") as folder:
        config = replace(config, bus=endpoints.resolve(software.bus_for(config.bus, Path(folder))))
        config = replace(config, loop=replace(config.loop, state_file=""))  # which belongs to a real loop
        path = Path(folder, "flight.json")
        path.write_bytes(msgspec.json.encode(config))
        process = Process(software.words(path, config.bus, lockstep, None))
        try:
            yield config, findings
            process.check()
        except SoftwareError as error:
            findings.append(Finding("process", "warn" if "status 0" in str(error) else "fail", str(error)))
        finally:
            process.end(patience_s=2)


class Inbox:
    def __init__(self, socket: zmq.Socket, protocol: dict[str, dict[str, str]]) -> None:
        self.socket, self.protocol, socket.rcvhwm = socket, protocol, QUEUE_PACKETS
        self.captured: list[Captured] = []
        self.bytes = 0

    def until(self, deadline_ns: int) -> Iterator[Fields]:
        """Capture until the deadline. Yields each packet, as an empty one if it is malformed."""
        while (left_ns := deadline_ns - time.monotonic_ns()) > 0 and self.bytes < MOST_BYTES:
            if not self.socket.poll(0):
                # This is finer than ZeroMQ's milliseconds.
                select.select([self.socket.fileno()], [], [], left_ns * 1e-9)
                continue
            at_ns = time.monotonic_ns()
            parts = [part[: MAX_PACKET_BYTES + 1] for part in self.socket.recv_multipart()]
            self.captured.append(Captured(at_ns, parts))
            self.bytes += 200 + sum(map(len, parts))
            try:
                yield read(parts, self.protocol)
            except Misspelt:
                yield {"type": None}

    def within(self, seconds: float) -> Iterator[Fields]:
        return self.until(time.monotonic_ns() + round(seconds * 1e9))


def listen(config: Config, duration_s: float, timeout_s: float, probe: Probe | None = None) -> list[Captured]:
    """Capture an instrument from its first frame on. Without a probe no command is sent."""
    bus, security = endpoints.resolve(config.bus), config.security
    with zmq.Context() as context, ExitStack() as stack:
        commands = None
        # An instrument may wait for a pong. If a loop holds the endpoint, the loop will give it one.
        with suppress(() if probe else InputError):  # type: ignore[arg-type]
            commands = stack.enter_context(_bound(context, bus.commands, config))
        socket = sockets.connect(context, zmq.SUB, bus.sensors, security, security.instrument_keys)
        inbox = Inbox(stack.enter_context(socket), SENSORS)

        def respond(packet: Fields) -> None:
            if commands and packet["type"] == "ping":
                commands.send(pack(Pong()))
            elif commands and probe and (command := probe.answer(packet)):
                commands.send(msgpack.packb(command))

        for packet in inbox.within(timeout_s):
            respond(packet)
            if packet["type"] != "ping":
                break
        else:
            return inbox.captured
        try:
            for packet in _half_at_least(inbox, duration_s, timeout_s, config):
                respond(packet)
        finally:
            if commands and probe and probe.sent:  # leave the delay line where it was found
                home = {"cycle": len(probe.sent), "delay_m": probe.origin_m, "status": 3}
                commands.send(msgpack.packb(probe.sent[-1] | home))
        return inbox.captured


def _half_at_least(inbox: Inbox, duration_s: float, timeout_s: float, config: Config) -> Iterator[Fields]:
    """The packets of `duration_s`. If a stall at either end took most of that time, wait for more."""
    lacking = duration_s * (config.loop.rate_hz + config.guide_rate_hz) / 2
    for packet in inbox.within(duration_s):
        lacking -= packet["type"] not in OPTIONAL
        yield packet
    for packet in inbox.within(timeout_s if lacking > 0 else 0):
        lacking -= packet["type"] not in OPTIONAL
        yield packet
        if lacking <= 0:
            return


def examine(config: Config, exam: Exam, timeout_s: float, lockstep: bool) -> tuple[list[int], list[Captured]]:
    """Send the exam to flight software. Returns when each frame left, and all that came back."""
    bus = endpoints.resolve(config.bus)
    with (
        zmq.Context() as context,
        _bound(context, bus.sensors[0], config) as sensors,
        sockets.connect(context, zmq.SUB, bus.commands, config.security) as commands,
    ):
        inbox = Inbox(commands, COMMANDS)
        deadline = time.monotonic() + timeout_s
        while not any(packet["type"] == "pong" for packet in inbox.within(0.02)):
            if time.monotonic() > deadline:
                return [], inbox.captured
            sensors.send(pack(Ping()))

        sent_ns: list[int] = []
        start_ns, silences = time.monotonic_ns(), 0
        for k, packets in enumerate(exam.packets):
            if not lockstep:
                list(inbox.until(start_ns + int(exam.t_ns[k]) - FIRST_NS))
            sent_ns.append(time.monotonic_ns())
            for data in packets:
                sensors.send(data)
            if lockstep and not any(
                _answers(packet, k) for packet in inbox.within(timeout_s / MOST_SILENCES)
            ):
                silences += 1
                if silences == MOST_SILENCES:
                    break
        else:
            if not lockstep:
                any(_answers(packet, len(sent_ns) - 1) for packet in inbox.within(timeout_s))
        return sent_ns, inbox.captured


def _answers(packet: Fields, frame: int) -> bool:
    """Whether to stop waiting for this frame. Only an answer to an earlier frame is no answer."""
    if packet["type"] != "command":
        return packet["type"] is None
    return not FIRST_SEQ <= packet["seq"] < FIRST_SEQ + frame
