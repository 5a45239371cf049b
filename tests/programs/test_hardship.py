"""The loop answers whatever its peers, its network and its own process do."""

import ctypes
import gc
import os
import random
import select
import shlex
import socket
import subprocess
import sys
import threading

import pytest
from msgspec.structs import replace

from pff.config import Config
from pff.realtime import startup
from pff.runtime.flight import FlightLoop
from tests.peers import ROOT, Instrument, error_m
from tests.processes import PATIENCE_S, until

PEER = """
import sys, zmq
from tests.peers import *
instrument = Instrument(zmq.Context(), bus_in(sys.argv[1])).join()
print("joined", flush=True)
go, done = (f"{sys.argv[1]}/{name}" for name in ("go", "done"))
open(go).read()
with open(done, "w") as report:
    report.write("exact" if error_m(instrument.step(200)) < 1e-12 else "wrong")
"""


@pytest.mark.skipif(not startup.is_native(), reason="only the compiled driver runs without the GIL")
def test_frames_are_answered_while_another_thread_holds_the_gil(bus, short_path):
    go, done = short_path / "go", short_path / "done"
    os.mkfifo(go), os.mkfifo(done)
    words = [sys.executable, "-c", PEER, str(short_path)]
    with (
        FlightLoop(Config(bus=bus), lockstep=True) as loop,
        subprocess.Popen(words, cwd=ROOT, stdout=subprocess.PIPE, text=True) as peer,
    ):
        assert peer.stdout.readline() == "joined\n"  # making a connection does take the GIL
        # A PyDLL call keeps it, here from before the first frame until after the last.
        line = f"echo > {shlex.quote(str(go))} && timeout {PATIENCE_S} grep -q exact {shlex.quote(str(done))}"
        assert ctypes.PyDLL(None).system(line.encode()) == 0
        assert until(lambda: loop.status()["counts"]["good"] == 200)


def test_a_busy_thread_that_forces_collections_changes_no_command(fly):
    _, instrument, _ = fly()
    done, collections = threading.Event(), []

    def churn():
        while not done.is_set():
            collections.append(gc.collect(0))

    thread = threading.Thread(target=churn)
    thread.start()
    try:
        for _ in range(3):
            instrument.send()
            gc.collect()
            assert error_m(instrument.receive()) < 1e-12
    finally:
        done.set()
        thread.join()
    assert collections


def test_a_flood_shuts_out_neither_the_operator_nor_later_frames(fly):
    _, instrument, client = fly()
    instrument.step(20)
    done, junk = threading.Event(), [random.Random(size).randbytes(size) for size in (0, 1, 50, 300, 20_000)]

    def flood():
        while not done.is_set():
            for packet in junk:
                instrument.sensors.send(packet)

    thread = threading.Thread(target=flood)
    thread.start()
    try:
        until(lambda: client.status()["counts"]["oversize"] > 1000)
        assert client.mask(1) == 21
    finally:
        done.set()
        thread.join()
    instrument.sensors.send(bytes(5_000_000))
    command = instrument.join().step()
    assert (command["cycle"], command["status"]) == (21, 1)
    assert error_m(command) < 1e-12


def test_a_dead_tcp_peer_is_noticed_and_replaced(context, bus):
    """A relay stops passing bytes without closing, as a host that loses power does."""
    instrument, dead, done = Instrument(context, bus), [], threading.Event()
    live = {}

    def relay():
        while not done.is_set():
            for source in select.select([server, *live], [], [], 0.05)[0]:
                if source is server:
                    near, far = server.accept()[0], socket.socket(socket.AF_UNIX)
                    far.connect(bus.sensors.removeprefix("ipc://"))
                    live.update({near: far, far: near})
                elif source in live:
                    if source in dead or not (data := source.recv(65536)):
                        dead.extend([source, live.pop(live.pop(source))])
                    else:
                        live[source].sendall(data)

    with socket.create_server(("127.0.0.1", 0)) as server:
        thread = threading.Thread(target=relay)
        thread.start()
        try:
            config = Config(bus=replace(bus, sensors=f"tcp://127.0.0.1:{server.getsockname()[1]}"))
            with FlightLoop(config, lockstep=True) as loop:
                instrument.join().step(10)
                dead.extend(live)
                until(lambda: loop.status()["counts"]["disconnect"])
                assert error_m(instrument.join().step(10)) < 1e-12
        finally:
            done.set()
            thread.join()
            for connection in [*dead, *live]:
                connection.close()


def test_the_embedding_example_runs():
    example = [sys.executable, "-c", (ROOT / "deploy" / "embed.py").read_text()]
    result = subprocess.run(example, cwd=ROOT, capture_output=True, text=True, timeout=PATIENCE_S * 2)
    assert result.returncode == 0, result.stderr
    solved, error_pm = result.stdout.split()[0], result.stdout.split()[-2]
    assert int(solved) > 0 and float(error_pm) < 1


def test_a_context_that_was_lent_outlives_the_loop(context, bus):
    inproc = replace(bus, sensors="inproc://sensors", commands="inproc://commands")
    for _ in range(2):
        with FlightLoop(Config(bus=inproc), lockstep=True, context=context) as loop:
            instrument = Instrument(context, inproc).join()
            assert error_m(instrument.step(3)) < 1e-12
            instrument.close()
        assert loop.status()["counts"]["good"] == 3
        assert not [thread for thread in threading.enumerate() if thread.name in ("pff-loop", "pff-services")]
