"""Someone else's instrument and flight software, in plain NumPy, each with a choice of mistakes."""

import itertools
import json
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import msgpack
import msgspec
import numpy as np
import zmq
from scipy.spatial.transform import Rotation

from pff.config import Config

TRUSS, TILE = Config().truss, Config().tile
PLACES = np.array(TRUSS.fiducials_m)
FROM, TO = np.array(TRUSS.links).T - 1
STARS = np.array([*TILE.guide_stars, TILE.target])
STARS /= np.linalg.norm(STARS, axis=1, keepdims=True)


def distances(places):
    return np.linalg.norm(places[..., TO, :] - places[..., FROM, :], axis=-1)


def frames(count, flex_m=1e-6, noise_m=1e-10, seed=1, off_frames=0):
    """Pairs of `metrology` and `guide` maps from a truss that rings in every coordinate."""
    random = np.random.default_rng(seed)
    places = PLACES + flex_m * np.sin(
        np.multiply.outer(np.arange(count) + off_frames, random.uniform(0.01, 0.05, (6, 3)))
    )
    links = distances(places) - distances(PLACES) + random.normal(0, noise_m, (count, 14))
    delays = (places[:, 4] - places[:, 1]) @ STARS[:2].T + random.normal(0, 20 * noise_m, (count, 2))
    stamps = [{"seq": 50 + k, "t_ns": 7_000_000_000 + k * 1_000_000} for k in range(count)]
    return [
        [
            {"type": "metrology", **stamp, "links_m": links[k].tolist()},
            {"type": "guide", **stamp, "delays_m": delays[k].tolist()},
        ]
        for k, stamp in enumerate(stamps)
    ]


@contextmanager
def running(work, *arguments, **options):
    """Run `work(context, stop, ...)` on a thread for the length of the block."""
    stop = threading.Event()
    with zmq.Context() as context:
        context.linger = 0
        thread = threading.Thread(target=work, args=(context, stop, *arguments), kwargs=options)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()


@contextmanager
def started(*words, **options):
    with subprocess.Popen(list(map(str, words)), text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def flying(bus, folder, *options):
    path = folder / "flight.json"
    path.write_bytes(msgspec.json.encode({"bus": bus}))
    with started(sys.executable, "-m", "pff", "run", path, *options, stderr=subprocess.PIPE) as loop:
        assert any(line.startswith("ready") for line in loop.stderr)
        yield path


def failed_checks(path):
    """Those of `verify --json`, but for the clock: a host that stalls for long enough does spoil a clock."""
    findings = json.loads(path.read_text())["findings"]
    return [found for found in findings if found["verdict"] == "fail" and found["check"] != "clock"]


def instrument(context, stop, bus, script, gain=None):
    """Send the frames at 1 kHz once someone listens. With a gain, a delay line follows three frames late."""
    with context.socket(zmq.XPUB) as sensors, context.socket(zmq.SUB) as commands:
        sensors.sndhwm = 0
        sensors.bind(bus.sensors)
        commands.subscribe(b"")
        commands.connect(bus.commands)
        while not (sensors if gain is None else commands).poll(20) and not stop.is_set():
            sensors.send(msgpack.packb({"type": "ping"}))
        start, positions = time.monotonic(), [0.25] * 3
        for k, packets in enumerate(script):
            if stop.wait(start + k / 1000 - time.monotonic()):
                break
            if gain is not None:
                line = {
                    "type": "science",
                    "delay_m": None,
                    "position_m": 0.25 + gain * (positions[-3] - 0.25),
                }
                packets = [line | {key: packets[0][key] for key in ("seq", "t_ns")}, *packets]
            for packet in packets:
                sensors.send(msgpack.packb(packet))
            while gain is not None and commands.poll(2000):  # in step with the commands, whatever the load
                if "delay_m" in (command := msgpack.unpackb(commands.recv())):
                    positions.append(command["delay_m"])
                    break
        stop.wait()


def _gradient():
    nudges = 1e-6 * np.eye(18).reshape(18, 6, 3)
    return ((distances(PLACES + nudges) - distances(PLACES - nudges)) / 2e-6).T


INVERSE = np.linalg.pinv(_gradient(), rcond=1e-6)


def solve(links, delays, steps):
    """The science baseline, by Newton's method on exact rotations."""
    places = PLACES.copy()
    for _ in range(steps):
        places += (INVERSE @ (links - distances(places) + distances(PLACES))).reshape(6, 3)
    stars, measured = STARS[[0, 1, 0]], [*delays, STARS[0] @ PLACES[1]]
    spans = places[[4, 4, 1, 5]] - places[[1, 1, 0, 0]]
    for _ in range(3):
        turn = np.linalg.solve(np.cross(spans[:3], stars), measured - (stars * spans[:3]).sum(axis=1))
        spans = Rotation.from_rotvec(turn).apply(spans)
    return spans[3]


def flight(context, stop, bus, spoil=lambda command, previous: command, steps=3, choke=None):
    """Lockstep flight software. `spoil` rewrites each command, and it dies on a packet that `choke` picks."""
    with context.socket(zmq.SUB) as sensors, context.socket(zmq.PUB) as commands:
        sensors.subscribe(b"")
        sensors.connect(bus.sensors)
        commands.bind(bus.commands)
        frame, answered, cycles, previous, solved = {}, -1, itertools.count(), None, None
        while not stop.is_set():
            if not sensors.poll(20):
                continue
            try:
                packet = msgpack.unpackb(sensors.recv())
                if packet.get("v", 1) != 1 or len(packet.get("links_m", FROM)) != 14:
                    continue
            except (ValueError, AttributeError):
                continue
            if choke and choke(packet):
                return
            if packet["type"] == "ping":
                commands.send(msgpack.packb({"type": "pong"}))
                continue
            frame = (frame if frame.get("seq") == packet["seq"] else {}) | packet
            whole = "links_m" in frame and "delays_m" in frame
            if frame["seq"] <= answered or not (whole or packet["type"] == "tick"):
                continue
            answered = frame["seq"]
            command = {
                "type": "command",
                "cycle": next(cycles),
                "seq": int(answered),
                "t_ns": int(frame["t_ns"]),
            }
            if whole and None not in frame["links_m"]:
                baseline = solve(np.array(frame["links_m"]), frame["delays_m"], steps)
                delay = float(STARS[2] @ baseline)
                rate = (delay - solved[1]) * 1000 / (answered - solved[0]) if solved else 0.0
                solved = answered, delay
                dz_ff = float(delay / np.linalg.norm(baseline) - STARS[2, 1])
                values = {"status": 0, "estimate_m": delay, "dz_ff": dz_ff, "rate_m_s": rate}
                command |= values | {"delay_m": delay + rate * 0.002}
            else:
                command = previous | command | {"status": 3}
            command["for_ns"] = command["t_ns"] + 2_000_000
            commands.send(msgpack.packb(spoil(command, previous or command)))
            previous = command
