"""The delay line and the fringe, seen through whole runs."""

import numpy as np
import pytest
from scipy.special import j0

from hwsim.rig import Rig
from hwsim.settings import DelayLine
from tests.hwsim.kit import TARGET, figures, frames, rms, scenario

UNPREDICTED = {"predictor": {"enabled": False}, "screen": {"enabled": False}}
NEW_TARGET = [0.1, 0.1, 1]
RETARGET = [{"at_s": 1, "command": "set_target", "arguments": {"target": NEW_TARGET}}]


def line(frequency_hz, path_m):
    return {"lines": [{"frequency_hz": frequency_hz, "path_m": path_m}]}


@pytest.mark.parametrize("frequency_hz", [1, 10, 40])
def test_three_stages_leave_the_product_of_their_high_passes(frequency_hz):
    bandwidths_hz = {"motor": 2, "voice_coil": 10, "piezo": 50}
    stages = {name: {"bandwidth_hz": hz, "delay_s": 0} for name, hz in bandwidths_hz.items()}
    flight = {"loop": {"rate_hz": 4000}, "predictor": {"lead_s": 0.00025}}
    found = figures(duration_s=4, motion=line(frequency_hz, 1e-7), delay_line=stages, flight=flight)
    left = np.prod([frequency_hz / np.hypot(frequency_hz, hz) for hz in bandwidths_hz.values()])
    assert found.residual_rms_m / (left * 1e-7 / 2**0.5) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(("latency_s", "delay_s"), [(0.001, 0.0), (0.003, 0.0), (0.001, 0.004)])
def test_without_prediction_every_delay_is_path_error(latency_s, delay_s):
    found = figures(
        duration_s=4,
        motion=line(1, 1e-6),
        flight=UNPREDICTED,
        clock={"latency_s": latency_s, "turnaround_s": 0.000125},
        delay_line={"piezo": {"delay_s": delay_s, "bandwidth_hz": 1e6}},
    )
    ages_s = latency_s + delay_s + np.array([1, 2, 3, 4]) / 4000  # of the command, at each step of a frame
    assert found.residual_rms_m / (2 * np.pi * rms(ages_s) * 1e-6 / 2**0.5) == pytest.approx(1, rel=0.01)


def test_the_twin_is_the_same_run_without_prediction():
    twin_m = figures(base="nominal", duration_s=4).unpredicted_rms_m
    real_m = figures(base="nominal", duration_s=4, flight={"predictor": {"enabled": False}}).residual_rms_m
    assert twin_m / real_m == pytest.approx(1, rel=1e-6)


def test_a_new_target_is_reached_at_the_slew_limit_and_gives_no_science_meanwhile():
    run = frames(base="ideal", duration_s=5, timeline=RETARGET, science={"publish": True})
    slewing = run["slewing"] & (run["time_s"] > 0.5)
    assert np.diff(run["position_m"][1200:2500]) * 1000 == pytest.approx(DelayLine().motor.slew_m_s, rel=1e-3)
    assert 1.98 < slewing.sum() / 1000 < 3
    assert np.isnan(run["science_m"][slewing]).all()
    assert abs(run["position_m"] - run["truth_m"])[4000:].max() < 1e-9
    assert figures(base="ideal", duration_s=5, timeline=RETARGET).residual_max_m < 5e-9


def test_a_target_beyond_the_strokes_is_never_reached():
    with Rig(scenario(delay_line={"motor": {"stroke_m": 0.5}})) as rig:
        rig.wait(1)
        assert rig.residual_m == pytest.approx(10 * TARGET[1] + 0.5 + 5e-3 + 15e-6, abs=1e-12)


def test_visibility_is_the_bessel_function_of_a_fast_vibration():
    stuck = {name: {"slew_m_s": 1e-12} for name in ("motor", "voice_coil", "piezo")}
    motion = {"lines": [{"frequency_hz": 100, "path_m": 1e-7, "phase_deg": 0}]}
    found = figures(duration_s=1, motion=motion, delay_line=stuck)
    assert found.visibility == pytest.approx(j0(2 * np.pi * 100 / 600), rel=1e-3)


def test_a_missed_deadline_shows_as_nanometres_unless_a_path_bridges_it():
    stall = [{"at_s": 3, "fault": "loop_stall", "for_s": 0.02}]
    calm, stalled, bridged = (
        figures(
            base="nominal", duration_s=4, timeline=timeline, flight={"predictor": {"horizon_s": horizon_s}}
        )
        for timeline, horizon_s in (([], 0), (stall, 0), (stall, 0.03))
    )
    assert calm.residual_max_m < 15e-9 < stalled.residual_max_m
    assert bridged.residual_max_m < stalled.residual_max_m / 2


def test_a_slow_loop_misses_every_deadline():
    found = figures(base="nominal", duration_s=1, clock={"turnaround_s": 0.0015})
    assert found.misses == found.answered_late == 1000
    assert found.late_share == 1 and found.residual_on_time_rms_m is None


def test_the_science_delay_is_of_the_true_star_with_its_constant_and_noise():
    true = TARGET + np.array([0, 2e-8, 0])
    errors = {"stars": [{"believed": TARGET.tolist(), "true": true.tolist()}], "constants_m": [0, 0, 3e-7]}
    run = frames(duration_s=4, errors=errors, science={"publish": True, "noise_m": 1e-9})[30:]
    noise_m = run["science_m"] - 10 * true[1] / np.linalg.norm(true) - 3e-7
    assert abs(noise_m.mean()) < 1e-10 and noise_m.std() / 1e-9 == pytest.approx(1, rel=0.05)
    assert np.isnan(frames(duration_s=0.1, errors={"constants_m": [0, 0, 1e-4]})["science_m"]).all()
