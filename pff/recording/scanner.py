"""Find the intact chunks of a recording, whatever lies between them.

The mcap library's reader is not used, because it trusts lengths and stops at the first damage.
"""

import os
import struct
import zlib
from collections.abc import Iterator
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

import zstandard
from mcap.opcode import Opcode

from pff.errors import InputError
from pff.recording.container import MAGIC, MAX_CHUNK_BYTES, MESSAGE, PREFIX, PROFILE, TOPICS, Message
from pff.recording.parity import MOST_MEMBERS, Group

CHUNK = struct.Struct("<BQ16xQI8sQ")  # the prefix, plain size, checksum, compression and packed size
ZSTD, ZSTD_AT = b"\x04\0\0\0zstd", CHUNK.size - 16
MESSAGE_INDEX = struct.Struct("<BQ2xI")  # the prefix, and the size of its entries
DATA_END = PREFIX.pack(Opcode.DATA_END, 4)
WINDOW_BYTES = 1 << 20


class Damage(NamedTuple):
    """Bytes that were passed over."""

    start: int
    end: int
    mended: bool = False  # all of them that mattered have been made again


class CutShort(NamedTuple):
    """The file stops here without its end, as it does after a crash or while it is being written."""

    size: int


def begins_as_recording(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(len(MAGIC) + PREFIX.size + 4 + len(PROFILE))
    return start.startswith(MAGIC) and start.endswith(struct.pack("<I3s", 3, PROFILE.encode()))


def scan(path: Path, limit: int | None = None) -> Iterator[list[Message] | Damage | CutShort]:
    """Each chunk's messages, and whatever is wrong, in the order of the file or of its first bytes."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file")
    with path.open("rb") as opened:
        file = opened.fileno()
        size = min(os.fstat(file).st_size, limit or 1 << 63)
        for item in _walk(file, len(MAGIC), size):
            if isinstance(item, Damage):
                yield from _mend(file, item, size)
            elif isinstance(item, CutShort) or item[0].topic != "parity":
                yield item


def _walk(file: int, start: int, size: int) -> Iterator[list[Message] | Damage | CutShort]:
    intact = at = start  # the end of the last good chunk, and where the next record should be
    while not (head := os.pread(file, CHUNK.size, at).ljust(CHUNK.size, b"\0")).startswith(DATA_END):
        opcode, length = PREFIX.unpack_from(head)
        end = at + PREFIX.size + length
        if end <= size and _is_chunk(head) and (messages := _open(os.pread(file, end - at, at))):
            yield messages
            intact = at = end
        elif end <= size and _is_aside(head, opening=intact == len(MAGIC)):
            at = end
        elif (found := _find_chunk(file, intact, size)) is not None:
            yield Damage(intact, found)
            intact = at = found
        else:
            closed = size > len(MAGIC) and os.pread(file, len(MAGIC), size - len(MAGIC)) == MAGIC
            if closed or not ((end > size and opcode in set(Opcode)) or _only_zeros(file, at, size)):
                yield Damage(intact, size)
            if not closed:
                yield CutShort(size)
            return


def _mend(file: int, damage: Damage, size: int) -> Iterator[list[Message] | Damage]:
    """The damage, and after it the chunk that it took, if the next parity chunk can make that again."""
    ahead = takewhile(
        lambda item: isinstance(item, list), islice(_walk(file, damage.end, size), 2 * MOST_MEMBERS)
    )
    data = next((chunk[0].data for chunk in ahead if chunk[0].topic == "parity"), b"")  # type: ignore[union-attr]
    group = Group.unpack(data)
    lost = [member for member in group.members if damage.start <= member[0] < damage.end]
    chunk = group.rebuild(lost[0], lambda at, count: os.pread(file, count, at)) if len(lost) == 1 else b""
    messages = _open(chunk) if len(chunk) > CHUNK.size and _is_chunk(chunk) else []
    yield damage._replace(mended=bool(messages or (group.members and not lost)))
    if messages:
        yield messages


def _is_aside(head: bytes, opening: bool) -> bool:
    """Is this a record that only other readers need?"""
    opcode, length, entries_size = MESSAGE_INDEX.unpack_from(head)
    if opening:
        return opcode in (Opcode.HEADER, Opcode.SCHEMA, Opcode.CHANNEL)
    return opcode == Opcode.MESSAGE_INDEX and length == MESSAGE_INDEX.size - PREFIX.size + entries_size


def _is_chunk(head: bytes) -> bool:
    opcode, length, size, _, compression, packed_size = CHUNK.unpack_from(head)
    expected = Opcode.CHUNK, ZSTD, CHUNK.size - PREFIX.size + packed_size
    return (opcode, compression, length) == expected and max(size, packed_size) <= MAX_CHUNK_BYTES


def _open(chunk: bytes) -> list[Message]:
    """A chunk's messages; none unless all of it is sound."""
    _, _, size, checksum, _, _ = CHUNK.unpack_from(chunk.ljust(CHUNK.size))
    packed = memoryview(chunk)[CHUNK.size :]
    try:
        plain = zstandard.decompress(packed) if zstandard.frame_content_size(packed) == size else b""
    except zstandard.ZstdError:
        return []
    return _split(plain) if zlib.crc32(plain) == checksum else []


def _split(plain: bytes) -> list[Message]:
    messages, at = [], 0
    while at + MESSAGE.size <= len(plain):
        opcode, length, channel, sequence, time_ns, _ = MESSAGE.unpack_from(plain, at)
        start, at = at + MESSAGE.size, at + PREFIX.size + length
        if opcode != Opcode.MESSAGE or at < start:
            return []
        topic = TOPICS[channel - 1] if 1 <= channel <= len(TOPICS) else ""
        messages.append(Message(topic, time_ns, plain[start:at], sequence))
    return messages if at == len(plain) else []


def _find_chunk(file: int, start: int, size: int) -> int | None:
    """Where the next sound chunk starts. Each names its compression at a fixed place."""
    for base in range(start, size, WINDOW_BYTES):
        window, at = os.pread(file, WINDOW_BYTES + CHUNK.size, base), -1
        while 0 <= (at := window.find(ZSTD, at + 1 + ZSTD_AT) - ZSTD_AT) < WINDOW_BYTES:
            head = window[at : at + CHUNK.size].ljust(CHUNK.size, b"\0")
            length = PREFIX.size + PREFIX.unpack_from(head)[1]
            if base + at + length <= size and _is_chunk(head) and _open(os.pread(file, length, base + at)):
                return base + at
    return None


def _only_zeros(file: int, start: int, size: int) -> bool:
    """What a power cut can leave at the end."""
    windows = (os.pread(file, min(WINDOW_BYTES, size - at), at) for at in range(start, size, WINDOW_BYTES))
    return not any(window.strip(b"\0") for window in windows)
