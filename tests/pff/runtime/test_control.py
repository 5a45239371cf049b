import json
import random
import time

import msgpack
import pytest
import zmq
from msgspec.structs import replace

from pff.bus import security, sockets
from pff.config import Bus, Config, Observation, Security
from pff.errors import InputError
from pff.ground.client import Client, NoAnswerError, RefusedError
from pff.runtime import control
from pff.runtime.flight import FlightLoop
from tests.peers import Instrument, delay_m, error_m, frame, free_addresses, unit, write_security
from tests.processes import PATIENCE_S, until


def test_each_command_takes_effect_at_the_cycle_that_it_names(fly):
    loop, instrument, client = fly()
    before = instrument.step(30)

    assert client.standby() == 31
    held = instrument.step(3)
    assert (held["status"], held["delay_m"], held["rate_m_s"]) == (3, before["delay_m"], 0)
    assert client.status()["mode"] == "standby"
    assert client.track() == 34
    assert instrument.step(5)["status"] == 0

    star = (-0.05, 0.07, 1)
    assert client.set_target(unit(star)) == 39
    assert error_m(instrument.step(), star) < 1e-12

    assert client.use_baseline("auxiliary") == 40
    command = instrument.step()
    assert command["baseline"] == 1 and error_m(command, star, (2, 3)) < 1e-12

    assert client.mask("5-2") == 41
    command = instrument.step()
    assert command["status"] == 1 and error_m(command, star, (2, 3)) < 1e-12
    assert client.status()["gauges"].index("masked") == 6
    assert client.unmask(7) == 42
    assert instrument.step()["status"] == 0

    assert client.reset_statistics() == 43
    instrument.step(2)
    assert until(lambda: client.status()["timing"]["cycles"] == 2)
    assert client.stop() == 45
    assert loop.wait(PATIENCE_S)


def test_an_offset_moves_the_setpoint_from_the_cycle_that_it_names(fly):
    _, instrument, client = fly()
    instrument.step(30)
    assert client.offset(-1.5e-6) == 31
    assert instrument.step()["trim_m"] == -1.5e-6 and client.status()["trim"]["offset_m"] == -1.5e-6
    with pytest.raises(RefusedError, match=r"trim.enabled"):
        client.search()


def test_a_tile_begins_from_readings_with_arbitrary_offsets(fly):
    _, instrument, client = fly()
    instrument.step(20)
    guides, star = [(0.05, -0.04, 1), (1, 0.06, 0.1)], (0.02, 0.03, 1)
    assert client.begin_tile(guides, star) == 21
    first = instrument.step(guides=guides, offset_m=0.37)
    last = instrument.step(100, guides=guides, offset_m=0.37)
    moved_m = delay_m(last["seq"], star) - delay_m(first["seq"], star)
    assert (last["status"], client.status()["command"]["tile"]) == (0, 1)
    assert abs(moved_m) > 1e-6
    assert last["estimate_m"] - first["estimate_m"] == pytest.approx(moved_m, abs=1e-11)


def test_the_plan_steps_through_its_targets(fly):
    stars = [(0, 0.05, 1), (0.05, 0, 1)]
    _, instrument, _ = fly(plan=tuple(Observation(star, 0.02) for star in stars))
    assert error_m(instrument.step(20), stars[0]) < 1e-12
    assert error_m(instrument.step(), stars[1]) < 1e-12


def test_bad_requests_are_refused_with_a_reason_and_change_nothing(fly, context, bus, tmp_path):
    _, instrument, client = fly()
    instrument.step(10)
    (tmp_path / "notes").write_text("mine")
    refused = [
        ("trak", {}, "did you mean `track`"),
        ("set_target", {}, "needs `target`"),
        ("set_target", {"target": [0, 0, 0]}, "not a direction"),
        ("set_target", {"target": [0, float("nan"), 1]}, "finite"),
        ("set_target", {"target": [1, 0, 0]}, "outside the field"),
        ("set_target", {"targt": [0, 0, 1]}, "did you mean `target`"),
        ("begin_tile", {"guide_stars": [[0, 0, 1], [0, 0, 1]]}, "degenerate"),
        ("use_baseline", {"baseline": "third"}, "third"),
        ("mask", {"gauge": 15}, "from 1 to 14"),
        ("mask", {"gauge": "1-6"}, "no gauge"),
        ("stop_recording", {}, "nothing is being recorded"),
        ("start_recording", {"path": str(tmp_path / "notes")}, "exists"),
        ("start_recording", {"path": str(tmp_path / "notes"), "overwrite": True}, "not a recording"),
        ("start_recording", {"path": str(tmp_path / "no" / "a.mcap")}, "No such file"),
        ("start_recording", {"path": "a\0b"}, "null"),
    ]
    for name, arguments, reason in refused:
        with pytest.raises(RefusedError, match=reason):
            client.request(name, **arguments)

    raw, generator = sockets.connect(context, zmq.REQ, bus.control), random.Random(4)
    raw.rcvtimeo = 1000 * PATIENCE_S
    deep = b"\x82\xa4type\xaaset_target\xa6target" + b"\x91" * 1000 + b"\0"
    junk = [
        [b""],
        [b"stop"],
        [b"a", b"b"],
        [bytes(100_000)],
        [b"\x91" * 5000],
        [b"\xdd\xff\xff\xff\xff"],
        [deep],
    ]
    junk += [[msgpack.packb(value)] for value in ({"type": 1}, {b"type": "stop"}, {"type": "stop", "v": 2})]
    junk += [[generator.randbytes(generator.randrange(40))] for _ in range(200)]
    for frames in junk:
        raw.send_multipart(frames)
        reply = msgpack.unpackb(raw.recv())
        assert reply["ok"] is False and "internal" not in reply["reason"]
    sockets.connect(context, zmq.DEALER, bus.control).send(b"no envelope")

    command = instrument.step()
    assert command["status"] == 0 and error_m(command) < 1e-12
    assert client.status()["counts"]["request_refused"] == len(refused) + len(junk)
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_peer_that_sends_no_envelope_and_leaves_costs_nobody_an_answer(fly, bus, monkeypatch):
    def after_a_rude_peer(frames):
        """While the loop is busy with a request, so that the peer is gone before it is heard."""
        monkeypatch.undo()
        with zmq.Context() as own, own.socket(zmq.DEALER) as rude:
            rude.connect(bus.control)
            rude.send(b"no envelope")
        time.sleep(0.1)
        return control.decode(frames)

    _, _, client = fly()
    monkeypatch.setattr(control, "decode", after_a_rude_peer)
    assert [client.status()["counts"]["good"] for _ in range(3)] == [0, 0, 0]


def test_a_mask_that_would_loosen_the_truss_is_refused(fly):
    _, _, client = fly()
    client.mask("1-2")
    with pytest.raises(RefusedError, match="not be rigid"):
        client.mask("1-3")


def test_a_request_that_timed_out_never_reaches_a_later_loop(fly, bus, context):
    with Client(bus.control, timeout_s=0.05, context=context) as early:
        with pytest.raises(NoAnswerError, match="is the loop running"):
            early.standby()
        _, instrument, _ = fly()
        early.timeout_s = PATIENCE_S
        assert early.status()["mode"] == "waiting"
    assert instrument.step()["status"] == 0


def test_the_command_line_drives_a_loop(fly, bus, pff, tmp_path):
    loop, instrument, _ = fly()
    ctl = "ctl", "--control", bus.control, "--timeout", PATIENCE_S
    instrument.step(5)
    assert pff(*ctl, "target", -0.05, -0.1, 1).out == "target: done at cycle 6\n"
    assert error_m(instrument.step(), (-0.05, -0.1, 1)) < 1e-12
    assert pff(*ctl, "record", tmp_path / "a.mcap").status == 0
    assert "already recording" in pff(*ctl, "record", tmp_path / "b.mcap").err
    tile = "tile --guide1 0 0.02 1 --guide2 1 -0.03 0"
    for words in ("standby", "track", "baseline auxiliary", "mask 3", "unmask 3", "mask 2-5", tile, "reset"):
        assert pff(*ctl, *words.split()).status == 0
        instrument.step()
    assert pff(*ctl, "stop-recording").out == "stop-recording: done at cycle 15\n"
    assert pff("replay", tmp_path / "a.mcap").out == "compared 8 commands: all match to the bit\n"
    assert "gauge 2-5 masked" in pff(*ctl, "status").out
    assert json.loads(pff(*ctl, "status", "--json").out)["baseline"] == 1
    refusal = pff(*ctl, "mask", 99)
    assert refusal.status == 2 and refusal.err.startswith("pff: refused: no gauge")
    assert pff(*ctl, "stop").status == 0 and loop.wait(PATIENCE_S)


def test_open_control_beyond_this_host_is_refused(bus):
    with pytest.raises(InputError, match="allow_open_control"):
        FlightLoop(Config(bus=replace(bus, control="tcp://0.0.0.0:7704")))


def test_open_control_can_be_allowed(bus, monkeypatch):
    monkeypatch.setattr("pff.bus.endpoints.is_local", lambda _: False)  # so that the test stays on this host
    with pytest.raises(InputError, match="allow_open_control"):
        FlightLoop(Config(bus=bus))
    FlightLoop(Config(bus=bus, security=Security(allow_open_control=True))).close()


def test_curve_admits_only_authorised_keys_on_all_four_endpoints(context, tmp_path, pff):
    assert (
        pff("keys", *(tmp_path / name for name in ("loop", "ok/instrument", "ok/operator", "other"))).status
        == 0
    )

    def keys(name, *authorized, **others):
        return Security(f"{tmp_path}/{name}.key_secret", authorized, f"{tmp_path}/loop.key", **others)

    bus = Bus(*(f"tcp://{address}" for address in free_addresses(4)))
    own = keys("loop", f"{tmp_path}/ok", instrument_keys=(f"{tmp_path}/ok/instrument.key",))
    with FlightLoop(Config(bus=bus, security=own), lockstep=True) as loop:
        impostor = sockets.bind(context, zmq.PUB, bus.sensors, keys("other", f"{tmp_path}/loop.key"))
        until(lambda: [impostor.send(p) for p in frame(0)] and loop.status()["counts"]["handshake_failed"])
        impostor.close()
        assert loop.status()["counts"]["packets"] == 0

        listeners = [
            sockets.connect(context, zmq.SUB, endpoint, stranger)
            for endpoint in (bus.commands, bus.telemetry)
            for stranger in (keys("other"), sockets.OPEN)
        ]
        for stranger in (keys("other"), sockets.OPEN):
            with Client(bus.control, stranger, 0.3) as client, pytest.raises(NoAnswerError):
                client.stop()
        until(lambda: security.refusals[bus.commands] and security.refusals[bus.telemetry])

        instrument = Instrument(context, bus, keys("ok/instrument", f"{tmp_path}/loop.key")).join()
        assert error_m(instrument.step(10)) < 1e-12
        operator = "--config", write_security(tmp_path / "operator.toml", keys("ok/operator"))
        assert "key_refused" in pff("ctl", "--control", bus.control, *operator, "status").out
        assert "TRACKING" in pff("watch", "--telemetry", bus.telemetry, *operator, "--once").out
        assert not any(listener.poll(0) for listener in listeners)
