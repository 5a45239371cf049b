"""The group delay settles the fringe with no operator, and overrules the forecast both ways."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pff.core.actions import Do, action, apply
from pff.core.build import new_cycle
from pff.core.operating import operating_state, resume
from tests.flights import Flight, flexing, pointing, ring_down
from tests.pff.core.test_bound import HOP_M, WAVELENGTH
from tests.pff.core.test_table import moved, why
from tests.truth import configured


def grouped(tables=WAVELENGTH, every=1, bias_m=0.0, rotation=None, seconds=4.0, seed=0, flex=None):
    flight = Flight(configured(**tables), seconds, rotation, flex, seed, group_noise_m=150e-9)
    flight.guides.group_errors_m += bias_m
    flight.guides.group_errors_m[np.arange(len(flight.guides.t_s)) % every > 0] = np.nan
    return flight.disturb()


def hop(flight, fringes=1, over_s=1e-9, at_s=2.1):
    flight.guides.readings_m[:, 0] += fringes * HOP_M * np.clip((flight.guides.t_s - at_s) / over_s, 0, 1)


def is_right(flown, from_s):
    late = flown.t_s >= from_s
    return not flown.status[late].any() and abs(flown.estimate_error_m[late]).max() < 20e-9


def slow(flight):
    hop(flight, -1, 0.3)
    return 2.4


def in_a_shock(flight):
    hop(flight.disturb(ring_down(2.09, 1e-6, 80)), 2, 0.004)
    return 2.1


def in_rough_air(flight):
    hop(flight.disturb(pointing((), 0, 5e-6, seed=9)), 1, 0.01)
    return 2.1


def in_a_long_gap(flight):
    hop(flight, 7)
    flight.guides.readings_m[2000:2600, 0] = np.nan
    return 2.6


def after_wandering(flight):
    hop(flight, -3)
    flight.guides.readings_m[2000:2200, 0] += flight.random.uniform(-5e-6, 5e-6, 200)
    return 2.2


@pytest.mark.parametrize("fault", [slow, in_a_shock, in_rough_air, in_a_long_gap, after_wandering])
@pytest.mark.parametrize(("every", "bias_m"), [(1, 0), (1, 0.24 * HOP_M), (1, -0.24 * HOP_M), (10, 50e-9)])
def test_the_right_fringe_is_back_within_a_second(fault, every, bias_m):
    for seed in range(3):
        flight = grouped(every=every, bias_m=bias_m, seed=seed)
        over_s = fault(flight)
        assert is_right(flight.fly(), over_s + 1)


@pytest.mark.parametrize(("tables", "fringes"), [(WAVELENGTH, 0), (WAVELENGTH, -2), ({}, 0)])
def test_after_a_restart_too(tables, fringes):
    flight = grouped(tables, bias_m=100e-9)
    hop(flight, fringes)
    flight.fly(until_s=2)
    kept, flight.cycle = operating_state(flight.cycle), new_cycle(flight.config, lockstep=True)
    resume(flight.cycle, kept)
    flown = flight.fly(2.5)
    assert is_right(flown, 2.8) and not flown.beyond.any()


@pytest.mark.parametrize("tables", [WAVELENGTH, {}])
@pytest.mark.parametrize("size_m", [160e-9, HOP_M, 900e-9, 5e-6])
def test_a_real_step_is_cleared_of_suspicion_and_never_good_on_another_fringe(tables, size_m):
    flight = grouped(tables, bias_m=120e-9).disturb(moved(size_m))
    flown = flight.fly()
    assert is_right(flown, 3.1) and flight.status()["hops"] == [0, 0]
    assert abs(flown.estimate_error_m[flown.status == 0]).max() < 20e-9


@pytest.mark.parametrize(("tables", "size_m"), [(WAVELENGTH, 160e-9), (WAVELENGTH, 900e-9), ({}, HOP_M)])
def test_a_false_step_that_cannot_be_repaired_is_not_cleared(tables, size_m):
    flight = grouped(tables, bias_m=120e-9)
    hop(flight, size_m / HOP_M)
    assert flight.fly().status[2101:].min() > 0 and "from its group delay" in why(flight)


def test_without_a_wavelength_it_confirms_that_nothing_moved_and_bounds_what_did():
    for fringes in (0, 1):
        flight = grouped({}, bias_m=400e-9)  # a quarter of a fringe in the infrared
        hop(flight, fringes)
        flight.guides.readings_m[2000:2600, 0] = np.nan
        flown = flight.fly()
        assert flown.status[-1] == fringes and not flown.beyond.any()
        assert ("guides.wavelength_m" in why(flight)) == bool(fringes)


@pytest.mark.parametrize("alike", [0, 0.5, 0.9])
@pytest.mark.parametrize("bias_m", [0, 0.25 * HOP_M])
@pytest.mark.parametrize("seed", range(2))
def test_noise_alone_repairs_nothing(alike, bias_m, seed):
    flight = grouped(seconds=30, seed=seed)
    noise_m = lfilter([np.sqrt(1 - alike**2)], [1, -alike], flight.guides.group_errors_m, axis=0)
    flight.guides.group_errors_m = noise_m + bias_m
    flown = flight.disturb().fly()
    assert "guide_hop" not in flight.events() and (flown.status == 0).mean() > 0.99


def test_wild_group_delays_cost_a_moment_of_doubt_and_no_more():
    flight = grouped(rotation=pointing((), 0), flex=flexing(configured(), ((0, 1),)))
    flight.guides.group_m[500::400, 0] += [1e-6, -3e-6, 1e-3, 1, 1e300, np.inf, 600e-9, 1e5, -2e-6]
    flown = flight.fly()
    assert flown.solved.all() and (flown.status == 0).mean() > 0.95 and "guide_hop" not in flight.events()


def test_a_freeze_from_rest_is_found_when_the_star_moves():
    flight = grouped(rotation=pointing((), 0), flex=flexing(configured(), ((0, 1),)))
    frozen_m = flight.guides.readings_m[:, 0].copy()
    flight.disturb(lambda t_s: np.outer(1e-6 * (t_s - 2).clip(0), [1, 0, 0]))
    flight.guides.readings_m[:3000, 0] = frozen_m[:3000]
    flown = flight.fly()
    assert (flown.status[2200:3000] == 3).all() and is_right(flown, 3.5)


def test_a_tile_counts_from_the_fringe_that_it_began_on():
    flight = grouped(rotation=pointing((), 0), flex=flexing(configured(), ((0, 1),)))
    flight.guides.readings_m[:, 0] += 3 * HOP_M
    hop(flight, 1, 0.1)
    apply(flight.cycle, action(Do.TILE, vectors=flight.config.tile.guide_stars))
    flown = flight.fly()
    assert is_right(flown, 2.5) and abs(flown.estimate_error_m[5:2000]).max() < 20e-9
