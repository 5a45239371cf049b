"""The main job on measured motion: on the clock, with jittered stamps and guides at 500 Hz.

The yardstick is the best that any fixed linear predictor can do on the same guide samples. It is fitted
afterwards, to the truth itself, on the very frames that it is judged on.
"""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from hwsim.instrument.simulator import BLOCK, Simulator
from hwsim.rig import run_scenario
from hwsim.scenario import load_scenario
from hwsim.software import Software
from tests.hwsim.kit import rms
from tests.hwsim.test_cases import CASES, TILT

TAPS = 128
FRAMES_PER_SAMPLE = 2


def guide_samples_m(scenario, frames):
    """What guide 1 read. The tilt hardly reaches guide 2, and the truss does not flex."""
    simulator, blocks = Simulator(scenario, lockstep=True), []
    for first in range(0, frames, BLOCK):
        simulator.release(first + BLOCK)
        blocks.append(simulator.rings.readings_m[:, 1].take(range(first, first + BLOCK), mode="wrap"))
    return np.concatenate(blocks)[::FRAMES_PER_SAMPLE]


def offline_errors_m(samples_m, index, truth_m):
    """One predictor for the frames that have a fresh sample, and one for those in between."""
    errors_m = np.empty(len(index))
    for age in range(FRAMES_PER_SAMPLE):
        rows = index % FRAMES_PER_SAMPLE == age
        past_m = sliding_window_view(samples_m, TAPS)[index[rows] // FRAMES_PER_SAMPLE - TAPS + 1]
        past_m, wanted_m = past_m - past_m.mean(axis=0), truth_m[rows] - truth_m[rows].mean()
        errors_m[rows] = past_m @ np.linalg.lstsq(past_m, wanted_m)[0] - wanted_m
    return errors_m


@pytest.mark.skipif(not TILT.exists(), reason="other people's files are not part of the project")
@pytest.mark.parametrize("lockstep", [True, False], ids=["lockstep", "on the clock"])
def test_the_setpoint_is_within_a_tenth_of_the_best_offline_predictor(lockstep):
    flight = {"guides": {"rate_hz": 500}, "screen": {"reacquire_s": 0.5}}
    scenario, blocks = (
        load_scenario(CASES / "measured_tilt.toml", flight=flight, clock={"jitter_s": 2e-6}),
        [],
    )
    outcome = run_scenario(scenario, Software(start_timeout_s=600), lockstep, on_frames=blocks.append)
    assert outcome.error is None
    frames = np.concatenate(blocks)
    settled = frames["time_s"] >= scenario.judging.settle_s
    index = np.flatnonzero(settled & ~np.isnan(frames["prediction_error_m"]))
    errors_m = frames["prediction_error_m"][index]
    best_m = offline_errors_m(
        guide_samples_m(scenario, len(frames)), index, frames["delay_m"][index] - errors_m
    )
    print(
        f"\nmeasured tilt {'in lockstep' if lockstep else 'on the clock'}: the setpoint errs by "
        f"{1e9 * rms(errors_m):.1f} nm rms and the best offline predictor by {1e9 * rms(best_m):.1f}, "
        f"a ratio of {rms(errors_m) / rms(best_m):.3f}; {len(index) / settled.sum():.2%} solved, "
        f"{outcome.figures.beyond_bound} beyond their bound"
    )
    assert rms(errors_m) < 1.1 * rms(best_m) and len(index) > 0.9 * settled.sum()
