"""The packets of guides at their own rate and of an imperfect clock, with no loop to read them."""

import numpy as np
import pytest

from hwsim.instrument.state import Kind
from pff.errors import InputError
from tests.hwsim.kit import TARGET, packets, scenario, simulated

LINE = {"lines": [{"frequency_hz": 60, "rotation_rad": [1e-8, 0, 0], "phase_deg": 0}]}
TOLD = {"guides": {"rate_hz": 250}}
EVERYTHING = {
    "base": "nominal",
    "guides": {"rate_hz": 333, "phase_s": 0.0007, "exposure_s": 0.002, "latency_s": 0.0012},
    "clock": {"jitter_s": 5e-5, "seq_bits": 6, "wrap_s": 0.25},
    "flight": {"guides": {"rate_hz": 333}},
    "timeline": [
        {"at_s": 0.05, "fault": "packets_batched", "for_s": 0.2, "count": 7},
        {"at_s": 0.24, "fault": "loop_stall"},
        {"at_s": 0.1, "fault": "ring_down"},
        {"at_s": 0.15, "fault": "guide_noise"},
        {"at_s": 0.3, "fault": "clock_step"},
        {"at_s": 0.35, "fault": "link_down", "for_s": 0.01},
    ],
}


def of(sent, kind):
    return sent[sent["kind"] == kind]


@pytest.mark.parametrize("rate_hz", [1000, 10_000])
@pytest.mark.parametrize(
    ("guide_hz", "phase_s", "exposure_s"), [(250, 0, 0), (330, 0.00137, 0), (200, 0.0005, 0.005)]
)
def test_a_guide_reads_the_mean_of_its_exposure_at_its_own_time(rate_hz, guide_hz, phase_s, exposure_s):
    guides = {"rate_hz": guide_hz, "phase_s": phase_s, "exposure_s": exposure_s, "latency_s": 0.003}
    settings = {"motion": LINE, "roll": {"kind": "measured"}, "flight": {"loop": {"rate_hz": rate_hz}}}
    simulator = simulated(rate_hz // 5, lockstep=False, guides=guides, **settings)
    sent = of(packets(simulator), Kind.GUIDE)
    t_s = sent["t_ns"] * 1e-9
    assert len(sent) > guide_hz / 5 - 4 and (np.diff(sent["seq"]) == 1).all()
    assert t_s == pytest.approx(phase_s + sent["seq"] / guide_hz, abs=1e-9)
    assert sent["due"] / rate_hz == pytest.approx(t_s + 0.003, abs=1e-8)
    turn = 1e-8 * np.sinc(60 * exposure_s) * np.sin(2 * np.pi * 60 * t_s)
    wanted_m = 8.9 * (0.02 * np.cos(turn) + np.sin(turn)) / np.hypot(0.02, 1)
    assert simulator.rings.readings_m[sent["source"], 1] == pytest.approx(wanted_m, abs=1e-13, rel=0)


@pytest.mark.parametrize("lockstep", [True, False])
def test_the_packets_do_not_depend_on_how_the_run_is_stepped(lockstep):
    whole, stepped = (simulated(400, lockstep, stride, **EVERYTHING) for stride in (400, 1))
    assert packets(whole).tolist() == packets(stepped).tolist()
    assert (np.diff(packets(whole)["due"]) >= 0).all()
    assert whole.rings.frames["whole"].tolist() == stepped.rings.frames["whole"].tolist()
    taken = of(packets(whole), Kind.GUIDE)["source"]
    assert whole.rings.readings_m[taken] == pytest.approx(stepped.rings.readings_m[taken], abs=1e-13, rel=0)


def test_a_slow_guide_leaves_before_the_frame_that_it_is_in_time_for():
    for latency_s in (0, 0.003):
        sent = packets(simulated(8, flight=TOLD, guides={"latency_s": latency_s}))
        assert sent[sent["due"] == 4 + 1000 * latency_s]["kind"].tolist() == [Kind.GUIDE, Kind.METROLOGY]


def test_a_repeated_guide_sends_its_newest_sample_in_every_frame():
    guides = {"rate_hz": 250, "latency_s": 0.002, "first_seq": 50}
    again, restamped = (
        of(packets(simulated(9, guides=guides | {"repeat": repeat})), Kind.GUIDE)
        for repeat in ("packet", "reading")
    )
    assert again["source"].tolist() == restamped["source"].tolist() == [0, 0, 0, 0, 4, 4, 4]
    assert again[["seq", "t_ns"]].tolist() == [(50, 0)] * 4 + [(51, 4_000_000)] * 3
    assert restamped[["seq", "t_ns"]].tolist() == [(k, k * 1_000_000) for k in range(2, 9)]


def test_each_sensor_has_its_own_jitter_and_a_tick_has_the_metrologys():
    sent = packets(simulated(1000, clock={"jitter_s": 2e-6}))
    metrology, guide, tick = (
        of(sent, kind)["t_ns"] - 1_000_000 * np.arange(1000)
        for kind in (Kind.METROLOGY, Kind.GUIDE, Kind.TICK)
    )
    assert [metrology.std(), guide.std()] == pytest.approx([2000, 2000], rel=0.1)
    assert abs(np.corrcoef(metrology, guide)[0, 1]) < 0.1 and (tick == metrology).all()


def test_counters_wrap_and_slip_and_the_clock_wraps_and_steps():
    timeline = [
        {"at_s": 0.005, "fault": "counter_slip"},
        {"at_s": 0.006, "fault": "clock_step", "size_s": 0.1},
    ]
    clock = {"seq_bits": 4, "first_seq": 14, "wrap_s": 1, "offset_s": 0.997}
    sent = packets(simulated(7, clock=clock, timeline=timeline))
    assert of(sent, Kind.METROLOGY)["seq"].tolist() == [14, 15, 0, 1, 2, 3, 4]
    assert of(sent, Kind.GUIDE)["seq"].tolist() == [14, 15, 0, 1, 2, 4, 5]
    assert (of(sent, Kind.GUIDE)["t_ns"] // 1_000_000).tolist() == [997, 998, 999, 0, 1, 2, 103]


def test_a_batch_leaves_with_its_last_frame():
    simulator = simulated(12, timeline=[{"at_s": 0.002, "fault": "packets_batched", "for_s": 0.008}])
    assert of(packets(simulator), Kind.METROLOGY)["due"].tolist() == [0, 1, 5, 5, 5, 5, 9, 9, 9, 9, 10, 11]
    assert np.flatnonzero(simulator.rings.frames["whole"]).tolist() == [0, 1, 5, 9, 10, 11]


def changed(fault, **settings):
    """What a fault at frame 100 does to the readings and to the science delay, frame by frame."""
    with_it, without = (simulated(1000, timeline=t, **settings).rings for t in ([{"at_s": 0.1} | fault], []))
    moved_m = (with_it.moved_m - without.moved_m)[:1000, 0, 0] @ TARGET
    return (with_it.readings_m - without.readings_m)[:1000], moved_m


def test_group_delays_have_their_own_noise_zero_and_pace_and_do_not_hop():
    guides = {"group_delay_noise_m": 50e-9, "group_delay_bias_m": [0, 1e-7], "group_delay_every": 2}
    timeline = [{"at_s": 0.1, "fault": "guide_hop"}, {"at_s": 0.9, "fault": "guide_lost", "for_s": 0.1}]
    true_m = simulated(1000).rings.readings_m[:1000, 1:3]
    off_m = simulated(1000, guides=guides, timeline=timeline).rings.group_delays_m[:1000] - true_m
    assert np.isnan(off_m[1::2]).all() and np.isnan(off_m[900:, 0]).all()
    assert off_m[:900:2].mean(axis=0) == pytest.approx([0, 1e-7], abs=1e-8)
    assert off_m[:900:2].std(axis=0) == pytest.approx([50e-9, 50e-9], rel=0.1)


def test_a_hop_is_whole_fringes_spread_over_its_time_and_stays():
    readings_m, moved_m = changed({"fault": "guide_hop", "guide": 2, "count": -2, "for_s": 0.004})
    assert readings_m[[99, 100, 101, 103, 999], 2] * 1e9 == pytest.approx([0, -300, -600, -1200, -1200])
    assert not moved_m.any() and not np.delete(readings_m, 2, axis=1).any()


def test_a_short_fault_cannot_fall_between_a_slow_guides_samples():
    simulator = simulated(20, flight=TOLD, timeline=[{"at_s": 0.005, "fault": "guide_glitch"}])
    sent_m = simulator.rings.readings_m[of(packets(simulator), Kind.GUIDE)["source"], 1]
    assert sent_m - sent_m[0] == pytest.approx([0, 0, 1e-3, 0, 0])


def test_a_ring_down_is_a_damped_sine_in_the_science_delay():
    fault = {"fault": "ring_down", "size_m": 2e-6, "frequency_hz": 40, "damping": 0.05}
    angle = 2 * np.pi * 40 * np.arange(900) / 1000
    wanted_m = 2e-6 * np.exp(-0.05 * angle) * np.sin(angle * np.sqrt(1 - 0.05**2))
    assert changed(fault)[1][100:] == pytest.approx(wanted_m, abs=1e-11)


def test_a_slew_stays():
    moved_m = changed({"fault": "slew", "for_s": 0.4})[1]
    assert moved_m[[100, 300, 500, 999]] * 1e3 == pytest.approx([0, 1.485, 2.97, 2.97], abs=0.002)


def test_vibration_grows_and_drift_does_not():
    lines = [{"frequency_hz": 0.1, "path_m": 1e-5}, {"frequency_hz": 50, "path_m": 1e-8, "phase_deg": 90}]
    moved_m = changed({"fault": "vibration_grows", "for_s": 0.5, "over_s": 0.08}, motion={"lines": lines})[1]
    assert moved_m[[100, 140, 300, 560, 700]] * 1e8 == pytest.approx([0, 4.5, 9, 4.5, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("fault", "columns"),
    [
        ({"fault": "guide_noise"}, [1, 2]),
        ({"fault": "guide_stuck", "guide": 2}, [2]),
        ({"fault": "gauge_noise"}, range(3, 17)),
        ({"fault": "gauge_noise", "gauge": "1-3"}, [4]),
    ],
)
def test_noise_comes_to_the_sensors_named(fault, columns):
    readings_m, _ = changed(fault | {"noise_m": 5e-9, "for_s": 0.8})
    wanted = [5 * (column in columns) for column in range(17)]
    assert readings_m[100:900].std(axis=0) * 1e9 == pytest.approx(wanted, rel=0.1)
    assert not readings_m[900:].any()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"guides": {"rate_hz": 2000}}, "guides.rate_hz must be from 1 Hz"),
        ({"guides": {"exposure_s": 0.005}, "flight": TOLD}, "at most the guides' period, 0.004 s"),
        ({"guides": {"phase_s": 0.001}}, "guides.phase_s"),
        ({"guides": {"exposure_s": 0.001, "latency_s": 0.0001}}, "middle of the exposure"),
        ({"clock": {"jitter_s": 0.001}}, "quarter of a period"),
        ({"timeline": [{"fault": "packets_batched", "count": 0}]}, "from 2 to 1000"),
    ],
)
def test_sensors_that_cannot_be_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        scenario(**settings)
