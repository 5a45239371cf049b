import json
import random
import sys
import time
import tomllib

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hwsim.testbench.verify.instrument import check_instrument
from hwsim.testbench.verify.spelling import Captured
from pff.config import Config, Guides, Tile
from pff.errors import InputError
from tests.hwsim.kit import figures
from tests.hwsim.testbench import peers

REFERENCE = Config()


def spoilt(key, change, count=300, **options):
    script = peers.frames(count, **options)
    for packet in (packet for frame in script for packet in frame if key in packet):
        packet[key] = np.asarray(change(np.array(packet[key]))).tolist()
    return script


def swap(i, j):
    return lambda links: links[[{i: j, j: i}.get(k, k) for k in range(14)]]


def renamed(old, new):
    return [[{new if k == old else k: v for k, v in p.items()} for p in frame] for frame in peers.frames(300)]


def judge(script, config=REFERENCE, arrival_ns=lambda k: k * 1_000_000):
    captured = [
        Captured(round(arrival_ns(k)), [msgpack.packb(packet)])
        for k, frame in enumerate(script)
        for packet in frame
    ]
    return check_instrument(captured, config)


def said(findings, verdict):
    return "\n".join(f"{f.check}: {f.message}" for f in findings if f.verdict == verdict)


@pytest.fixture
def verify(hwsim, bus, tmp_path):
    """Serve a script on real sockets; return the exit status and the findings by check."""

    def run(script, *options, duration_s=0.3, **quirks):
        with peers.running(peers.instrument, bus, script, **quirks):
            where = "--sensors", bus.sensors, "--commands", bus.commands, "--json", tmp_path / "found.json"
            result = hwsim(
                "verify", "instrument", *where, "--duration", duration_s, "--timeout", 60, *options
            )
        report = json.loads((tmp_path / "found.json").read_text())
        assert report["passed"] == (result.exit_code == 0)
        return result.exit_code, {found["check"]: found for found in reversed(report["findings"])}

    return run


BROKEN = {
    "a misnamed key": (lambda: renamed("links_m", "links"), "format", "lacks `links_m` (it has 'links')"),
    "a link short": (lambda: spoilt("links_m", lambda v: v[:13]), "link count", "13 readings"),
    "two links swapped": (lambda: spoilt("links_m", swap(2, 7)), "link order", "1-4 and 2-6 swapped"),
    "32-bit floats": (lambda: spoilt("delays_m", np.float32), "precision", "32-bit floats in `delays_m`"),
    "millimetres": (lambda: spoilt("links_m", lambda v: v * 1e3), "link units", "look like millimetres"),
    "nanometres": (lambda: spoilt("delays_m", lambda v: v * 1e9), "guide units", "look like nanometres"),
    "half the rate": (lambda: spoilt("t_ns", lambda t: t * 2), "rate", "500 Hz"),
    "gaps": (
        lambda: [f for k, f in enumerate(peers.frames(300)) if k % 9 != 5],
        "sequence",
        "gaps of up to 1",
    ),
}


@pytest.mark.parametrize("mistake", BROKEN)
def test_a_broken_instrument_is_told_what_is_wrong(verify, mistake):
    script, check, words = BROKEN[mistake]
    status, found = verify(script())
    assert (status, found[check]["verdict"]) == (1, "fail")
    assert words in found[check]["message"]


def test_a_sound_instrument_passes(verify, tmp_path):
    status, found = verify(peers.frames(1000), duration_s=1)
    assert not peers.failed_checks(tmp_path / "found.json")
    assert status == (found["clock"]["verdict"] == "fail")
    assert found["link order"]["verdict"] == "pass"


def test_the_delay_line_is_timed_and_a_lead_suggested(verify):
    _, found = verify(peers.frames(1000), "--delay-line", duration_s=1.2, gain=1)
    # It is seen to have moved three samples on, so on average it moved after two and a half.
    assert found["delay line"]["figures"] == pytest.approx({"delay_s": 0.0025, "lead_s": 0.003}, abs=2e-5)
    assert "set predictor.lead_s = 0.003" in found["delay line"]["message"]


@pytest.fixture
def served(hwsim, bus, tmp_path):
    """What `verify` finds in the simulator, by check. By default it has 5 ms of latency."""

    def run(serving, verifying, settings="clock.latency_s = 0.005"):
        (tmp_path / "slow.toml").write_text(f'base = "nominal"\n{settings}')
        where = "--sensors", bus.sensors, "--commands", bus.commands
        serve = sys.executable, "-m", "hwsim", "serve", tmp_path / "slow.toml", "--control", bus.control
        with peers.started(*serve, *where, *serving):
            hwsim("verify", *where, "--timeout", 300, "--json", tmp_path / "found.json", *verifying)
        return {f["check"]: f for f in json.loads((tmp_path / "found.json").read_text())["findings"]}

    return run


def test_the_simulator_passes_on_the_clock(served, tmp_path):
    found = served([], ["--duration", 2])
    assert not peers.failed_checks(tmp_path / "found.json")
    assert found["rate"]["verdict"] == found["pairing"]["verdict"] == "pass"


def test_the_simulators_transport_latency_shows_in_the_delay(served):
    found = served(["--lockstep"], ["--delay-line", "--duration", 1.5])
    assert 0.005 < found["delay line"]["figures"]["delay_s"] < 0.007


RESONANT = """delay_line.stages = [
    { bandwidth_hz = 5, delay_s = 0.005 },
    { resonance_hz = 400, damping = 0.05, delay_s = 0.002 },
]"""


def test_the_lead_found_for_a_resonant_line_is_near_the_best_of_a_sweep(served):
    found = served(["--lockstep"], ["--delay-line", "--duration", 1.5], RESONANT)["delay line"]["figures"]
    assert found["resonance_hz"] == pytest.approx(400, rel=0.02)

    def residual_m(lead_s):
        flight = {"predictor": {"lead_s": lead_s, "horizon_s": 0}}  # with a path the lead matters less
        return figures(base="nominal", duration_s=5, flight=flight, **tomllib.loads(RESONANT)).residual_rms_m

    sweep_m = [residual_m(lead_s) for lead_s in (np.arange(1, 6.5, 0.5) / 1000).tolist()]
    assert residual_m(found["lead_s"]) < 1.05 * min(sweep_m) < max(sweep_m) / 1.5


def test_a_stall_does_not_cut_the_capture_short(verify):
    def stalling():
        for k, frame in enumerate(peers.frames(300)):
            time.sleep(0.4 * (k == 5))
            yield frame

    assert verify(stalling())[1]["pairing"]["verdict"] == "pass"


@pytest.mark.parametrize(("gain", "words"), [(-1, "wrong way"), (0, "does not move")])
def test_a_delay_line_that_does_not_follow_fails(verify, gain, words):
    status, found = verify(peers.frames(1000), "--delay-line", duration_s=1.2, gain=gain)
    assert status == 1
    assert words in found["delay line"]["message"]


def test_silence_is_a_failure_and_bad_options_are_bad_input(hwsim, bus):
    result = hwsim("verify", "--sensors", bus.sensors, "--commands", bus.commands, "--timeout", 0.1)
    assert result.exit_code == 1
    assert "nothing came" in result.output
    with pytest.raises(InputError, match="--duration"):
        hwsim("verify", "--duration", "nan")
    with pytest.raises(InputError, match="cannot be written"):
        hwsim("verify", "--json", "/no/such/folder/found.json")


@pytest.mark.parametrize(
    ("key", "change", "words"),
    [
        ("links_m", lambda v: v[::-1], "reverse order"),
        ("links_m", lambda v: np.roll(v, 1), "one place late"),
        ("links_m", lambda v: v * np.where(np.arange(14) == 4, -1, 1), "sign of gauge 2-3"),
        ("links_m", lambda v: v * 1e9, "look like nanometres"),
        ("links_m", lambda v: v * 1e6, "look like micrometres"),
        ("links_m", lambda v: v + peers.distances(peers.PLACES), "whole lengths"),
        ("links_m", lambda v: v + np.arange(14) ** 2 * 1e-7, "zero_on_start"),
        ("links_m", lambda v: [None, *v[1:]], "never a reading from gauge 1-2"),
        ("links_m", lambda v: v.astype(str), "must be an array of numbers"),
        ("links_m", np.float32, "32-bit floats in `links_m`"),
        ("delays_m", lambda v: v[::-1], "guides are swapped"),
        ("delays_m", lambda v: -v, "sign is reversed"),
        ("delays_m", lambda v: v * 1e3, "look like millimetres"),
        ("delays_m", lambda v: v[:1], "needs 2"),
        ("t_ns", lambda t: t // 1000, "looks like microseconds"),
        ("t_ns", lambda t: 0, "does not advance"),
        ("t_ns", lambda t: t * 1e-9, "must be a whole number"),
        ("seq", lambda seq: 2 * seq, "goes up by 2"),
        ("seq", lambda seq: seq % 100, "slips by -100"),
        ("seq", lambda seq: seq // 2, "repeated"),
        ("type", lambda kind: str(kind).title(), "'Metrology', which is none of"),
    ],
)
def test_each_usual_mistake_is_named(key, change, words):
    assert words in said(judge(spoilt(key, change)), "fail")


@pytest.mark.parametrize(
    ("group_m", "verdict", "words"),
    [
        (lambda d, n: d + n + 100e-9, "pass", "to settle"),
        (lambda d, n: np.where(np.arange(300)[:, None] % 5, np.nan, d + n), "pass", "to settle"),
        (lambda d, n: d + n + [0, 300e-9], "fail", "guide 2"),
        (lambda d, n: d, "fail", "a copy"),
        (lambda d, n: -d + n, "fail", "sign is reversed"),
        (lambda d, n: (d + n) * 1e9, "fail", "nanometres"),
        (lambda d, n: n, "fail", "not the tracker's error"),
        (lambda d, n: (d + n)[::4].repeat(4, axis=0), "fail", "send nil"),
        (lambda d, n: d + n.cumsum(0) / 10 - n.cumsum(0).mean(0) / 10, "warn", "unsmoothed"),
        (lambda d, n: (d + n)[:, :1], "fail", "needs 2"),
        (lambda d, n: d + n + [0, np.nan], "unknown", "0 group delays"),
    ],
)
def test_group_delays_are_held_against_the_delays(group_m, verdict, words):
    script = peers.frames(300)
    delays_m, noise_m = (
        np.array([f[1]["delays_m"] for f in script]),
        np.random.default_rng(0).normal(0, 50e-9, (300, 2)),
    )
    for frame, row in zip(script, group_m(delays_m, noise_m), strict=True):
        frame[1]["group_delays_m"] = row.tolist()
    (found,) = (
        f for f in judge(script, Config(guides=Guides(wavelength_m=600e-9))) if f.check == "group delays"
    )
    assert found.verdict == verdict and words in found.message


@pytest.mark.parametrize("seed", range(12))
def test_sound_data_never_fail_and_a_shuffle_always_does(seed):
    draw = random.Random(seed)
    options = {"flex_m": 10 ** draw.uniform(-7, -4.7), "noise_m": draw.choice([0, 1e-10]), "seed": seed}
    assert not said(judge(peers.frames(300, **options)), "fail")
    order = draw.sample(range(14), 14)
    assert "link order" in said(judge(spoilt("links_m", lambda v: v[order], **options)), "fail")


def test_a_truss_at_rest_cannot_vouch_for_the_order():
    findings = judge(spoilt("links_m", swap(2, 7), flex_m=0))
    assert not said(findings, "fail")
    assert "flexed too little" in said(findings, "unknown")


def test_offsets_are_fine_when_the_loop_zeroes_them():
    script = spoilt("links_m", lambda v: v + np.arange(14) * 0.01)
    assert not said(judge(script, Config(tile=Tile(zero_on_start=True))), "fail")


def test_two_processes_that_count_apart_never_complete_a_frame():
    script = [[metrology, guide | {"seq": guide["seq"] + 10_000}] for metrology, guide in peers.frames(100)]
    assert "no frame is complete" in said(judge(script), "fail")


@pytest.mark.parametrize(("ppm", "verdict"), [(80, "pass"), (-5000, "fail")])
def test_clock_drift_is_measured_through_jitter_and_a_stall(ppm, verdict):
    jitter = np.random.default_rng(0).exponential(50_000, 3000)

    def arrival_ns(k):
        return (1030 if 1000 < k < 1030 else k) * 1e6 / (1 + ppm * 1e-6) + jitter[k]

    clock = next(f for f in judge(peers.frames(3000), arrival_ns=arrival_ns) if f.check == "clock")
    assert clock.verdict == verdict
    assert clock.figures["drift_ppm"] == pytest.approx(ppm, abs=2)


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ([b"topic", b"\x80"], "no topic"),
        ([b'{"type": 1}'], "JSON"),
        ([b"\x82\xa1a"], "cut short"),
        ([b"\x90"], "a list"),
    ],
)
def test_what_is_not_a_packet_is_described(parts, words):
    assert words in said(check_instrument([Captured(0, parts)], REFERENCE), "fail")


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    st.sampled_from(["type", "seq", "t_ns", "links_m", "delays_m", "group_delays_m", "v"]),
    st.recursive(
        st.none() | st.floats() | st.integers(-(2**63), 2**64 - 1) | st.text(), st.lists, max_leaves=3
    ),
    st.integers(1, 30),
)
def test_no_value_upsets_the_checks(key, value, every):
    script = peers.frames(40)
    for frame in script[::every]:
        frame[:] = [packet | {key: value} for packet in frame]
    assert judge(script)
