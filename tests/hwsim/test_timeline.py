"""Each fault does what it says, as the loop's own counts witness, and the figures notice."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hwsim.instrument.fringe import obey
from hwsim.instrument.simulator import Simulator
from hwsim.instrument.state import Received
from hwsim.judging.curves import Histogram
from hwsim.judging.recovery import Recoveries
from hwsim.rig import Rig, run_scenario
from hwsim.timeline import FAULTS
from pff.compiled.jit import entry
from pff.errors import InputError
from pff.recording.reader import Recording
from tests.hwsim.kit import events, figures, frames, scenario

BASE = {"base": "nominal", "duration_s": 3, "roll": {"kind": "measured"}}
TILE = {"guide_stars": [[0.05, 0.01, 1], [1, 0.02, 0.1]], "target": [0.1, -0.099, 1]}
WITNESSES = {
    "gauge_lost": "gauge_lost",
    "gauge_slip": "gauge_slip",
    "gauge_stuck": "gauge_stuck",
    "gauge_drift": "gauge_drift truss_residual",
    "guide_glitch": "guide_glitch",
    "guide_lost": "guide_lost",
    "guide_stuck": "guide_stuck",
    "roll_lost": "guide_lost",
    "excess_motion": "out_of_range",
    "packets_lost": "incomplete",
    "packets_late": "late reordered",
    "packets_duplicated": "duplicate",
    "packets_reordered": "reordered",
    "stray_seq": "stray",
    "stray_time": "stray",
    "flood": "unknown_type",
    "instrument_pause": "relock",
    "instrument_restart": "disconnect",
    "link_down": "skipped",
}


def after(fault, **keys):
    return run_scenario(scenario(**BASE, timeline=[{"at_s": 1.5, "fault": fault, **keys}]))


def test_every_fault_is_tested():
    assert {*FAULTS} - {*WITNESSES} == {
        *("delay_line_saturation", "loop_stall", "loop_restart"),
        *(
            "guide_hop",
            "guide_noise",
            "gauge_noise",
            "slew",
            "ring_down",
            "vibration_grows",
        ),  # test_real_sensors
        *("packets_batched", "counter_slip", "clock_step"),
    }


@pytest.mark.parametrize("fault", WITNESSES)
def test_the_loop_sees_the_fault(fault):
    outcome = after(fault)
    assert events(outcome).keys() & WITNESSES[fault].split()
    assert outcome.figures.misses == outcome.figures.strays == outcome.figures.cycle_breaks == 0


def test_bus_faults_touch_exactly_the_packets_asked_for():
    assert after("packets_duplicated", for_s=0.1, packets="guide").counts["duplicate"] == 100
    assert 200 < after("packets_lost", for_s=1, fraction=0.25).counts["incomplete"] < 300
    assert after("packets_late", frames=0.5).figures.good == 3000
    flooded = after("flood", for_s=0.01, count=7).counts
    assert (flooded["unknown_type"], flooded["truncated"]) == (40, 30)


def test_a_slip_is_whole_half_wavelengths_on_the_named_gauge():
    with Rig(scenario(**BASE)) as rig:
        rig.wait(1)
        rig.inject("gauge_slip", gauge="5-2", count=-3)
        rig.step(5)
        assert np.abs(rig.status()["slips"]).tolist() == [0] * 6 + [3] + [0] * 7


def test_a_pause_stops_seq_and_a_restart_takes_it_and_the_clock_back():
    clock = {"first_seq": 70, "offset_s": 5}
    timeline = [{"at_s": 0.1, "fault": "instrument_pause"}, {"at_s": 0.5, "fault": "instrument_restart"}]
    run = frames(duration_s=1, clock=clock, timeline=timeline)
    assert run["seq"][[99, 300, 499, 700]].tolist() == [169, 170, 369, 70]
    assert run["t_ns"][[300, 700]].tolist() == [5_300_000_000, 5_000_000_000]
    assert np.flatnonzero(run["answers"] == 0).tolist() == [*range(100, 300), *range(500, 700)]


@pytest.mark.parametrize(("at_s", "for_s"), [(0.5, 0.3), (0.1, 0.5)], ids=["yet to come", "just played"])
def test_a_frame_from_before_a_restart_is_not_taken_for_the_new_one_with_its_stamps(at_s, for_s):
    stall = {"at_s": at_s, "fault": "loop_stall", "for_s": for_s}
    restart = {"at_s": at_s + 0.05, "fault": "instrument_restart", "for_s": 0.05}
    found = figures(base="ideal", duration_s=2, timeline=[stall, restart])
    assert (found.answered_twice, found.strays) == (0, 0)
    assert found.good + found.degraded > 1000 and found.error_max_m < 1e-12


compiled_obey = entry(obey)


def obeyed(answers, lockstep):
    """The instrument after 100 frames and these commands, each a frame and a status."""
    simulator, command = Simulator(scenario(), lockstep), Received.new()
    simulator.release(200)
    simulator.state.played = 100
    for command.cycle, (command.seq, command.status) in enumerate(answers):
        command.t_ns = command.for_ns = command.seq * 1_000_000
        compiled_obey(simulator.state, simulator.rings, command, 99.5)
    return np.flatnonzero(simulator.rings.frames["answers"] > 1).tolist(), simulator.state.strays


def test_only_the_repeats_that_the_protocol_allows_go_uncounted():
    pause = [(0, 0), *((frame, 2) for frame in range(1, 20))]
    assert obeyed([*pause, (3, 0), (4, 2), (5, 0)], lockstep=False) == ([], 0)
    assert obeyed([*pause, (3, 0)], lockstep=True) == ([3], 0)
    assert obeyed([*pause, (3, 0), (3, 0)], lockstep=False) == ([3], 0)
    assert obeyed([*pause[:5], (3, 0)], lockstep=False) == ([3], 0)


def test_a_command_for_a_frame_that_is_yet_to_come_is_a_stray():
    assert obeyed([(99, 0), (100, 2)], lockstep=False) == ([], 0)
    assert obeyed([(100, 0), (150, 2)], lockstep=False) == ([], 2)


@pytest.mark.parametrize("lines", [{}, {"motion": {"lines": [{"frequency_hz": 23, "path_m": 1e-7}]}}])
def test_a_tile_begun_in_the_middle_of_a_batch_takes_no_old_frame_for_its_reference(lines):
    timeline = [
        {"at_s": 0.5, "fault": "packets_batched"},
        {"at_s": 0.602, "command": "begin_tile", "arguments": TILE},
    ]
    run = frames(base="ideal", duration_s=1.5, timeline=timeline, **lines)
    assert (run["status"][1200:] == 0).all() and abs(run["error_m"][1200:]).max() < 1e-12


def test_a_restarted_instrument_counts_afresh():
    timeline = [{"at_s": 0.1, "fault": "gauge_slip"}, {"at_s": 0.5, "fault": "instrument_restart"}]
    simulator = Simulator(scenario(), lockstep=True)
    for event, (first, end) in zip(
        scenario(timeline=timeline).timeline, [(100, 101), (500, 700)], strict=True
    ):
        simulator.add_fault(event, first, end)
    simulator.release(1000)
    assert simulator.rings.readings_m[[99, 100, 699, 700], 3].tolist() == [0, 659.5e-9, 659.5e-9, 0]


def test_saturation_pins_the_delay_line():
    fault = {"at_s": 1, "fault": "delay_line_saturation", "for_s": 0.5, "size_m": 1e-7}
    run = frames(base="ideal", duration_s=2, timeline=[fault])
    assert abs(run["position_m"][1000:1500] - run["position_m"][999]).max() / 1e-7 == pytest.approx(
        1, rel=1e-6
    )
    assert np.isnan(run["science_m"][1400]) and not np.isnan(run["science_m"][1600])


def test_a_restarted_loop_counts_on_and_records_to_a_second_file(tmp_path):
    timeline = [{"at_s": 1, "fault": "gauge_lost", "for_s": 0.1}, {"at_s": 1.5, "fault": "loop_restart"}]
    outcome = run_scenario(scenario(**BASE, timeline=timeline), record=tmp_path / "run.mcap")
    assert outcome.counts["gauge_lost"] == 1 and outcome.counts["good"] == outcome.figures.good
    assert outcome.figures.cycle_breaks == 0 and 0 < outcome.figures.recovery_s < 1
    for name, commands in (("run.mcap", 1500), ("run-2.mcap", 1300)):
        assert (
            sum(replayed.identical.sum() for _, replayed in Recording(tmp_path / name).replays()) == commands
        )


@pytest.mark.parametrize(
    ("command", "arguments"),
    [
        ("begin_tile", TILE),
        ("use_baseline", {"baseline": "auxiliary"}),
        ("set_target", {"target": [0, 0, 1]}),
    ],
)
def test_the_truth_follows_the_operator(command, arguments):
    found = figures(
        base="ideal", duration_s=4, timeline=[{"at_s": 1, "command": command, "arguments": arguments}]
    )
    assert found.good == 4000 and found.error_max_m < 2e-12
    assert found.jump_m < 1e-7 and found.residual_max_m < 1e-7


def test_a_refused_command_is_told_and_changes_nothing():
    degenerate = {"guide_stars": [[0, 0, 1], [0, 0, 1]]}
    with Rig(
        scenario(base="ideal", timeline=[{"at_s": 0.1, "command": "begin_tile", "arguments": degenerate}])
    ) as rig:
        rig.wait(0.5)
        with pytest.raises(InputError, match="refused: no gauge"):
            rig.command("mask", gauge=99)
        assert rig.command("set_target", target=np.array([0.1, -0.1, 1])) == 501
        found = rig.outcome().figures
    assert found.refused == 2 and found.good == 500 and found.error_max_m < 1e-12


def test_a_loop_that_never_comes_back_has_no_recovery_time():
    assert after("guide_lost", for_s=1e9).figures.recovery_s == math.inf
    assert after("guide_lost", for_s=100).figures.recovery_s is None


def test_recovery_is_to_the_first_steady_stretch_unless_a_lasting_fault_ends_in_a_hold():
    status = np.zeros(1000, int)
    status[100:130], status[135], status[500:600], status[900:] = 2, 2, 3, 3
    for lasting, wanted_s in ((False, 0.026), (True, 0.49)):
        recoveries = Recoveries(1000)
        recoveries.expect(100, 110, lasting)
        recoveries.expect(900, None, False)
        for index in np.split(np.arange(1000), 8):
            recoveries.add(index, status[index], np.ones(125, bool))
        assert recoveries.longest_s == wanted_s


def test_latency_percentiles_agree_with_numpy():
    times_s, latencies = np.random.default_rng(1).lognormal(-9, 1, 20_000), Histogram(1e-7)
    for part in np.split(times_s, 4):
        latencies.add(part)
    for fraction in (0.5, 0.99, 0.999):
        wanted_s = np.quantile(times_s, fraction, method="inverted_cdf")
        assert latencies.quantile(fraction) == pytest.approx(wanted_s, rel=0.006)
    assert latencies.largest == times_s.max()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(0, 1500), st.sampled_from(sorted(FAULTS))), max_size=5),
    st.lists(st.integers(1, 400), max_size=5),
)
def test_the_outcome_does_not_depend_on_how_the_run_is_stepped(faults, strides):
    faulty = scenario(**BASE, timeline=[{"at_s": at / 1000, "fault": fault} for at, fault in faults])
    with Rig(faulty) as rig:
        for stride in strides:
            rig.step(stride)
            rig.outcome()
        rig.step(3000 - rig.frame)
        stepped = rig.outcome()
    whole = run_scenario(faulty)
    assert (stepped.figures, stepped.counts) == (whole.figures, whole.counts)
