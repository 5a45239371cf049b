import numpy as np
import pytest

from pff.core.actions import Do
from tests.truth import Flown, configured, packets, smooth

FRAMES = smooth(configured(), 400)
CLEAN = Flown().fly(FRAMES).commands


def test_either_order_ticks_and_duplicates_change_nothing():
    flown = Flown()
    for k in range(400):
        metrology, guide, tick = packets(FRAMES, k)
        flown.send(*((guide, guide, metrology) if k % 2 else (metrology, guide)), tick, tick)
        flown.send(*packets(FRAMES, k // 2 + 1 if k > 1 else k))
        flown.send({"type": "ping"}) if k < 50 else None
        if k == 100:
            break
    assert flown.commands == CLEAN[:101]
    assert flown.events() == {"duplicate": 50 + 2 * 101}


def test_one_process_may_run_some_frames_ahead_of_the_other():
    flown = Flown()
    for k in range(-10, 400):
        flown.send(
            *packets(FRAMES, k + 10)[:1] if k < 390 else (), *packets(FRAMES, k)[1:2] if k >= 0 else ()
        )
    assert flown["delay_m"].tolist() == [command["delay_m"] for command in CLEAN]


@pytest.mark.parametrize("kind", [0, 1])
@pytest.mark.parametrize(
    "wild", [{"seq": 10**15}, {"seq": -5}, {"t_ns": 10**18}, {"t_ns": 0}, {"seq": 10**6, "t_ns": 10**12}]
)
def test_a_stray_packet_changes_no_command(kind, wild):
    flown = Flown().fly(FRAMES, stop=100)
    stray = packets(FRAMES, 7, seq=100)[kind] | wild
    flown.send(stray, packets(FRAMES, 100)[1 - kind], stray | {"v": 1}, packets(FRAMES, 100)[kind])
    assert flown.fly(FRAMES, 101).commands == CLEAN
    assert flown.events()["stray"] == 1


def test_a_flood_of_strays_cannot_push_out_the_awaited_frame():
    flown = Flown().fly(FRAMES, stop=100)
    metrology, guide, _ = packets(FRAMES, 100)
    flown.send(metrology, *(metrology | {"seq": 1000 + k} for k in range(200)), guide)
    assert flown.commands == CLEAN[:101]


def test_a_frame_that_is_ticked_is_coasted_and_never_answered_again():
    flown = Flown().fly(FRAMES, stop=100)
    metrology, guide, tick = packets(FRAMES, 100)
    assert [command["status"] for command in flown.send(metrology, tick, guide, metrology, tick)] == [2]
    flown.fly(FRAMES, 102, 103).fly(FRAMES, 101, 102).fly(FRAMES, 103)
    assert flown["seq"].tolist() == [k for k in range(400) if k != 101]
    assert (np.diff(flown["cycle"]) == 1).all()
    assert flown.events() == {"incomplete": 1, "late": 1, "duplicate": 1, "skipped": 1, "reordered": 2}


@pytest.mark.parametrize(
    ("seq", "t_ns"), [(0, 0), (5, 10**18), (10**9, 7), (200, 10**10), (-(10**6), -(10**12))]
)
def test_a_restart_is_answered_at_once_and_the_setpoint_does_not_jump(seq, t_ns):
    flown, again = Flown().fly(FRAMES, stop=200), smooth(configured(), 400, seed=5)
    for k in range(400):
        assert len(flown.send(*packets(again, k, seq + k, t_ns + k * 10**6))) == 1
    assert abs(np.diff(flown["delay_m"])).max() < 3e-6
    assert flown["status"][[200, -1]].tolist() == [2, 1]
    assert abs(flown["estimate_m"][200:] - again.delay_m).max() < 1e-12
    assert flown.events()["relock"] == 1


def test_an_early_restart_is_told_from_duplicates_by_the_lost_connection():
    flown = Flown().fly(FRAMES, stop=5)
    flown.send(packets(smooth(configured(), 6, seed=9), 5)[0])
    flown.act(Do.RELINK)
    for k in range(10):
        flown.send(*packets(FRAMES, k)[::-1][1:])
    assert flown["seq"].tolist() == [*range(5), *range(10)]
    assert flown.worst_good_m(FRAMES) < 1e-12


def test_a_stray_tick_does_not_derail_the_run():
    flown = Flown().fly(FRAMES, stop=100)
    flown.send({"type": "tick", "seq": 10**9, "t_ns": 5})
    flown.fly(FRAMES, 100)
    assert flown["status"][100] >= 2
    assert flown["seq"][101:].tolist() == list(range(100, 400))
    assert not flown["status"][102:].any()
    assert abs(flown["delay_m"][101:] - FRAMES.delay_m[100:]).max() < 1e-6


@pytest.mark.parametrize("period_ns", [100_000, 1_100_000, 20_000_000])
def test_the_loop_follows_frames_that_are_spaced_otherwise(period_ns):
    flown = Flown()
    for k in range(50):
        flown.send(*packets(FRAMES, k, t_ns=k * period_ns))
    rates_m_s = np.gradient(FRAMES.delay_m) / period_ns * 1e9
    assert flown["status"].tolist() == [0] * 50
    assert flown["rate_m_s"][-1] == pytest.approx(rates_m_s[49 + 2_000_000 // period_ns], rel=0.02)
    assert flown.events()["rate_change"] == 1
