"""Scenarios in which the loop once sent wrong commands marked good, or held for no reason."""

from pathlib import Path

import numpy as np
import pytest

from hwsim.rig import Rig
from hwsim.scenario import load_scenario

CASES = Path(__file__).with_name("cases")
TILT = Path(__file__).parents[3] / "shared/data/keck_tilt.csv"
WAVELENGTH = {"guides": {"wavelength_m": 600e-9}}
REACQUIRE = {"screen": {"reacquire_s": 0.5}}


def flown(name, **changes):
    """Every frame, the outcome and the loop's reasons at the end. No command may be beyond its bound."""
    scenario, blocks = load_scenario(CASES / f"{name}.toml", **changes), []
    with Rig(scenario, on_frames=blocks.append) as rig:
        rig.wait(scenario.duration_s)
        outcome, why = rig.outcome(), " ".join(rig.status()["reasons"])
    assert outcome.figures.beyond_bound == 0 or name == "measured_tilt"
    return np.concatenate(blocks), outcome, why


def tracks(frames, error_m=15e-9):
    return (frames["status"] <= 1).all() and abs(frames["error_m"]).max() < error_m


def test_a_pause_does_not_clear_a_stuck_guide():
    frames, _, _ = flown("stuck_pause")
    assert (frames["status"][4010:] == 3).all()


def test_a_pause_does_not_clear_a_hop():
    frames, _, _ = flown("hop_pause")
    assert (frames["status"][4010:] == 3).all()
    frames, _, _ = flown("hop_pause", flight=WAVELENGTH)
    assert tracks(frames[4100:])


def test_a_hop_in_a_gap_is_seen_or_bounded():
    after = flown("hop_gap")[0][3040:-10]
    solved = after[after["status"] <= 1]
    assert (solved["status"] == 1).all() and (solved["bound_m"] >= abs(solved["prediction_error_m"])).all()


@pytest.mark.parametrize("flight", [WAVELENGTH, REACQUIRE], ids=["wavelength", "reacquire"])
def test_a_hop_that_heals_in_a_gap_ends_in_tracking(flight):
    last = flown("hop_heals", flight=flight)[0][-2000:-10]
    assert (last["status"] <= 1).all() and (abs(last["prediction_error_m"]) <= last["bound_m"]).all()


def test_a_slip_in_a_gap_is_repaired_or_holds_with_its_suspects_named():
    frames, _, why = flown("slip_gap")
    assert tracks(frames[-2000:]) or ((frames["status"][-2000:] == 3).all() and "1-3" in why)


def test_a_drift_that_nothing_checks_is_named_and_bounded():
    frames, _, why = flown("lost_drift")
    assert (frames["status"][3000:] == 1).all() and abs(frames["error_m"][-1]) > 200e-9
    assert frames["bound_m"][-1] > frames["bound_m"][5000] + 100e-9
    assert "2-4" in why


@pytest.mark.parametrize("fault", ["instrument_pause", "instrument_restart", "link_down", "loop_restart"])
@pytest.mark.parametrize("for_s", [0.1, 2])
def test_with_group_delays_a_gap_needs_no_operator(fault, for_s):
    timeline = [{"at_s": 3, "fault": fault, "for_s": for_s}, {"at_s": 3.05, "fault": "guide_hop"}]
    guides = {"group_delay_noise_m": 150e-9}
    with Rig(load_scenario("nominal", flight=WAVELENGTH, guides=guides, timeline=timeline)) as rig:
        rig.wait(4 + for_s)
        status, figures = rig.status(), rig.outcome().figures
    assert (status["mode"], status["hops"], figures.beyond_bound) == ("tracking", [1, 0], 0)
    assert status["command"]["error_bound_m"] < 100e-9


@pytest.mark.parametrize("seed", range(1, 7))
def test_the_path_holds_the_fringe_through_stalls(seed):
    assert flown("stalls", seed=seed)[1].figures.residual_rms_m <= 4.5e-9


@pytest.mark.skipif(not TILT.exists(), reason="other people's files are not part of the project")
@pytest.mark.parametrize(
    "changes",
    [
        {"flight": {"guides": {"hops": False}}},
        {"flight": WAVELENGTH, "guides": {"group_delay_noise_m": 150e-9}},
        {"guides": {"group_delay_noise_m": 150e-9, "group_delay_every": 4}},
    ],
)
def test_measured_tilt_is_tracked_to_its_end(changes):
    frames, outcome, _ = flown("measured_tilt", duration_s=41.9, **changes)
    assert (frames["status"] == 0).mean() > 0.99 and outcome.figures.bound_median_m < 500e-9
    assert outcome.figures.error_max_m < 15e-9


@pytest.mark.skipif(not TILT.exists(), reason="other people's files are not part of the project")
def test_the_real_steps_of_measured_tilt_are_followed_in_doubt_and_never_repaired():
    frames, outcome, why = flown("measured_tilt", duration_s=41.9, flight=WAVELENGTH)
    assert not frames["status"][:2740].any() and set(frames["status"][2741:-10]) == {1, 2}
    assert outcome.figures.error_max_m < 15e-9 and "guides.hops = false" in why
