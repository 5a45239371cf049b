import numpy as np
import pytest

from pff.core.actions import Do
from tests.truth import Flown, configured, observe, packets, ringing, smooth

CONFIG = configured()
SLEW_M = CONFIG.loop.recovery_m_s * 1e-3


def largest_jump_m(flown):
    return abs(np.diff(flown["delay_m"]) - flown["rate_m_s"][:-1] * 1e-3).max()


@pytest.mark.parametrize("guide", [0, 1])
@pytest.mark.parametrize("size_m", [1e-3, -600e-9, np.nan, 1e300])
@pytest.mark.parametrize("length", [1, 2, 3, 20, 300])
def test_a_glitch_or_an_outage_is_ridden_through(guide, size_m, length):
    frames = smooth(CONFIG, 600, flex_m=2e-7)
    frames.delays_m[100 : 100 + length, guide] += size_m
    flown = Flown().fly(frames)
    status = flown["status"]
    assert (status[100 : 100 + length] >= 2).all()
    unseen_for_long = length == 300 and not abs(size_m) < 1
    assert (status[110 + length + length // 10 :] == unseen_for_long).all()
    assert (3 in status) == (length > 50)
    assert flown.worst_good_m(frames) < 1e-12
    assert largest_jump_m(flown) < 1.1 * SLEW_M


def test_a_lasting_step_is_held_until_the_operator_believes_it():
    frames = smooth(CONFIG, 1500)
    frames.delays_m[100:, 0] += 50e-6
    flown = Flown().fly(frames, stop=1000)
    assert (flown["status"][100:] >= 2).all()
    assert flown.handle.status()["guides"] == ["doubted", "good"]
    flown.act(Do.TRACK)
    assert flown.fly(frames, 1000)["status"][-1] == 0
    assert largest_jump_m(flown) < 1.1 * SLEW_M


def noisy_ringing(count, seed=0):
    frames = ringing(CONFIG, np.arange(count) * 1e-3)
    frames.delays_m[:] += np.random.default_rng(seed).normal(0, 2e-9, (count, 2))
    return frames


@pytest.mark.parametrize("how", ["lost", "stuck", "glitch", "no packets"])
@pytest.mark.parametrize(("length", "hop_m"), [(3, 300e-9), (20, -1.3e-6), (100, 3e-6)])
def test_a_guide_that_returns_on_another_fringe_is_not_believed_until_it_hops_back(how, length, hop_m):
    frames, gap = noisy_ringing(1500), slice(600, 600 + length)
    frames.delays_m[gap.stop : 1000, 0] += hop_m
    frames.delays_m[850, 0] += 1e-3  # a later glitch must not excuse the hop
    frames.delays_m[gap, 0] += {"lost": np.nan, "glitch": 1e-3}.get(how, 0)
    if how == "stuck":
        frames.delays_m[gap, 0] = frames.delays_m[599, 0]
    flown = Flown().fly(frames, stop=600).fly(frames, gap.stop if how == "no packets" else 600)
    assert (flown["status"][(flown["seq"] >= gap.stop) & (flown["seq"] < 1000)] >= 2).all()
    assert flown["status"][-400:].max() <= (length == 100)  # so long a gap blurs the size of the hop


@pytest.mark.parametrize("seed", range(3))
def test_gaps_of_any_length_raise_no_alarm(seed):
    frames, random, flown = noisy_ringing(12_000, seed), np.random.default_rng(seed), Flown()
    start = 0
    while start < 11_000:
        stop = start + int(np.exp(random.uniform(0, 6.5)))
        flown.fly(frames, start, stop)
        start = stop + int(np.exp(random.uniform(0, 4)))
    assert "guide_glitch" not in flown.events()


def test_a_noise_free_ramp_may_stop_dead_and_start_again():
    pitch = np.cumsum(np.where((np.arange(900) >= 600) & (np.arange(900) < 630), 0, 5e-9))
    flown = Flown().fly(observe(CONFIG, np.outer(pitch, [1, 0, 0]), np.zeros((900, 1, 1))))
    assert flown["status"].max() <= 1


def test_a_guide_that_wanders_too_violently_for_motion_is_not_believed():
    frames = smooth(CONFIG, 1500)
    frames.delays_m[100:400, 1] += np.random.default_rng(0).uniform(-1e-3, 1e-3, 300)
    flown = Flown().fly(frames)
    assert flown.worst_good_m(frames) < 1e-12
    assert flown["status"][-1] <= 1


def test_a_stuck_guide_is_seen_at_once():
    frames = smooth(CONFIG, 800)
    frames.delays_m[100:400, 0] = frames.delays_m[99, 0]
    flown = Flown().fly(frames)
    assert (flown["status"][110:400] >= 2).all()
    assert flown.worst_good_m(frames) < 1e-12
    assert flown["status"][-1] == 1  # it may have locked again on another fringe


def test_a_push_on_the_spacecraft_is_followed():
    pitch = np.maximum(np.arange(200) - 100, 0) * 1e-7
    frames = observe(CONFIG, np.outer(pitch, [1, 0, 0]), np.zeros((200, 1, 1)))
    flown = Flown().fly(frames)
    assert flown["status"][105:].max() == 1
    assert not flown["status"][150:].any()
    assert flown.worst_good_m(frames) < 1e-12


def test_motion_beyond_the_range_is_held_and_then_rejoined():
    angle = 3e-3 * np.sin(np.pi * np.arange(6000).clip(0, 4000) / 4000) ** 2
    frames = observe(CONFIG, np.outer(angle, [0.6, 0.5, 0.6]), np.zeros((6000, 1, 1)))
    flown = Flown().fly(frames)
    assert (flown["status"][2000], flown["status"][-1]) == (3, 0)
    assert flown.worst_good_m(frames) < 1e-9
    assert flown.events() == {"out_of_range": 1, "hold": 1, "recovery": 1}
    assert abs(np.diff(flown["delay_m"])).max() < abs(np.diff(frames.delay_m)).max() + 1.1 * SLEW_M


@pytest.mark.parametrize("frames_long", [50, 500, 1000])
def test_a_violent_swing_out_and_back_is_no_lasting_step(frames_long):
    k = np.arange(4000)
    angle = 2e-3 * np.sin(np.pi * (k - 600).clip(0, frames_long) / frames_long) ** 2 + 1e-6 * np.sin(k / 300)
    frames = observe(CONFIG, np.outer(angle, [1, 0, 0]), np.zeros((len(k), 1, 1)))
    flown = Flown().fly(frames)
    assert flown["estimate_m"][-1] == pytest.approx(frames.delay_m[-1], abs=1e-12)
    assert flown.worst_good_m(frames) < 1e-9


def test_a_lost_roll_reading_degrades_for_as_long_as_coasting_would():
    frames = smooth(CONFIG, 300)
    frames.roll_m[100:200] = np.nan
    flown = Flown().fly(frames)
    assert flown["status"][[99, 100, 149, 151, 299]].tolist() == [0, 1, 1, 2, 0]
    assert flown.worst_good_m(frames) < 1e-10


@pytest.mark.parametrize(
    ("rotation_rad", "flex_m", "noise"), [(0, 0, 0), (0, 1e-6, 0), (1e-4, 0, 0), (0, 0, 1), (1e-5, 1e-6, 1)]
)
def test_clean_data_raises_no_alarm(rotation_rad, flex_m, noise):
    frames, random = smooth(CONFIG, 3000, rotation_rad, flex_m), np.random.default_rng(1)
    frames.links_m[:] += noise * random.normal(0, 1e-10, frames.links_m.shape)
    frames.delays_m[:] = np.round(
        frames.delays_m + noise * random.normal(0, 5e-9, (3000, 2)), 9 if noise else 20
    )
    flown = Flown().fly(frames)
    assert not flown["status"].any()
    assert flown.events() == {}


def test_until_a_frame_is_solved_the_nominal_delay_is_held():
    frames = smooth(CONFIG, 2, 0, 0)
    (command,) = Flown().send(packets(frames, 0)[2])
    assert (command["status"], command["rate_m_s"]) == (3, 0)
    assert command["delay_m"] == pytest.approx(frames.delay_m[0], abs=1e-15)
