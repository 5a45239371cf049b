"""`pff run` with nobody looking after it: blocked streams, early signals, and a service manager."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import pytest

from pff.ground.client import Client
from pff.realtime import startup
from pff.runtime.notify import Notifier
from tests.peers import ROOT, Instrument, flags, started
from tests.processes import PATIENCE_S, until

# Signals itself as the first library is loaded, which is before `run` has a handler.
HASTY = """
import os, sys
import pff.cli
number, sys.argv = int(sys.argv[1]), ["pff", "run"]
sys.addaudithook(lambda event, of: event == "import" and of[0] == "typer" and os.kill(os.getpid(), number))
pff.cli.main()
"""


def test_full_pipes_hold_up_neither_control_nor_the_exit(context, bus):
    startup.prepare()
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with suppress(BlockingIOError):
        while True:
            os.write(writer, bytes(4096))
    os.set_blocking(writer, True)
    command = [sys.executable, "-m", "pff", "run", "--lockstep", *flags(bus)]
    with (
        subprocess.Popen(command, cwd=ROOT, stdout=writer, stderr=writer) as loop,
        Client(bus.control, timeout_s=PATIENCE_S) as client,
    ):
        try:
            instrument = Instrument(context, bus).join()
            instrument.sensors.send(b"\xc1")
            instrument.step(3)
            until(lambda: "garbled" in client.status()["last_event"])
            client.standby()
            assert instrument.step()["status"] == 3
            loop.terminate()
            assert loop.wait(PATIENCE_S) == 0
        finally:
            loop.kill()
            os.close(reader)
            os.close(writer)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_while_the_command_is_loading_stops_it_cleanly(number):
    done = subprocess.run(
        [sys.executable, "-c", HASTY, str(number)], cwd=ROOT, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "") and "stopped during start-up" in done.stdout


def test_a_service_manager_is_told_a_passing_fault_from_a_bad_configuration(bus, short_path):
    environment = os.environ | {"NOTIFY_SOCKET": str(short_path / "notify")}
    (short_path / "bad.toml").write_text("[loop]\nrate = 1")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        busy = "--commands", f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        for words, status, reason in ((busy, 75, "in use"), ([short_path / "bad.toml"], 2, "rate_hz")):
            with started("run", *flags(bus), *words, env=environment) as loop:
                errors = loop.communicate(timeout=PATIENCE_S)[1]
            assert loop.returncode == status and reason in errors


def test_the_watchdog_waits_for_a_slow_loop(short_path, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", str(short_path / "notify"))
    monkeypatch.setenv("WATCHDOG_USEC", "5000000")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(short_path / "notify"))
        for period_s, timeout_us in ((0.001, 5_000_000), (10, 50_000_000)):
            Notifier().progress(1, period_s)
            assert systemd.recv(100) == b"WATCHDOG_USEC=%d\nWATCHDOG=1" % timeout_us
