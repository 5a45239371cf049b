"""The truth is that of the target and baseline that were asked for, whatever a command says."""

import numpy as np
import pytest

from hwsim.instrument.fringe import obey
from hwsim.instrument.simulator import Simulator
from hwsim.instrument.state import Received
from pff.compiled.jit import entry
from pff.geometry import unit
from tests.hwsim.kit import frames, scenario

STARS = [[0.1, -0.1, 1], [0, 0, 1], [0, 0, 1], [-0.05, 0.1, 1]]
PLAN = [{"target": star, "dwell_s": 0.0503} for star in STARS]
compiled_obey = entry(obey)


def judged_by(stars, named=True, **flight):
    """The star by which each frame is judged, and whether it was off target, given those that are flown."""
    simulator, command = Simulator(scenario(flight=flight), lockstep=True), Received.new()
    simulator.release(len(stars))
    for index, star in enumerate(stars):
        simulator.state.played = index + 1
        command.cycle, command.seq, command.t_ns = index + 1, index, index * 1_000_000
        command.target[:], command.estimate_m = unit(star) * named, 10 * unit(star)[1]
        compiled_obey(simulator.state, simulator.rings, command, index + 0.1)
    played = simulator.rings.frames[: len(stars)]
    return played["star"], played["off_target"]


def test_another_star_does_not_become_the_truth():
    stars, off_target = judged_by([STARS[1]] * 10)
    assert (stars == unit(STARS[0])).all() and off_target.all()


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize(("leaves", "changes"), [(50, 50), (52, 52), (20, 49), (100, 53)])
def test_a_dwell_may_be_two_frames_out_and_no_more(leaves, changes, named):
    stars, off_target = judged_by([STARS[0]] * leaves + [STARS[1]] * (100 - leaves), named, plan=PLAN)
    assert np.flatnonzero(stars[:, 0] == 0)[0] == changes
    assert off_target.sum() == named * abs(leaves - changes)


@pytest.mark.parametrize(
    "timeline",
    [
        [],
        [{"at_s": 0.03, "command": "standby"}, {"at_s": 0.09, "command": "track"}],
        [{"at_s": 0.03, "fault": "instrument_pause", "for_s": 0.04}],
        [{"at_s": 0.03, "fault": "link_down", "for_s": 0.04}],
        [{"at_s": 0.07, "fault": "loop_restart", "for_s": 0.01}],
        [{"at_s": 0.07, "command": "set_target", "arguments": {"target": [0.01, 0, 1]}}],
        [{"at_s": 0.07, "command": "set_target", "arguments": {"target": [1, 0, 0]}}],  # refused
        [{"at_s": 0.07, "command": "use_baseline", "arguments": {"baseline": "auxiliary"}}],
    ],
)
def test_a_loop_that_flies_its_plan_is_on_target(timeline):
    run = frames(base="ideal", duration_s=0.4, flight={"plan": PLAN}, timeline=timeline)
    assert not run["off_target"].any() and np.nanmax(abs(run["error_m"])) < 2e-12
    assert (run["star"][0] != run["star"][-1]).any()
