"""The trim, on science packets that are written here from exact geometry."""

import numpy as np
import pytest

from pff.core.actions import Do, Refusal, action, apply
from pff.core.build import new_cycle
from pff.core.operating import operating_state, resume
from tests.flights import Flight, pointing, rms
from tests.truth import configured

FRINGE_M = 600e-9
ON = {"trim": {"enabled": True}}


def filmed(seconds, offset_m=1.4e-6, drift_m_s=0, walk_m=0, wrong=0, seed=0, tables=ON, **camera):
    """A flight with a science camera, and the true offset at each frame."""
    camera = {"rate_hz": 10, "exposure_s": 0.1, "latency_s": 0.05, "noise_m": 30e-9} | camera
    flight, random = (
        Flight(configured(**tables), seconds, pointing(seed=seed), None, seed),
        np.random.default_rng(seed),
    )
    t_s = flight.gauges.t_s
    offsets_m = (
        offset_m + drift_m_s * t_s + walk_m * np.cumsum(random.normal(0, flight.period_s**0.5, len(t_s)))
    )
    ends_s = np.arange(0.1234, seconds - 0.1, 1 / camera["rate_hz"]) + camera["exposure_s"]
    ends_s = ends_s[ends_s < seconds]
    nodes, weights = np.polynomial.legendre.leggauss(24)
    middles_s = ends_s - camera["exposure_s"] / 2
    instants_s = (middles_s[:, None] + nodes * camera["exposure_s"] / 2).ravel()
    delays_m = (
        (flight.truth_m(instants_s) + np.interp(instants_s, t_s, offsets_m)).reshape(-1, 24) @ weights / 2
    )
    delays_m += random.normal(0, camera["noise_m"], len(ends_s)) + FRINGE_M * (
        random.random(len(ends_s)) < wrong
    )
    flight.film(middles_s, ends_s + camera["latency_s"], camera["exposure_s"], delays_m)
    flight.gauges.lead_m += offsets_m
    return flight, offsets_m


def test_a_drifting_offset_is_held_to_5_nm_through_wrong_fringes():
    errors_m = []
    for seed in range(6):
        flown = filmed(90, drift_m_s=10e-9, walk_m=1e-9, wrong=0.03, seed=seed)[0].fly()
        errors_m.append(rms(flown.error_m[20_000:]))
        assert not flown.beyond.any() and not flown.status.any()
        assert np.median(flown.error_bound_m) < 50e-9 and flown.error_bound_m[:400].min() >= 0.01
    assert max(errors_m) < 5e-9


@pytest.mark.parametrize(
    ("rate_hz", "exposure_s", "latency_s"), [(10, 0.1, 0.05), (3, 0.2, 2), (200, 0, 0), (1000, 0, 0)]
)
@pytest.mark.parametrize("frame_hz", [1000, 5000])
def test_each_sample_is_held_against_the_mean_of_its_own_exposure(rate_hz, exposure_s, latency_s, frame_hz):
    tables = {"trim": {"enabled": True, "noise_m": 3e-9}, "loop": {"rate_hz": frame_hz}}
    camera = {"rate_hz": rate_hz, "exposure_s": exposure_s, "latency_s": latency_s, "noise_m": 0}
    flight, _ = filmed(6, tables=tables, **camera)
    assert flight.fly().trim_m[-1] == pytest.approx(1.4e-6, abs=0.4e-9)
    assert flight.events() == {"fringe_found": 1}


def test_it_is_off_by_default_and_never_touches_the_estimate():
    plain = Flight(None, 3, pointing()).fly()
    off, on = (filmed(3, tables=tables)[0].fly() for tables in ({}, ON))
    for key in ("estimate_m", "dz_ff", "delay_m", "rate_m_s", "error_bound_m", "status"):
        assert getattr(off, key).tolist() == getattr(plain, key).tolist()
    assert (
        not off.trim_m.any() and (on.estimate_m == plain.estimate_m).all() and (on.dz_ff == plain.dz_ff).all()
    )
    assert on.delay_m - plain.delay_m == pytest.approx(on.trim_m, abs=1e-15) and on.trim_m[-1] > 1e-6


def test_the_path_has_it_too():
    horizon = {"predictor": {"horizon_s": 0.02}}
    off, on = (filmed(2, tables=tables | horizon)[0].fly() for tables in ({}, ON))
    assert on.path_m - off.path_m == pytest.approx(on.trim_m[:, None] + 0 * on.path_m, abs=1e-15)


def test_a_lasting_change_is_taken_up_again_and_is_in_the_bound_meanwhile():
    flight, _ = filmed(10)
    flight.science.delay_m[flight.science.t_s > 5] += FRINGE_M
    flight.gauges.lead_m[5000:] += FRINGE_M
    flown = flight.fly()
    assert not flown.beyond[5350:].any() and abs(flown.error_m[5700:]).max() < 60e-9
    assert flight.events() == {"fringe_found": 1, "fringe_moved": 1, "science_rejected": 5}


@pytest.mark.parametrize(("walk_m", "noise_m"), [(20e-9, 30e-9), (1e-9, 90e-9)])
def test_a_restless_offset_or_a_noisier_camera_than_was_said_stays_in_the_bound(walk_m, noise_m):
    flown = filmed(60, walk_m=walk_m, noise_m=noise_m)[0].fly()
    assert not flown.beyond[10_000:].any() and rms(flown.error_m[10_000:]) < 20e-9


@pytest.mark.parametrize("seed", range(12))
def test_missing_late_repeated_and_wild_packets_do_no_harm(seed):
    flight, random = filmed(12, seed=seed)[0], np.random.default_rng(seed)
    science = flight.science
    for name, values in vars(science).items():
        setattr(science, name, np.repeat(values, 1 + (np.arange(len(values)) % 7 == 0), axis=0))

    def some(share=0.05):
        return random.random(len(science.seq)) < share

    for wild_m in (np.nan, np.inf, 1e300, 0.0, science.delay_m[0] + 3e-3):
        science.delay_m[some(0.02)] = wild_m
    science.delay_m += some() * random.uniform(-1e-4, 1e-4, len(science.seq))
    science.t_ns += some() * random.choice([10**12, -(10**12), 50_000_000, -(10**9)], len(science.seq))
    science.seq += some() * 10**9
    science.exposure_ns[some(0.02)] = 10**15
    science.sent_s += some() * random.uniform(0, 1, len(science.seq))
    science.sent_s[some(0.1)] = np.nan
    flown = flight.fly()
    assert not flown.beyond.any() and not flown.status.any()
    assert abs(flown.trim_m).max() < 1.5e-6 and abs(flown.error_m[5000:]).max() < 40e-9


@pytest.mark.parametrize("upset", ["hold", "clock step", "pause"])
def test_samples_with_no_good_estimates_are_not_used(upset):
    flight, _ = filmed(9, noise_m=1e-9)
    for stream in (flight.gauges, flight.guides, flight.ticks, flight.science):
        if upset == "clock step":
            stream.t_ns[stream.t_s > 5] -= 250_000_000
        elif upset == "pause" and stream is not flight.science:
            paused = abs(stream.t_s - 5.5) < 0.5
            stream.sent_s[paused], stream.seq = np.nan, stream.seq - np.cumsum(paused)
    flight.guides.readings_m[5000:6000] += np.nan if upset == "hold" else 0
    flown = flight.fly()
    assert abs(flown.trim_m[1000:] - 1.4e-6).max() < 3e-9 and "fringe_moved" not in flight.events()


def test_an_offset_by_hand_keeps_to_the_slew_limit_and_the_stroke():
    flight, plain = Flight(None, 1), Flight(None, 1).fly()
    flight.fly(until_s=0.5)
    assert apply(flight.cycle, action(Do.OFFSET, vectors=[(-0.99, 0, 0)])) == Refusal.BEYOND_STROKE
    assert apply(flight.cycle, action(Do.SEARCH, vectors=[(1e-5, 0, 0)])) == Refusal.NO_TRIM
    apply(flight.cycle, action(Do.OFFSET, vectors=[(-21e-6, 0, 0)]))
    flown = flight.fly(0.5)
    assert flown.trim_m == pytest.approx(-np.minimum(2e-6 * np.arange(1, 501), 21e-6), abs=1e-18)
    assert flown.delay_m - plain.delay_m[500:] == pytest.approx(flown.trim_m, abs=1e-15)
    assert not flown.status.any() and not flown.beyond.any()


def test_a_restarted_loop_starts_from_the_trim_and_finds_the_fringe_again():
    flight, _ = filmed(8, 14e-6, tables=ON | {"guides": {"hops": False}})
    flight.fly(until_s=5)
    kept, flight.cycle = operating_state(flight.cycle), new_cycle(flight.config, lockstep=True)
    resume(flight.cycle, kept)
    flown = flight.fly(5.5)
    assert abs(flown.trim_m - 14e-6).max() < 60e-9 and not flown.beyond.any()
    assert flown.error_bound_m[100] >= 0.01 > 200e-9 > flown.error_bound_m[1000]
