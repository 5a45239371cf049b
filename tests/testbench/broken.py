"""pff with a deliberate flaw, as a program: python broken.py FLAW CONFIG [PID_FILE]."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import msgpack
import zmq
from msgspec.structs import replace

from pff.configure import load_config
from pff.runtime.endpoints import resolve

flaw, config = sys.argv[1], load_config(sys.argv[2])
context, bus = zmq.Context(), resolve(config.bus)
sensors, commands = context.socket(zmq.SUB), context.socket(zmq.PUB)
sensors.subscribe(b"")
sensors.connect(bus.sensors[0])


def answers(feed):
    commands.bind(bus.commands)
    while True:
        if reply := feed(sensors.recv()):
            if (packet := msgpack.unpackb(reply))["type"] == "pong":
                commands.send(reply)
            else:
                yield packet


def echo(data):
    """Just enough of the protocol to get a run going."""
    packet = msgpack.unpackb(data)
    values = dict.fromkeys(["estimate_m", "dz_ff", "delay_m", "rate_m_s"], 0.0)
    if packet["type"] == "guide":
        stamps = {"cycle": packet["seq"], "for_ns": packet["t_ns"], "status": 3}
        return msgpack.packb(packet | values | stamps | {"type": "command"})
    return msgpack.packb({"type": "pong"}) if packet["type"] == "ping" else None


if flaw in ("hangs", "crashes", "silent"):
    # It ignores a polite request to stop, and so does the child that it leaves behind.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    child = subprocess.Popen(["sleep", "600"])
    Path(sys.argv[3]).write_text(f"{os.getpid()} {child.pid}")
    for command in answers(echo) if flaw != "silent" else ():
        if command["cycle"] == 20:
            break
        commands.send(msgpack.packb(command))
    if flaw == "crashes":
        sys.exit("flux \x1b[31m<capacitor> [bold]burnt")
    time.sleep(600)

from pff.runtime.engine import Engine  # noqa: E402 (the flaws above do without numba)

if flaw == "one-step":
    config = replace(config, solver=replace(config.solver, metrology_steps=1))
if flaw == "no-slip-repair":
    config = replace(config, screen=replace(config.screen, enabled=False))
engine = Engine(config, lockstep=True)
engine.feed(msgpack.packb({"type": "ping"}))
first = previous = None
for command in answers(engine.feed):
    first, sent = first or command, command
    if flaw == "flipped-sign":
        sent = command | {key: 2 * first[key] - command[key] for key in ("estimate_m", "delay_m")}
    if flaw == "stale" and previous:
        sent = command | {key: previous[key] for key in ("estimate_m", "dz_ff", "delay_m", "rate_m_s")}
    if flaw == "late":
        sent = previous
    if sent:
        commands.send(msgpack.packb(sent))
    previous = command
