"""The rows of the guides' table in docs/faults.md, the keys that change them, and the remedies."""

import numpy as np
import pytest

from pff.core.actions import Do, action, apply
from tests.flights import Flight, flexing, pointing, slew
from tests.pff.core.test_bound import HOP_M, WAVELENGTH, beyond, warm
from tests.truth import configured


def moved(size_m, at_s=2.1):
    """A real step of the spacecraft."""
    return lambda t_s: np.outer(size_m / 8.9 * (t_s > at_s - 1e-6), [1, 0, 0])


def why(flight):
    return " ".join(flight.status()["reasons"])


@pytest.mark.parametrize("settling_s", [1e-9, 0.002])
@pytest.mark.parametrize("guide_hz", [None, 500])
def test_a_hop_that_settles_is_repaired(settling_s, guide_hz):
    base = warm(guides={"wavelength_m": HOP_M} | ({"rate_hz": guide_hz} if guide_hz else {}))
    for at_s in np.linspace(2.1, 2.5, 12):
        flight = base.after(2)
        flight.guides.readings_m[:, 0] -= HOP_M * np.expm1(-(flight.guides.t_s - at_s).clip(0) / settling_s)
        flown = flight.fly(2)
        assert (beyond(flown, at_s), flown.status[-1], flight.status()["hops"]) == (0, 0, [1, 0])


def test_a_step_in_rough_air_is_followed_in_doubt_and_not_repaired():
    flight = Flight(configured(**WAVELENGTH), 3, noise_m=30e-9).disturb(moved(HOP_M))
    flown = flight.fly()
    assert flight.status()["hops"] == [0, 0] and (flown.status[2200:] == 1).all()
    assert (flown.error_bound_m[2200:] > HOP_M).all() and abs(flown.estimate_error_m[2200:]).max() < 200e-9
    assert "may be real" in why(flight) and "guides.hops = false" in why(flight)


@pytest.mark.parametrize("gap", [0, 10, 50])
def test_a_step_of_160_nm_is_held_or_in_the_bound_even_in_a_gap(gap):
    base = warm(**WAVELENGTH)
    for first in range(100, 700, 23):
        flight = base.after(2)
        flight.guides.readings_m[first:, 0] += 160e-9
        flight.guides.readings_m[first : first + gap, 0] = np.nan
        flown = flight.fly(2)
        assert not flown.beyond.any() and flown.status[-1] > 0


@pytest.mark.parametrize(
    ("guides", "status"), [({}, 1), ({"lock_s": 0.199}, 1), ({"lock_s": 0.2}, 0), ({"hops": False}, 0)]
)
def test_only_a_gap_beyond_the_lock_leaves_a_doubt(guides, status):
    flight = warm(1e-6, guides=guides).after(2)
    flight.guides.readings_m[100:300, 0] = np.nan
    assert flight.fly(2).status[-1] == status
    assert ("in a gap of 0.2 s" in why(flight) and "guides.lock_s" in why(flight)) == bool(status)


def test_a_slower_hop_is_a_step_only_if_the_key_says_so():
    for hop_s, status in ((0.012, 0), (0.04, 1)):
        flight = warm(screen={"hop_s": hop_s}).after(2)
        flight.guides.readings_m[:, 0] += 5e-6 * np.clip((flight.guides.t_s - 2.1) / 0.035, 0, 1)
        assert min(flight.fly(2).status[-1], 1) == status


@pytest.mark.parametrize("size_m", [160e-9, HOP_M, 20e-6])
def test_guides_that_cannot_hop_have_every_step_followed_and_still_a_glitch_bridged(size_m):
    flight = warm(guides={"hops": False, "wavelength_m": HOP_M}).after(2).disturb(moved(size_m))
    flight.guides.readings_m[500:503, 0] += 1e-3
    flown = flight.fly(2)
    assert not flown.status[130:500].any() and not flown.status[510:].any()
    assert abs(flown.error_m[130:]).max() < 25e-9 and "smallest_step_m" not in flight.status()["screen"][0]


@pytest.mark.parametrize("noise_m", [2e-9, 10e-9])
@pytest.mark.parametrize("broadband_m", [0, 1e-6])
def test_the_smallest_step_that_is_reported_is_seen(noise_m, broadband_m):
    base = Flight(None, 2.4, pointing(broadband_m=broadband_m), noise_m=noise_m)
    base.fly(until_s=2)
    screen = base.status()["screen"][0]
    assert abs(screen["innovation_m"]) < 7 * noise_m and 0 < screen["test_ratio"] < 1
    assert 100e-9 < screen["smallest_step_m"] < 250e-9
    assert screen["smallest_slow_step_m"] < (1e-6 if broadband_m == 0 and noise_m == 2e-9 else 20e-6)
    for over_s in (1e-9, 0.004, 0.008, 0.012):
        flight, size_m = base.after(2), screen["smallest_step_m" if over_s < 1e-3 else "smallest_slow_step_m"]
        flight.guides.readings_m[:, 0] += size_m * np.clip((flight.guides.t_s - 2.0003) / over_s, 0, 1)
        assert flight.fly(2).status[-1] > 0


@pytest.mark.parametrize("seed", range(20))
def test_coasting_after_wild_readings_keeps_to_the_slew_limit(seed):
    flight, random = warm(predictor={"horizon_s": 0.03}).after(2), np.random.default_rng(seed)
    count = random.integers(2, 20)
    flight.guides.readings_m[100 : 100 + count, 0] += 18e-6 * np.cumsum(random.uniform(0.99, 1.01, count))
    flight.guides.readings_m[100 + count :, 0] = np.nan
    flown, most_m = flight.fly(2), 1.001e-3 * flight.config.loop.recovery_m_s
    blind = slice(100 + count, None)
    assert abs(flown.rate_m_s[blind]).max() * 1e-3 <= most_m
    assert max(abs(np.diff(flown.delay_m[blind])).max(), abs(np.diff(flown.path_m[blind])).max()) <= most_m


def test_coasting_keeps_up_with_a_believed_motion_beyond_the_slew_limit():
    flight = warm().after(2).disturb(slew(2, 3e-4, 1))
    flight.guides.readings_m[520:530, 0] = np.nan
    flown = flight.fly(2)
    assert (
        flown.rate_m_s[525] > 2 * flight.config.loop.recovery_m_s and abs(flown.error_m[520:540]).max() < 1e-6
    )


@pytest.mark.parametrize("digit_m", [0, 1e-9])
def test_an_exact_repeat_of_a_drifting_guide_is_a_freeze_without_any_vibration(digit_m):
    flight = Flight(None, 1.5, pointing(()))
    readings_m = flight.guides.readings_m
    readings_m[:] = np.round(readings_m / digit_m) * digit_m if digit_m else readings_m
    readings_m[1000:, 0] = readings_m[999, 0]
    flown = flight.fly()
    assert beyond(flown, 1) == 0 and flown.status[-1] == 3 and "repeats one reading" in why(flight)


@pytest.mark.parametrize("later", [0, 300])
@pytest.mark.parametrize("flex_m", [1e-8, 1e-6, 1e-5])
def test_no_two_stuck_gauges_are_wrong_beyond_the_bound(later, flex_m):
    base = Flight(seconds=1.4, flex=flexing(configured(), ((flex_m, 0.9), (5e-9, 12))))
    base.fly(until_s=0.5)
    for first in range(14):
        for second in range(first):
            flight = base.after(0.5)
            for gauge, row in ((first, 50), (second, 50 + later)):
                flight.gauges.readings_m[row:, gauge] = flight.gauges.readings_m[row - 1, gauge]
            flown = flight.fly(0.5)
            assert beyond(flown, 0.553, 0.553 + later / 1000) == 0, (first, second)
            assert flight.status()["gauges"].count("faulty") == 2


def test_the_operator_ends_a_freeze():
    flight = Flight(seconds=2)
    flight.guides.readings_m[1000:, 0] = flight.guides.readings_m[999, 0]
    assert flight.fly(until_s=1.3).status[-1] == 3
    apply(flight.cycle, action(Do.TRACK))
    assert flight.fly(1.3).status[-1] == 0
