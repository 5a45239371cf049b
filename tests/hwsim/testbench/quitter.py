"""Flight software that gives out: python quitter.py hangs|crashes|silent SENSORS COMMANDS PID_FILE."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import msgpack
import zmq

flaw, sensors_at, commands_at, pid_file = sys.argv[1:]

# It ignores a polite request to stop, and so does the child that it leaves behind.
signal.signal(signal.SIGTERM, signal.SIG_IGN)
child = subprocess.Popen(["sleep", "600"])
Path(pid_file).write_text(f"{os.getpid()} {child.pid}")

context = zmq.Context()
sensors, commands = context.socket(zmq.SUB), context.socket(zmq.PUB)
sensors.subscribe(b"")
sensors.connect(sensors_at)
commands.bind(commands_at)
while flaw != "silent" and (packet := msgpack.unpackb(sensors.recv())).get("seq") != 20:
    if packet["type"] == "ping":
        commands.send(msgpack.packb({"type": "pong"}))
    if packet["type"] == "guide":
        command = dict.fromkeys(["estimate_m", "dz_ff", "delay_m", "rate_m_s"], 0.0)
        command |= {"type": "command", "cycle": packet["seq"], "for_ns": packet["t_ns"], "status": 3}
        commands.send(msgpack.packb(packet | command))
if flaw == "crashes":
    sys.exit("flux \x1b[31m<capacitor> [bold]burnt")
time.sleep(600)
