import math
import time
from collections import Counter, defaultdict

import msgpack
import pytest
import zmq
from rich.console import Console

from pff.bus import sockets
from pff.config import Telemetry
from pff.ground.dashboard import Dashboard
from pff.runtime.chronicle import Throttle
from pff.runtime.telemetry import EVENTS, HEALTH, MODES
from tests.peers import ROOT, error_m
from tests.processes import PATIENCE_S


def test_telemetry_is_decimated_and_holds_only_numbers(fly, context, bus):
    _, instrument, client = fly(telemetry=Telemetry(decimation=7))
    viewer, heard = sockets.connect(context, zmq.SUB, bus.telemetry), defaultdict(list)
    viewer.rcvtimeo = 1000 * PATIENCE_S
    viewer.recv_multipart()
    client.mask("2-5")
    for _ in range(500):
        instrument.sensors.send(b"\xc1")
    instrument.step(70)
    while len(heard["command"]) < 10 or not heard["status"] or heard["status"][-1]["cycle"] < 70:
        topic, body = viewer.recv_multipart()
        numbers = msgpack.unpackb(body)
        assert all(type(value) in (int, float) and math.isfinite(value) for value in numbers.values())
        assert type(numbers["timestamp"]) is float and numbers["timestamp"] == pytest.approx(
            time.time(), abs=600
        )
        heard[topic.decode()].append(numbers)
    assert [sample["cycle"] for sample in heard["command"]] == list(range(7, 71, 7))
    assert max(map(error_m, heard["command"])) < 1e-12
    assert MODES[heard["status"][-1]["mode"]] == "degraded"
    assert HEALTH[heard["health"][-1]["gauge/2-5"]] == "masked"
    assert heard["counts"][-1]["garbled"] == 500
    assert 1 <= len(heard["event/garbled"]) < 10


def test_a_lasting_event_is_told_ever_more_rarely_and_nothing_goes_untold():
    throttle, counts, told = Throttle(), Counter(), {}
    for second in range(400):
        counts["late"] += 3 * (second < 130 or second in (390, 391))
        for _, new in throttle.due(counts, second):
            told[second] = new
    assert list(told) == [0, 1, 3, 7, 15, 31, 63, 123, 183, 390, 391]
    assert sum(told.values()) == counts["late"]


def test_the_manual_lists_every_event_and_mode():
    manual = (ROOT / "docs" / "operating.md").read_text()
    assert [name for name in (*EVENTS, *MODES, *HEALTH) if f"`{name}`" not in manual] == []


def test_watch_shows_mode_delay_latency_misses_and_health(fly, bus, pff):
    _, instrument, client = fly()
    client.mask("2-5")
    instrument.sensors.send(b"\xc1")
    command = instrument.step(100)
    screen = pff("watch", "--telemetry", bus.telemetry, "--once")
    assert screen.status == 0
    delay = f"{command['delay_m']:+.9f} m"
    for words in ("DEGRADED", delay, "compute", "0 late input", "2-5 masked", "guide 1 good", "garbled"):
        assert words in screen.out


def test_watch_says_when_there_is_no_loop(bus, pff):
    result = pff("watch", "--telemetry", bus.telemetry, "--duration", 0.05)
    assert result.status == 2 and "no telemetry" in result.err


def test_the_dashboard_ignores_junk_and_shows_silence(fly, context, bus):
    fly()
    dashboard, viewer = Dashboard(bus.telemetry), sockets.connect(context, zmq.SUB, bus.telemetry)
    viewer.rcvtimeo = 1000 * PATIENCE_S
    while not dashboard.complete:
        dashboard.take(viewer.recv_multipart(), 0.0)
    for frames in (
        [b"status"],
        [b"\xff", b"\x80"],
        [b"status", b"\x01"],
        [b"status", msgpack.packb({"mode": "x"})],
    ):
        dashboard.take(frames, 9.0)
    for now_s, words in ((1.0, "WAITING"), (10.0, "NO TELEMETRY FOR 10 s")):
        with (console := Console(width=80)).capture() as screen:
            console.print(dashboard.draw(now_s, console))
        assert words in screen.get()
