from itertools import combinations

import numpy as np
import pytest

from pff import InputError
from pff.core.actions import Do
from tests.truth import SLIP_M, Flown, braced_truss, configured, packets, smooth

CONFIG = configured()
GAUGES = range(14)


def frames_of(count=120, **motion):
    return smooth(CONFIG, count, **motion)


@pytest.mark.parametrize("gauge", GAUGES)
def test_a_lost_gauge_costs_no_accuracy(gauge):
    frames = frames_of(rotation_rad=1e-4, flex_m=1e-5, flex_hz=2)
    frames.links_m[40:80, gauge] = np.nan
    flown = Flown().fly(frames)
    assert flown["status"].tolist() == [0] * 40 + [1] * 40 + [0] * 40
    assert flown.worst_good_m(frames) < 1e-12
    assert flown.events() == {"gauge_lost": 1}


def test_two_lost_gauges_are_solved_exactly_when_the_rest_are_rigid():
    frames, flown, solved = frames_of(92), Flown(), 0
    for k, pair in enumerate(combinations(GAUGES, 2)):
        frames.links_m[k, pair] = np.inf
        solved += Flown().send(*packets(frames, k))[0]["status"] == 1
    assert solved == 91 - 34
    assert flown.fly(frames).worst_good_m(frames) < 1e-12


@pytest.mark.parametrize("gauge", GAUGES)
@pytest.mark.parametrize(("slips", "at", "flex_m"), [(1, 50, 1e-6), (-3, 3, 1e-6), (1, 50, 1e-5)])
def test_a_slip_is_named_and_repaired_in_its_own_frame(gauge, slips, at, flex_m):
    frames = frames_of(flex_m=flex_m, flex_hz=12)
    frames.links_m[at:, gauge] += slips * SLIP_M
    flown = Flown().fly(frames)
    assert not flown["status"].any()
    assert flown.worst_good_m(frames) < 1e-12
    assert flown.handle.status()["slips"] == [slips * (j == gauge) for j in GAUGES]


@pytest.mark.parametrize("other", range(1, 14))
def test_two_slips_at_once_and_a_slip_beside_a_lost_gauge(other):
    for first_m in (SLIP_M, -SLIP_M, np.nan):
        frames = frames_of(80)
        frames.links_m[50 if first_m == first_m else 30 :, 0] += first_m
        frames.links_m[50:, other] += SLIP_M
        flown = Flown().fly(frames)
        assert flown["status"].max() <= 1
        assert flown.worst_good_m(frames) < 1e-12


@pytest.mark.parametrize("gauge", GAUGES)
def test_a_gauge_that_jumps_is_left_out_until_it_agrees_again(gauge):
    frames = frames_of(200)
    frames.links_m[50:60, gauge] += 1e-3
    flown = Flown().fly(frames)
    assert flown["status"].tolist() == [0] * 50 + [1] * 110 + [0] * 40
    assert flown.worst_good_m(frames) < 1e-12
    assert flown.events() == {"gauge_jump": 1, "gauge_restored": 1}


@pytest.mark.parametrize("gauge", GAUGES)
def test_a_stuck_gauge_is_named(gauge):
    frames = frames_of(300)
    frames.links_m[50:, gauge] = frames.links_m[49, gauge]
    flown = Flown().fly(frames)
    assert flown.handle.status()["gauges"] == ["faulty" if j == gauge else "good" for j in GAUGES]
    assert (flown["status"][100:] == 1).all()
    assert flown.worst_good_m(frames) < 15e-9


def test_a_gauge_that_stops_dead_is_left_out_at_once():
    frames = frames_of(flex_hz=0.5)
    frames.links_m[50:, 2] = frames.links_m[49, 2]
    flown = Flown().fly(frames)
    assert flown["status"].tolist() == [0] * 50 + [1] * 70
    assert flown.worst_good_m(frames) < 1e-12


@pytest.mark.parametrize("gauge", sorted(set(GAUGES) - {6, 8}))  # the residual can name 2-5 and 3-4
def test_a_slow_drift_that_cannot_be_named_ends_in_a_hold_until_it_is_masked(gauge):
    frames = frames_of(900)
    frames.links_m[:, gauge] += np.arange(900) * 1e-9
    flown = Flown().fly(frames, stop=800)
    assert flown["status"][-1] == 3
    assert flown.events() == {"truss_residual": 1, "hold": 1}
    assert flown.worst_good_m(frames) < 15e-9
    flown.act(Do.MASK, gauge)
    assert flown.fly(frames, 800)["status"][-1] == 1
    assert flown["estimate_m"][-1] == pytest.approx(frames.delay_m[-1], abs=1e-12)


def test_losing_another_gauge_does_not_hide_a_drift():
    frames = frames_of(600)
    frames.links_m[:, 0] += np.arange(600) * 1e-9
    frames.links_m[300:, 1] = np.nan
    flown = Flown().fly(frames)
    assert (flown["status"][100:] >= 2).all()
    assert set(flown.handle.status()["doubted_gauges"]) >= {1, 3, 4, 8, 11, 13, 14}


def test_a_richer_truss_names_a_drifting_gauge_from_the_residual():
    config = configured(truss=braced_truss(10, 40))
    frames = smooth(config, 200)
    frames.links_m[:, 7] += np.arange(200) * 1e-9
    flown = Flown(config).fly(frames)
    assert flown.handle.status()["last_gauge"] == 8
    assert flown["status"][-1] == 1
    assert flown.worst_good_m(frames) < 3e-9


def test_without_redundancy_history_alone_catches_a_glitch_and_a_step():
    frames, flown = frames_of(300), Flown()
    for gauge in (0, 4):
        flown.act(Do.MASK, gauge)
    frames.links_m[50, 2] += 100e-9
    frames.links_m[150:, 2] += 100e-9
    status = flown.fly(frames)["status"]
    assert (status[50], status[60], status[-1]) == (2, 1, 3)
    assert flown.worst_good_m(frames) < 1e-12
    with pytest.raises(InputError, match="rigid"):
        flown.act(Do.MASK, 1)
    with pytest.raises(InputError, match="no such gauge"):
        flown.act(Do.MASK, 14)


def test_a_real_shock_of_the_truss_is_no_fault():
    quiet, shaken = frames_of(), frames_of(seed=1)
    quiet.links_m[60:] += shaken.links_m[60:] * 0.05 - shaken.links_m[0] * 0.05
    flown = Flown().fly(quiet)
    assert not flown["status"].any()


def test_repairs_that_cancel_in_the_residual_are_dropped_on_a_restart():
    frames, slipped = frames_of(), frames_of()
    slipped.links_m[50:, 7] += SLIP_M
    slipped.links_m[70:, 3] -= SLIP_M
    flown = Flown().fly(slipped)
    flown.act(Do.RELINK)
    assert flown.fly(frames)["status"][-1] <= 1
    assert flown.worst_good_m(frames) < 1e-12


def test_repairs_are_dropped_when_the_instrument_restarts():
    frames, slipped = frames_of(), frames_of()
    slipped.links_m[50:, 3] += SLIP_M
    flown = Flown().fly(slipped).fly(frames)
    assert flown["status"][-1] <= 1
    assert flown.worst_good_m(frames) < 1e-12


@pytest.mark.parametrize("seed", range(40))
def test_no_run_of_gauge_faults_gives_a_wrong_good_command(seed):
    random = np.random.default_rng(seed)
    frames = frames_of(400, seed=seed)
    for start in range(20, 380, 30):
        gauge, stop = random.integers(14), start + random.integers(1, 200)
        fault_m = [np.nan, SLIP_M * random.integers(-3, 4), 10 ** random.uniform(-6.3, -2), 1e300]
        frames.links_m[start:stop, gauge] += fault_m[random.integers(4)]
    flown = Flown().fly(frames)
    assert flown.worst_good_m(frames) < 15e-9  # a jump within nanometres of whole slips passes for them
    assert np.isfinite([flown[key] for key in ("estimate_m", "delay_m", "rate_m_s", "dz_ff")]).all()


def slow_and_noisy(count):
    frames = smooth(CONFIG, count, flex_m=3e-8)
    frames.links_m[:] += np.random.default_rng(0).normal(0, 1e-10, frames.links_m.shape)
    return frames


@pytest.mark.parametrize("stuck", range(14))
def test_a_gauge_that_sticks_while_another_is_lost_is_not_believed(stuck):
    frames, lost = slow_and_noisy(700), (stuck + 2) % 14
    frames.links_m[200:400, lost] = np.nan
    frames.links_m[220:450, stuck] = frames.links_m[219, stuck]
    flown = Flown().fly(frames)
    assert flown.worst_good_m(frames) < 20e-9
    assert flown["status"][-1] <= 1
    assert set(flown.handle.status()["gauges"]) == {"good"}


def test_a_gauge_on_trial_and_one_in_doubt_vouch_for_each_other_when_both_are_right_again():
    frames = slow_and_noisy(400)
    frames.links_m[113:117, 1] -= 1.2e-6
    frames.links_m[125:182, 12] -= 1.1e-4
    flown = Flown().fly(frames)
    assert flown["status"][[120, 180, -1]].tolist() == [1, 3, 1]  # neither was checked for a while
    assert flown.worst_good_m(frames) < 5e-9


@pytest.mark.parametrize("digit_m", [2e-11, 1e-10])
def test_gauges_with_a_coarse_last_digit_are_not_taken_for_stuck(digit_m):
    frames = slow_and_noisy(5000)
    frames.links_m[:] = np.round(frames.links_m / digit_m) * digit_m
    assert "gauge_stuck" not in Flown().fly(frames).events()
