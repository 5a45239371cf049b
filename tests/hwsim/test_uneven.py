"""Uneven samples: the simulator takes them, `verify` tells them from noisy stamps, and skips are named."""

from itertools import islice

import msgpack
import numpy as np
import pytest
import zmq
from msgspec.structs import replace

from hwsim import adapter as adapter_module
from hwsim.adapter import Adapter
from hwsim.instrument.state import Kind
from hwsim.rig import run_scenario
from hwsim.testbench.choosing import find_scenarios
from hwsim.testbench.fitting import fit
from pff.bus import sockets
from pff.config import Config, Loop
from pff.configure import parse_config
from pff.errors import InputError
from tests.hwsim.kit import packets, scenario, simulated
from tests.hwsim.testbench import peers
from tests.hwsim.testbench.test_verify_instrument import judge
from tests.processes import until

LINE = {"lines": [{"frequency_hz": 60, "rotation_rad": [1e-8, 0, 0], "phase_deg": 0}]}
EXACT = Config(loop=Loop(stamps="exact"))


@pytest.mark.parametrize("rate_hz", [1000, 10_000])
def test_each_reading_is_of_the_time_in_its_stamp(rate_hz):
    settings = {"motion": LINE, "roll": {"kind": "measured"}, "flight": {"loop": {"rate_hz": rate_hz}}}
    simulator, in_pieces = (
        simulated(900, stride=stride, clock={"uneven_s": 0.05 / rate_hz}, **settings) for stride in (900, 7)
    )
    sent = packets(simulator)
    guides, gauges = (sent[sent["kind"] == kind] for kind in (Kind.GUIDE, Kind.METROLOGY))
    assert guides["t_ns"].tolist() == gauges["t_ns"].tolist()
    assert np.std(np.diff(guides["t_ns"])) * 1e-9 * rate_hz == pytest.approx(0.05, rel=0.2)
    turn = 1e-8 * np.sin(2 * np.pi * 60e-9 * guides["t_ns"])
    wanted_m = 8.9 * (0.02 * np.cos(turn) + np.sin(turn)) / np.hypot(0.02, 1)
    assert simulator.rings.readings_m[guides["source"], 1] == pytest.approx(wanted_m, abs=1e-13, rel=0)
    assert packets(in_pieces).tolist() == sent.tolist()


@pytest.mark.parametrize("clock", [{"uneven_s": 2e-4}, {"uneven_s": 1e-5, "jitter_s": 1e-5}])
def test_too_much_unevenness_or_noisy_stamps_as_well_are_refused(clock):
    with pytest.raises(InputError, match=r"clock.uneven_s"):
        scenario(clock=clock)


def test_the_suites_scenario_fails_a_loop_that_takes_the_samples_for_even():
    (shipped,) = find_scenarios(["samples-uneven"])
    assert run_scenario(replace(shipped, flight=replace(shipped.flight, loop=Loop()))).verdict == "fail"


@pytest.mark.parametrize("name", ["samples-uneven", "stamps-jitter"])
@pytest.mark.parametrize("loop", [{"rate_hz": 2000}, {"stamps": "exact"}])
def test_the_scenarios_of_stamps_suit_any_configuration(name, loop):
    (shipped,) = find_scenarios([name])
    assert run_scenario(fit(shipped, parse_config({"loop": loop}))).verdict == "pass"


def ragged(true, moving=True):
    """Periods that vary by 50 µs, while the truss rings by 20 µm or keeps still."""
    early_ns = np.cumsum(np.random.default_rng(0).normal(0, 50_000, 1000)).round() if true else None
    script = peers.frames(1000, flex_m=2e-5 * moving, off_frames=early_ns / 1e6 if true else 0)
    off_ns = early_ns if true else np.random.default_rng(0).normal(0, 35_000, 1000).round()
    return [[p | {"t_ns": p["t_ns"] + int(off_ns[k])} for p in frame] for k, frame in enumerate(script)]


@pytest.mark.parametrize(
    ("true", "moving", "config", "verdict", "words"),
    [
        (True, True, Config(), "fail", 'set loop.stamps = "exact"'),
        (True, True, EXACT, "pass", "stamps are true"),
        (False, True, Config(), "pass", "only the stamps are noisy"),
        (False, True, EXACT, "fail", 'set loop.stamps = "jittered"'),
        (True, False, Config(), "unknown", "the motion does not show"),
        (False, False, EXACT, "unknown", "the motion does not show"),
    ],
)
def test_verify_tells_true_stamps_from_noisy_ones_where_the_motion_allows(
    true, moving, config, verdict, words
):
    (found,) = (f for f in judge(ragged(true, moving), config) if f.check == "sample times")
    assert (found.verdict, words in found.message) == (verdict, True), found.message


def test_even_stamps_get_no_finding():
    assert "sample times" not in [finding.check for finding in judge(peers.frames(300))]


class Host:
    """A clock that moves only while it is slept on, and oversleeps now and then."""

    def __init__(self):
        self.now_ns, self.sleeps = 10**9, 0

    def monotonic_ns(self):
        return self.now_ns

    def sleep(self, seconds):
        self.sleeps += 1
        self.now_ns += round(seconds * 1e9) + 60_000 + 3_000_000 * (self.sleeps % 50 == 0)


@pytest.mark.parametrize("stamps", ["jittered", "exact"])
def test_frames_that_the_adapter_skips_are_not_blamed_on_lost_packets(context, bus, monkeypatch, stamps):
    config, loop = Config(Loop(stamps=stamps), bus), sockets.connect(context, zmq.SUB, bus.sensors)
    with Adapter(config) as adapter:
        until(lambda: adapter.tick(0, 0) or loop.poll(20))
        monkeypatch.setattr(adapter_module, "time", Host())
        script = []
        for (seq, t_ns), (metrology, guide) in zip(
            islice(adapter.frames(), 200), peers.frames(200), strict=True
        ):
            assert t_ns - seq * 1_000_000 == (60_000 if stamps == "exact" else 0)
            adapter.metrology(seq, t_ns, metrology["links_m"])
            adapter.guide(seq, t_ns, guide["delays_m"])
            sent = (
                packet
                for packet in iter(lambda: msgpack.unpackb(loop.recv()), None)
                if packet["type"] != "tick"
            )
            script.append(list(islice(sent, 2)))
    found = [f for f in judge(script, config) if f.check == "sequence"]
    assert [(f.verdict, "too late for 12 of 212" in f.message) for f in found] == [("warn", True)] * 2
    del script[20]
    assert "1 missing" in next(f for f in judge(script, config) if f.check == "sequence").message
