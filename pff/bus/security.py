"""CURVE: key files, and who may connect."""

import os
import re
import threading
from collections import Counter
from pathlib import Path
from weakref import WeakKeyDictionary

import zmq
from zmq.utils import z85

from pff.config import Security
from pff.errors import InputError
from pff.reading.text import read_text

_authorized: WeakKeyDictionary[zmq.Context, dict[bytes, set[bytes]]] = WeakKeyDictionary()
refusals: Counter[str] = Counter()  # handshakes with a key that is not authorised, by endpoint


def make_keys(stem: Path) -> tuple[Path, Path]:
    """Write STEM.key and STEM.key_secret as ZeroMQ certificates, which CZMQ and pyzmq also read."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    paths = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and a key is never overwritten")
    stem.parent.mkdir(parents=True, exist_ok=True)
    shared = f'metadata\ncurve\n    public-key = "{public}"\n'
    texts = shared, f'{shared}    secret-key = "{secret}"\n'
    for path, text, mode in zip(paths, texts, (0o644, 0o600), strict=True):
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
            file.write(text)
    return paths


def read_key(path: str | Path, half: str = "public") -> bytes:
    match = re.search(rf'^\s*{half}-key\s*=\s*"(.{{40}})"', read_text(Path(path)), re.MULTILINE)
    if match is None or not set(match[1].encode()) <= set(z85.Z85CHARS):
        raise InputError(f"{path} holds no {half} key; `pff keys` makes NAME.key and NAME.key_secret")
    return match[1].encode()


def check(security: Security) -> None:
    """Refuse keys that cannot be read, or that would be ignored and leave the bus open."""
    others = [*security.instrument_keys, *filter(None, [security.loop_key])]
    if security.key:
        read_key(security.key, "secret")
        _read_keys([security.key, *security.authorized, *others])
    elif others or security.authorized:
        raise InputError("security.key is missing: without its own secret key a program cannot use CURVE")


def as_server(socket: zmq.Socket, endpoint: str, security: Security) -> None:
    """Admit only authorised keys to a socket that is about to bind."""
    if socket.context not in _authorized:
        _authorized[socket.context] = _start_gatekeeper(socket.context)
    domain = endpoint.encode()[:255]
    _authorized[socket.context][domain] = _read_keys([security.key, *security.authorized])
    socket.curve_secretkey = read_key(security.key, "secret")
    socket.curve_server = True
    socket.zap_domain = domain


def as_client(socket: zmq.Socket, security: Security, server_key: str) -> None:
    """Trust only this server at the socket's next connection."""
    socket.curve_secretkey = read_key(security.key, "secret")
    socket.curve_publickey = read_key(security.key)
    socket.curve_serverkey = read_key(server_key or security.key)


def _read_keys(names: list[str]) -> set[bytes]:
    paths = [Path(name) for name in names]
    return {read_key(file) for path in paths for file in (path.glob("*.key") if path.is_dir() else [path])}


def _start_gatekeeper(context: zmq.Context) -> dict[bytes, set[bytes]]:
    """Answer libzmq's authentication requests (ZAP). Unlike pyzmq's, this thread ends with the context."""
    keys: dict[bytes, set[bytes]] = {}
    # Made on a shadow, so that `context.destroy()` does not close it under the thread that uses it.
    socket: zmq.Socket = zmq.Context.shadow(context.underlying).socket(zmq.REP)
    try:
        socket.bind("inproc://zeromq.zap.01")
    except zmq.ZMQError:
        socket.close()
        raise InputError("this ZeroMQ context already has an authenticator of its own") from None

    def serve() -> None:
        try:
            while True:
                version, request, domain, _, _, mechanism, *credentials = socket.recv_multipart()
                known = mechanism == b"CURVE" and z85.encode(credentials[0]) in keys.get(domain, ())
                refusals[domain.decode(errors="replace")] += not known
                verdict = (b"200", b"OK") if known else (b"400", b"key not authorised")
                socket.send_multipart([version, request, *verdict, b"", b""])
        except zmq.ContextTerminated:
            socket.close(linger=0)

    threading.Thread(target=serve, name="pff-keys", daemon=True).start()
    return keys
