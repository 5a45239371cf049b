"""The files in deploy/, with only their addresses and paths changed."""

import configparser
import os
import re
import shutil
import socket
import subprocess
import sys

import pytest

from hwsim.scenario import load_scenario
from pff.configure import load_config
from pff.runtime.flight import FlightLoop
from tests.peers import ROOT, Instrument, error_m, free_addresses
from tests.processes import PATIENCE_S, until

DEPLOY = ROOT / "deploy"


def install(name, target, changes):
    """Host tuning is left out, since a test must not take real-time priority."""
    load_config(DEPLOY / name)
    text = (DEPLOY / name).read_text().partition("[host]")[0].replace("/var/lib/pff", str(target.parent))
    target.write_text(re.sub("|".join(map(re.escape, changes)), lambda found: changes[found[0]], text))
    return target


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
@pytest.mark.parametrize("name", ["pff", "hwsim"])
def test_systemd_accepts_the_unit(name, tmp_path):
    text = (DEPLOY / "systemd" / f"{name}.service").read_text()
    (tmp_path / f"{name}.service").write_text(
        text.replace(f"/opt/pff/bin/{name}", f"{sys.executable} -m {name}")
    )
    result = subprocess.run(
        ["systemd-analyze", "verify", tmp_path / f"{name}.service"], capture_output=True, text=True
    )
    assert result.returncode == 0 and f"{name}.service" not in result.stdout + result.stderr, result.stderr
    unit = configparser.ConfigParser()
    unit.read_string(text)
    assert (unit["Service"]["User"], unit["Service"]["Type"]) == ("pff", "notify")
    for path in (DEPLOY / "one-host.toml", DEPLOY / "two-hosts" / "loop-host.toml"):
        assert load_config(path).host.io_priority <= int(unit["Service"]["LimitRTPRIO"])
        if name == "pff":
            folder = unit["Service"]["StateDirectory"]
            assert load_config(path).loop.state_file.startswith(f"/var/lib/{folder}/")


def test_one_host_flies_and_the_simulator_notifies_systemd(short_path):
    config = load_config(
        install(
            "one-host.toml",
            short_path / "loop.toml",
            {"/run/pff": str(short_path), "/run/hwsim": str(short_path)},
        )
    )
    scenario = shutil.copy(DEPLOY / "instrument.toml", short_path)
    environment = os.environ | {"NOTIFY_SOCKET": str(short_path / "notify"), "WATCHDOG_USEC": "1000"}
    serve = [sys.executable, "-m", "hwsim", "serve", scenario]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, FlightLoop(config) as loop:
        systemd.bind(str(short_path / "notify"))
        systemd.settimeout(2 * PATIENCE_S)
        with subprocess.Popen(serve, cwd=ROOT, env=environment) as simulator:
            try:
                assert systemd.recv(100).startswith(b"READY=1")
                assert systemd.recv(100).endswith(b"WATCHDOG=1")
                until(lambda: loop.status()["counts"]["good"])
                simulator.terminate()
                assert simulator.wait(PATIENCE_S) == 0
            finally:
                simulator.kill()


def test_two_hosts_and_an_operator_trust_each_other(context, tmp_path, pff):
    pff("keys", *(tmp_path / "keys" / name for name in ("loop", "instrument", "operator")))
    addresses = ["192.0.2.20:7701", *(f"192.0.2.10:{port}" for port in (7702, 7703, 7704))]
    changes = dict(zip(addresses, free_addresses(4), strict=True))
    own = load_config(install("two-hosts/loop-host.toml", tmp_path / "own.toml", changes))
    operator = install("two-hosts/operator.toml", tmp_path / "operator.toml", changes)
    install("two-hosts/instrument-host.toml", tmp_path / "loop.toml", changes)
    far = load_scenario(shutil.copy(DEPLOY / "instrument.toml", tmp_path)).flight
    with FlightLoop(own, lockstep=True):
        assert error_m(Instrument(context, far.bus, far.security).join().step(3)) < 1e-12
        assert "tracking, cycle 3" in pff("ctl", "-c", operator, "status").out
        assert "TRACKING" in pff("watch", "-c", operator, "--once").out
