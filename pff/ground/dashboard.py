"""The screen of `pff watch`, drawn from telemetry alone."""

import math
import time
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import msgpack
from rich.columns import Columns
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from pff.errors import InputError
from pff.ground.status_text import INTERVALS, STATUSES, length, screening, trimming
from pff.runtime.telemetry import EVENTS, HEALTH, MODES, TRIM_MODES

SILENT_S = 2.0
NEEDED = ("counts", "timing", "health", "status")
TOPICS = (*NEEDED, "last_event", "why", "screen")
BARS = "▁▂▃▄▅▆▇█"
LABEL_WIDTH = 8
CALM = {"tracking": "green", "good": "green", "nominal": "dim", "standby": "cyan", "masked": "cyan"}
WARY = dict.fromkeys(("waiting", "degraded", "coasting", "recovering", "doubted"), "yellow")


class Detail(NamedTuple):
    """How much is shown."""

    spaced: bool = True
    intervals: tuple[str, ...] = INTERVALS
    healthy_gauges: bool = True
    screening: bool = True
    events: int = len(EVENTS)
    sensors: int = 1000
    reasons: int = 1000


def _details() -> Iterator[Detail]:
    """Ever less, for ever smaller screens. Whole rows go, and what explains a fault goes last."""
    yield (detail := Detail())
    yield (detail := detail._replace(spaced=False))
    yield from (detail := detail._replace(events=count) for count in (24, 16, 12, 10, 8, 7, 6, 5, 4))
    yield (detail := detail._replace(intervals=("compute", "response", "margin")))
    yield (detail := detail._replace(healthy_gauges=False, sensors=12))
    yield from (detail := detail._replace(events=count) for count in (3, 2, 1))
    yield (detail := detail._replace(intervals=(), sensors=4))
    yield (detail := detail._replace(screening=False))
    yield from (detail._replace(reasons=count) for count in (4, 3, 2, 1))


class Dashboard:
    def __init__(self, endpoint: str) -> None:
        self.endpoint, self.heard_s = endpoint, -math.inf
        self.latest: dict[str, dict[str, float]] = {}
        self._delays_m: deque[float] = deque(maxlen=240)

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
            self.latest[topic], self.heard_s = numbers, now_s

    @property
    def complete(self) -> bool:
        return all(topic in self.latest for topic in NEEDED)

    def draw(self, now_s: float, console: Console, live: bool = False) -> RenderableType:
        """A live screen shows as much as fits the console's height."""
        if not self.complete:
            return Text(f"waiting for telemetry on {self.endpoint}{'; q leaves' * live}", "yellow")
        try:
            for detail in _details():
                parts = [
                    self._overview(now_s, console.width, detail, live),
                    self._timing(detail),
                    self._sensors(detail),
                    self._events(detail),
                ]
                spaced = [piece for part in parts if part for piece in (part, Text())[: 1 + detail.spaced]]
                screen = Group(*spaced[: len(spaced) - (live and detail.spaced)])
                if not live or len(console.render_lines(screen, console.options)) <= console.height:
                    break
        except (LookupError, TypeError, ValueError, OverflowError):
            raise InputError(f"what publishes on {self.endpoint} is not this version of pff") from None
        return screen

    def _overview(self, now_s: float, width: int, detail: Detail, live: bool) -> Table:
        status, counts, timing = self.latest["status"], self.latest["counts"], self.latest["timing"]
        target = " ".join(f"{status[f'target/{axis}']:+.5f}" for axis in "xyz")
        plan = f", plan step {status['plan_index'] + 1}" if status["plan_index"] >= 0 else ""
        misses = {key[7:].replace("_", " "): count for key, count in timing.items() if key[:7] == "misses/"}
        bound = f"  error bound {length(status['error_bound_m'])}" if "error_bound_m" in status else ""
        reasons = [_printable(key) for key in self.latest.get("why", {}) if key != "timestamp"]
        grid = _grid()
        grid.add_row("mode", self._title(now_s, width - LABEL_WIDTH - 2 if live else 0))
        for row, reason in enumerate(_some(reasons, detail.reasons, "; see pff ctl status")):
            grid.add_row("why" * (row == 0), Text(reason, "yellow"))
        grid.add_row("delay", f"{status['delay_m']:+.9f} m  {1e6 * status['rate_m_s']:+.3f} µm/s{bound}")
        grid.add_row("", self._trace(max(10, width - 30)))
        mode = TRIM_MODES[int(status.get("trim", 0))]
        if trimmed := trimming(mode, status.get("trim_m", 0.0)):
            grid.add_row("trim", Text(trimmed, "green" if mode == "locked" else "yellow"))
        baseline = ("science", "auxiliary")[int(status["baseline"])]
        grid.add_row("target", f"{target}, {baseline} baseline{plan}")
        grid.add_row("commands", _tallies({name: counts[name] for name in STATUSES}))
        grid.add_row("misses", _tallies(misses))
        return grid

    def _title(self, now_s: float, width: int) -> Text:
        status = self.latest["status"]
        mode, pace = (
            MODES[int(status["mode"])],
            "lockstep" if status["lockstep"] else f"{status['rate_hz']:.6g} Hz",
        )
        badge = f" {mode.upper()} ", f"bold reverse {_colour(mode)}"
        if silent := now_s - self.heard_s > SILENT_S:
            badge = f" NO TELEMETRY FOR {now_s - self.heard_s:.0f} s ", "bold reverse red"
        title = Text.assemble(badge, f"  cycle {status['cycle']:,}  {pace}")
        if status["recording"] and not silent:
            lost = f", {status['unrecorded']:,} lost" if status["unrecorded"] else ""
            title.append(f"  ● recording{lost}", "red")
        if (room := width - len(title)) >= len("  q leaves"):
            title.append("q leaves".rjust(room), "dim")
        return title

    def _trace(self, width: int) -> Text:
        values = list(self._delays_m)[:: math.ceil(len(self._delays_m) / width) or 1]
        if not values:
            return Text()
        low, span = min(values), max(values) - min(values)
        bars = "".join(BARS[int(7.999 * (value - low) / (span or 1))] for value in values)
        return Text.assemble((bars, "cyan"), (f" {length(span)} span", "dim"))

    def _timing(self, detail: Detail) -> Table | None:
        timing, columns = self.latest["timing"], ("min", "p50", "p99", "p99.9", "max")
        table = Table(box=None, pad_edge=False)
        table.add_column("µs", width=LABEL_WIDTH)
        for column in columns:
            table.add_column(column, justify="right", min_width=9)
        for name in detail.intervals:
            if name == "compute" or not self.latest["status"]["lockstep"]:
                table.add_row(name, *(f"{timing[f'{name}_ns/{column}'] / 1e3:,.1f}" for column in columns))
        return table if table.rows else None

    def _sensors(self, detail: Detail) -> Table:
        health, status, grid = self.latest["health"], self.latest["status"], _grid()
        if not status["cycle"]:
            grid.add_row("sensors", Text("no frame has come yet", "yellow"))
            return grid
        states = {key: HEALTH[int(code)] for key, code in health.items() if key.startswith(("g", "roll"))}
        every = detail.healthy_gauges and len(states) <= 40  # a large truss shows only the gauges in trouble
        cells, unshown = [], 0
        for key, state in states.items():
            name = _printable(key.removeprefix("gauge/").replace("/", " "))
            slips = health.get(f"slips/{name}", 0)
            if every or state != "good" or slips or not key.startswith("gauge/"):
                cells.append(Text(f"{name} {state}{f', slip {slips:+}' if slips else ''}", _colour(state)))
            else:
                unshown += 1
        if len(cells) > detail.sensors:
            cells.sort(key=lambda cell: cell.style in ("green", "dim"))
            cells[detail.sensors :] = [Text(f"and {len(cells) - detail.sensors} more")]
        good = f", {unshown} gauges good" if unshown else ""
        grid.add_row("sensors", f"truss residual {length(status['residual_m'])}{good}")
        grid.add_row("", Columns(cells, padding=(0, 2)))
        screen = self.latest.get("screen", {}) if detail.screening else {}
        for guide in ("guide/1", "guide/2") if screen else ():
            figures = {key.removeprefix(f"{guide}/"): value for key, value in screen.items()}
            grid.add_row(
                guide.replace("/", " "), Text(screening(figures), "yellow" * (figures["test_ratio"] > 1))
            )
        return grid

    def _events(self, detail: Detail) -> Table | None:
        """The latest first, each with when it last came, and in bold while it keeps coming."""
        counts, times_s = self.latest["counts"], self.latest.get("last_event", {})
        now_s = self.latest["status"]["timestamp"]
        names = sorted((name for name in EVENTS if counts.get(name)), key=lambda name: -times_s.get(name, 0))
        table = Table.grid(padding=(0, 2))
        for justify in ("left", "left", "right"):
            table.add_column(no_wrap=True, justify=justify)  # type: ignore[arg-type]
        table.add_column(overflow="fold")
        shown = names if len(names) <= detail.events + 1 else names[: detail.events]
        for name in shown:
            age_s = now_s - times_s.get(name, -math.inf)
            form = "%H:%M:%S" if age_s < 86_400 else "%b %d"
            when = time.strftime(form, time.localtime(times_s[name])) if name in times_s else ""
            style = "bold yellow" if age_s < SILENT_S else ""
            table.add_row(when, name, f"{counts[name]:,}", Text(EVENTS[name]), style=style)
        if len(shown) < len(names):
            table.add_row(
                "", "", "", f"and {len(names) - len(shown)} earlier; see pff ctl status", style="dim"
            )
        return table if names else None


def _grid() -> Table:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", min_width=LABEL_WIDTH, no_wrap=True)
    grid.add_column(overflow="fold")
    return grid


def _some(lines: list[str], most: int, advice: str) -> list[str]:
    return lines if len(lines) <= most else [*lines[:most], f"and {len(lines) - most} more{advice}"]


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))


def _colour(state: str) -> str:
    return (CALM | WARY).get(state, "red")


def _tallies(counts: dict[str, float]) -> Text:
    styles = {name: "dim" if not count else CALM.get(name, "yellow") for name, count in counts.items()}
    return Text("  ").join(Text(f"{count:,} {name}", styles[name]) for name, count in counts.items())
