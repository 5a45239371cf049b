"""A terminal dashboard, drawn from telemetry alone."""

import math
import time
from collections import deque
from contextlib import nullcontext

import msgpack
import zmq
from rich.columns import Columns
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from pff.bus import endpoints, sockets
from pff.config import Security
from pff.errors import InputError
from pff.ground.status_text import INTERVALS, STATUSES
from pff.runtime.telemetry import EVENTS, HEALTH, MODES

REDRAW_S = 0.25
SILENT_S = 2.0
ONCE_S = 10.0  # how long one screen waits for a loop
TOPICS = ("counts", "timing", "health", "status")
BARS = "▁▂▃▄▅▆▇█"
CALM = {"tracking": "green", "good": "green", "nominal": "dim", "standby": "cyan", "masked": "cyan"}
WARY = dict.fromkeys(("waiting", "degraded", "coasting", "recovering", "doubted"), "yellow")


class Dashboard:
    def __init__(self, endpoint: str) -> None:
        self.endpoint, self.heard_s = endpoint, -math.inf
        self.latest: dict[str, dict[str, float]] = {}
        self._delays_m: deque[float] = deque(maxlen=240)
        self._last_event_s: dict[str, float] = {}

    def take(self, frames: list[bytes], now_s: float) -> None:
        """Anything that is not telemetry is ignored."""
        try:
            topic, numbers = frames[0].decode(), msgpack.unpackb(frames[1])
            if not all(isinstance(key, str) and math.isfinite(value) for key, value in numbers.items()):
                return
        except (ValueError, TypeError, IndexError, AttributeError, msgpack.UnpackException):
            return
        if topic == "command" and "delay_m" in numbers:
            self._delays_m.append(numbers["delay_m"])
        elif topic in TOPICS:
            if topic == "counts":
                before = self.latest.get(topic, numbers)
                self._last_event_s |= {
                    name: now_s for name in EVENTS if numbers.get(name) != before.get(name)
                }
            self.latest[topic], self.heard_s = numbers, now_s

    @property
    def complete(self) -> bool:
        return len(self.latest) == len(TOPICS)

    def draw(self, now_s: float, width: int) -> RenderableType:
        if not self.complete:
            return Text(f"waiting for telemetry on {self.endpoint}", "yellow")
        try:
            parts: list[RenderableType] = [
                self._overview(now_s, width),
                self._timing(),
                self._sensors(),
                self._events(now_s),
            ]
        except (KeyError, IndexError, TypeError):
            raise InputError(f"what publishes on {self.endpoint} is not this version of pff") from None
        return Group(*(piece for part in parts for piece in (part, Text())))

    def _overview(self, now_s: float, width: int) -> Table:
        status, counts, timing = self.latest["status"], self.latest["counts"], self.latest["timing"]
        mode = MODES[int(status["mode"])]
        pace = "lockstep" if status["lockstep"] else f"{status['rate_hz']:.6g} Hz"
        title = Text.assemble((f" {mode.upper()} ", f"bold reverse {_colour(mode)}"))
        if silent := now_s - self.heard_s > SILENT_S:
            title = Text(f" NO TELEMETRY FOR {now_s - self.heard_s:.0f} s ", "bold reverse red")
        title.append(f"  cycle {status['cycle']:,}  {pace}", "not bold not reverse default")
        if status["recording"] and not silent:
            lost = f", {status['unrecorded']:,} lost" if status["unrecorded"] else ""
            title.append(f"  ● recording{lost}", "red")
        target = " ".join(f"{status[f'target/{axis}']:+.5f}" for axis in "xyz")
        plan = f", plan step {status['plan_index'] + 1}" if status["plan_index"] >= 0 else ""
        misses = {key[7:].replace("_", " "): count for key, count in timing.items() if key[:7] == "misses/"}
        grid = Table.grid(padding=(0, 2))
        grid.add_column(style="bold", width=8)
        grid.add_row("mode", title)
        grid.add_row("delay", f"{status['delay_m']:+.9f} m  {1e6 * status['rate_m_s']:+.3f} µm/s")
        grid.add_row("", self._trace(max(10, width - 30)))
        grid.add_row(
            "target", f"{target}, {('science', 'auxiliary')[int(status['baseline'])]} baseline{plan}"
        )
        grid.add_row("commands", _tallies({name: counts[name] for name in STATUSES}))
        grid.add_row("misses", _tallies(misses))
        return grid

    def _trace(self, width: int) -> Text:
        values = list(self._delays_m)[:: math.ceil(len(self._delays_m) / width) or 1]
        if not values:
            return Text()
        low, span = min(values), max(values) - min(values)
        bars = "".join(BARS[int(7.999 * (value - low) / (span or 1))] for value in values)
        return Text.assemble((bars, "cyan"), (f" {1e6 * span:.4g} µm span", "dim"))

    def _timing(self) -> Table:
        timing, columns = self.latest["timing"], ("min", "p50", "p99", "p99.9", "max")
        table = Table(box=None, pad_edge=False)
        table.add_column("µs", width=8)
        for column in columns:
            table.add_column(column, justify="right", min_width=9)
        for name in ("compute",) if self.latest["status"]["lockstep"] else INTERVALS:
            table.add_row(name, *(f"{timing[f'{name}_ns/{column}'] / 1e3:,.1f}" for column in columns))
        return table

    def _sensors(self) -> Group:
        health = self.latest["health"]
        if not self.latest["status"]["cycle"]:
            return Group(Text.assemble(("sensors ", "bold"), ("  no frame has come yet", "yellow")))
        states = {key: HEALTH[int(code)] for key, code in health.items() if key.startswith(("g", "roll"))}
        many = len(states) > 40  # a large truss shows only the gauges in trouble
        cells = []
        for key, state in states.items():
            name = "".join(filter(str.isprintable, key.removeprefix("gauge/").replace("/", " ")))
            slips = health.get(f"slips/{name}", 0)
            if not (many and state == "good" and not slips and key.startswith("gauge/")):
                cells.append(Text(f"{name} {state}{f', slip {slips:+}' if slips else ''}", _colour(state)))
        residual = f"  truss residual {1e12 * self.latest['status']['residual_m']:,.0f} pm"
        return Group(Text.assemble(("sensors ", "bold"), residual), Columns(cells, padding=(0, 2)))

    def _events(self, now_s: float) -> Table:
        """The latest first, in bold while they keep coming."""
        counts, table = self.latest["counts"], Table.grid(padding=(0, 2))
        table.add_column(no_wrap=True)
        table.add_column(justify="right", no_wrap=True)
        ages_s = {
            name: now_s - self._last_event_s.get(name, -math.inf) for name in EVENTS if counts.get(name)
        }
        for name in sorted(ages_s, key=ages_s.__getitem__):
            style = "bold yellow" if ages_s[name] < SILENT_S else ""
            meaning = Text(EVENTS[name], no_wrap=True, overflow="ellipsis")
            table.add_row(name, f"{counts[name]:,}", meaning, style=style)
        return table


def _colour(state: str) -> str:
    return (CALM | WARY).get(state, "red")


def _tallies(counts: dict[str, float]) -> Text:
    styles = {name: "dim" if not count else CALM.get(name, "yellow") for name, count in counts.items()}
    return Text("  ").join(Text(f"{count:,} {name}", styles[name]) for name, count in counts.items())


def show(endpoint: str, security: Security, once: bool = False, duration_s: float | None = None) -> None:
    """Draw until interrupted. Into a file or pipe, print a screen each second."""
    dashboard, console = Dashboard(endpoint or endpoints.default("telemetry")), Console()
    end_s = time.monotonic() + (duration_s or (ONCE_S if once else math.inf))
    live = console.is_terminal and not console.is_dumb_terminal and not once
    with (
        zmq.Context() as context,
        sockets.connect(context, zmq.SUB, dashboard.endpoint, security) as socket,
        Live(console=console, screen=True, auto_refresh=False) if live else nullcontext() as screen,
    ):
        while time.monotonic() < end_s:
            _listen(socket, dashboard, min(end_s, time.monotonic() + (REDRAW_S if live or once else 1.0)))
            if screen:
                screen.update(dashboard.draw(time.monotonic(), console.width), refresh=True)
            elif dashboard.complete:
                console.print(dashboard.draw(time.monotonic(), console.width))
                if once:
                    return
    if not dashboard.complete:
        raise InputError(f"no telemetry on {dashboard.endpoint}: is the loop running, and do the keys match?")


def _listen(socket: zmq.Socket, dashboard: Dashboard, until_s: float) -> None:
    while (left_s := until_s - time.monotonic()) > 0:
        if socket.poll(math.ceil(1000 * left_s)):
            dashboard.take(socket.recv_multipart(), time.monotonic())
