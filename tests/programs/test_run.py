"""`pff run` as a process."""

import json
import os
import signal
import socket
from contextlib import ExitStack

import psutil
import pytest
from msgspec.structs import replace

from pff.config import Bus, Config
from pff.errors import InputError
from pff.ground.client import Client
from pff.realtime import startup
from pff.runtime.flight import FlightLoop
from tests.peers import Instrument, error_m, flags, frame, ready, started
from tests.processes import PATIENCE_S, until


def test_either_side_starts_first_or_restarts(context, bus, tmp_path):
    instrument = Instrument(context, bus)
    with started("run", "--lockstep", *flags(bus)) as first:
        assert error_m(instrument.join().step(50)) < 1e-12
        first.kill()  # and so leaves its ipc paths behind
    with started("run", "--lockstep", *flags(bus), "--json", tmp_path / "end.json") as loop:
        ready(loop)
        command = instrument.join().step(5)
        assert (command["cycle"], command["seq"]) == (5, 54)
        assert psutil.Process(loop.pid).memory_info().rss < 250e6

        instrument.close()
        with Client(bus.control, timeout_s=PATIENCE_S) as client:
            until(lambda: client.status()["counts"]["disconnect"])
        instrument = Instrument(context, bus).join()
        instrument.seq = 52  # frames that were answered before, which only a restart can explain
        assert error_m(instrument.step(5)) < 1e-12

        loop.terminate()
        summary = loop.communicate(timeout=PATIENCE_S)[0]
    assert loop.returncode == 0
    assert "10 good" in summary and "disconnect" in summary
    assert json.loads((tmp_path / "end.json").read_text())["timing"]["cycles"] == 10
    assert not os.path.lexists(bus.commands.removeprefix("ipc://"))


def test_ctrl_c_ends_a_real_time_run_with_a_summary_and_a_recording_that_replays(context, bus, tmp_path, pff):
    with started("run", *flags(bus), "--record", tmp_path / "run.mcap") as loop:
        ready(loop)
        instrument = Instrument(context, bus).join()
        for _ in range(30):
            instrument.send()
            instrument.receive()
        while (command := instrument.receive())["status"] != 3:  # unfed, it coasts and then holds
            pass
        loop.send_signal(signal.SIGINT)
        summary = loop.communicate(timeout=PATIENCE_S)[0]
    assert loop.returncode == 0
    for words in ("holding", "late input", "late wake", "p99", "max", "worst cycles", "closed"):
        assert words in summary
    cycles = int(summary.split("cycle ")[1].split(",")[0])
    assert cycles >= command["cycle"]
    replay = pff("replay", tmp_path / "run.mcap")
    assert (replay.status, replay.out) == (0, f"compared {cycles} commands: all match to the bit\n")


def test_a_signal_during_the_first_compile_stops_it_and_leaves_nothing(bus, short_path):
    environment = os.environ | {"PFF_CACHE_DIR": str(short_path / "empty")}
    with started("run", *flags(bus), "--record", short_path / "run.mcap", env=environment) as loop:
        assert "compiling" in loop.stderr.readline()
        compilers = until(psutil.Process(loop.pid).children)
        until(lambda: compilers[0].cpu_times().user > 0.1)
        loop.terminate()
        summary, errors = loop.communicate(timeout=PATIENCE_S)
    assert (loop.returncode, errors) == (0, "")
    assert "stopped during start-up" in summary
    assert not psutil.wait_procs(compilers, timeout=5)[1]
    assert [path.name for path in short_path.iterdir()] == ["empty"]


def test_a_second_loop_is_refused_before_compiling_and_the_first_flies_on(fly, bus, short_path):
    _, instrument, client = fly()
    with started("run", *flags(bus), env=os.environ | {"PFF_CACHE_DIR": str(short_path / "empty")}) as second:
        errors = second.communicate(timeout=PATIENCE_S)[1]
    assert (second.returncode, errors) == (
        2,
        f"pff: cannot bind {bus.commands}: it is in use by another program\n",
    )
    assert instrument.step()["cycle"] == client.status()["command"]["cycle"] == 1


def test_two_loops_fly_side_by_side_on_default_telemetry_and_control(context, short_path, caplog):
    with ExitStack() as stack:
        for frames in (1, 2):
            bus = Bus(f"ipc://{short_path}/s{frames}", f"ipc://{short_path}/c{frames}")
            loop = stack.enter_context(FlightLoop(Config(bus=bus), lockstep=True))
            Instrument(context, bus).join().step(frames)
        with Client(timeout_s=PATIENCE_S) as default, Client(loop.bus.control, timeout_s=PATIENCE_S) as own:
            assert [client.status()["command"]["cycle"] for client in (default, own)] == [1, 2]
    assert loop.bus.control in caplog.text and loop.bus.telemetry in caplog.text


def test_bad_starts_are_refused_before_compiling(bus, short_path, monkeypatch):
    monkeypatch.setattr(startup, "prepare", lambda: pytest.fail("it compiled"))
    kept = short_path / "kept"
    kept.write_text("mine")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for changes, record, reason in [
            ({"control": f"tcp://127.0.0.1:{taken.getsockname()[1]}"}, None, "in use"),
            ({"telemetry": f"ipc://{kept}"}, None, "not a socket"),
            ({"commands": f"ipc://{short_path}/{'x' * 120}"}, None, "too long"),
            ({"commands": f"ipc://{short_path}/no/folder"}, None, "No such file"),
            ({"sensors": "localhost:7701"}, None, "not an endpoint"),
            ({}, kept, "exists"),
            ({}, short_path / "no" / "run.mcap", "cannot be written"),
        ]:
            with pytest.raises(InputError, match=reason):
                FlightLoop(Config(bus=replace(bus, **changes)), record=record).start()
    assert [path.read_text() for path in short_path.iterdir()] == ["mine"]


def test_sensors_may_be_several_and_the_watchdog_is_fed_only_while_cycles_advance(context, bus, short_path):
    other = replace(bus, sensors=f"ipc://{short_path}/guides")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(short_path / "notify"))
        systemd.settimeout(PATIENCE_S)
        environment = os.environ | {"NOTIFY_SOCKET": str(short_path / "notify"), "WATCHDOG_USEC": "1000"}
        with started("run", "--lockstep", *flags(bus), "--sensors", other.sensors, env=environment) as loop:
            assert systemd.recv(100) == b"READY=1\nWATCHDOG_USEC=0"
            halves = Instrument(context, bus).join(), Instrument(context, other).join()
            for half, packet in zip(halves, frame(0), strict=True):
                half.sensors.send(packet)
            assert error_m(halves[0].receive()) < 1e-12
            assert systemd.recv(100) == b"WATCHDOG_USEC=1000\nWATCHDOG=1"
            with pytest.raises(TimeoutError):
                systemd.settimeout(0.5)
                systemd.recv(100)
            with Client(bus.control, timeout_s=PATIENCE_S) as client:
                assert client.stop() == 2
            assert loop.wait(PATIENCE_S) == 0
        assert systemd.recv(100) == b"STOPPING=1"


def test_duration_ends_a_run_with_no_instrument_and_refused_tuning_is_reported(short_path):
    (short_path / "loop.json").write_text('{"host": {"cpu": 1023}}')
    with started("run", short_path / "loop.json", "--duration", 0.1) as loop:
        summary, errors = loop.communicate(timeout=PATIENCE_S)
    assert loop.returncode == 0
    assert f"no frame has come from ipc://{short_path}/pff/sensors" in summary
    assert "cpu asked 1023, obtained" in summary
    assert errors.count("running without host.cpu") == 1
