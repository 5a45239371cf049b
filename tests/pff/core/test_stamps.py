"""Samples that are really uneven, and stamps that leave the elapsed time open."""

import numpy as np
import pytest

from pff import InputError
from pff.core.intake import stamps
from pff.core.intake.clock import Clock
from tests.flights import Flight, flexing, pointing, rms
from tests.pff.core import upsets
from tests.pff.core.upsets import fast_pointing
from tests.truth import configured

MS = 1_000_000
MODES = pytest.mark.parametrize("mode", ["jittered", "exact"])


def flight_of(mode, periods_s, guide_hz=None, seed=0):
    guides = {"wavelength_m": 600e-9} | ({"rate_hz": guide_hz} if guide_hz else {})
    config = configured(loop={"stamps": mode}, guides=guides)
    return Flight(config, periods_s.sum() + 0.01, fast_pointing(seed), None, seed, periods_s=periods_s)


@pytest.mark.parametrize(
    ("periods", "counts", "case"),
    [
        *((1, 1, stamps.NEXT), (3, 3, stamps.NEXT), (1, 2, stamps.NEXT), (1, -1000, stamps.NEXT)),
        *((5, 1, stamps.OPEN), (1, 5, stamps.OPEN), (0.3, 1, stamps.OPEN), (500, 1, stamps.OPEN)),
        *((2, 10**6, stamps.NEW_COUNT), (500, 500, stamps.AFTER_LOSS), (500, -300, stamps.NEW_RUN)),
        *((0, 0, stamps.OLD), (-9, -9, stamps.OLD), (-9, 1, stamps.STEP_BACK), (-900, -300, stamps.NEW_RUN)),
    ],
)
def test_each_cell_of_the_table(periods, counts, case):
    clock = Clock.new()
    clock.seq, clock.t_ns, clock.at_ns, clock.stamps = 1000, 1000 * MS, 1000 * MS, 1000
    clock.period_ns, clock.loose_ns, clock.frames = MS, MS / 2, 1
    assert stamps.case_of(clock, 1000 + counts, round((1000 + periods) * MS), 1016.5 * MS, True)[0] == case


@MODES
@pytest.mark.parametrize("guide_hz", [None, 250])
@pytest.mark.parametrize("longer_s", [-300e-6, 300e-6, 450e-6, 950e-6, 4.4e-3])
def test_one_period_of_another_length_is_no_hop_and_no_hold(mode, guide_hz, longer_s):
    for at in range(1000, 1500, 100):  # through half a turn of the fast motion
        flight = flight_of(mode, 1e-3 + longer_s * (np.arange(1700) == at), guide_hz)
        flown = flight.fly()
        assert not flown.beyond.any() and not flown.status[at + 20 :].any()
        assert (~flown.solved[10:]).sum() <= (longer_s > 1e-3)  # the setpoint may need a frame to slew there
        assert flight.events().keys() <= {"relock", "recovery", "skipped"}


@MODES
@pytest.mark.parametrize("seed", range(3))
def test_a_driver_that_sleeps_for_a_period_is_flown_within_the_bound(mode, seed):
    flight = flight_of(mode, 1.05e-3 + np.random.default_rng(seed).exponential(9e-6, 5000), seed=seed)
    flown = flight.fly()
    assert not flown.beyond.any() and not flown.status[50:].any()  # by when it has found their period
    assert rms(flown.error_m[3000:]) < (2.5e-9 if mode == "exact" else 12e-9)
    assert flight.events().keys() == {"rate_change"}


@pytest.mark.parametrize("guide_hz", [None, 250])
@pytest.mark.parametrize("seed", range(3))
def test_exact_stamps_cost_little_against_even_samples(guide_hz, seed):
    ragged_s = 0.95e-3 + np.random.default_rng(seed).exponential(50e-6, 6000)
    even, uneven = (flight_of("exact", s, guide_hz, seed).fly() for s in (np.full(6000, 1e-3), ragged_s))
    assert rms(uneven.error_m[3000:]) < 1.5 * rms(even.error_m[3000:])
    assert not uneven.beyond.any() and not uneven.status[10:].any()


def test_exact_stamps_of_a_driver_that_catches_up_are_all_answered_exactly():
    late_s = np.random.default_rng(0).exponential(100e-6, 3001).clip(0, 900e-6)
    periods_s, config = np.diff(np.arange(3001) * 1e-3 + late_s), configured(loop={"stamps": "exact"})
    flown = Flight(config, 3.1, fast_pointing(), noise_m=0, gauge_noise_m=0, periods_s=periods_s).fly()
    assert periods_s.min() < 0.3e-3 and flown.seq.tolist() == list(range(3001))
    assert not flown.status.any() and not flown.beyond.any() and abs(flown.estimate_error_m).max() < 1e-12


def test_with_exact_stamps_a_hop_is_still_repaired_and_a_glitch_bridged():
    flight = flight_of("exact", 0.95e-3 + np.random.default_rng(0).exponential(50e-6, 3000))
    flight.guides.readings_m[2000:, 0] += 600e-9
    flight.guides.readings_m[2500:2502, 0] += 5e-6
    flown = flight.fly()
    assert flight.status()["hops"] == [1, 0] and not flown.status[2510:].any() and not flown.beyond.any()
    assert abs(flown.error_m[1900:]).max() < 50e-9


@MODES
@pytest.mark.parametrize("repeats", [True, False])
def test_a_guide_that_falls_a_frame_behind_its_counter(mode, repeats):
    """The first late packet repeats the last to the bit, or has noise of its own. Only a repeat is proof."""
    for at in range(1000, 1500, 50):
        flight = flight_of(mode, np.full(1700, 1e-3))
        guides = flight.guides
        guides.t_ns[at:], guides.readings_m[at:] = (
            guides.t_ns[at - 1 : -1],
            guides.readings_m[at - 1 : -1].copy(),
        )
        guides.readings_m[at] += 0 if repeats else 2e-9
        flown = flight.fly()
        assert not flown.beyond.any() and flown.solved[at + 50 :].all() and "guide_hop" not in flight.events()
        if repeats:
            assert abs(flown.error_m[at:]).max() < 20e-9 and "guides.rate_hz" in flight.status()["reasons"][0]


@pytest.mark.parametrize(("rate_hz", "guide_hz"), [(5000, 100), (10_000, 100), (1000, 10)])
def test_guides_may_be_a_hundred_times_slower(rate_hz, guide_hz):
    config, slow = configured(loop={"rate_hz": rate_hz}, guides={"rate_hz": guide_hz}), 100 / guide_hz
    rotation = pointing([(100e-9, 7.3 / slow), (30e-9, 23 / slow)], 10e-6 / slow)
    flight = Flight(
        config,
        6 * slow,
        rotation,
        flexing(config, [(10e-9, 5.6 / slow)]),
        phase_s=0.0007,
        latency_s=0.006,
        jitter_s=2e-6,
    )
    flown = flight.fly()
    late = flown.t_s > 4 * slow
    assert not flown.status[flown.t_s > 0.1 * slow].any() and not flown.beyond.any() and flight.events() == {}
    assert rms(flown.error_m[late]) < 5e-9
    with pytest.raises(InputError, match=r"guides.rate_hz must be from"):
        configured(loop={"rate_hz": rate_hz}, guides={"rate_hz": rate_hz / 101})


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_upsets_drawn_together_do_no_harm_in_lockstep_or_on_a_clock(first):
    assert [found for seed in range(first, first + 50) if (found := upsets.faults(seed))[0]] == []
