"""Sensors with their own rates, clocks and counters."""

import numpy as np
import pytest

from tests.flights import Flight, flexing, pointing, rms
from tests.truth import configured

RIGID = flexing(configured(), ((0, 1),))


def flight_at(guide_hz, seconds=4.0, **keywords):
    if guide_hz is None:
        return Flight(seconds=seconds, **keywords)
    own = {"phase_s": 0.0007, "latency_s": 0.003}
    return Flight(configured(guides={"rate_hz": guide_hz}), seconds, **own | keywords)


def streams(flight):
    return flight.gauges, flight.guides, flight.ticks


@pytest.mark.parametrize("jitter_s", [2e-6, 50e-6, 115e-6])  # the last reaches a fifth of a period
def test_jitter_changes_nothing(jitter_s):
    flight, clean = Flight(seconds=6, jitter_s=jitter_s), Flight(seconds=6).fly()
    flown = flight.fly()
    assert flight.events() == {}
    assert not flown.status.any()
    assert rms(flown.error_m[3000:]) < 1.1 * rms(clean.error_m[3000:])
    assert (flown.estimate_m == clean.estimate_m).all()


def test_glitches_are_caught_through_jitter():
    flight = Flight(seconds=4, jitter_s=2e-6)
    flight.guides.readings_m[1000::100, 0] += 5e-6
    flown = flight.fly()
    assert flight.events() == {"guide_glitch": 30}
    assert abs(flown.error_m[1000:]).max() < 15e-9


@pytest.mark.parametrize("guide_hz", [200, 250, 330, 500, 1000])
def test_slow_and_late_guides_are_predicted(guide_hz):
    flight = flight_at(guide_hz, 10, flex=RIGID, jitter_s=2e-6)
    flown = flight.fly()
    assert flown.seq.tolist() == list(range(10_000))
    assert not flown.status[10:].any()
    assert flight.events() == {}
    assert rms(flown.error_m[5000:]) < 2.2e-9
    assert not flown.beyond.any()


def test_guides_at_the_loops_own_rate_and_phase_give_the_exact_solution():
    flight = Flight(configured(guides={"rate_hz": 1000}), 0.5, noise_m=0, gauge_noise_m=0)
    assert abs(flight.fly().estimate_error_m).max() < 1e-12


def test_guides_at_a_twentieth_of_the_rate_are_flown_within_the_bound():
    flown = flight_at(50, 20, rotation=pointing([(100e-9, 7.3)])).fly()
    assert not flown.status[100:].any()
    assert not flown.beyond.any()
    assert rms(flown.error_m[10_000:]) < 12e-9


def repeated(flight, stamped_anew):
    """The last guide reading goes out again with every frame."""
    guides, frames = flight.guides, flight.gauges
    last = np.searchsorted(guides.t_s, frames.t_s + 1e-9).clip(1) - 1
    stamps = frames if stamped_anew else None
    guides.seq, guides.t_ns = (stamps.seq, stamps.t_ns) if stamps else (guides.seq[last], guides.t_ns[last])
    guides.readings_m, guides.t_s, guides.sent_s = guides.readings_m[last], frames.t_s, frames.sent_s - 1e-5
    return flight


@pytest.mark.parametrize("stamped_anew", [False, True])
def test_a_repeated_reading_is_no_new_sample(stamped_anew):
    plain = flight_at(250, phase_s=0, latency_s=0)
    flight = repeated(flight_at(250, phase_s=0, latency_s=0), stamped_anew)
    assert flight.fly().delay_m.tolist() == plain.fly().delay_m.tolist()
    assert flight.events() == {}


@pytest.mark.parametrize("how", ["own counter", "frames' counter", "repeated", "same rate"])
def test_guides_that_need_the_key_raise_one_event_with_their_rate(how):
    rate_hz = 1000 if how == "same rate" else 250
    flight = Flight(seconds=1, guide_hz=rate_hz)
    flight.guides.seq *= 4 if how == "frames' counter" else 1
    flight.guides.seq += 5000 * (how == "same rate")
    flown = (repeated(flight, True) if how == "repeated" else flight).fly()
    assert flight.events()["guide_rate"] == 1
    assert f"Set guides.rate_hz = {rate_hz}" in " ".join(flight.status()["reasons"])
    assert not flown.beyond[flown.t_s > 0.11 * (how == "repeated")].any()
    assert how == "repeated" or abs(flown.estimate_error_m[flown.solved]).max() < 15e-9


@pytest.mark.parametrize("slip", [1, -1])
def test_a_counter_that_slips_pairs_no_samples_of_different_times(slip):
    flight = Flight(seconds=1)
    flight.guides.seq[600:] += slip
    assert flight.fly().delay_m.tolist() == Flight(seconds=1).fly().delay_m.tolist()


def test_guides_stamped_between_the_frames_are_within_the_bound():
    flown = Flight(seconds=2, phase_s=0.0003).fly()
    assert flown.solved.all()
    assert not flown.beyond.any()


@pytest.mark.parametrize("guide_hz", [None, 250])
@pytest.mark.parametrize("wrap", ["4 bits", "9 bits", "signed", "decimal"])
def test_a_counter_that_wraps_costs_nothing(guide_hz, wrap):
    flight = flight_at(guide_hz, 2)
    for stream in streams(flight):
        modulus = {"4 bits": 16, "9 bits": 512, "signed": 256, "decimal": 300}[wrap]
        stream.seq = stream.seq % modulus - 128 * (wrap == "signed")
    assert flight.fly().delay_m.tolist() == flight_at(guide_hz, 2).fly().delay_m.tolist()
    assert flight.events() == {}


@pytest.mark.parametrize("guide_hz", [None, 250])
@pytest.mark.parametrize("step_s", [3600, 3.7, 0.005, 0.002, 0.001, 0.0004, -0.001, -0.005, -1, -4.3])
def test_a_clock_that_steps_costs_no_frame_and_nothing_learnt(guide_hz, step_s):
    flight = flight_at(guide_hz, jitter_s=2e-6)
    for stream in streams(flight):
        stream.t_ns[stream.t_s > 3.0002] += round(step_s * 1e9)
    flown = flight.fly()
    assert flown.seq.tolist() == list(range(4000))
    assert flown.solved[10:].all()
    assert flown.status[3010:].max() == 0
    assert abs(flown.error_m[2900:]).max() < 10e-9


@pytest.mark.parametrize("sensor", ["gauges", "guides"])
@pytest.mark.parametrize(
    ("guide_hz", "step_s"), [*((None, s) for s in (5, 0.004, 0.001, -0.001, -0.004, -2)), (250, 5), (250, -2)]
)
def test_one_sensors_clock_may_step_while_the_others_carries_on(sensor, guide_hz, step_s):
    flight = flight_at(guide_hz)
    for stream in (flight.gauges, flight.ticks) if sensor == "gauges" else (flight.guides,):
        stream.t_ns[stream.t_s > 3.0002] += round(step_s * 1e9)
    flown = flight.fly()
    assert flown.seq.tolist() == list(range(4000))
    assert flown.solved[10:].sum() >= 3988
    assert not flown.status[3050:].any()
    assert abs(flown.error_m[flown.solved & (flown.t_s > 2.9)]).max() < 10e-9


@pytest.mark.parametrize("guide_hz", [None, 250])
@pytest.mark.parametrize("sensor", ["gauges", "guides"])
@pytest.mark.parametrize("at", [0, 200])
@pytest.mark.parametrize(("key", "by"), [("seq", 10**9), ("seq", -1), ("t_ns", 10**12), ("t_ns", -(10**12))])
def test_one_extra_packet_with_a_wild_stamp_does_no_lasting_harm(guide_hz, sensor, at, key, by):
    flight = flight_at(guide_hz, 1.5)
    stream = getattr(flight, sensor)
    for name, values in vars(stream).items():
        if name in ("seq", "t_ns", "t_s", "sent_s", "readings_m"):
            setattr(stream, name, np.insert(values, at, values[at], axis=0))
    getattr(stream, key)[at] += by
    stream.sent_s[at] -= 1e-6
    truth_m = flight.gauges.lead_m
    flight.gauges.lead_m = flight.gauges.now_m = np.zeros(1501)
    flown = flight.fly()
    sound = (flown.t_ns == flown.seq * 1_000_000) & flown.solved
    assert (abs(flown.delay_m - truth_m[flown.seq.clip(0, 1499)]) <= flown.error_bound_m)[sound].all()
    assert flown.status[-1000:].max() <= (at == 0)
    assert flight.events().get("relock", 0) <= 4


def test_guides_on_a_clock_of_their_own_are_never_good():
    flight = flight_at(250, 1)
    flight.guides.t_ns += 10**12
    assert flight.fly().status.min() == 1
    assert "not on the metrology's clock" in flight.status()["reasons"][0]


def test_slow_guides_show_that_the_metrology_paused_alone():
    flight = flight_at(250)
    for stream in (flight.gauges, flight.ticks):
        stream.sent_s[3000:3030], stream.seq[3000:] = np.nan, stream.seq[3000:] - 30
    flown = flight.fly()
    assert not flown.beyond.any()
    assert not flown.status[-900:].any()


@pytest.mark.parametrize("guide_hz", [None, 250])
@pytest.mark.parametrize("pause_s", [0.002, 0.008, 0.02])
def test_a_pause_is_told_from_a_step_of_the_clock(guide_hz, pause_s):
    flight = flight_at(guide_hz)
    for stream in streams(flight):
        paused = (stream.t_s > 3.0002) & (stream.t_s < 3.0002 + pause_s)
        stream.sent_s[paused] = np.nan
        stream.seq -= np.cumsum(paused)
    flown = flight.fly()
    assert not flown.beyond.any()
    assert not flown.status[-900:].any()


@pytest.mark.parametrize("fault", ["stuck", "hopped"])
@pytest.mark.parametrize("upset", ["wrap", "step", "pause", "long pause", "restart"])
def test_time_never_resets_trust(fault, upset):
    flight = Flight(seconds=2.5)
    readings_m = flight.guides.readings_m[900:, 0]
    readings_m[:] = readings_m[0] if fault == "stuck" else readings_m + 600e-9
    for stream in streams(flight):
        gone = {"pause": 5, "long pause": 500, "restart": 200}.get(upset, 0)
        stream.sent_s[1500 - gone : 1500] = np.nan
        stream.seq[1500:] -= 1500 if upset in ("wrap", "restart") else gone
        stream.t_ns[1500:] -= 1_500_000_000 if upset in ("step", "restart") else 0
    flown = flight.fly()
    assert (flown.status[flown.t_s > 0.98] == 3).all()


def test_samples_that_come_after_their_frame_was_coasted_still_count():
    flight = Flight(seconds=4)
    flight.guides.sent_s[2000:] += 0.0008  # after the tick
    flown = flight.fly()
    assert (flown.status[2000:] == 2).all()
    assert rms(flown.error_m[2000:]) < 2.5e-9


@pytest.mark.parametrize("seed", range(60))
def test_rates_phases_jitter_wraps_losses_reordering_and_batches_together(seed):
    random = np.random.default_rng(seed)
    guide_hz = None if seed % 3 == 0 else float(random.uniform(200, 1000))
    own = (
        {"phase_s": random.uniform(0, 1 / guide_hz), "latency_s": random.uniform(0, 4e-3)} if guide_hz else {}
    )
    flight = flight_at(guide_hz, 2.5, jitter_s=random.choice([0, 2e-6, 40e-6]), seed=seed, **own)
    batch_s, step_ns = random.choice([1e-9, 0.004]), int(random.choice([0, -(2**32), 7 * 10**9]))
    bits, step_s = random.integers(4, 20), random.uniform(1, 2)
    for stream in streams(flight):
        stream.seq = (stream.seq + (1000 if stream is flight.guides and guide_hz else 7)) % 2**bits
        stream.t_ns[stream.t_s > step_s] += step_ns
        if stream is not flight.ticks:
            stream.sent_s[random.random(len(stream.seq)) < 0.01] = np.nan
            stream.sent_s[random.random(len(stream.seq)) < 0.01] += 0.0015
        stream.sent_s = np.ceil(stream.sent_s / batch_s) * batch_s + stream.sent_s * 1e-6
    flown = flight.fly()
    assert (np.diff(flown.t_s) > 0).all()
    assert len(flown.t_s) >= 2495
    assert flown.solved.mean() > 0.9
    assert not flown.beyond.any()
    assert rms(flown.error_m[flown.t_s > 1.5]) < 12e-9
    assert "rate_change" not in flight.events()
