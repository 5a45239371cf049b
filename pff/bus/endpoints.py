"""Endpoint addresses: their defaults, their form, and how far they reach."""

import ipaddress
import os
import re
import stat
import sys
import tempfile
from pathlib import Path

from pff.config import Bus
from pff.errors import InputError

NAMES = ("sensors", "commands", "telemetry", "control")
MAX_IPC_BYTES = 107 if sys.platform == "linux" else 103
TCP = re.compile(r"tcp://(?P<host>\[[0-9A-Za-z:.%]+\]|[\w.-]+|\*):(?P<port>[0-9]{1,5})", re.ASCII)


def resolve(bus: Bus) -> Bus:
    """The bus with its defaults filled in and every endpoint checked. `sensors` becomes a tuple."""
    listed = (bus.sensors,) if isinstance(bus.sensors, str) else bus.sensors or ("",)
    sensors = tuple(dict.fromkeys(check(endpoint or default("sensors")) for endpoint in listed))
    if any(endpoint.startswith("tcp://*") for endpoint in sensors):
        raise InputError("the loop connects to `sensors`, so write the instrument's address in place of *")
    commands = check(bus.commands or default("commands"))
    telemetry = check(bus.telemetry or default("telemetry"))
    control = check(bus.control or default("control"))
    endpoints = [*sensors, commands, telemetry, control]
    for endpoint in endpoints:
        if endpoints.count(endpoint) > 1:
            raise InputError(f"{endpoint} is given for two endpoints; each needs its own address")
    return Bus(sensors, commands, telemetry, control, bus.direct)


def default(name: str) -> str:
    """An ipc path in a folder that only this user can enter."""
    runtime = os.environ.get("XDG_RUNTIME_DIR")
    if runtime and os.access(runtime, os.W_OK):
        folder = Path(runtime, "pff")
    else:
        folder = Path(tempfile.gettempdir(), f"pff-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise InputError(f"{folder} is not a folder private to this user; remove it, or name the endpoints")
    return f"ipc://{folder}/{name}"


def check(endpoint: str) -> str:
    """Return the endpoint if it is well formed."""
    transport, _, address = endpoint.partition("://")
    if transport == "tcp":
        match = TCP.fullmatch(endpoint)
        valid = match is not None and 0 < int(match["port"]) < 65536
    else:
        valid = transport in ("ipc", "inproc") and address not in ("", "*", "@") and address.isprintable()
    if not valid:
        raise InputError(
            f"{endpoint[:200]!r} is not an endpoint: write tcp://HOST:PORT, ipc://PATH or inproc://NAME"
        )
    if transport == "ipc" and len(os.fsencode(address)) > MAX_IPC_BYTES:
        raise InputError(f"{endpoint[:200]} is too long: an ipc path holds at most {MAX_IPC_BYTES} bytes")
    return endpoint


def ipc_path(endpoint: str) -> Path | None:
    """The file behind an endpoint, if it has one. Linux's abstract names, ipc://@NAME, have none."""
    transport, _, address = endpoint.partition("://")
    return Path(address) if transport == "ipc" and not address.startswith("@") else None


def is_local(endpoint: str) -> bool:
    """Whether only this host can reach a socket bound here."""
    match = TCP.fullmatch(endpoint)
    if match is None:
        return not endpoint.startswith("tcp://")
    try:
        return ipaddress.ip_address(match["host"].strip("[]")).is_loopback
    except ValueError:
        return match["host"] in ("localhost", "lo")
