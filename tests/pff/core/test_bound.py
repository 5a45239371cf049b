"""The error bound, and recovery without an operator."""

import numpy as np
import pytest

from pff.core.actions import Do, action, apply
from tests.flights import Flight, flexing, pointing, ring_down, slew
from tests.pff.core.campaign import campaign
from tests.pff.core.healthy import survey
from tests.truth import SLIP_M, configured

HOP_M = 600e-9
WAVELENGTH = {"guides": {"wavelength_m": HOP_M}}


def warm(broadband_m=0.0, **tables):
    flight = Flight(configured(**tables), 3.2, pointing(broadband_m=broadband_m))
    flight.fly(until_s=2)
    return flight


def beyond(flown, *onsets_s):
    """But for the lead before each change, and the frames until it stands out from the noise."""
    excused = [(flown.t_s > at_s - 0.0021) & (flown.t_s < at_s + 0.0061) for at_s in onsets_s]
    return (flown.beyond & ~np.any([flown.t_s < 0, *excused], axis=0)).sum()


@pytest.mark.parametrize("broadband_m", [0, 250e-9])
def test_the_bound_holds_from_the_first_frame_and_is_useful(broadband_m):
    flown = Flight(seconds=30, rotation=pointing(broadband_m=broadband_m)).fly()
    assert not flown.beyond.any()
    assert np.median(flown.error_bound_m) < (20e-9 if broadband_m else 15e-9)


def test_a_slice_of_the_campaign():
    failed, totals = campaign(2000, 600)
    assert totals["solved"] > 0.75 * totals["commands"]
    assert failed == []


def test_healthy_sensors_come_back_to_status_0():
    assert len(survey(0, 1000)) <= 5


@pytest.mark.parametrize("frames", [1, 3, 5, 8, 12])
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("fringes", [1, -2])
def test_a_hop_over_any_few_frames_is_repaired_or_held(frames, smooth, fringes):
    for tables in (WAVELENGTH, {}):
        flight = warm(250e-9, **tables).after(2)
        part = np.clip((flight.guides.t_s - 2.1) / frames * 1e3, 0, 1)
        flight.guides.readings_m[:, 0] += (
            fringes * HOP_M * (np.sin(np.pi / 2 * part) ** 2 if smooth else part)
        )
        flown = flight.fly(2)
        assert beyond(flown, 2.1) == 0
        assert (flown.status[200:] == (0 if tables else 3)).all()
        assert flight.status()["hops"] == [fringes if tables else 0, 0]


@pytest.mark.parametrize("gap_s", [0.003, 0.02, 0.05, 0.1, 0.3, 0.8])
@pytest.mark.parametrize("broadband_m", [0, 250e-9])
def test_a_hop_in_a_gap_is_never_good_and_a_short_gap_leaves_no_trace(gap_s, broadband_m):
    base = warm(broadband_m)
    for hop_m in (HOP_M, 0):
        flight = base.after(2)
        flight.guides.readings_m[flight.guides.t_s > 2.1, 0] += hop_m
        flight.guides.readings_m[abs(flight.guides.t_s - 2.1 - gap_s / 2) < gap_s / 2 + 1e-4, 0] = np.nan
        flown = flight.fly(2)
        assert not flown.beyond.any()
        assert flown.status[-1] in ((1, 3) if hop_m else (0, 1))
        assert (
            hop_m or gap_s > 0.02 or (flown.status[-1], flown.error_bound_m[-99:].min() < 20e-9) == (0, True)
        )


def test_only_the_operator_rules_out_a_hop_that_a_gap_may_hide():
    flight = warm(250e-9).after(2)
    flight.guides.readings_m[100:600, 0] = np.nan
    assert flight.fly(2, 3).status[-300:].tolist() == [1] * 300
    assert "Guide 1 may have hopped" in flight.status()["reasons"][0]
    apply(flight.cycle, action(Do.TRACK))
    flown = flight.fly(3)
    assert not flown.status.any()
    assert np.median(flown.error_bound_m) < 25e-9


def test_another_step_is_accepted_after_its_time_and_dropped_when_it_is_undone():
    flight = warm(screen={"reacquire_s": 0.3}, **WAVELENGTH).after(2)
    flight.guides.readings_m[100:800, 0] += 900e-9
    flown = flight.fly(2)
    assert flown.status[[99, 120, 390, 450, 790, -1]].tolist() == [0, 2, 3, 1, 1, 0]
    assert not flown.beyond.any()
    assert flown.error_bound_m[790] < 2 * abs(flown.error_m[790])


@pytest.mark.parametrize(("noise", "first"), [(0, 0), (0, 2100), (0, 2500), (1, 2100), (1, 2500)])
def test_a_frozen_guide_is_never_good(noise, first):
    flight = Flight(seconds=3.2)
    frozen = flight.guides.readings_m[first:, 0]
    frozen[:] = frozen[0] + noise * flight.guides.errors_m[first:, 0]
    flown = flight.fly()
    assert beyond(flown, first / 1000) == 0
    assert flown.status[first + 200 :].min() > 0
    assert flight.events()["guide_stuck"] == 1


def test_both_guides_frozen_from_the_start_are_not_good_while_the_truss_flexes():
    flight = Flight(seconds=1)
    flight.guides.readings_m[:] = flight.guides.readings_m[0]
    flown = flight.fly()
    assert (flown.status[200:] == 1).all()
    assert not flown.beyond[200:].any()


@pytest.mark.parametrize("seed", range(5))
def test_vibration_that_fades_to_rest_is_no_freeze(seed):
    lines = pointing(drift_m=0, seed=seed)
    rigid = flexing(configured(), ((0, 1),))
    flight = Flight(None, 4, lambda t_s: lines(t_s) * np.clip((2.5 - t_s) / 0.5, 0, 1)[:, None], rigid, seed)
    flown = flight.fly()
    assert not flown.status.any()
    assert np.median(flown.error_bound_m[3000:]) < 20e-9


def test_a_slew_from_rest_to_rest_is_no_freeze():
    flight = Flight(None, 5, pointing((), 0), flexing(configured(), ((0, 1),))).disturb(slew(1, 200e-6, 1))
    assert not flight.fly().status[2200:].any()


@pytest.mark.parametrize("guide_hz", [None, 250])
@pytest.mark.parametrize("at", [0, 1, 5, 12])
def test_an_absurd_early_reading_does_not_throw_the_setpoint(guide_hz, at):
    flight = Flight(configured(guides={"rate_hz": guide_hz} if guide_hz else {}), 0.5)
    flight.guides.readings_m[at, 0] = 0
    flown = flight.fly()
    assert not flown.beyond.any()
    assert abs(flown.error_m).max() < 1e-3
    assert flown.solved[100:].all()


def test_a_new_tile_does_not_clear_a_guide_that_is_still_frozen():
    flight = Flight(seconds=2)
    flight.guides.readings_m[800:] = flight.guides.readings_m[800]
    flight.fly(until_s=1.2)
    apply(flight.cycle, action(Do.TILE, vectors=flight.config.tile.guide_stars))
    assert not flight.fly(1.2).solved.any()


def test_readings_of_32_bits_are_not_taken_for_stuck():
    flight = Flight(seconds=10)
    flight.guides.readings_m[:] = flight.guides.readings_m.astype(np.float32)
    flown = flight.fly()
    assert flown.solved.mean() > 0.995
    assert flown.status[-1] == 0


@pytest.mark.parametrize("drift_m", [0, 1e-6, 1e-5, 1e-4])
@pytest.mark.parametrize("guide_hz", [None, 200])
def test_an_instrument_without_vibration_is_not_taken_for_frozen(drift_m, guide_hz):
    config = configured(guides={"rate_hz": guide_hz} if guide_hz else {})
    flight = Flight(config, 12, pointing((), drift_m), flexing(config, ((0, 1),)))
    assert not flight.fly().status[10:].any()
    assert flight.events() == {}


@pytest.mark.parametrize("broadband_m", [0, 250e-9])
def test_shocks_and_bursts_of_noise_end_in_tracking(broadband_m):
    base, random, ends = warm(broadband_m), np.random.default_rng(0), []
    for run in range(500):
        flight, at_s = base.after(2), random.uniform(2.05, 2.3)
        if run % 2:
            size_m = 10 ** random.uniform(np.log10(0.2e-6), np.log10(3e-6))
            flight.disturb(ring_down(at_s, size_m, random.uniform(40, 250)))
        else:
            burst = abs(flight.guides.t_s - at_s - 0.1) < 0.1
            flight.guides.readings_m[burst] += 9 * flight.guides.errors_m[burst]
            size_m = 10 * abs(flight.guides.errors_m[burst, 0]).max()
        flown = flight.fly(2)
        assert abs(flown.error_m).max() < 4 * size_m
        assert beyond(flown, at_s) == 0
        ends.append(flown.status[-1])
    assert max(ends) <= 1
    assert np.mean(ends) < 0.08


@pytest.mark.parametrize("for_s", [0.3, 0.6, 1.0])
def test_a_slew_is_followed_within_its_bound(for_s):
    flown = warm().after(2).disturb(slew(2.05, 300e-6, for_s)).fly(2)
    assert beyond(flown, 2.05, 2.05 + for_s) == 0
    assert flown.solved.mean() > 0.97
    assert flown.status[-1] == 0


@pytest.mark.parametrize("over_s", [1e-6, 0.02, 0.2])
def test_vibration_that_grows_tenfold_is_followed_within_its_bound(over_s):
    more = pointing(drift_m=0)
    flight = warm().after(2).disturb(lambda t_s: 9 * more(t_s) * np.clip((t_s - 2.1) / over_s, 0, 1)[:, None])
    flown = flight.fly(2)
    assert beyond(flown, 2.1) == 0
    assert flown.solved[-900:].all()
    assert abs(flown.error_m[-500:]).max() < 15e-9


@pytest.mark.parametrize("flex_m", [1e-8, 1e-6])
@pytest.mark.parametrize("gap", [10, 30])
def test_no_two_slips_in_a_gap_are_wrong_beyond_the_bound(flex_m, gap):
    base = Flight(seconds=1.2, flex=flexing(configured(), ((flex_m, 8), (flex_m / 3, 13))))
    base.fly(until_s=1)
    for first in range(14):
        for second, sign in ((other, sign) for other in range(first) for sign in (1, -1)):
            flight = base.after(1)
            flight.gauges.sent_s[50 : 50 + gap] = np.nan
            flight.gauges.readings_m[55:, [first, second]] += SLIP_M, sign * SLIP_M
            assert not flight.fly(1).beyond.any(), (first, second, sign)


def test_unchecked_gauges_are_named_and_their_drift_is_in_the_bound():
    flight = Flight(seconds=6)
    flight.gauges.readings_m[1000:, 4] = np.nan
    flight.gauges.readings_m[:, 5] += 2e-8 * (flight.gauges.t_s - 2).clip(0)
    flown = flight.fly()
    assert abs(flown.error_m[-1]) > 100e-9
    assert not flown.beyond.any()
    assert flight.status()["unchecked_gauges"] == [6, 10, 12]
    assert "No other gauge checks 2-4, 3-5, 4-5" in flight.status()["reasons"][-1]


def test_a_hold_says_what_to_do():
    noisy, relative = Flight(seconds=1, gauge_noise_m=2e-9), Flight(seconds=1)
    relative.guides.readings_m -= relative.guides.readings_m[0]
    for flight, advice in ((noisy, "screen.residual_m"), (relative, "tile.zero_on_start")):
        assert flight.fly().solved.mean() < 0.8
        assert advice in flight.status()["reasons"][0]
    healthy = Flight(seconds=1)
    healthy.fly()
    assert healthy.status()["reasons"] == []
