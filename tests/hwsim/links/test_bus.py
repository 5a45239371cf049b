"""The rig against software in another process."""

import json
import shlex
import signal
import subprocess
import sys
import time

import msgspec
import pytest
import zmq

from hwsim.instrument.grading import grade
from hwsim.instrument.mechanics import measure, resonate, superpose
from hwsim.instrument.simulator import Simulator
from hwsim.links.players import play_on_time
from hwsim.outcome import SoftwareError
from hwsim.rig import Rig, run_scenario
from hwsim.software import Software
from pff.bus import sockets
from pff.bus.security import make_keys
from pff.errors import InputError
from pff.runtime.flight import FlightLoop
from pff.wire.packets import Guide, Metrology, Science, unpack
from tests.hwsim.kit import MAX_COMPILE_S, scenario
from tests.processes import await_end, until

PATIENT = {"timeout_s": 60, "start_timeout_s": MAX_COMPILE_S}
OVER_THE_BUS = Software(bus=True, **PATIENT)
PEER = """
import os, signal, subprocess, sys, time, msgpack, zmq
sensors_at, commands_at, flaw, pids = sys.argv[1:]
signal.signal(signal.SIGTERM, signal.SIG_IGN if flaw == "hang" else signal.SIG_DFL)
open(pids, "w").write(f"{os.getpid()} {subprocess.Popen(['sleep', '1000']).pid}")
context = zmq.Context()
sensors, commands = context.socket(zmq.SUB), context.socket(zmq.PUB)
sensors.subscribe(b""), sensors.connect(sensors_at), commands.bind(commands_at)
cycle = 0
while True:
    packet = msgpack.unpackb(sensors.recv())
    if packet["type"] == "ping":
        commands.send(msgpack.packb({"type": "pong"}))
    elif packet["type"] == "guide" and flaw != "silent":
        cycle += 1
        if cycle == 20 and flaw == "crash":
            sys.exit("out of cheese")
        if cycle == 20 and flaw in ("hang", "stop"):
            time.sleep(1000)
        command = packet | {"type": "command", "cycle": cycle, "status": 0}
        command |= {"for_ns": packet["t_ns"], "estimate_m": -1, "delay_m": -1, "rate_m_s": 0, "dz_ff": 0}
        for extra in {5: [command], 6: [b"junk"], 7: [command | {"t_ns": 10**15}]}.get(cycle, []):
            commands.send(msgpack.packb(extra))
        if cycle != 9:
            commands.send(msgpack.packb(command))
"""


def peer(folder, flaw, **timeouts):
    (folder / "peer.py").write_text(PEER)
    words = [sys.executable, str(folder / "peer.py"), "{sensors}", "{commands}", flaw, str(folder / "pids")]
    return Software(command=shlex.join(words), **(PATIENT | timeouts))


def own_bus(folder):
    return {name: f"ipc://{folder}/{name}" for name in ("sensors", "commands", "telemetry", "control")}


def test_one_picometre_at_100_urad_and_10_um_through_the_real_bus():
    lines = [
        {"frequency_hz": 1, "rotation_rad": [70.8e-6, 0, 70.8e-6], "phase_deg": 0},
        {"frequency_hz": 3, "flex_m": 10e-6, "phase_deg": 0},
    ]
    found = run_scenario(scenario(duration_s=1, motion={"lines": lines}), OVER_THE_BUS).figures
    assert found.good == 1000 and found.disturbance_rms_m > 1e-4
    assert found.error_max_m <= 1e-12


def test_lockstep_is_the_same_over_the_bus_with_keys_as_in_one_process(short_path):
    faults = ("gauge_slip", "packets_reordered", "flood", "loop_stall", "instrument_pause", "loop_restart")
    timeline = [{"at_s": 0.2 + index / 4, "fault": fault} for index, fault in enumerate(faults)]
    timeline.append({"at_s": 0.4, "command": "mask", "arguments": {"gauge": 3}})
    flight = {"security": {"key": str(make_keys(short_path / "key")[1])}}
    faulty = scenario(
        base="nominal", duration_s=2, timeline=timeline, flight=flight, science={"publish": True}
    )
    local, remote = run_scenario(faulty), run_scenario(faulty, OVER_THE_BUS)
    assert (remote.error, remote.figures, remote.timeline) == (None, local.figures, local.timeline)
    assert remote.counts["gauge_slip"] == 1 and remote.counts["truncated"] == 5000


def test_real_time_rides_a_stall_a_new_tile_and_both_restarts():
    tile = {"guide_stars": [[0.05, 0.01, 1], [1, 0.02, 0.1]]}
    slow = {"lines": [{"frequency_hz": 0.05, "rotation_rad": [1e-6, 0, 0]}]}
    clock = {"offset_s": -1e9, "drift_ppm": 500}
    run = scenario(motion=slow, clock=clock, flight={"loop": {"rate_hz": 100}})
    with Rig(run, OVER_THE_BUS, lockstep=False) as rig:

        def solved():  # after a restart a hop cannot be ruled out, so the status is 1
            figures = rig.outcome().figures
            return figures.good + figures.degraded

        def ride(seconds):
            rig.wait(seconds)
            before, deadline_s = solved(), time.monotonic() + 120
            while solved() < before + 10:
                assert time.monotonic() < deadline_s
                rig.wait(0.1)

        ride(0.1)
        rig.inject("loop_stall", for_s=0.2)
        ride(0.2)
        assert rig.outcome().figures.misses >= 10
        for fault in ("loop_restart", "instrument_restart"):
            rig.inject(fault, for_s=0.1)
            ride(0.1)
        rig.command("begin_tile", **tile)
        ride(0.3)
        outcome = rig.outcome()
    found = outcome.figures
    assert outcome.counts["disconnect"] == outcome.counts["tile_begun"] == 1
    assert found.answered_twice == found.cycle_breaks == found.malformed == 0
    assert 0 < found.latency_p50_s <= found.latency_max_s < 120 and outcome.timing["cycles"] > 0


def test_nothing_compiles_once_the_clock_runs(short_path):
    # Single frames at the grid's rate give arrays of one column, which numba could take for a new type.
    run = scenario(base="nominal", flight={"bus": own_bus(short_path), "loop": {"rate_hz": 4000}})
    with Rig(run, Software(running=True, optional=True), lockstep=False) as rig:
        rig.inject("gauge_slip")
        rig.inject("excess_motion", for_s=0)
        rig.wait(0.2)
        rig.outcome()
    Simulator(run, lockstep=False).release(1)
    assert [len(each.signatures) for each in (measure, superpose, resonate, grade, play_on_time)] == [1] * 5


def test_software_that_is_already_running_is_counted_from_where_it_was(short_path):
    timeline = [{"at_s": 0.05, "fault": "packets_duplicated"}, {"at_s": 0.06, "fault": "loop_restart"}]
    run = scenario(base="ideal", duration_s=0.2, timeline=timeline, flight={"bus": own_bus(short_path)})
    with FlightLoop(run.flight, lockstep=True):
        for _ in range(2):
            outcome = run_scenario(run, Software(running=True, **PATIENT))
            assert outcome.counts["duplicate"] == 2 and outcome.figures.error_max_m < 1e-12
            assert "cannot be restarted" in outcome.timeline[1].refusal


def test_breaches_of_the_protocol_are_counted(tmp_path):
    outcome = run_scenario(scenario(duration_s=0.05), peer(tmp_path, "none"))
    found = outcome.figures
    assert (outcome.error, outcome.counts) == (None, None)
    assert (found.answered_twice, found.malformed, found.strays, found.answered_never) == (1, 1, 1, 1)
    assert found.cycle_breaks == 3 and found.error_max_m == pytest.approx(1 - 1 / 1.02**0.5)


@pytest.mark.parametrize(
    ("flaw", "lockstep", "message"),
    [
        ("crash", True, "exited with status 1; its last words: out of cheese"),
        ("crash", False, "exited with status 1"),
        ("hang", True, "no command for 0.5 s"),
        ("hang", False, "no command for 0.5 s"),
        ("silent", True, "answered a ping, but no frame"),
        ("silent", False, "answered a ping, but no frame"),
    ],
)
def test_software_that_fails_is_an_error_and_leaves_no_process(tmp_path, flaw, lockstep, message):
    software = peer(tmp_path, flaw, timeout_s=60 if flaw == "crash" else 0.5)
    assert message in run_scenario(scenario(duration_s=120), software, lockstep).error
    await_end((tmp_path / "pids").read_text().split())


def test_a_hang_just_before_the_end_is_still_noticed(tmp_path):
    with Rig(scenario(), peer(tmp_path, "stop", timeout_s=0.5), lockstep=False) as rig:
        until(lambda: rig.last and rig.last.cycle == 19)
        with pytest.raises(SoftwareError, match="stopped answering"):
            rig.link.confirm()


def test_software_that_never_joins_or_cannot_start():
    absent = Software(command="sh -c 'sleep 1000' {sensors} {commands}", start_timeout_s=0.2)
    assert "never answered a ping within 0.2 s" in run_scenario(scenario(), absent).error
    with pytest.raises(InputError, match="cannot start no-such-program"):
        run_scenario(scenario(), Software(command="no-such-program {config}"))


def test_serve_publishes_until_told_to_stop(short_path, context):
    bus, summary = own_bus(short_path), short_path / "served.json"
    options = [word for name in ("sensors", "commands", "control") for word in (f"--{name}", bus[name])]
    words = [sys.executable, "-m", "hwsim", "serve", "ideal", *options, "--json", summary]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as server:
        try:
            assert any(line.startswith("ready") for line in server.stderr)
            listener = sockets.connect(context, zmq.SUB, bus["sensors"])
            listener.rcvtimeo = 60_000
            packets = [unpack(listener.recv()) for _ in range(30)]
            server.send_signal(signal.SIGTERM)
            assert server.wait(60) == 0
        finally:
            server.kill()
    assert {type(packet) for packet in packets} == {Metrology, Guide, Science}
    assert all(packet.t_ns == packet.seq * 1_000_000 for packet in packets)
    served = json.loads(summary.read_text())
    assert served["figures"]["frames"] >= 9
    assert served["verdict"] != "pass"  # nobody answered
    assert not (short_path / "sensors").exists()


def test_the_outcome_is_plain_data():
    outcome = run_scenario(scenario(base="nominal", duration_s=0.5, timeline=[{"fault": "gauge_slip"}]))
    assert json.loads(msgspec.json.encode(outcome))["figures"]["frames"] == 500
