"""Instrument and loop in two network namespaces, with clocks that disagree, joined by a cable that is cut."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

from pff.bus.security import make_keys
from pff.config import Security
from pff.ground.client import Client
from tests.hwsim.testbench.peers import started

PERIOD_S = 0.02
INSTRUMENT = """
import json, select, sys
import msgspec
from hwsim.rig import Rig
from hwsim.scenario import parse_scenario
from hwsim.software import Software

scenario = parse_scenario(json.loads(sys.argv[1]))
with Rig(scenario, Software(running=True, timeout_s=300), lockstep=False) as rig:
    while not select.select([sys.stdin], [], [], 0)[0]:
        rig.wait(0.2)
    print(msgspec.json.encode(rig.outcome()).decode())
"""


def ip(words):
    subprocess.run(["ip", *words.split()], check=True, capture_output=True)


@pytest.fixture
def hosts():
    """Two namespaces that can reach only each other. Each calls its end of the cable `wire`."""
    if os.geteuid() != 0 or not shutil.which("ip"):
        pytest.skip("making network namespaces needs root and iproute2")
    names = [f"pff-{os.getpid()}-{side}" for side in ("instrument", "loop")]
    with ExitStack() as stack:
        try:
            for name in names:
                ip(f"netns add {name}")
                stack.callback(ip, f"netns delete {name}")
            ip(f"link add wire netns {names[0]} type veth peer name wire netns {names[1]}")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"this host refuses network namespaces: {error.stderr.decode().strip()}")
        for number, name in enumerate(names, 1):
            ip(f"-n {name} address add 192.0.2.{number}/24 dev wire")
            ip(f"-n {name} link set wire up")
        yield [["ip", "netns", "exec", name] for name in names], f"-n {names[0]} link set wire"


def test_the_loop_holds_while_the_link_is_cut_and_then_recovers(hosts, short_path):
    (on_instrument, on_loop), wire = hosts
    another_boot = ["unshare", "--time", "--monotonic", "500000"]
    if subprocess.run([*another_boot, "true"], capture_output=True).returncode == 0:
        on_instrument += another_boot  # else only the instrument's own clock differs, as set below
    (loop_public, loop_secret), (public, secret) = (map(str, make_keys(short_path / name)) for name in "ab")
    # Control is a file, so that this process can watch from outside both networks.
    bus = {"sensors": "tcp://192.0.2.1:7701", "commands": "tcp://192.0.2.2:7702"}
    bus |= {name: f"ipc://{short_path}/{name}" for name in ("control", "telemetry")}
    flight = {"bus": bus, "loop": {"rate_hz": 1 / PERIOD_S}}
    keys = {"key": loop_secret, "authorized": [public], "instrument_keys": [public]}
    (short_path / "loop.json").write_text(json.dumps(flight | {"security": keys}))
    scenario = {
        "duration_s": 2,
        "flight": flight
        | {"security": {"key": secret, "authorized": [loop_public], "loop_key": loop_public}},
        "motion": {"lines": [{"frequency_hz": 0.05, "rotation_rad": [5e-6, 0, 0], "flex_m": 1e-6}]},
        "clock": {"offset_s": -1e9, "drift_ppm": 300},
    }
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        started(*on_loop, sys.executable, "-m", "pff", "run", short_path / "loop.json"),
        started(
            *on_instrument, sys.executable, "-c", INSTRUMENT, json.dumps(scenario), **pipes
        ) as instrument,
        Client(bus["control"], Security(key=loop_secret), timeout_s=300) as loop,
    ):

        def after(name, more, since=None):
            """The loop's status, once a count has risen by this much, from now or from an earlier status."""
            goal, deadline = (since or loop.status())["counts"][name] + more, time.monotonic() + 300
            while (status := loop.status())["counts"][name] < goal:
                assert instrument.poll() is None and time.monotonic() < deadline, status
                time.sleep(0.02)
            return status

        linked = after("good", 75)
        ip(f"{wire} down")
        early = after("holding", 10)["command"]
        after("disconnect", 1, since=linked)  # the heartbeats have given the peer up
        late = after("holding", 1)["command"]
        assert (late["status"], late["rate_m_s"], late["delay_m"]) == (3, 0, early["delay_m"])
        assert late["cycle"] > early["cycle"]
        ip(f"{wire} up")
        timing = after("good", 75)["timing"]
        outcome = json.loads(instrument.communicate("stop\n", timeout=300)[0])

    figures = outcome["figures"]
    assert figures["good"] >= 100
    assert figures["misses"] >= 10
    assert figures["error_max_m"] < 1e-12
    assert figures["answered_twice"] == 0
    # The clocks are days and decades apart, so a figure that mixed two of them would be absurd.
    assert timing["compute_ns"]["min"] * 1e-9 < figures["latency_p50_s"] < 10
    assert all(abs(timing[name]["p50"]) < 10e9 for name in ("arrival_ns", "response_ns", "margin_ns"))
    assert timing["period_ns"] == pytest.approx(PERIOD_S * 1e9, rel=0.05)
    assert timing["misses"]["late_input"] >= late["cycle"] - early["cycle"]  # the cut is blamed on the input
