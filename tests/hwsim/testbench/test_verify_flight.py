import json

import msgpack
import numpy as np
import pytest

from hwsim.testbench.verify import capture
from hwsim.testbench.verify.exam import set_exam
from hwsim.testbench.verify.flight import check_flight
from hwsim.testbench.verify.spelling import Captured
from pff.config import Config
from tests.hwsim.testbench import peers
from tests.hwsim.testbench.peers import flying


@pytest.fixture
def failures(hwsim, bus, tmp_path):
    """Examine a toy through real sockets; return what failed."""

    def run(timeout_s=60, **mistakes):
        with peers.running(peers.flight, bus, **mistakes):
            where = "--sensors", bus.sensors, "--commands", bus.commands, "--json", tmp_path / "found.json"
            result = hwsim(
                "verify", "flight", "--lockstep", *where, "--duration", 0.6, "--timeout", timeout_s
            )
        findings = json.loads((tmp_path / "found.json").read_text())["findings"]
        failed = [f"{found['check']}: {found['message']}" for found in findings if found["verdict"] == "fail"]
        assert result.exit_code == bool(failed)
        return "\n".join(failed)

    return run


def test_sound_software_passes(failures):
    assert failures() == ""


def test_one_metrology_step_is_seen(failures):
    assert "two metrology steps" in failures(steps=1)


def test_software_that_dies_is_told_on_what(failures):
    assert "on unknown keys" in failures(timeout_s=2, choke=lambda packet: "note" in packet)


def test_software_that_is_too_slow_is_not_blamed_for_its_seq():
    config, pong = Config(), Captured(0, [msgpack.packb({"type": "pong"})])
    findings = check_flight(set_exam(config, 0), [1, 2, 3], [pong], config, 1e-11, True)
    assert "late" in findings[-1].message and "seq" not in findings[-1].message


def test_silence_is_a_failure(bus):
    config = Config(bus=bus)
    exam = set_exam(config, 0)
    (finding,) = check_flight(exam, *capture.examine(config, exam, 0.1, True), config, 1e-11, True)
    assert (finding.check, finding.verdict) == ("contact", "fail")


def scaled(key, factor):
    return lambda command, _: command | {key: command[key] * factor}


SPOILT = {
    "a sign is flipped": scaled("estimate_m", -1),
    "looks like millimetres": scaled("estimate_m", 1000),
    "the previous frame's delay": lambda command, previous: command | {"estimate_m": previous["estimate_m"]},
    "off by a constant 1 µm": lambda command, _: command | {"estimate_m": command["estimate_m"] + 1e-6},
    "32-bit floats in `delay_m`": lambda command, _: (
        command | {"delay_m": float(np.float32(command["delay_m"]))}
    ),
    "lacks `dz_ff`": lambda command, _: {key: command[key] for key in command if key != "dz_ff"},
    "`delay_m` in `command` must be a finite number": scaled("delay_m", np.nan),
    "it must rise by 1": scaled("cycle", 2),
    "status 0 in answer to": scaled("status", 0),
    "no usable command carries the `seq`": lambda command, _: command | {"seq": command["cycle"]},
    "`t_ns` must repeat": lambda command, _: command | {"t_ns": command["t_ns"] // 1000},
    "`dz_ff`) is up to": scaled("dz_ff", 10),
    "`delay_m` is up to": scaled("delay_m", 1.001),
    "`rate_m_s` is typically 0.001": scaled("rate_m_s", 0.001),
}


@pytest.mark.parametrize("words", list(SPOILT)[:3])
def test_wrong_commands_are_explained(failures, words):
    assert words in failures(spoil=SPOILT[words])


def test_each_usual_mistake_is_named(bus):
    config = Config(bus=bus)
    exam = set_exam(config, 0)
    with peers.running(peers.flight, bus):
        sent_ns, captured = capture.examine(config, exam, 60, lockstep=True)
    commands = [fields for _, (data,) in captured if "cycle" in (fields := msgpack.unpackb(data))]

    def failed(commands, lockstep=True):
        packets = [Captured(0, [msgpack.packb(command)]) for command in commands]
        findings = check_flight(exam, sent_ns, packets, config, 1e-11, lockstep)
        return " ".join(finding.message for finding in findings if finding.verdict == "fail")

    for words, spoil in SPOILT.items():
        assert words in failed(map(spoil, commands, [commands[0], *commands]))
    assert "answered twice" in failed([*commands, commands[-1]])
    coasted = [command | {"status": 2} for command in commands[10:30]]
    resumed = [*commands[:10], *coasted, *commands[12:]]
    assert "answered twice" in failed(resumed)
    assert "answered twice" not in failed(resumed, lockstep=False)
    assert "answered twice" in failed([*commands[:10], *coasted[:3], *commands[12:]], lockstep=False)
    assert "answered twice" in failed([*resumed, commands[12]], lockstep=False)
    assert "1 frames got no command, first frame 0, on plain frames" in failed(commands[1:])


@pytest.mark.parametrize("mode", [["--lockstep"], []], ids=["lockstep", "real time"])
def test_pff_passes(hwsim, bus, tmp_path, mode):
    with flying(bus, tmp_path, *mode) as config:
        result = hwsim("verify", "flight", "--config", config, "--timeout", 60, *mode)
    assert result.exit_code == 0, result.output
