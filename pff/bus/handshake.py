"""The start of a ZeroMQ connection with no security (ZMTP 2.0 to 3.1). The caller brings the I/O."""

from collections.abc import Callable

SIGNATURE = b"\xff" + bytes(8) + b"\x7f"
GREETING = (SIGNATURE + b"\x03\x01NULL").ljust(64, b"\0")
MINOR, MECHANISM, MECHANISM_BYTES = 11, 12, 20  # where they start in a greeting
LONG, COMMAND = 2, 4
MAX_READY_BYTES = 65_536
PARTNERS = {"PUB": "SUB", "SUB": "PUB"}
KINDS = ("PAIR", "PUB", "SUB", "REQ", "REP", "DEALER", "ROUTER", "PULL", "PUSH", "XPUB", "XSUB")


class HandshakeError(Exception):
    """Says what is wrong with the peer, in our words: nothing that it sent is repeated."""


def shake_hands(kind: str, read: Callable[[int], bytes], write: Callable[[bytes], object]) -> bool:
    """Greet a peer as a PUB or a SUB. `read` gives exactly so many bytes. True if it speaks ZMTP 3.1.

    Each step waits for the peer's, since libzmq hangs up on a mismatch without saying what it is itself.
    """
    write(GREETING[:MINOR])
    if read(1) != SIGNATURE[:1] or not read(9)[-1] & 1 or not (major := read(1)[0]):
        raise HandshakeError("it does not speak ZeroMQ's protocol")
    if major < 3:  # ZMTP 2.0 ends with the socket's kind as a number, and a frame that may name it
        write(bytes([KINDS.index(kind), 0, 0]))
        number, _, size = read(3)
        read(size)
        _check_partner(kind, KINDS[number] if number < len(KINDS) else "")
        return False
    write(GREETING[MINOR:MECHANISM])
    minor = read(1)[0]
    write(GREETING[MECHANISM:])
    mechanism = read(len(GREETING) - MECHANISM)[:MECHANISM_BYTES].rstrip(b"\0")
    if mechanism == b"CURVE":
        raise HandshakeError("it uses CURVE, and security.key is not set here")
    if mechanism != b"NULL":
        raise HandshakeError("it uses a security mechanism other than CURVE")
    write(command(b"READY", b"\x0bSocket-Type" + len(kind).to_bytes(4) + kind.encode()))
    _check_partner(kind, _properties(_read_ready(read)).get(b"socket-type", b"").decode("latin-1"))
    return (major, minor) >= (3, 1)


def subscription(speaks_3_1: bool) -> bytes:
    """The frame that subscribes to everything. Before ZMTP 3.1 it was a message."""
    return command(b"SUBSCRIBE", b"") if speaks_3_1 else b"\x00\x01\x01"


def command(name: bytes, body: bytes) -> bytes:
    return bytes([COMMAND, 1 + len(name) + len(body), len(name)]) + name + body


def _check_partner(ours: str, theirs: str) -> None:
    if theirs.removeprefix("X") != PARTNERS[ours]:
        what = f"a {theirs} socket" if theirs in KINDS else "some other socket"
        raise HandshakeError(f"it is {what}, where a {PARTNERS[ours]} socket belongs")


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
