"""The figures that depend on the timeline and the clock, from frames made by hand."""

import numpy as np
import pytest

from hwsim.instrument.state import Frame
from hwsim.judging.tally import Tally
from hwsim.judging.verdict import NO_BOUND
from hwsim.timeline import Event
from tests.hwsim.kit import scenario


def sound_frames():
    frames = np.asarray(Frame.array(3000))
    frames["time_s"], frames["whole"], frames["answers"] = np.arange(3000) / 1000, True, 1
    frames["latency_s"], frames["bound_m"], frames["prediction_error_m"] = 1e-4, 1e-8, -9e-9
    return frames


def tallied(frames, *events, lockstep=True, judging={}, **settings):  # noqa: B006
    tally = Tally(scenario(duration_s=3, judging={"settle_s": 0} | judging, **settings), lockstep, 1)
    for event in events:
        tally.excuses.expect(event, round(1000 * event.at_s))
    for block in np.split(frames, 3):
        tally.add(block, np.zeros((3, len(block), 1)))
    return tally.finish()[0], tally.unknown()


def drop(frames, which):
    frames["answers"][which], frames["status"][which], frames["latency_s"][which] = 0, -1, np.nan


@pytest.mark.parametrize(
    ("fault", "excused"),
    [("slew", range(998, 1003)), ("guide_hop", range(1000, 1003)), ("gauge_slip", []), ("packets_lost", [])],
)
def test_only_the_lead_and_two_frames_after_a_change_are_excused(fault, excused):
    for frame in range(996, 1005):
        frames = sound_frames()
        frames["prediction_error_m"][frame] = -1.1e-8
        figures, _ = tallied(frames, Event(at_s=1, fault=fault, for_s=0.5))
        assert figures.beyond_bound == (frame not in excused)
    assert figures.bound_median_m == pytest.approx(1e-8, rel=0.005)


def test_what_physics_hides_has_to_be_stated():
    frames, errors = sound_frames(), {"targets_rad": 1e-7}
    frames["prediction_error_m"][:100] = np.linspace(0.5e-6, 1.5e-6, 100)
    assert "judging.hidden_m" in tallied(frames, errors=errors)[1]["beyond_bound"]
    figures, unknown = tallied(frames, errors=errors, judging={"hidden_m": 0.99e-6})
    assert (figures.beyond_bound, unknown) == (50, {})


def test_without_a_bound_there_is_nothing_to_judge():
    frames = sound_frames()
    frames["bound_m"] = np.nan
    figures, unknown = tallied(frames)
    assert figures.beyond_bound is None and unknown["beyond_bound"] == NO_BOUND


def test_frames_count_as_unsolved_unless_a_fault_is_being_recovered_from():
    frames = sound_frames()
    frames["status"][1000:1600] = 3
    assert tallied(frames)[0].solved_share == 0.8
    assert tallied(frames, Event(at_s=1, fault="guide_lost", for_s=0.2))[0].solved_share == 1
    frames["status"][2000:] = 3
    assert tallied(frames, Event(at_s=1, command="standby"))[0].solved_share == pytest.approx(
        7 / 12, abs=1e-3
    )


def test_on_the_clock_stalls_are_told_from_dropped_frames():
    stalled, dropped = sound_frames(), sound_frames()
    drop(stalled, np.arange(3000) % 50 < 5)
    drop(dropped, np.arange(3000) % 10 == 5)
    for frames, share in ((stalled, 1), (dropped, 0.9)):
        figures, _ = tallied(frames, lockstep=False)
        assert (figures.missed_share, figures.solved_share) == (0.1, share)
    assert tallied(stalled)[0].solved_share == 0.9
