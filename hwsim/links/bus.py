"""Flight software on the other side of real sockets, in lockstep or on the clock."""

import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import msgspec
import zmq
from msgspec.structs import replace

from hwsim.instrument.simulator import Simulator
from hwsim.links import cable
from hwsim.links.codec import fill_codec
from hwsim.links.players import PING, Desk, play_in_step, play_on_time
from hwsim.links.process import Process, Transcript
from hwsim.outcome import SoftwareError
from hwsim.software import Software, recording_of
from pff.bus import endpoints, native
from pff.bus.port import Port
from pff.compiled.intrinsics import poke
from pff.config import Host
from pff.errors import InputError
from pff.ground.client import Client, NoAnswerError
from pff.realtime import host
from pff.wire.packets import Pong, unpack

PING_S = 0.05
PING_AGAIN_S = 1.0
HEAD_START_NS = 5_000_000
QUEUE_PACKETS = 30_000  # after a stall of its own the simulator sends all that is due at once
LOCKSTEP_QUEUE_PACKETS = 200_000  # lockstep must lose nothing, even in a flood
SAVING_S = 0.5


class BusLink:
    def __init__(self, simulator: Simulator, software: Software, lockstep: bool, record: Path | None) -> None:
        if not native.AVAILABLE:
            raise InputError(
                "the simulator's bus needs 64-bit Linux; elsewhere use --lockstep, in one process"
            )
        self._simulator, self._software, self._lockstep, self._record = simulator, software, lockstep, record
        self._config, self._desk, self._stack = simulator.scenario.flight, Desk.new(), ExitStack()
        self._process: Process | None = None
        self.transcript = Transcript()
        self._client: Client | None = None
        self._pacer: threading.Thread | None = None
        self._lives = self._heard = 0
        self._down = self._starting = False
        self._quiet_from_s = time.monotonic()
        fill_codec(self._desk.codec, simulator.scenario)

    @property
    def owns_software(self) -> bool:
        return not self._software.running

    @property
    def wire(self) -> str:
        return self._cable.wire

    def open(self) -> None:
        """Bind, start the software, and unless the instrument is only being served, wait for its pong."""
        self._folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="hwsim-")))
        self.bus = endpoints.resolve(self._software.bus_for(self._config.bus, self._folder))
        self._context = zmq.Context()
        self._stack.callback(self._context.destroy, 0)
        self._bind()
        self._stack.callback(lambda: self._cable.close())
        self._stack.callback(self._end_software)
        self._stack.callback(self._halt)
        cable.prepare()
        self._cable.start().keep_alive()
        self._start_software()
        poke(self._desk.stop, 1)  # so that the next call only compiles, while the software does the same
        state, rings = self._simulator.state, self._simulator.rings
        if self._lockstep:
            play_in_step(state, rings, self._desk, Port.new(), 0)
        else:
            play_on_time(state, rings, self._desk, Port.new())
        if not self._software.optional:
            self._shake_hands()
            self._find_control()

    def close(self) -> None:
        self._stack.close()

    def play(self, end: int) -> None:
        state, desk, pinged_s = self._simulator.state, self._desk, time.monotonic()
        while desk.awaiting or state.played < end:
            played = state.played
            with self._cable.driven() as port:
                play_in_step(state, self._simulator.rings, desk, port, end)
            self.check()
            if state.played > played:
                pinged_s = time.monotonic()
            elif time.monotonic() > pinged_s + PING_AGAIN_S:  # its owner may have restarted the software
                self._cable.send(PING.tobytes())
                pinged_s = time.monotonic()

    def start_clock(self) -> None:
        drift = 1e-6 * self._simulator.scenario.clock.drift_ppm
        self._desk.frame_ns = self._simulator.state.period_ns / (1 + drift)
        self._desk.start_ns = time.monotonic_ns() + HEAD_START_NS
        self._quiet_from_s = time.monotonic()
        self._resume()

    def check(self) -> None:
        """Raise if the software has died, or has been quiet for too long."""
        now_s, software, commands = time.monotonic(), self._software, self._simulator.state.commands
        if self._process is not None:
            self._process.check()
        if commands != self._heard or self._down or software.optional:
            self._starting &= commands == self._heard
            self._heard, self._quiet_from_s = commands, max(now_s, self._quiet_from_s)
        timeout_s = software.start_timeout_s if self._starting else software.timeout_s
        if now_s - self._quiet_from_s > timeout_s + (0 if self._lockstep else 2 / self._simulator.rate_hz):
            what = "stopped answering" if commands else "answered a ping, but no frame"
            malformed = self._simulator.state.malformed
            note = f"; {malformed} of its packets were malformed" if malformed else ""
            raise SoftwareError(f"the software {what}: no command for {timeout_s:g} s{note}")

    def confirm(self) -> None:
        """Wait for one more command: software that hung just before the end is still within its timeout."""
        state, commands = self._simulator.state, self._simulator.state.commands
        while not (self._lockstep or self._down) and state.commands == commands:
            self.check()
            time.sleep(0.002)

    def expect_answers(self) -> None:
        """Time that the caller spent between two steps of lockstep is not the software's silence."""
        self._quiet_from_s = time.monotonic()

    def request(self, name: str, arguments: dict[str, Any]) -> int:
        if self._software.optional and self._client is None:
            self._find_control()
        if self._client is None or self._down:
            raise InputError("the software is down" if self._down else "the software has no control endpoint")
        return int(self._ask(self._client, name, arguments)["cycle"])

    def status(self) -> dict[str, Any] | None:
        return None if self._client is None or self._down else self._ask(self._client, "status", {})["status"]

    def reconnect(self) -> None:
        """Drop both connections, as an instrument that restarts or loses its cable does."""
        self._replug()
        if not self._lockstep:
            self._simulator.state.rejoined = True
            self._resume()
        elif not self._down:
            self._shake_hands()

    def stall(self, seconds: float) -> None:
        if self._process is not None:
            self._process.stall(seconds)
            self._quiet_from_s = time.monotonic() + seconds

    def kill(self) -> None:
        if self._process is not None:
            time.sleep(SAVING_S * self._lockstep)  # its frames have come faster than its state is written
            self._process.end(patience_s=0)
            self._process, self._down = None, True
            if not self._lockstep:  # what it last sent must not pass for its successor's first command
                self._replug()
                self._resume()

    def launch(self) -> None:
        if self._down:
            self._start_software()
            self._down, self._starting, self._heard = False, True, self._simulator.state.commands
            if self._lockstep:
                self._shake_hands()

    def _start_software(self) -> None:
        if not self._software.running:
            self._lives += 1
            config = self._folder / "flight.json"
            # The rig's own state file, since one that the configuration names belongs to a real loop.
            loop = replace(self._config.loop, state_file=str(self._folder / "pff.state"))
            config.write_bytes(msgspec.json.encode(replace(self._config, loop=loop, bus=self.bus)))
            record = self._record and recording_of(self._record, self._lives)
            words = self._software.words(config, self.bus, self._lockstep, record)
            self._process = Process(words, self.transcript)

    def _end_software(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None
        if self._process is not None:
            self._process.end(patience_s=10 if self._record else 2)

    def _bind(self) -> None:
        bus, keys = self.bus, self._config.security
        queue = LOCKSTEP_QUEUE_PACKETS if self._lockstep else QUEUE_PACKETS
        self._cable = cable.Cable(
            self._context, bus.sensors[0], [bus.commands], keys, [keys.loop_key], bus.direct, queue
        )

    def _replug(self) -> None:
        self._halt()
        self._cable.close()
        self._bind()
        self._cable.start().keep_alive()

    def _shake_hands(self) -> None:
        timeout_s = self._software.start_timeout_s
        deadline_s = time.monotonic() + timeout_s
        while not self._ponged():
            if self._process is not None:
                self._process.check(starting=self._software.is_pff)
            if time.monotonic() > deadline_s and not self._software.optional:
                raise SoftwareError(
                    f"the software never answered a ping within {timeout_s:g} s; it should connect to "
                    f"{self.bus.sensors[0]} and publish on {self.bus.commands}"
                    + (self._cable.complaint and f"; {self._cable.complaint}")
                )
        time.sleep(PING_S)
        while self._cable.receive() is not None:
            pass  # pongs to the earlier pings
        self._quiet_from_s = time.monotonic()

    def _ponged(self) -> bool:
        self._cable.send(PING.tobytes())
        until_s = time.monotonic() + PING_S
        while (left_s := until_s - time.monotonic()) > 0 and (
            reply := self._cable.receive(left_s)
        ) is not None:
            with suppress(InputError):
                if isinstance(unpack(reply), Pong):
                    return True
        return False

    def _find_control(self) -> None:
        path = endpoints.ipc_path(self.bus.control)
        if path is None or path.exists():
            client = Client(self.bus.control, self._config.security, min(self._software.timeout_s, 600))
            with suppress(InputError, KeyError, TypeError):
                client.status()["counts"]
                self._client = client
            client.close()
        self._quiet_from_s = time.monotonic()

    def _ask(self, client: Client, name: str, arguments: dict[str, Any]) -> dict[str, Any]:
        try:
            return client.request(name, **arguments)
        except NoAnswerError as error:
            if self._software.optional:
                raise
            if self._process is not None:
                self._process.check()
            raise SoftwareError(f"the software stopped answering requests: {error}") from None

    def _resume(self) -> None:
        def pace() -> None:
            host.tune_thread(Host())
            with self._cable.driven() as port:
                play_on_time(self._simulator.state, self._simulator.rings, self._desk, port)

        poke(self._desk.stop, 0)
        self._pacer = threading.Thread(target=pace, name="hwsim-pacer", daemon=True)
        self._pacer.start()

    def _halt(self) -> None:
        if self._pacer is not None:
            poke(self._desk.stop, 1)
            self._pacer.join()
