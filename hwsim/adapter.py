"""Put real hardware on the bus: a driver's readings go in, and the loop's commands come out.

with Adapter("flight.toml") as bus:
    bus.wait_for_loop()
    for seq, t_ns in bus.frames():
        bus.metrology(seq, t_ns, gauges.read_m())
        bus.guide(seq, t_ns, guides.read_m())
        if (setpoint_m := bus.setpoint_m(t_ns)) is not None:
            delay_line.move_to(setpoint_m)
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Self, SupportsFloat

import zmq

from hwsim.links.clock_steps import ClockSteps
from hwsim.links.listener import Listener
from pff.bus import endpoints, sockets
from pff.bus.subscription import Subscription
from pff.config import Config
from pff.configure import load_config
from pff.errors import InputError
from pff.wire.packets import Command, Guide, Metrology, Packet, Ping, Science, Tick, pack

Reading = SupportsFloat | None  # in metres; None or NaN when the sensor has no reading
RAMP_NS = 50_000_000  # how far a command without a path is followed, unless two periods are longer


class Adapter:
    """One process's end of the bus, for one thread. It reads the loop's own configuration.

    Where `bus.sensors` lists several endpoints, each process binds the one numbered `sensors`, from 0.
    """

    def __init__(self, config: Config | str | Path | None = None, sensors: int = 0) -> None:
        self.config = config if isinstance(config, Config) else load_config(config)
        bus, security = endpoints.resolve(self.config.bus), self.config.security
        if sensors not in range(len(bus.sensors)):
            raise InputError(f"there is no sensors endpoint {sensors}: bus.sensors lists {len(bus.sensors)}")
        with ExitStack() as stack:
            context = stack.enter_context(zmq.Context())
            # XPUB is a PUB that hears subscriptions. A pong alone could be the answer to another process.
            self._sensors = sockets.bind(context, zmq.XPUB, bus.sensors[sensors], security)
            stack.callback(sockets.release, self._sensors, linger_ms=200)
            commands = stack.enter_context(Subscription(context, bus.commands, security, security.loop_key))
            self._commands = stack.enter_context(Listener(commands))
            self._stack = stack.pop_all()
        self._subscribed, self._period_ns = False, round(1e9 / self.config.loop.rate_hz)
        self._steps = ClockSteps(self._period_ns)
        self._newest: Command | None = None
        self._unread = False
        self._skips: dict[str, tuple[int, int]] = {}  # the newest count, and how many were skipped before it

    def wait_for_loop(self, timeout_s: float = 60.0) -> None:
        """Return once both paths are up. What is sent before that is lost."""
        deadline, commands = time.monotonic() + timeout_s, self._commands
        commands.take(0)  # what came earlier says nothing of the loop now
        commands.heard = self._unread = False
        while time.monotonic() < deadline:
            while self._sensors.poll(0):
                self._subscribed = self._sensors.recv().startswith(b"\x01")
            self._send(Ping())
            commands.take(0.02)
            if commands.heard and self._subscribed:
                return
        why = f"; {commands.refusal}" if commands.refusal else ""
        raise TimeoutError(f"no loop answered within {timeout_s:g} s{why}")

    def frames(self) -> Iterator[tuple[int, int]]:
        """Wake at each frame and yield its `seq` and `t_ns`, for hardware that has no frame clock.

        Both come from the host's monotonic clock, so all processes on one host agree on them. With
        `loop.stamps = "exact"`, `t_ns` is the time of waking. A frame that the host or a slow driver overran
        is skipped, and the next packet says so.
        """
        return self._ticks("frames", self._period_ns, 0)

    def guide_frames(self, phase_s: float = 0.0) -> Iterator[tuple[int, int]]:
        """The same at `guides.rate_hz`, with a count of its own, for the process that reads the guides."""
        return self._ticks("guides", round(1e9 / self.config.guide_rate_hz), round(phase_s * 1e9))

    def _ticks(self, name: str, period_ns: int, phase_ns: int) -> Iterator[tuple[int, int]]:
        last = None
        while True:
            time.sleep((period_ns - (time.monotonic_ns() - phase_ns) % period_ns) * 1e-9)
            woke_ns = time.monotonic_ns()
            seq = (woke_ns - phase_ns) // period_ns
            if seq != last:
                self._skips[name], last = (seq, 0 if last is None else seq - last - 1), seq
                yield seq, woke_ns if self.config.loop.stamps == "exact" else seq * period_ns + phase_ns

    def _skipped(self, name: str, seq: int) -> int:
        newest, count = self._skips.get(name, (None, 0))
        return count if seq == newest else 0

    def metrology(self, seq: int, t_ns: int, links_m: Iterable[Reading]) -> None:
        """Each link's change in length since the tile began, in the order of `truss.links`."""
        readings = _readings("links_m", links_m, len(self.config.truss.links))
        self._send(Metrology(int(seq), int(t_ns), readings, self._skipped("frames", seq)))
        self._steps.note(int(seq), int(t_ns), time.monotonic_ns())

    def guide(
        self,
        seq: int,
        t_ns: int,
        delays_m: Iterable[Reading],
        roll_m: Reading = None,
        group_delays_m: Iterable[Reading] | None = None,
    ) -> None:
        """The two guide delays. Give `roll_m` and `group_delays_m` only where the instrument measures them.

        With `guides.rate_hz`, `seq` counts the guides' own samples. However late a sample is read out, its
        `t_ns` is the middle of its exposure, on the metrology's clock.
        """
        group = None if group_delays_m is None else _readings("group_delays_m", group_delays_m, 2)
        readings, skipped = (
            _readings("delays_m", delays_m, 2),
            self._skipped("guides", seq) or self._skipped("frames", seq),
        )
        self._send(Guide(int(seq), int(t_ns), readings, _reading(roll_m), group, skipped))

    def science(
        self, seq: int, t_ns: int, delay_m: Reading = None, position_m: Reading = None, exposure_ns: int = 0
    ) -> None:
        """The measured science delay, or None for no fringe; the delay line's position, for `hwsim verify`.

        A camera's `seq` counts its own samples, and `t_ns` is the middle of an exposure of `exposure_ns`.
        """
        self._send(
            Science(int(seq), int(t_ns), _reading(delay_m), _reading(position_m), int(exposure_ns) or None)
        )

    def tick(self, seq: int, t_ns: int) -> None:
        """Say that no process will send more for this frame, so that the loop need not wait."""
        self._send(Tick(int(seq), int(t_ns)))

    def command(self, timeout_s: float = 0.0) -> Command | None:
        """The newest command since the last call, waiting this long for one."""
        self._listen(0.0 if self._unread else timeout_s)
        unread, self._unread = self._unread, False
        return self._newest if unread else None

    def setpoint_m(self, t_ns: int) -> float | None:
        """Where the delay line should be at this instrument time; None until the first command.

        If no newer command comes, that follows the newest one's path and then stops. Without a path it
        follows the ramp for 50 ms. It allows for a wrap or a step of the clock that `metrology` has seen.
        """
        self._listen(0.0)
        if (command := self._newest) is None:
            return None
        t_ns = int(t_ns) - self._steps.since_ns(command.t_ns)
        if not command.path_m:
            t_ns = min(t_ns, command.for_ns + max(RAMP_NS, 2 * self._period_ns))
        return command.setpoint_m(t_ns)

    def _listen(self, timeout_s: float) -> None:
        if (command := self._commands.take(timeout_s)) is not None:
            self._newest, self._unread = command, True

    def _send(self, packet: Packet) -> None:
        self._sensors.send(pack(packet))

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _reading(value: Reading) -> float | None:
    return None if value is None else float(value)


def _readings(key: str, values: Iterable[Reading], count: int) -> list[float | None]:
    readings = [_reading(value) for value in values]
    if len(readings) != count:
        raise InputError(f"{key} has {len(readings)} readings, and the configuration needs {count}")
    return readings
