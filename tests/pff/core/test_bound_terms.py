"""Each term of the error bound, in a flight whose error only that term covers."""

import numpy as np
import pytest

from tests.flights import Flight, flexing, pointing, ring_down, rms, slew
from tests.truth import SLIP_M, configured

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


def warm(config=None, rotation=None):
    flight = Flight(config, 2.6, rotation)
    flight.fly(until_s=2)
    return flight


def test_the_spread_of_a_few_innovations_is_not_relied_on():
    bounds_m = np.array([Flight(None, 0.03, AT_REST, seed=seed).fly().error_bound_m for seed in range(10)])
    assert np.median(bounds_m[:, 5]) > 5 * np.median(bounds_m[:, 25])


def test_the_trend_of_a_slew_too_gentle_for_the_gate():
    base = warm()
    for size_rad in np.geomspace(1e-5, 3e-4, 20):
        assert covers(base.after(2).disturb(slew(2.05, size_rad, 2)).fly(2), 5e-9, 2.056)


def shaken(size_m, hz, seed, over_s, before=RIGID):
    """The truss begins to ring at 0.5 s. No gate stands between its flex and the forecast."""
    ringing = flexing(configured(), ((size_m, hz),), seed)
    share = lambda t_s: np.clip((t_s - 0.5) / over_s, 0, 1)[:, None, None]  # noqa: E731
    return Flight(None, 0.62, AT_REST, lambda t_s: before(t_s) + ringing(t_s) * share(t_s), noise_m=0)


def test_the_peak_of_innovations_that_change_sign():
    for seed in range(12):
        assert covers(shaken(5e-8, 120, seed, 0.01, flexing(configured())).fly(), 1e-9, 0.504)


def test_the_slack_after_a_gap():
    for seed in range(6):
        flight = shaken(2e-8, 200, seed, 0.002)
        flight.gauges.sent_s[500:530] = np.nan
        assert covers(flight.fly(), 1e-9, 0.53)


@pytest.mark.parametrize(("hz", "unseen_s"), [(200, 0.004), (30, 0.005)], ids=["its pace", "its wake"])
def test_a_departure_that_is_a_small_ring(hz, unseen_s):
    base = warm()
    for at_s in np.linspace(2.05, 2.3, 23):
        assert covers(base.after(2).disturb(ring_down(at_s, 30e-9, hz)).fly(2), 1e-8, at_s + unseen_s)


def test_the_error_of_a_step_that_was_measured_across_a_gap():
    base = warm(configured(screen={"reacquire_s": 0.05}), pointing(broadband_m=1e-6))
    for first in range(50, 300, 10):
        flight = base.after(2)
        flight.guides.readings_m[first:, 0] += 900e-9
        flight.guides.readings_m[first : first + 19, 0] = np.nan
        assert covers(flight.fly(2), 900e-9)


def test_what_is_left_of_a_slew_back():
    flight = warm(configured(guides={"hops": False})).after(2).disturb(slew(2.05, 1e-5, 0.1))
    flight.guides.readings_m[10:200, 0] = np.nan
    flown = flight.fly(2)
    assert (flown.status[220:230] == 2).all()
    assert (abs(flown.error_m[220:230]) <= flown.error_bound_m[220:230]).all()


def test_slips_that_cancel_in_a_gap_beyond_any_forecast():
    flight = Flight(None, 1.5, flex=flexing(configured(), ((1e-6, 8), (3e-7, 13))))
    flight.gauges.sent_s[1000:1300] = np.nan
    flight.gauges.readings_m[1100:, [3, 7]] += -SLIP_M, SLIP_M
    assert covers(flight.fly(), 300e-9, 1.4)


@pytest.mark.parametrize("rotation", [AT_REST, pointing()], ids=["at rest", "vibrating"])
def test_the_bound_stays_tight_in_white_noise(rotation):
    flown = Flight(None, 30, rotation, noise_m=10e-9).fly()
    assert np.percentile(flown.error_bound_m, 99) < 20 * rms(flown.error_m[1000:]) and not flown.beyond.any()
