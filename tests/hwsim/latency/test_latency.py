import json
import subprocess
import sys

import msgpack
import numpy as np
import pytest

from hwsim.latency.figures import SPEED_NM_US, is_sustained, summarise
from hwsim.latency.frames import PATTERN, sample_frames, sample_readings
from hwsim.latency.measurement import at_rate
from hwsim.latency.probe import Probe, answered_seq
from hwsim.latency.race import Laps
from pff import Config
from pff.realtime.handle import LoopHandle

TICKS_NS = 10**9 + 1_000_000 * np.arange(1000)


def latency(*arguments):
    command = [sys.executable, "-m", "hwsim", "latency", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=900)


def test_a_stall_shows_at_its_full_length_whoever_stalled():
    sent_ns, answered_ns = TICKS_NS.copy(), TICKS_NS + 100_000
    sent_ns[100:110], answered_ns[100:110] = TICKS_NS[110], TICKS_NS[110] + 100_000
    answered_ns[500:530] = 0
    answered_ns[700] += 2_000_000
    laps = {
        "echo": Laps(TICKS_NS, TICKS_NS, TICKS_NS + 90_000, []),
        "pff": Laps(TICKS_NS, sent_ns, answered_ns, []),
    }
    figures = summarise(laps, 1000, "echo")
    ours = figures["pff"]
    assert (ours["from_tick_us"]["p50"], ours["from_tick_us"]["max"]) == (100, 30_100)
    assert ours["from_tick_us"]["p99.99"] is None
    assert ours["late_by_cause"] == {"sent_late": 10, "answered_late": 1, "not_solved": 30}
    assert not is_sustained(ours, figures["echo"])
    assert pytest.approx(87, abs=1) == 2000 * SPEED_NM_US


@pytest.mark.parametrize("rate_hz", [20, 1000, 25_000])
def test_the_probes_frames_repeat_with_no_jump_and_only_their_right_answers_count(rate_hz):
    config = at_rate(Config(), rate_hz)
    for readings_m in sample_readings(config):
        bends_m = abs(np.diff(np.tile(readings_m, (2, 1)), 2, axis=0))
        assert bends_m[PATTERN - 2 : PATTERN].max() <= bends_m[: PATTERN - 2].max()

    frames, loop, probe = sample_frames(config), LoopHandle(config, lockstep=True), Probe.new()
    probe.solving = True

    def counted(command):
        data = msgpack.packb(command)
        probe.reply[: len(data)] = list(data)
        return answered_seq(probe, frames, len(data))

    for seq in range(PATTERN * 2 + 50):
        stamp = {"seq": seq, "t_ns": int(seq * 1e9 / rate_hz)}
        for packets in frames[:2]:
            reply = loop.feed(msgpack.packb(msgpack.unpackb(packets[seq % PATTERN]) | stamp))
        assert counted(command := msgpack.unpackb(reply)) == seq
    for wrong in ({"status": 2}, {"status": 3}, {"seq": seq - 1}, {"estimate_m": 0.0}, {"estimate_m": None}):
        assert counted(command | wrong) == -1
    assert counted({"type": "guide", "seq": seq}) == -1


def test_it_measures_every_transport_saves_compares_and_fails_a_limit(tmp_path):
    saved, picture, quick = tmp_path / "run.json", tmp_path / "run.png", ("--rate", 200, "--duration", 0.5)
    run = latency(*quick, "--json", saved, "--plot", picture, "--limit", "late_percent=100")
    assert run.returncode == 0, run.stderr
    cases = json.loads(saved.read_text())["cases"]
    assert [case["transport"] for case in cases] == ["ipc", "tcp", "inproc"]
    for case in cases:
        assert all(case[name]["round_trip_us"]["max"] > 0 for name in ("pff", "echo", "timer"))
        assert case["pff"]["late_by_cause"]["not_solved"] < case["pff"]["frames"]
        assert case["pff"]["inside"]["compute_us"]["max"] > 0
    assert picture.read_bytes().startswith(b"\x89PNG")

    run = latency(
        *quick, "--transport", "ipc", "--peer", "libzmq", "--compare", saved, "--limit", "slowdown=0"
    )
    assert run.returncode == 1
    assert "Saved → now" in run.stdout and "direct wire, sleeping. The probe: libzmq" in run.stdout
    assert "FAIL ipc at 200 Hz: slowdown is" in run.stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--limit", "p99=1"), "p99_us"),
        (("--compare", __file__), "not a run saved"),
        (("--rate", 1e7), "rate_hz"),
    ],
)
def test_bad_input_is_named(invoke, arguments, cause):
    run = invoke("hwsim", "latency", *arguments)
    assert run.status == 2 and cause in run.err
