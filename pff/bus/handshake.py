"""The start of a ZeroMQ connection with no security (ZMTP 3.0 and 3.1, NULL). The caller brings the I/O."""

from collections.abc import Callable

SIGNATURE = b"\xff" + bytes(8) + b"\x7f"
GREETING = (SIGNATURE + b"\x03\x01NULL").ljust(64, b"\0")
VERSION_END, MECHANISM_END = 12, 32
LONG, COMMAND = 2, 4
MAX_READY_BYTES = 65_536
PARTNERS = {"PUB": (b"SUB", b"XSUB"), "SUB": (b"PUB", b"XPUB")}
OTHER_KINDS = b"PUB XPUB SUB XSUB PUSH PULL REQ REP DEALER ROUTER PAIR".split()


class HandshakeError(Exception):
    """Says what is wrong with the peer, in our words: nothing that it sent is repeated."""


def shake_hands(kind: str, read: Callable[[int], bytes], write: Callable[[bytes], object]) -> bool:
    """Greet a peer as a PUB or a SUB. `read` gives exactly so many bytes. True if it speaks ZMTP 3.1.

    Each step waits for the peer's, since libzmq hangs up on a mismatch without saying what it is itself.
    """
    write(GREETING[:VERSION_END])
    if read(1) != SIGNATURE[:1] or not read(9)[-1] & 1:
        raise HandshakeError("it does not speak ZeroMQ's protocol")
    if (major := read(1)[0]) < 3:
        raise HandshakeError("it speaks the protocol of ZeroMQ 3 or older, which needs bus.direct = false")
    minor = read(1)[0]
    write(GREETING[VERSION_END:])
    mechanism = read(len(GREETING) - VERSION_END)[: MECHANISM_END - VERSION_END].rstrip(b"\0")
    if mechanism == b"CURVE":
        raise HandshakeError("it uses CURVE, and security.key is not set here")
    if mechanism != b"NULL":
        raise HandshakeError("it uses a security mechanism other than CURVE")
    write(command(b"READY", b"\x0bSocket-Type" + len(kind).to_bytes(4) + kind.encode()))
    theirs = _properties(_read_ready(read)).get(b"socket-type")
    if theirs not in PARTNERS[kind]:
        what = f"a {theirs.decode()} socket" if theirs in OTHER_KINDS else "some other socket"
        raise HandshakeError(f"it is {what}, where a {PARTNERS[kind][0].decode()} socket belongs")
    return (major, minor) >= (3, 1)


def subscription(speaks_3_1: bool) -> bytes:
    """The frame that subscribes to everything."""
    return command(b"SUBSCRIBE", b"") if speaks_3_1 else b"\x00\x01\x01"


def command(name: bytes, body: bytes) -> bytes:
    return bytes([COMMAND, 1 + len(name) + len(body), len(name)]) + name + body


def _read_ready(read: Callable[[int], bytes]) -> bytes:
    flags = read(1)[0]
    if (
        flags & ~LONG == COMMAND
        and (size := int.from_bytes(read(8 if flags & LONG else 1))) <= MAX_READY_BYTES
    ):
        body = read(size)
        if body.startswith(b"\x05READY"):
            return body[6:]
        if body.startswith(b"\x05ERROR"):
            raise HandshakeError("it refused the connection")
    raise HandshakeError("its handshake is malformed")


def _properties(data: bytes) -> dict[bytes, bytes]:
    """Each is a name with a size of one byte, and a value with a size of four."""
    found, at = {}, 0
    while at < len(data):
        name_end = at + 1 + data[at]
        end = name_end + 4 + int.from_bytes(data[name_end : name_end + 4])
        if end > len(data):
            raise HandshakeError("its handshake is malformed")
        found[data[at + 1 : name_end].lower()], at = data[name_end + 4 : end], end
    return found
