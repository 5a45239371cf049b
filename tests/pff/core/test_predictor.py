import numpy as np
import pytest

from pff.core.actions import Do
from tests.truth import Flown, configured, observe, packets, ringing, smooth, unit

CONFIG = configured()
T_S = np.arange(12_000) * 1e-3


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def noisy(frames, seed=0):
    frames.delays_m[:, 0] += np.random.default_rng(seed).normal(0, 2.2e-9 / 1.113, len(frames.delay_m))
    return frames


def test_drift_lines_and_noise_are_predicted_to_three_nanometres():
    flown = Flown().fly(noisy(ringing(CONFIG, T_S)))
    assert rms((flown["delay_m"] - ringing(CONFIG, T_S + 0.002).delay_m)[10_000:]) < 1.6e-9


def test_noise_free_drift_is_rejected_by_120_db():
    flown, ahead = Flown().fly(ringing(CONFIG, T_S, ())), ringing(CONFIG, T_S + 0.002, ()).delay_m
    assert rms((flown["delay_m"] - ahead)[2000:]) < 1e-7 * ahead[2000:].std()


@pytest.mark.parametrize(("lead_s", "taps"), [(0, 128), (0.0004, 32), (0.0025, 27), (0.02, 64)])
def test_any_lead_with_its_rate(lead_s, taps):
    lines, t_s = ((100e-9, 7.3), (30e-9, 23)), T_S[:2000]
    flown = Flown(configured(predictor={"lead_s": lead_s, "taps": taps})).fly(ringing(CONFIG, t_s, lines))
    before, at, after = (ringing(CONFIG, t_s + lead_s + dt, lines).delay_m for dt in (-1e-5, 0, 1e-5))
    assert (flown["for_ns"] - flown["t_ns"] == round(lead_s * 1e9)).all()
    assert rms((flown["delay_m"] - at)[1000:]) < 0.05e-9
    assert rms((flown["rate_m_s"] - (after - before) / 2e-5)[1000:]) < 0.05e-6


def test_switched_off_it_commands_the_estimate():
    flown = Flown(configured(predictor={"enabled": False})).fly(ringing(CONFIG, T_S[:1000]))
    assert (flown["delay_m"] == flown["estimate_m"]).all()
    assert not flown["rate_m_s"].any()


def test_it_coasts_through_missing_frames_and_goes_on_undisturbed():
    frames, flown = noisy(ringing(CONFIG, T_S[:6000])), Flown()
    for k in range(6000):
        flown.send(*packets(frames, k)[2 if k > 3000 and k % 500 < 20 else 0 :])
    error_m, coasted = flown["delay_m"] - ringing(CONFIG, T_S[:6000] + 0.002).delay_m, flown["status"] == 2
    assert coasted.sum() == 119
    assert rms(error_m[coasted]) < 8e-9
    assert rms(error_m[3000:][~coasted[3000:]]) < 2.2e-9


def test_a_change_of_target_does_not_upset_it():
    target = [-0.1, 0.12, 1]
    frames = noisy(ringing(CONFIG, T_S[:5000]))
    flown = Flown().fly(frames, stop=4000)
    assert flown.act(Do.TARGET, vectors=[target]) == 4001
    flown.fly(frames, 4000)
    ahead = ringing(configured(tile={"target": target}), T_S[:5000] + 0.002).delay_m
    assert not flown["status"].any()
    assert abs(flown["delay_m"] - ahead)[4000:].max() < 7e-9
    assert flown.commands[-1]["target"] == pytest.approx(unit(target).astype(float))


def test_after_long_constant_input_motion_is_followed():
    pitch = np.concatenate([np.zeros(5000), 1e-5 * (1 - np.cos(np.arange(2000) * 1e-3))])
    frames = observe(CONFIG, np.outer(pitch, [1, 0, 0]), np.zeros((7000, 1, 1)))
    assert abs(Flown().fly(frames)["delay_m"][:-2] - frames.delay_m[2:]).max() < 1e-9


def test_plan_tile_baseline_and_standby():
    targets = [[0.1, -0.1, 1], [0, 0.05, 1]]
    plan = [{"target": target, "dwell_s": 0.1} for target in targets]
    frames, flown = smooth(CONFIG, 700), Flown(configured(plan=plan))
    second = configured(tile={"target": targets[1]})
    wanted = np.concatenate([frames.delay_m[:100], smooth(second, 700).delay_m[100:300]])
    assert abs(flown.fly(frames, stop=300)["estimate_m"] - wanted).max() < 1e-12

    flown.act(Do.BASELINE, 1)
    auxiliary = smooth(second, 700, science=(3, 4)).delay_m
    flown.fly(frames, 300, 400)
    assert abs(flown["estimate_m"][300:] - auxiliary[300:400]).max() < 1e-12
    assert abs(flown["delay_m"][300:] - auxiliary[302:402]).max() < 100e-9

    flown.act(Do.STANDBY)
    assert set(flown.fly(frames, 400, 500)["delay_m"][399:]) == {flown["delay_m"][399]}
    flown.act(Do.TRACK)
    assert flown.fly(frames, 500, 600)["status"][[399, 400, 499, 599]].tolist() == [0, 3, 3, 0]
    assert flown.events() == {"target_change": 1, "plan_done": 1, "recovery": 1}


def test_a_tile_takes_the_next_readings_as_its_reference():
    stars, flown = [[0.05, 0.01, 1], [1, 0.02, -0.1]], Flown().fly(smooth(CONFIG, 100))
    tile, ramp = configured(tile={"guide_stars": stars}), np.arange(200).clip(100) - 100.0
    flex = np.multiply.outer(ramp, np.random.default_rng(0).normal(0, 1e-9, (6, 3)))
    frames = observe(tile, np.outer(ramp, [1e-8, 2e-8, -1e-8]), flex)
    frames.links_m[:] += np.linspace(-0.3, 0.2, 14)
    frames.delays_m[:] += [0.4, -0.7]
    frames.roll_m[:] += 0.01
    flown.act(Do.TILE, vectors=stars)
    flown.fly(frames, 100)
    assert not flown["status"].any()
    assert abs(flown["estimate_m"] - frames.delay_m)[100:].max() < 1e-12


@pytest.mark.parametrize("seed", range(3))
def test_on_broadband_motion_the_start_is_no_worse_than_holding(seed):
    walk = np.cumsum(np.random.default_rng(seed).normal(0, 3e-9, 602))
    frames = observe(CONFIG, np.outer(walk, [1, 0, 0]), np.zeros((602, 1, 1)))
    error_m = Flown().fly(frames, stop=600)["delay_m"] - frames.delay_m[2:]
    assert rms(error_m) < 1.1 * rms(frames.delay_m[2:] - frames.delay_m[:-2])
