"""MCAP as an append-only log: each message is one checksummed chunk, written whole or not at all.

The mcap library lays out the records. Its Writer is not used, because it keeps an index that grows
for as long as the loop runs and cannot take back half a chunk; nor its reader, which trusts lengths.
"""

import errno
import fcntl
import os
import stat
import struct
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

import zstandard
from mcap.data_stream import ReadDataStream, RecordBuilder
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.records import Channel, Chunk, DataEnd, Footer, Header, McapRecord, Message

from pff import __version__
from pff.errors import InputError

MAGIC = b"\x89MCAP0\r\n"
PROFILE = "pff"
TOPICS = {"header": "json", "snapshot": "msgpack", "journal": "pff-journal", "gap": "json"}
MAX_CHUNK_BYTES = 1 << 28
PREFIX = struct.Struct("<BQ")  # opcode and length


class CutShortError(InputError):
    """The file stops without its footer, as it does after a crash or while it is being written."""


def _pack(*records: McapRecord) -> bytes:
    builder = RecordBuilder()
    for record in records:
        record.write(builder)
    return builder.end()


FOOTER = _pack(DataEnd(0), Footer(0, 0, 0)) + MAGIC


class Log:
    def __init__(self, path: Path, header: bytes, overwrite: bool) -> None:
        self.size = self._sequence = 0
        self._compressor = zstandard.ZstdCompressor(level=1)
        self._file = _create(path, overwrite)
        channels = [
            Channel(id=number, topic=topic, message_encoding=encoding, metadata={}, schema_id=0)
            for number, (topic, encoding) in enumerate(TOPICS.items(), 1)
        ]
        try:
            self._write(MAGIC + _pack(Header(PROFILE, f"pff {__version__}"), *channels))
            self.append("header", header)
        except OSError as error:
            self.close()
            if not overwrite:
                path.unlink()
            raise InputError(f"cannot record to {path}: {error.strerror}") from None

    def append(self, topic: str, data: bytes) -> None:
        now_ns = time.time_ns()
        plain = _pack(Message(list(TOPICS).index(topic) + 1, now_ns, data, now_ns, self._sequence))
        packed = self._compressor.compress(plain)
        self._write(_pack(Chunk("zstd", packed, now_ns, now_ns, zlib.crc32(plain), len(plain))))
        self._sequence += 1

    def take_back(self, size: int) -> None:
        """Remove the last message, which began at this size."""
        os.ftruncate(self._file, size)
        self.size = os.lseek(self._file, size, os.SEEK_SET)
        self._sequence -= 1

    def finish(self) -> None:
        self._write(FOOTER)

    def close(self) -> None:
        os.close(self._file)

    def _write(self, data: bytes) -> None:
        rest = memoryview(data)
        try:
            while rest:
                rest = rest[os.write(self._file, rest) :]
        except OSError:
            with suppress(OSError):  # a pipe cannot be cut back
                os.lseek(self._file, self.size, os.SEEK_SET)
                os.ftruncate(self._file, self.size)
            raise
        self.size += len(data)


def _create(path: Path, overwrite: bool) -> int:
    flags = os.O_WRONLY | os.O_CREAT | os.O_NONBLOCK  # a pipe that nobody reads fails instead of hanging
    try:
        file = os.open(path, flags if overwrite else flags | os.O_EXCL, 0o666)
    except FileExistsError:
        raise InputError(f"{path} exists; choose another name, or ask for --overwrite") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot record to {path}: {getattr(error, 'strerror', error)}") from None
    os.set_blocking(file, True)
    if stat.S_ISREG(os.fstat(file).st_mode):
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno == errno.EWOULDBLOCK:  # anything else is a file system without locks
                os.close(file)
                raise InputError(f"another loop is recording to {path}") from None
        os.ftruncate(file, 0)
    return file


def messages(path: Path) -> Iterator[tuple[str, Message]]:
    """Each topic and message. Raises CutShortError or InputError where the intact part of the file ends."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file")
    with path.open("rb") as file:
        start = file.read(len(MAGIC) + PREFIX.size + 4 + len(PROFILE))
        if not (start.startswith(MAGIC) and start.endswith(struct.pack("<I3s", 3, PROFILE.encode()))):
            raise InputError(f"{path} is not a recording made by `pff run --record`")
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - len(FOOTER)))
        closed = file.read(len(FOOTER)) == FOOTER
        offset, sequence = file.seek(len(MAGIC)), 0
        try:
            for chunk in _chunks(file, size - closed * len(FOOTER)):
                message = _open(chunk)
                if message.sequence != sequence or not 1 <= message.channel_id <= len(TOPICS):
                    raise ValueError("a chunk is missing or out of place")
                yield list(TOPICS)[message.channel_id - 1], message
                offset, sequence = file.tell(), sequence + 1
        except EOFError:
            if closed:
                raise InputError(f"{path} is damaged after byte {offset}: a record overruns it") from None
        except (ValueError, OverflowError, struct.error, McapError, zstandard.ZstdError) as error:
            raise InputError(f"{path} is damaged after byte {offset}: {error}") from None
        if not closed:
            raise CutShortError(f"{path} was not closed; it is intact up to byte {offset} of {size}")


def _chunks(file: BinaryIO, end: int) -> Iterator[Chunk]:
    while left := end - file.tell():
        if left < PREFIX.size:
            raise EOFError
        opcode, length = PREFIX.unpack(file.read(PREFIX.size))
        if opcode == Opcode.DATA_END and left <= len(FOOTER):
            raise EOFError
        if opcode == length == 0 and _only_zeros(file):  # what a power cut can leave
            raise EOFError
        if opcode not in (Opcode.HEADER, Opcode.CHANNEL, Opcode.CHUNK) or length > MAX_CHUNK_BYTES:
            raise ValueError("not a record")
        if length > left - PREFIX.size:
            raise EOFError
        body = file.read(length)
        if opcode == Opcode.CHUNK:
            chunk = Chunk.read(ReadDataStream(BytesIO(body)))
            if len(_pack(chunk)) != PREFIX.size + length:
                raise ValueError("a chunk has the wrong length")
            yield chunk


def _only_zeros(file: BinaryIO) -> bool:
    return not any(block.strip(b"\0") for block in iter(lambda: file.read(1 << 20), b""))


def _open(chunk: Chunk) -> Message:
    if not zstandard.frame_content_size(chunk.data) == chunk.uncompressed_size <= MAX_CHUNK_BYTES:
        raise ValueError("a chunk has the wrong size")
    plain = zstandard.decompress(chunk.data)
    if zlib.crc32(plain) != chunk.uncompressed_crc:
        raise ValueError("a checksum fails")
    stream = ReadDataStream(BytesIO(plain))
    opcode, length = stream.read1(), stream.read8()
    if opcode != Opcode.MESSAGE or length != len(plain) - PREFIX.size:
        raise ValueError("a chunk holds something other than one message")
    return Message.read(stream, length)
