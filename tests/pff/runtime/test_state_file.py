"""`loop.state_file`: what a restarted loop carries on from, and what it refuses."""

import json
import random
import shutil
from contextlib import closing
from pathlib import Path

import msgpack
import pytest
from msgspec.structs import replace

from pff.config import Config, Guides, Loop, Observation, Predictor, Tile
from pff.errors import InputError
from pff.ground.client import Client
from pff.realtime.handle import LoopHandle
from pff.runtime.control import carry_out
from pff.runtime.state_file import StateFile
from tests.peers import GUIDES, TARGET, Instrument, error_m, feed, flags, frame, ready, started
from tests.processes import PATIENCE_S, until

STAR, SLIP_M, OFFSET_M = (0.05, -0.02, 1), 659.5e-9, 3e-5


def saved(path, config, *requests):
    handle = LoopHandle(config, lockstep=True)
    feed(handle, range(30))
    for request in requests:
        carry_out(handle, *request)
    commands = feed(handle, range(30, 60))
    with closing(StateFile(path, config)) as state_file:
        state_file.save(handle)
    return msgpack.unpackb(commands[-1])


def resumed(path, config):
    handle = LoopHandle(config, lockstep=True)
    with closing(StateFile(path, config)) as state_file:
        state_file.resume(handle)
    return handle, state_file


def test_after_kill_9_the_loop_carries_on_to_a_nanometre(context, bus, tmp_path):
    """Every reading has an offset that only the first frame showed, and one gauge has slipped since."""
    (config := tmp_path / "loop.toml").write_text(
        '[loop]\nstate_file = "pff.state"\n[tile]\nzero_on_start = true'
    )
    instrument, state = Instrument(context, bus), tmp_path / "pff.state"

    def step(seqs, slips):
        for seq in seqs:
            metrology, guide = map(msgpack.unpackb, frame(seq, offset_m=OFFSET_M))
            metrology["links_m"][2] += slips * SLIP_M
            for packet in (metrology, guide):
                instrument.sensors.send(msgpack.packb(packet))
            command = instrument.receive()
        return command

    with (
        started("run", config, "--lockstep", *flags(bus)) as loop,
        Client(bus.control, timeout_s=PATIENCE_S) as client,
    ):
        ready(loop)
        instrument.join()
        step(range(200), 0)
        client.set_target(STAR)
        before = step(range(200, 300), 1)
        assert error_m(before, STAR) < 1e-9 and client.status()["slips"][2] == 1
        until(lambda: json.loads(state.read_text())["operating"]["delay_m"] == before["delay_m"])
        loop.kill()
    with (
        started("run", config, "--lockstep", *flags(bus)) as loop,
        Client(bus.control, timeout_s=PATIENCE_S) as client,
    ):
        assert "carrying on from" in ready(loop)
        instrument.join()
        for seq in range(700, 760):  # the truss has turned by 70 nm's worth meanwhile
            command = step([seq], 1)
            assert error_m(command, STAR) < 1e-9 and abs(command["delay_m"] - before["delay_m"]) < 1e-4
        status = client.status()
        assert command["status"] <= 1 and status["state_file"]["resumed"] and status["slips"][2] == 1


def test_standby_a_mask_a_tile_and_its_attitude_outlive_the_loop(tmp_path):
    tile = {"guide_stars": GUIDES, "target": STAR, "attitude_deg": [10, 20, 30]}
    last = saved(tmp_path / "state", Config(), ("begin_tile", tile), ("mask", {"gauge": 4}), ("standby", {}))
    handle, _ = resumed(tmp_path / "state", Config(predictor=Predictor(taps=32)))
    command, status = msgpack.unpackb(feed(handle, range(90, 95))[-1]), handle.status()
    assert (command["status"], command["delay_m"], command["target"]) == (3, last["delay_m"], last["target"])
    assert (status["mode"], status["gauges"][3], status["command"]["tile"]) == ("standby", "masked", 1)
    assert status["attitude_deg"] == (10, 20, 30)


def test_a_file_of_version_1_is_read_whole(tmp_path):
    """Release 636a5fc wrote it, after a hop of guide 1, a step of guide 2, a new target and a mask."""
    path, config = tmp_path / "state.json", Config(guides=Guides(wavelength_m=600e-9))
    shutil.copy(Path(__file__).with_name("state-1.json"), path)
    released = json.loads(path.read_text())["operating"]
    handle, state_file = resumed(path, config)
    status, operating = handle.status(), handle.operating()[0]
    assert state_file.resumed and status["hops"] == [1, 0] and status["gauges"][6] == "masked"
    assert operating.sensors[2].step_m == released["sensors"][2]["step_m"] == pytest.approx(9e-7, abs=1e-8)
    assert (list(operating.target), operating.delay_m) == (released["target"], released["delay_m"])


def test_a_plan_goes_on_from_its_place(tmp_path):
    config = Config(plan=(Observation(TARGET, 0.04), Observation(STAR, 0.04), Observation(TARGET, 1)))
    saved(tmp_path / "state", config)
    handle, _ = resumed(tmp_path / "state", config)
    steps = [feed(handle, [seq]) and handle.status()["command"]["plan_index"] for seq in range(500, 530)]
    assert steps[:19] == [1] * 19 and steps[-7:] == [2] * 7


def test_a_damaged_file_is_kept_aside_and_the_loop_stands_by(tmp_path):
    saved(path := tmp_path / "state", Config(), ("set_target", {"target": STAR}))
    whole, generator = path.read_bytes().rstrip(), random.Random(1)
    spoilt = [
        b"",
        whole[:100],
        bytes(len(whole)),
        b"[]",
        b'{"loop": {}}',
        whole.replace(b'state": 1', b'state": 2'),
    ]
    for at in generator.sample([at for at, byte in enumerate(whole) if byte in b"1234"], 10):
        spoilt.append(whole[:at] + b"9" + whole[at + 1 :])
    for number, data in enumerate(spoilt, 1):
        path.write_bytes(data)
        handle, state_file = resumed(path, Config())
        if state_file.resumed:  # the seventeenth digit of a number may not change it
            assert json.loads(data) == json.loads(whole)
            continue
        assert handle.status()["mode"] == "standby" and "was not used: it " in state_file.refusal, number
        assert (tmp_path / state_file.refusal.split()[-1][:-1]).read_bytes() == data


def test_another_configurations_state_gives_standby_and_the_reason(fly, tmp_path, pff, bus):
    saved(path := tmp_path / "state", Config(tile=Tile(science_constant_m=1e-6)))
    _, instrument, client = fly(loop=Loop(state_file=str(path)))
    assert instrument.step(5)["status"] == 3 and client.status()["counts"]["state_refused"] == 1
    for shown in (
        pff("ctl", "--control", bus.control, "status"),
        pff("watch", "--telemetry", bus.telemetry, "--once"),
    ):
        assert "with another tile.science_constant_m" in " ".join(shown.out.split())
    client.track()
    until(lambda: not client.status()["reasons"])
    assert instrument.step(20)["status"] == 0


def test_a_disk_that_fails_is_reported_and_tried_again(fly, tmp_path):
    (folder := tmp_path / "kept").mkdir()
    _, instrument, client = fly(loop=Loop(state_file=str(folder / "state")))
    folder.rename(tmp_path / "away")
    client.standby()
    until(lambda: client.status()["counts"]["state_unsaved"])
    assert instrument.step()["status"] == 3 and "cannot be written" in client.status()["reasons"][0]
    (tmp_path / "away").rename(folder)
    until(lambda: not client.status()["state_file"]["failure"])
    assert json.loads((folder / "state").read_text())["operating"]["tracking"] is False


def test_a_state_file_is_one_loops_and_never_its_configuration(tmp_path, pff):
    with closing(StateFile(tmp_path / "state", Config())), pytest.raises(InputError, match="another loop"):
        StateFile(tmp_path / "state", Config())
    for name, reason in (("loop.toml", "an input"), ("no/state", "cannot be written"), (".", "folder")):
        (tmp_path / "loop.toml").write_text(f'[loop]\nstate_file = "{name}"')
        result = pff("run", tmp_path / "loop.toml")
        assert result.status == 2 and reason in result.err


def test_the_rig_restarts_its_loop_from_a_state_file_of_its_own(tmp_path):
    from hwsim.rig import Rig
    from hwsim.scenario import parse_scenario

    scenario = parse_scenario({"base": "ideal"})
    flight = replace(scenario.flight, loop=replace(scenario.flight.loop, state_file=str(tmp_path / "mine")))
    with Rig(replace(scenario, flight=flight)) as rig:
        rig.command("mask", gauge=4)
        rig.inject("loop_restart", for_s=0.01)
        rig.step(50)
        status = rig.status()
    assert (
        status["command"]["cycle"] < 50 and status["gauges"][3] == "masked" and not list(tmp_path.iterdir())
    )
