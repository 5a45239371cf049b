"""The shipped suite on instruments that are not the reference."""

import json
import threading

import msgspec
import pytest
from msgspec.structs import replace

from hwsim.software import Software
from hwsim.testbench import results
from hwsim.testbench.choosing import choose, find_scenarios
from hwsim.testbench.suite import run_suite
from pff.config import Config
from pff.configure import parse_config
from tests.hwsim.testbench.defective_software import DEFECTS, Defect, Program, serve
from tests.hwsim.testbench.instruments import TETRAHEDRON, random_instrument
from tests.hwsim.testbench.peers import running


@pytest.mark.parametrize(
    "config",
    [parse_config(TETRAHEDRON | {"loop": {"rate_hz": 250}}), random_instrument(2)],
    ids=["tetrahedron at 250 Hz", "drawn at random"],
)
def test_pff_passes_the_suite_on_another_instrument(config):
    scenarios, notes = choose([], config, running=False)
    assert len(scenarios) + sum(note.startswith("Left out") for note in notes) == len(find_scenarios([]))
    assert all((s.flight.truss, s.flight.tile) == (config.truss, config.tile) for s in scenarios)
    failed = {
        r.name: results.remarks(r) for r in run_suite(scenarios, Software(), True) if r.verdict != "pass"
    }
    assert len(scenarios) > 25 and failed == {}


def test_the_reference_instrument_changes_nothing_but_the_endpoints(bus):
    for fitted, shipped in zip(choose([], Config(bus=bus), False).scenarios, find_scenarios([]), strict=True):
        assert fitted == replace(shipped, flight=replace(shipped.flight, bus=bus))


@pytest.mark.parametrize(
    ("scenario", "defect", "status"),
    [
        ("gauge-slip", Defect(), 0),
        ("gauge-slip", DEFECTS["no screen against slips"], 1),
        ("accuracy", DEFECTS["a setpoint 150 nm off"], 1),
    ],
)
def test_the_command_flies_the_users_truss_and_still_finds_defects(
    hwsim, bus, tmp_path, scenario, defect, status
):
    config = parse_config(TETRAHEDRON | {"bus": msgspec.to_builtins(bus), "loop": {"rate_hz": 500}})
    (tmp_path / "mine.json").write_bytes(msgspec.json.encode(config))
    words = "--running", "--config", tmp_path / "mine.json", "--timeout", 60, "--json", tmp_path / "out.json"
    with running(serve, bus, Program(config, defect), threading.Event()):
        done = hwsim("test", scenario, "gauge-drift", *words)
    assert done.exit_code == status, done.output
    assert (
        "4 fiducials, 6 gauges and stars, at 500 Hz" in done.output and "Left out: gauge-drift" in done.output
    )
    assert json.loads((tmp_path / "out.json").read_text())["scenarios"][0]["outcome"]["duration_s"] == 6


def test_a_users_scenario_is_flown_as_written(tmp_path):
    config = random_instrument(1, loop={"rate_hz": 500, "start": "standby"})
    link = "-".join(map(str, config.truss.links[-1]))
    text = f'flight.loop.rate_hz = 200\ntimeline = [{{ at_s = 1, fault = "gauge_slip", gauge = "{link}" }}]'
    (tmp_path / "a.toml").write_text(text)
    (tmp_path / "b.toml").write_text("flight.tile.target = [0, 0, 1]")
    (first, second), notes = choose([str(tmp_path)], config, running=False)
    assert (first.flight.truss, first.timeline[0].gauge) == (config.truss, len(config.truss.links))
    assert (first.flight.loop.rate_hz, first.flight.loop.start) == (200, "track")
    assert second.flight.truss == Config().truss
    assert notes[1:] == ["Not used: loop.start.", "b has a truss or stars of its own, and keeps them."]
