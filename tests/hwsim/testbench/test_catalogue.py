"""The test of the testbench: each defective program fails with its cause named, and the sound ones pass."""

import threading

import pytest
from msgspec.structs import replace

from hwsim.rig import run_scenario
from hwsim.scenario import load_scenario
from hwsim.software import Software
from hwsim.testbench import results
from hwsim.testbench.suite import run_suite
from hwsim.testbench.verify.exam import set_exam
from hwsim.testbench.verify.flight import check_flight
from hwsim.testbench.verify.spelling import Captured
from pff.config import Config
from tests.hwsim.testbench.defective_software import DEFECTS, SOUND, Defect, Program, serve
from tests.hwsim.testbench.peers import running

SHORTENED_S = {"ideal": 0.5, "nominal": 4}


def fly(name, defect, bus, **changes):
    """Through real sockets, as `hwsim test --running` does."""
    scenario = load_scenario(name, **{"duration_s": SHORTENED_S.get(name, 3)} | changes)
    scenario, ready = replace(scenario, flight=replace(scenario.flight, bus=bus)), threading.Event()
    with running(serve, bus, Program(scenario.flight, defect), ready):
        ready.wait()
        return next(run_suite([scenario], Software(running=True, timeout_s=60), lockstep=True))


def examine(defect, config=Config()):  # noqa: B008
    """The exam of `hwsim verify flight --lockstep`, without its sockets. Returns what it did not like."""
    exam, program = set_exam(config, 1000), Program(config, defect)
    captured = [
        Captured(2 * frame + 1, [reply])
        for frame, packets in enumerate(exam.packets)
        for packet in packets
        for reply in program.answer(packet)
    ]
    findings = check_flight(exam, [*range(0, 2000, 2)], captured, config, 1e-11, lockstep=True)
    return "\n".join(finding.message for finding in findings if finding.verdict == "fail")


@pytest.mark.parametrize("name", [name for name, defect in DEFECTS.items() if defect.caught_by])
def test_a_scenario_fails_each_defect_and_names_its_cause(name, bus):
    defect = DEFECTS[name]
    result = fly(defect.caught_by, defect, bus)
    said = "\n".join(results.remarks(result))
    assert result.verdict == "fail" and defect.saying and defect.saying in said, said
    assert "nothing to measure" not in said or "recovery_s" in said


@pytest.mark.parametrize("name", [name for name, defect in DEFECTS.items() if defect.verify_says])
def test_the_exam_fails_each_defect_and_names_its_cause(name):
    assert DEFECTS[name].verify_says in examine(DEFECTS[name])


@pytest.mark.parametrize("scenario", sorted({defect.caught_by for defect in DEFECTS.values()} - {None}))
def test_the_same_program_unspoilt_passes_those_scenarios(scenario, bus):
    result = fly(scenario, Defect(), bus)
    assert result.verdict == "pass" and results.passed([result], strict=True), results.remarks(result)
    assert "beyond_bound" in [check.name for check in result.unjudged]


@pytest.mark.parametrize("name", SOUND)
def test_sound_programs_pass(name, bus):
    result = fly("accuracy", SOUND[name], bus)
    assert result.verdict == "pass", results.remarks(result)
    assert examine(SOUND[name]) == ""


def test_a_scenario_whose_commands_cannot_be_given_is_no_pass(bus):
    result = fly("new-target", Defect(control="none"), bus)
    assert result.verdict == results.verdict([result], strict=False) == "unjudged"
    assert results.passed([result], strict=False) and not results.passed([result], strict=True)


@pytest.mark.parametrize(
    "settings",
    [
        {"predictor": {"enabled": False}},
        {"predictor": {"lead_s": 0}},
        {"predictor": {"lead_s": 0.0073, "horizon_s": 0.03}},
        {"loop": {"rate_hz": 100}},
        {"loop": {"rate_hz": 10_000}},
        {"guides": {"rate_hz": 1000}},
        {"plan": [{"target": [0.1 * k, 0.01, 1], "dwell_s": 0.25} for k in (0, 1, 1, -1)]},
    ],
)
def test_the_exam_suits_any_configuration(settings):
    assert examine(SOUND["pff"], Config(**settings)) == ""


@pytest.mark.parametrize("flown", [[(0, 0.1), (1, 0.3), (-1, 1)], [(0, 0.3), (-1, 0.3), (1, 1)], [(0, 9)]])
def test_the_exam_holds_software_to_its_plan(flown):
    def plan(dwells):
        return {"plan": [{"target": [0, 0.1 * k, 1], "dwell_s": dwell_s} for k, dwell_s in dwells]}

    asked = Config(**plan([(0, 0.1), (1, 0.4), (-1, 1)]))
    assert "do not follow the plan" in examine(Defect(settings=plan(flown)), asked)


def test_a_served_instrument_does_not_pass_a_star_that_it_did_not_ask_for(bus):
    scenario, ready = load_scenario("ideal", duration_s=0.4, flight={"bus": bus}), threading.Event()
    with running(serve, bus, Program(scenario.flight, DEFECTS["another star, and says so"]), ready):
        outcome = run_scenario(scenario, Software(running=True, optional=True))
    assert outcome.verdict == "unjudged" and outcome.figures.off_target > 0
    assert outcome.figures.error_max_m < 1e-12  # an operator may have asked for it
