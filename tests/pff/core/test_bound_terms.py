"""Each term of the error bound, in a flight whose error only that term covers."""

import numpy as np
import pytest

from tests.flights import Flight, flexing, pointing, ring_down, rms, slew
from tests.truth import configured

RIGID = flexing(configured(), ((0, 1),))
AT_REST = pointing((), 0)


def quiet(config=None, seconds=1.0, rotation=AT_REST, **sensors):
    """Without noise or flex the other terms come to about a nanometre."""
    return Flight(config, seconds, rotation, RIGID, **{"noise_m": 0, "gauge_noise_m": 0} | sensors)


def covers(flown, least_m, from_s=0.3):
    late = flown.solved & (flown.t_s >= from_s)
    return abs(flown.error_m[late]).max() > least_m and not flown.beyond[late].any()


def test_a_gauge_fault_that_the_residual_lets_pass():
    flight = quiet()
    flight.gauges.readings_m[:, 2] += 4e-9 * flight.gauges.t_s
    assert covers(flight.fly(), 3e-9)


def test_the_solvers_own_error():
    config = configured(solver={"attitude_iterates": 1})
    assert covers(quiet(config, rotation=lambda t_s: np.outer(1 + 0 * t_s, [3e-4, 0, 3e-4])).fly(), 10e-9)


def test_motion_between_slow_samples():
    flight = quiet(configured(guides={"rate_hz": 100}), 6, pointing(((100e-9, 35),), 0))
    assert covers(flight.fly(), 10e-9, 4)


def test_the_uncertainty_of_the_stamps():
    flight = quiet(rotation=lambda t_s: np.outer(2e-4 * t_s, [1, 0, 0]), jitter_s=50e-6)
    assert covers(flight.fly(), 5e-9)


def test_the_last_digit_of_32_bits():
    flight = quiet(seconds=3, rotation=lambda t_s: np.outer(2e-9 * t_s, [1, 0, 0]))
    flight.guides.readings_m[:] = flight.guides.readings_m.astype(np.float32)
    assert covers(flight.fly(), 5e-9)


def test_rounding_and_motion_too_slight_to_learn():
    flight = quiet().disturb(ring_down(0.5, 0.1e-9, 50))
    assert covers(flight.fly(), 0.02e-9)


def test_a_forecast_that_is_still_young():
    assert not any(Flight(seconds=0.03, seed=seed).fly().beyond.any() for seed in range(40))


def test_the_trend_of_a_slew_too_gentle_for_the_gate():
    base = Flight(seconds=2.3)
    base.fly(until_s=2)
    for size_rad in np.geomspace(3e-6, 3e-5, 12):
        assert covers(base.after(2).disturb(slew(2.05, size_rad, 2)).fly(2), 5e-9, 2.06)


def test_the_peak_of_a_burst_of_noise():
    base = Flight(seconds=2.6)
    base.fly(until_s=2)
    beyond = 0
    for first in range(20, 500, 12):
        flight = base.after(2)
        flight.guides.readings_m[first:] += 2 * flight.guides.errors_m[first:]
        beyond += flight.fly(2).beyond.sum()
    assert beyond == 0


@pytest.mark.parametrize("hz", [61, 105, 111])
def test_the_wake_of_a_ring_that_seems_to_be_over(hz):
    base = Flight(configured(guides={"rate_hz": 250}), 2.4)
    base.fly(until_s=2)
    for at_s in np.linspace(2.05, 2.054, 9):
        assert covers(base.after(2).disturb(ring_down(at_s, 5e-7, hz)).fly(2), 1e-7, at_s + 0.02)


@pytest.mark.parametrize("rotation", [AT_REST, pointing()], ids=["at rest", "vibrating"])
def test_the_bound_stays_tight_in_white_noise(rotation):
    flown = Flight(None, 30, rotation, noise_m=10e-9).fly()
    assert np.percentile(flown.error_bound_m, 99) < 20 * rms(flown.error_m[1000:]) and not flown.beyond.any()
