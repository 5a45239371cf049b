"""ZeroMQ's wire protocol spelt out, for peers that behave as no library would."""

import socket

from tests.processes import PATIENCE_S


def frame(body, more=False, long=False, flags=0):
    long |= len(body) > 255
    return bytes([flags | more | 2 * long]) + len(body).to_bytes(8 if long else 1) + body


def command(name, body=b""):
    return frame(bytes([len(name)]) + name + body, flags=4)


def greeting(version=(3, 1), mechanism=b"NULL"):
    return b"\xff" + bytes(8) + b"\x7f" + bytes(version) + mechanism.ljust(52, b"\0")


def ready(kind, others=None):
    properties = ({b"Socket-Type": kind} | (others or {})).items()
    return command(b"READY", b"".join(bytes([len(k)]) + k + len(v).to_bytes(4) + v for k, v in properties))


class Raw:
    """One end of a stream."""

    def __init__(self, stream):
        stream.settimeout(PATIENCE_S)
        self.stream, self.write, self.read = stream, stream.sendall, stream.makefile("rb").read

    @classmethod
    def to(cls, endpoint):
        stream = socket.socket(socket.AF_UNIX)
        stream.connect(endpoint.removeprefix("ipc://"))
        return cls(stream)

    def greet(self, kind, version=(3, 1)):
        self.write(greeting(version) + ready(kind))
        assert self.read(64) == greeting() and self.next_frame()[1].startswith(b"\x05READY")
        return self

    def next_frame(self):
        (flags,) = self.read(1)
        return flags, self.read(int.from_bytes(self.read(8 if flags & 2 else 1)))

    def close(self):
        self.stream.shutdown(socket.SHUT_RDWR)
