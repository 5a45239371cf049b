"""What the whole has to achieve, in lockstep and with the loop's default settings."""

import tracemalloc

import numpy as np
import pytest

from hwsim.judging.verdict import judge, verdict
from hwsim.rig import Rig, run_scenario
from hwsim.scenario import load_scenario, shipped_names
from tests.hwsim.kit import events, figures, frames, rms, scenario

DRIFT = {"frequency_hz": 0.1, "rotation_rad": [9.7e-6, 0, 0]}
PATHS_M = (100e-9, 30e-9, 15e-9, 4e-9)


@pytest.mark.parametrize("frequencies_hz", [(7.3, 23, 41, 115), (9.1, 17, 52, 133)])
def test_the_setpoint_is_within_3_nm_after_ten_seconds_of_learning(frequencies_hz):
    lines = [{"frequency_hz": hz, "path_m": m} for hz, m in zip(frequencies_hz, PATHS_M, strict=True)]
    run = frames(duration_s=20.1, motion={"lines": [DRIFT, *lines]}, guides={"noise_m": 2e-9})[10_000:20_000]
    assert rms(run["error_m"]) / 2.2e-9 == pytest.approx(1, rel=0.05)
    assert rms(run["estimate_m"][:-2] - run["truth_m"][2:]) / 87e-9 == pytest.approx(1, rel=0.02)
    assert rms(run["delay_m"][:-2] - run["truth_m"][2:]) <= 3e-9
    assert abs(run["prediction_error_m"][:-2] - (run["delay_m"][:-2] - run["truth_m"][2:])).max() < 1e-15


def test_drift_is_rejected_by_120_db_without_noise():
    clock = {"latency_s": 0.0008}
    outcome = run_scenario(scenario(duration_s=40, motion={"lines": [DRIFT]}, clock=clock))
    found, spectra = outcome.figures, outcome.curves.spectra
    assert found.disturbance_rms_m > 6e-5
    assert max(found.prediction_rms_m, found.residual_rms_m) < 1e-6 * found.disturbance_rms_m
    at = np.argmin(abs(np.array(spectra["frequency_hz"]) - 0.1))
    assert spectra["disturbance_m2_hz"][at] > 1e12 * spectra["residual_m2_hz"][at]


def test_nominal_leaves_5_nm_and_raises_no_alarm_in_five_minutes():
    outcome = run_scenario(scenario(base="nominal", duration_s=300))
    assert outcome.figures.residual_rms_m <= 5e-9 < 80e-9 < outcome.figures.unpredicted_rms_m
    assert outcome.figures.good == 300_000 and events(outcome) == {}


@pytest.mark.parametrize("name", shipped_names())
def test_each_shipped_scenario_meets_its_limits_without_an_alarm(name):
    shipped = load_scenario(name)
    outcome = run_scenario(shipped)
    assert verdict(outcome, judge(shipped.limits, outcome)) == "pass"
    expected = {
        "real-sensors": {"relock": 4},  # for its clock's wraps and step
        "find-fringe": {"search_begun": 1, "fringe_found": 1, "science_rejected": 12},  # 3 % are a fringe off
    }
    assert events(outcome) == expected.get(name, {})


def test_the_truth_can_tell_a_worse_solver():
    assert figures(base="ideal", flight={"solver": {"attitude_iterates": 1}}).error_max_m > 1e-10


def test_a_lead_between_the_steps_of_the_truth_is_judged_as_exactly():
    motion = {"lines": [{"frequency_hz": 30, "path_m": 1e-8, "phase_deg": 0}]}
    flight = {"predictor": {"enabled": False, "lead_s": 0.00137}}
    run = frames(duration_s=1, motion=motion, flight=flight)[10:-10]
    waves_m = [1e-8 * np.sin(60 * np.pi * (run["time_s"] + lead_s)) for lead_s in (0, 0.00137)]
    assert abs(run["prediction_error_m"] - (waves_m[0] - waves_m[1])).max() < 1e-14


def test_memory_does_not_grow_with_the_run():
    with Rig(scenario(base="nominal", duration_s=3600)) as rig:
        rig.wait(1)
        tracemalloc.start()
        try:
            held = [rig.wait(35) or tracemalloc.get_traced_memory()[0] for _ in range(3)]
        finally:
            tracemalloc.stop()
    assert held[2] - held[0] < 70_000  # under a byte a frame


def test_the_figures_agree_with_the_frames_and_the_curves():
    blocks = []
    outcome = run_scenario(scenario(base="nominal", duration_s=20), on_frames=blocks.append)
    run, found, curves = np.concatenate(blocks), outcome.figures, outcome.curves
    assert run["seq"].tolist() == list(range(20_000))
    assert found.error_max_m == abs(run["estimate_m"] - run["truth_m"]).max()
    assert found.residual_rms_m / rms((run["truth_m"] - run["position_m"])[2000:]) == pytest.approx(
        1, rel=0.1
    )
    settled = np.array(curves.trace["time_s"]) >= 2.05  # the curves also show the start, which is not judged
    assert np.nanmax(np.array(curves.trace["residual_max_m"])[settled]) == found.residual_max_m
    power_m2 = np.trapezoid(curves.spectra["residual_m2_hz"], curves.spectra["frequency_hz"])
    assert power_m2**0.5 / found.residual_rms_m == pytest.approx(1, rel=0.1)
