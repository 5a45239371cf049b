"""What the writer and the reader of recordings both know of MCAP, the container."""

import struct
from typing import NamedTuple

MAGIC = b"\x89MCAP0\r\n"
PROFILE = "pff"
MAX_CHUNK_BYTES = 1 << 28
PREFIX = struct.Struct("<BQ")  # of any record: opcode, and the length of the rest
MESSAGE = struct.Struct("<BQHIQQ")  # the prefix, channel, sequence, log time and publish time
SEQUENCES = 1 << 32

# A topic's channel is its place here, from 1, so a reader needs none of the records that damage could hit.
TOPICS: tuple[str, ...] = ("header", "snapshot", "journal", "gap")  # all that format 1 has
TOPICS += ("parity", "command", "event", "action", "status", "health", "timing", "counts", "screen")


class Message(NamedTuple):
    topic: str
    time_ns: int
    data: bytes
    sequence: int = 0  # the writer gives it
