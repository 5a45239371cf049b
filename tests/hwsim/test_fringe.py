"""Finding the science fringe, with the simulator's camera and delay line in the loop."""

import numpy as np
import pytest
from typer.testing import CliRunner

from hwsim.instrument.state import Kind
from hwsim.rig import Rig, run_scenario
from hwsim.scenario import load_scenario
from pff.cli.commands import app
from pff.errors import InputError
from pff.recording.reader import Recording
from pff.science.reduction import reduce_recordings
from tests.hwsim.kit import events, packets, scenario, simulated

CAMERA = {"rate_hz": 10, "exposure_s": 0.1, "latency_s": 0.05, "noise_m": 30e-9, "coherence_m": 1.5e-6}
A, B = (0.1, -0.1, 1), (0.1, -0.09, 1)


def off_by(offset_m, duration_s=20, trim=(), science=(), flight=(), **settings):
    flight = {"trim": {"enabled": True, "search_m": 60e-6} | dict(trim)} | dict(flight)
    errors = {"constants_m": [0, 0, offset_m]} | settings.pop("errors", {})
    return scenario(
        base="nominal",
        duration_s=duration_s,
        flight=flight,
        science=CAMERA | dict(science),
        errors=errors,
        **settings,
    )


@pytest.mark.parametrize("seed", range(1, 11))
def test_with_the_papers_errors_it_is_found_within_15_s_and_held_to_6_nm(seed):
    outcome = run_scenario(load_scenario("find-fringe", seed=seed))
    assert outcome.verdict == "pass" and outcome.figures.error_rms_m > 300e-9
    assert outcome.figures.fringe_found_s < 15 and outcome.figures.residual_rms_m < 6e-9


def test_without_the_search_that_scenario_fails():
    outcome = run_scenario(load_scenario("find-fringe", duration_s=12, flight={"trim": {"search_m": 0}}))
    assert outcome.verdict == "fail" and outcome.figures.fringe_found_s == np.inf


@pytest.mark.parametrize("offset_m", [0, 9e-6, -11e-6, 59e-6, -60e-6])
@pytest.mark.parametrize(("exposure_s", "latency_s"), [(0.1, 0.05), (0.1, 0.8), (0.01, 0)])
def test_a_search_leaves_no_place_unseen_and_keeps_to_the_slew_limit(offset_m, exposure_s, latency_s):
    outcome = run_scenario(
        off_by(offset_m, science={"exposure_s": exposure_s, "latency_s": latency_s}), trace=True
    )
    assert outcome.figures.fringe_found_s < 15 and outcome.figures.beyond_bound == 0
    assert events(outcome) == {"fringe_found": 1} | ({"search_begun": 1} if offset_m else {})
    assert (
        abs(np.diff(outcome.trace["trim_m"])).max() < 2.001e-6
        and abs(outcome.trace["trim_m"]).max() < 60.1e-6
    )
    assert outcome.figures.good == outcome.figures.frames


def test_a_camera_that_measures_in_every_frame_will_do():
    flight = {"trim": {"enabled": True, "search_m": 60e-6}, "predictor": {"horizon_s": 0.03}}
    science = {"publish": True, "noise_m": 30e-9}
    outcome = run_scenario(
        scenario(
            base="nominal",
            duration_s=6,
            errors={"constants_m": [0, 0, 45e-6]},
            flight=flight,
            science=science,
        )
    )
    assert outcome.figures.fringe_found_s < 3 and outcome.figures.residual_rms_m < 4e-9


def test_a_search_that_finds_nothing_says_so_and_goes_back():
    with Rig(off_by(100e-6, trim={"search_m": 0})) as rig:
        rig.wait(3)
        assert "pff ctl search" in rig.status()["reasons"][0] and rig.last.trim_m == 0
        rig.command("search", search_m=20e-6)
        rig.wait(1)
        assert rig.status()["trim"]["mode"] == "searching" and rig.last.error_bound_m >= 0.01
        rig.wait(3)
        assert "20 µm to each side found no fringe" in rig.status()["reasons"][0] and rig.last.trim_m == 0
        rig.command("offset", offset_m=90e-6)
        rig.command("search")
        rig.wait(4)
        assert rig.status()["trim"]["mode"] == "locked" and rig.status()["trim"]["offset_m"] == 0
        assert abs(rig.residual_m) < 40e-9 and rig.counts()["search_failed"] == 1


def test_a_search_stays_within_the_stroke():
    edge = {"field": {"stroke_m": 0.990147543 + 30e-6}}
    outcome = run_scenario(off_by(200e-6, 12, flight=edge, motion={"lines": []}), trace=True)
    trim_m = outcome.trace["trim_m"]
    assert (
        outcome.trace["setpoint_m"].min() > -0.990147543 - 30.1e-6
        and trim_m.min() < -25e-6 < 59e-6 < trim_m.max()
    )


def test_a_fringe_that_has_gone_is_searched_for_and_found_again():
    gone = [{"at_s": 5, "fault": "guide_hop", "count": 20, "for_s": 0.5}]  # too slow for the screen to see
    with Rig(off_by(0, timeline=gone)) as rig:
        rig.wait(6.2)
        assert rig.last.error_bound_m >= 0.01 and abs(rig.residual_m) > 10e-6
        rig.wait(9)
        assert abs(rig.residual_m) < 30e-9 and rig.last.error_bound_m < 100e-9
        assert [rig.counts()[name] for name in ("fringe_lost", "search_begun", "fringe_found")] == [1, 1, 2]


def test_a_target_that_is_visited_again_starts_from_what_was_learnt_until_a_new_tile():
    stars = [{"believed": B, "true": (0.1, -0.09 + 2e-6, 1)}]
    with Rig(off_by(5e-6, errors={"stars": stars})) as rig:
        learnt_m = {}
        for target in (A, B):
            rig.command("set_target", target=target)
            rig.wait(12)
            learnt_m[target] = rig.last.trim_m
        assert learnt_m[B] - learnt_m[A] > 15e-6 and abs(rig.residual_m) < 30e-9
        searches = rig.counts()["search_begun"]
        for target in (A, B):
            rig.command("set_target", target=target)
            rig.step(2)
            assert rig.last.trim_m == pytest.approx(learnt_m[target], abs=50e-9)
            rig.wait(2)
            assert abs(rig.residual_m) < 25e-9 and rig.last.error_bound_m < 100e-9
        assert rig.counts()["search_begun"] == searches
        rig.command("begin_tile", guide_stars=rig.scenario.flight.tile.guide_stars, target=A)
        rig.step(5)
        assert rig.last.trim_m == 0 and rig.last.error_bound_m >= 0.01


def test_what_was_learnt_of_each_target_outlives_the_loop():
    timeline = [
        {"at_s": 6, "command": "set_target", "arguments": {"target": B}},
        {"at_s": 14, "fault": "loop_restart"},
        {"at_s": 16, "command": "set_target", "arguments": {"target": A}},
    ]
    stars = [{"believed": B, "true": (0.1, -0.09 + 1e-6, 1)}]
    outcome = run_scenario(off_by(5e-6, 19, errors={"stars": stars}, timeline=timeline), trace=True)
    trim_m = outcome.trace["trim_m"]
    assert trim_m[[14_300, 16_010]] == pytest.approx(trim_m[[13_990, 5990]], abs=30e-9)
    assert outcome.counts["search_begun"] == 2 and outcome.counts["fringe_found"] == 4


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("offset", {"offset_m": 2}, "at most 1"),
        ("search", {"search_m": -1}, "more than 0"),
        ("search", {}, "trim.enabled"),
    ],
)
def test_bad_requests_are_refused_with_the_reason(name, arguments, words):
    with Rig(scenario()) as rig, pytest.raises(InputError, match=words):
        rig.command(name, **arguments)


def test_the_camera_has_its_own_count_and_is_stamped_at_the_middle_of_its_exposure():
    sent = packets(simulated(1000, stride=70, science={"rate_hz": 7, "exposure_s": 0.05, "latency_s": 0.02}))
    sent = sent[sent["kind"] == Kind.SCIENCE]
    assert sent["seq"].tolist() == [1, 2, 3, 4, 5, 6] and sent["frame"].tolist() == [
        143,
        286,
        429,
        572,
        715,
        858,
    ]
    assert (sent["t_ns"] == (sent["frame"] - 25) * 10**6).all() and (sent["due"] == sent["frame"] + 20).all()


def test_the_reduction_averages_over_each_exposure_and_is_the_same_with_the_trim_on_and_off(tmp_path):
    rows = {}
    for enabled in (False, True):
        quiet = off_by(1e-6, 10, {"enabled": enabled}, {"noise_m": 0, "wrong_fringe": 0.05})
        run_scenario(quiet, record=tmp_path / f"{enabled}.mcap")
        (rows[enabled],), _ = reduce_recordings([tmp_path / f"{enabled}.mcap"])
    assert rows[True]["regularized_m"] == rows[False]["regularized_m"] == pytest.approx(1e-6, abs=0.1e-9)
    assert 85 < rows[True]["frames"] < 99 and rows[True]["sigma_m"] < 0.04e-9


def test_a_search_and_a_lock_replay_to_the_bit_and_are_exported(tmp_path):
    with Rig(off_by(9e-6), record=tmp_path / "run.mcap") as rig:
        rig.wait(1)
        rig.command("offset", offset_m=-1e-6)
        rig.wait(6)
    assert "all match to the bit" in CliRunner().invoke(app, ["replay", str(tmp_path / "run.mcap")]).output
    trim_m = np.concatenate([block.commands["trim_m"] for block in Recording(tmp_path / "run.mcap").blocks()])
    assert trim_m[[0, 1100, -1]] == pytest.approx([0, -1e-6, 9e-6], abs=30e-9)
    CliRunner().invoke(app, ["export", str(tmp_path / "run.mcap"), "-o", str(tmp_path / "run.npy")])
    assert np.load(tmp_path / "run.npy")["trim_m"].tolist() == trim_m.tolist()
