"""What an operator is told of a hold, in the log and on the dashboard."""

import logging
import os
import pty
import re
import select
import subprocess
import sys
import termios

import msgpack
import pytest
import zmq
from rich.console import Console

from pff.bus import sockets
from pff.ground.dashboard import Dashboard
from pff.runtime.telemetry import EVENTS
from tests.peers import ROOT, frame
from tests.processes import PATIENCE_S, until


@pytest.fixture
def held(fly, caplog):
    """A loop whose second guide has stepped, and stayed."""
    caplog.set_level(logging.INFO, "pff")
    _, instrument, client = fly()
    instrument.step(400)
    for seq in range(400, 900):
        metrology, guide = map(msgpack.unpackb, frame(seq))
        guide["delays_m"][1] += 7e-7
        for packet in (metrology, guide):
            instrument.sensors.send(msgpack.packb(packet))
        command = instrument.receive()
    assert command["status"] == 3
    return client


def watched(context, bus):
    dashboard, viewer = Dashboard(bus.telemetry), sockets.connect(context, zmq.SUB, bus.telemetry)
    viewer.rcvtimeo = 1000 * PATIENCE_S
    while not (dashboard.complete and "hold" in dashboard.latest.get("last_event", ())):
        dashboard.take(viewer.recv_multipart(), 0.0)
    return dashboard


def screen(dashboard, width=80, height=24):
    with (console := Console(width=width, height=height)).capture() as captured:
        console.print(dashboard.draw(0.0, console, live=True))
    return captured.get()


def test_a_hold_names_its_sensor_and_the_remedy(held, caplog, context, bus):
    def logged():
        return [record.getMessage() for phase in ("setup", "call") for record in caplog.get_records(phase)]

    until(lambda: any(line.startswith("hold") and "Guide 2 stepped" in line for line in logged()))
    shown = " ".join(screen(watched(context, bus)).split())
    for words in ("HOLDING", "Guide 2 stepped by 700 nm", "pff ctl track", "error bound", EVENTS["hold"]):
        assert words in shown
    assert re.search(r"guide 2 innovation .*, test ratio 0\.\d\d; least step 1\d\d nm", shown)
    assert held.status()["command"]["error_bound_m"] > 0


def test_the_worst_screen_fits_its_terminal_with_no_row_cut(held, context, bus):
    dashboard = watched(context, bus)
    dashboard.latest["status"] |= {
        "lockstep": 0,
        "recording": 1,
        "unrecorded": 12_345,
        "cycle": 2_600_000_000,
    }
    dashboard.latest["counts"] = dict.fromkeys(dashboard.latest["counts"], 1_000_000_000)
    dashboard.latest["last_event"] = {name: 2e9 + place for place, name in enumerate(EVENTS)}
    dashboard.latest["health"] |= {
        key: 2 for key in dashboard.latest["health"] if key.startswith(("gauge", "slips"))
    }
    for width, height in ((80, 24), (132, 50), (100, 30)):
        lines = screen(dashboard, width, height).splitlines()
        shown = " ".join(" ".join(lines).split())
        assert len(lines) <= height and max(map(len, lines)) <= width and "…" not in shown
        assert list(EVENTS.values())[-1] in shown and "Guide 2 stepped" in shown


def test_q_leaves_the_dashboard_and_the_terminal_is_as_it_was(bus):
    ours, theirs = pty.openpty()
    before, said = termios.tcgetattr(theirs), b""
    script = "import os, pff.cli; os.login_tty(os.dup(0)); pff.cli.main()"
    command = [sys.executable, "-c", script, "watch", "--telemetry", bus.telemetry]
    with subprocess.Popen(
        command, cwd=ROOT, stdin=theirs, stdout=theirs, env=os.environ | {"TERM": "xterm"}
    ) as watcher:
        try:
            while b"q leaves" not in said:
                assert select.select([ours], [], [], PATIENCE_S)[0], said
                said += os.read(ours, 4096)
            os.write(ours, b"q")
            assert watcher.wait(PATIENCE_S) == 0 and termios.tcgetattr(ours) == before
        finally:
            watcher.kill()
            os.close(ours)
            os.close(theirs)
