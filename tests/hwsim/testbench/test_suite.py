import json
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from xml.etree import ElementTree

import msgspec
import pytest

from hwsim.judging.verdict import judge, verdict
from hwsim.outcome import Figures, Outcome
from hwsim.scenario import load_scenario, parse_scenario, shipped_names
from hwsim.software import Software
from hwsim.testbench.choosing import find_scenarios
from hwsim.testbench.suite import run_suite
from hwsim.timeline import FAULTS
from pff.config import Config
from pff.errors import InputError
from tests.hwsim.testbench.defective_software import DEFECTS, Program, serve
from tests.hwsim.testbench.peers import flying, running, started
from tests.processes import await_end

QUITTER = shlex.join([sys.executable, str(Path(__file__).with_name("quitter.py"))])


@pytest.fixture
def run(hwsim, tmp_path):
    """`hwsim test`, and its JSON's scenarios."""

    def call(*words):
        result = hwsim("test", *words, "--json", tmp_path / "out.json", "--junit", tmp_path / "out.xml")
        report = json.loads((tmp_path / "out.json").read_text())
        assert report["passed"] == (result.exit_code == 0)
        return result, report["scenarios"]

    return call


def scenario_file(folder, text):
    (folder / "mine.toml").write_text(f'base = "ideal"\nduration_s = 0.3\n{text}', encoding="utf-8")
    return folder / "mine.toml"


def test_the_shipped_suite_passes_with_every_limit_judged(run, tmp_path):
    result, scenarios = run("--strict", "--report", tmp_path / "out.html")
    assert result.exit_code == 0, result.output
    suite = ElementTree.parse(tmp_path / "out.xml").find("testsuite")
    assert int(suite.get("tests")) == len(scenarios) >= 15
    assert suite.get("failures") == suite.get("errors") == suite.get("skipped") == "0"
    assert set(ElementTree.parse(tmp_path / "out.xml").getroot().attrib) == {
        "time",
        "tests",
        "failures",
        "errors",
    }
    assert all(scenario["name"] in (tmp_path / "out.html").read_text() for scenario in scenarios)


@pytest.mark.parametrize(("release", "count"), [("2d4be40", 31), ("636a5fc", 48)])
def test_a_released_suite_passes_unchanged(run, tmp_path, release, count):
    """Each archive is from: git archive --format=zip RELEASE:hwsim/testbench/scenarios"""
    shutil.unpack_archive(Path(__file__).parents[1] / "released" / f"{release}.zip", tmp_path / release)
    result, scenarios = run("--strict", tmp_path / release)
    assert (result.exit_code, len(scenarios)) == (0, count), result.output


def test_the_suite_has_every_fault():
    assert {event.fault for s in find_scenarios([]) for event in s.timeline if event.fault} == set(FAULTS)


def test_lockstep_gives_the_same_figures_again_and_over_sockets():
    scenarios = find_scenarios(["bad-day"])
    once, twice, wired = (
        next(run_suite(scenarios, software, lockstep=True))
        for software in (Software(), Software(), Software(bus=True, timeout_s=60))
    )
    assert once.outcome.figures == twice.outcome.figures == wired.outcome.figures
    assert once.checks == wired.checks


def test_a_failure_reaches_the_terminal_and_junit(run, bus, tmp_path):
    (tmp_path / "bus.json").write_bytes(msgspec.json.encode({"bus": bus}))
    with running(
        serve, bus, Program(Config(), DEFECTS["the wrong sign, and no control endpoint"]), threading.Event()
    ):
        result, (found,) = run("standby", "--running", "--config", tmp_path / "bus.json", "--timeout", 60)
    assert (result.exit_code, found["verdict"]) == (1, "fail"), result.output
    assert "standby: error_max_m is 1.98 m" in result.output and "FAIL: 1 fail" in result.output
    assert "error_max_m" in ElementTree.parse(tmp_path / "out.xml").find(".//failure").get("message")


def test_no_headline_says_pass_when_nothing_was_judged(run, hwsim, tmp_path):
    (path := tmp_path / "free.toml").write_text("duration_s = 0.05")
    assert run(path)[0].output.endswith("UNJUDGED: 1 unjudged\n")
    assert json.loads((tmp_path / "out.json").read_text())["verdict"] == "unjudged"
    campaign = hwsim("campaign", path, "--runs", 1, "--out", tmp_path / "campaign")
    assert "UNJUDGED: 1 unjudged" in campaign.output and "PASS" not in campaign.output
    assert "PASS" not in (tmp_path / "campaign/report.html").read_text()


def test_every_shipped_scenario_bounds_target_setpoint_share_and_protocol():
    for scenario in find_scenarios([]) + find_scenarios(shipped_names()):
        limits = scenario.limits
        assert limits.off_target == limits.beyond_bound == limits.answered_twice == limits.malformed == 0
        assert limits.lockstep.cycle_breaks == limits.lockstep.strays == 0, scenario.name
        assert limits.prediction_max_m and limits.error_max_m and limits.solved_share >= 0.99, scenario.name


def test_limits_for_a_scenario_as_it_is_are_left_behind_by_another_run():
    assert load_scenario("nominal", seed=3, flight={"bus": {"control": "ipc://c"}}).limits.prediction_max_m
    for changes in ({"guides": {"noise_m": 1e-8}}, {"flight": {"predictor": {"taps": 8}}}):
        for changed in (load_scenario("nominal", **changes), parse_scenario({"base": "nominal"} | changes)):
            assert changed.limits.prediction_max_m is None and changed.limits.solved_share
    assert parse_scenario({"base": "nominal", "limits": {"error_max_m": "none"}}).limits.error_max_m is None


@pytest.mark.parametrize(("flaw", "words"), [("hangs", "1 s"), ("crashes", "burnt"), ("silent", "2 s")])
def test_software_that_gives_out_is_an_error_and_is_cleared_away(run, tmp_path, flaw, words):
    line = f"{QUITTER} {flaw} {{sensors}} {{commands}} {tmp_path}/pids"
    patience = {"hangs": ["--timeout", 1], "crashes": ["--timeout", 60], "silent": ["--start-timeout", 2]}[
        flaw
    ]
    result, (found,) = run("accuracy", "--software", line, *patience, "--report", tmp_path / "out.html")
    assert (result.exit_code, found["verdict"]) == (1, "error")
    assert words in ElementTree.parse(tmp_path / "out.xml").find(".//error").get("message")
    assert "\x1b" not in result.output
    assert ("burnt" in found["outcome"]["output"]) == (flaw == "crashes")
    assert "<capacitor>" not in (tmp_path / "out.html").read_text()
    if (tmp_path / "pids").exists():
        await_end((tmp_path / "pids").read_text().split())


def test_any_command_line_can_be_the_software(run):
    line = shlex.join([sys.executable, "-m", "pff", "run", "{config}", "{lockstep}"])
    result, _ = run("standby", "--software", line, "--strict", "--timeout", 60)
    assert result.exit_code == 0, result.output


def test_software_that_never_answers_is_tried_once(run):
    _, found = run("--software", shlex.join([sys.executable, "-c", "exit(3)", "{config}"]))
    assert {scenario["verdict"] for scenario in found} == {"error"}
    assert all("not run" in scenario["outcome"]["error"] for scenario in found[1:])


def test_an_interrupt_tears_down_and_still_reports(tmp_path):
    line, pids = f"{QUITTER} hangs {{sensors}} {{commands}} {tmp_path}/pids", tmp_path / "pids"
    words = "test", "accuracy", "--software", line, "--timeout", 600, "--junit", tmp_path / "out.xml"
    with started(sys.executable, "-m", "hwsim", *words, stdout=subprocess.DEVNULL) as bench:
        while not (pids.exists() and pids.read_text()):
            assert bench.poll() is None
            time.sleep(0.02)
        bench.send_signal(signal.SIGTERM)
        assert bench.wait(120) != 0
    await_end(pids.read_text().split())
    assert "interrupted" in ElementTree.parse(tmp_path / "out.xml").find(".//error").get("message")


def test_endpoints_that_are_running_serve_one_scenario_after_another(run, bus, tmp_path):
    with flying(bus, tmp_path, "--lockstep") as config:
        result, _ = run(
            "bad-day", "guide-outage", "--running", "--config", config, "--strict", "--timeout", 60
        )
    assert result.exit_code == 0, result.output


def test_a_limit_without_data_is_never_a_silent_pass(run, tmp_path):
    path = scenario_file(tmp_path, 'limits.latency_p99_s = "1 ms"')
    result, _ = run(path)
    assert result.exit_code == 0
    assert "not judged, as lockstep has no clock: latency_p99_s" in result.output
    assert "latency_p99_s" in ElementTree.parse(tmp_path / "out.xml").find(".//skipped").get("message")
    assert run(path, "--strict")[0].exit_code == 1
    result, _ = run(scenario_file(tmp_path, 'limits.recovery_s = "1 s"'))  # and no fault to recover from
    assert result.exit_code == 1
    assert "nothing to measure" in result.output


def test_real_time_judges_latency(run, tmp_path):
    text = 'flight.loop.rate_hz = 100\nlimits = { error_max_m = "none", latency_max_s = "1 ns" }'
    result, (found,) = run(scenario_file(tmp_path, text), "--real-time", "--timeout", 60)
    assert not found["outcome"]["lockstep"]
    assert "latency_max_s is" in result.output


def test_names_stay_text(run, tmp_path):
    name = "<script>[/bold]&"
    result, _ = run(scenario_file(tmp_path, f'name = "{name}\\u0000"'), "--report", tmp_path / "out.html")
    assert name in result.output
    assert ElementTree.parse(tmp_path / "out.xml").find(".//testcase").get("name").startswith(name)
    assert "<script>" not in (tmp_path / "out.html").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["gauge-slop"], "gauge-slip"),
        (["--junit", "/no/such/folder/out.xml"], "cannot be written"),
        (["--junit", "same", "--json", "same"], "a file of its own"),
        (["accuracy", "--software", "no-such-program-here {config}"], "no-such-program-here"),
        (["accuracy", "--timeout", "nan"], "timeout"),
    ],
)
def test_bad_input_is_refused(hwsim, words, message):
    with pytest.raises(InputError, match=message):
        hwsim("test", *words)


@pytest.mark.parametrize(
    ("entry", "limit", "said"),
    [
        ('at_s = 30, fault = "guide_lost"', "", "after the run's end"),
        ('at_s = 0.1, command = "mask", arguments = { gauge = "9-9" }', "", "no gauge"),
        ('at_s = 0.1, command = "mask", arguments = { gauge = "9-9" }', "limits.refused = 1", None),
    ],
)
def test_an_entry_that_did_not_happen_fails_unless_foreseen(invoke, tmp_path, entry, limit, said):
    (tmp_path / "s.toml").write_text(f'base = "ideal"\nduration_s = 0.3\ntimeline = [{{ {entry} }}]\n{limit}')
    for command in (["test"], ["run", "--lockstep"]):
        done = invoke("hwsim", *command, tmp_path / "s.toml", "--json", tmp_path / "s.json")
        assert done.status == (1 if said else 0)
        assert said is None or said in (tmp_path / "s.json").read_text()


def test_on_the_clock_a_lost_fringe_fails_however_good_the_rest():
    figures = Figures(residual_on_time_rms_m=2e-9, visibility=0.64)
    outcome = Outcome(scenario="", seed=1, lockstep=False, software="", duration_s=10, figures=figures)
    assert verdict(outcome, judge(load_scenario("nominal").limits, outcome)) == "fail"
