"""MCAP as an append-only log of checksummed chunks, each written whole or not at all.

The mcap library lays out the records. Its Writer is not used, because it keeps an index that grows in
memory for as long as the loop runs, and cannot take back half a chunk.
"""

import errno
import fcntl
import os
import stat
import threading
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import NamedTuple

import zstandard
from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode

from pff import __version__
from pff.errors import InputError
from pff.recording.container import MAGIC, MESSAGE, PREFIX, PROFILE, SEQUENCES, TOPICS, Message
from pff.recording.parity import Group
from pff.recording.topics import Topic
from pff.writing.whole import sync_folder

INDEX_MEMORY_BYTES = 1 << 16  # beyond this the index waits in a nameless file
SYNC_S = 1.0


class Position(NamedTuple):
    """How far a log has got."""

    size: int
    index_size: int
    chunks: int
    messages: Counter[int]  # by channel; never changed in place
    time_ns: int  # of the last message
    group: Group


class Log:
    """One file. It syncs itself about once a second, on a thread, so that writing never waits for that."""

    def __init__(self, path: Path, topics: Iterable[Topic], header: Message, overwrite: bool) -> None:
        self.path, self.position, self.started_ns = (
            path,
            Position(0, 0, 0, Counter(), 0, Group()),
            header.time_ns,
        )
        self.sync_error = ""
        self._compressor = zstandard.ZstdCompressor(level=1)
        self._file = _create(path, overwrite)
        self._is_file = stat.S_ISREG(os.fstat(self._file).st_mode)
        folder = str(path.resolve().parent) if self._is_file else None
        self._index, self._indexed = SpooledTemporaryFile(INDEX_MEMORY_BYTES, dir=folder), True  # noqa: SIM115
        self._closing = threading.Event()
        self._syncer = threading.Thread(target=self._keep_syncing, name="pff-sync", daemon=True)
        schemas, channels = zip(*map(_declare, topics), strict=True)
        self._schemas, self._channels, self._channel_count = _pack(*schemas), _pack(*channels), len(channels)
        try:
            start = _pack(records.Header(PROFILE, f"pff {__version__}"))
            self._write([MAGIC, start, self._schemas, self._channels])
            self.append([header])
        except OSError as error:
            self.close()
            if not overwrite:
                path.unlink()
            raise InputError(f"cannot record to {path}: {error.strerror}") from None
        if self._is_file:
            self._syncer.start()

    def append(self, messages: Iterable[Message], vital: bool = True) -> None:
        """One chunk, which if it is vital can be made again after damage."""
        start, chunk = self.position.size, self._append(messages)
        if vital:
            self.position = self.position._replace(group=self.position.group.joined_by(start, chunk))
        if self.position.group.is_full:
            self._close_group()

    def _close_group(self) -> None:
        group, self.position = self.position.group, self.position._replace(group=Group())
        if group.members:
            with suppress(OSError):  # a disk that is nearly full has better uses
                self._append([Message("parity", 0, group.pack())])

    def _append(self, messages: Iterable[Message]) -> bytes:
        """Returns the chunk. A message stamped before the one ahead of it takes that one's time."""
        before, pieces, size = self.position, list[bytes](), 0
        counts, last_ns, places = before.messages.copy(), before.time_ns, defaultdict(list)
        for topic, time_ns, data, _ in messages:
            channel, last_ns = TOPICS.index(topic) + 1, max(last_ns, time_ns)
            length, sequence = MESSAGE.size - PREFIX.size + len(data), counts[channel] % SEQUENCES
            pieces += MESSAGE.pack(Opcode.MESSAGE, length, channel, sequence, last_ns, last_ns), data
            places[channel].append((last_ns, size))
            counts[channel] += 1
            size += PREFIX.size + length
        plain, first_ns = b"".join(pieces), min(found[0][0] for found in places.values())
        packed = self._compressor.compress(plain)
        chunk = _pack(records.Chunk("zstd", packed, last_ns, first_ns, zlib.crc32(plain), size))
        tail, offsets = b"", {}
        for channel, found in places.items():
            offsets[channel] = before.size + len(chunk) + len(tail)
            tail += _pack(records.MessageIndex(channel, found))
        self._write([chunk + tail])
        entry = _pack(
            records.ChunkIndex(
                len(chunk), before.size, "zstd", len(packed), last_ns, len(tail), offsets, first_ns, size
            )
        )
        try:
            self._index.seek(before.index_size)
            self._index.write(entry)
        except OSError:
            self._indexed = False
        index_size = before.index_size + len(entry)
        self.position = Position(
            self.position.size, index_size, before.chunks + 1, counts, last_ns, before.group
        )
        return chunk

    def take_back(self, position: Position) -> None:
        """Remove all that has been appended since then."""
        os.ftruncate(self._file, position.size)
        os.lseek(self._file, position.size, os.SEEK_SET)
        self.position = position

    def finish(self) -> None:
        """End the file with its summary and index, or without them if the disk has no room."""
        self._close_group()
        end = _pack(records.DataEnd(0))
        if self._indexed:
            with suppress(OSError):
                return self._write(self._summary(end))
        self._write([end, _pack(records.Footer(0, 0, 0)), MAGIC])

    def close(self) -> None:
        self._closing.set()
        if self._syncer.is_alive():
            self._syncer.join()
        for step in (self._index.close, lambda: os.close(self._file)):
            with suppress(OSError):
                step()

    def _summary(self, end: bytes) -> Iterator[bytes]:
        now, start = self.position, self.position.size + len(end)
        statistics = records.Statistics(
            attachment_count=0,
            channel_count=self._channel_count,
            channel_message_counts=dict(now.messages),
            chunk_count=now.chunks,
            message_count=now.messages.total(),
            message_end_time=now.time_ns,
            message_start_time=self.started_ns,
            metadata_count=0,
            schema_count=self._channel_count,
        )
        groups: dict[Opcode, Iterable[bytes]] = {
            Opcode.SCHEMA: [self._schemas],
            Opcode.CHANNEL: [self._channels],
            Opcode.STATISTICS: [_pack(statistics)],
            Opcode.CHUNK_INDEX: self._read_index(),
        }
        yield end
        at, checksum, offsets = start, 0, b""
        for opcode, pieces in groups.items():
            group_start = at
            for piece in pieces:
                at, checksum = at + len(piece), zlib.crc32(piece, checksum)
                yield piece
            offsets += _pack(records.SummaryOffset(opcode, group_start, at - group_start))
        checksum = zlib.crc32(offsets + _pack(records.Footer(start, at, 0))[:-4], checksum)
        yield offsets + _pack(records.Footer(start, at, checksum)) + MAGIC

    def _read_index(self) -> Iterator[bytes]:
        self._index.truncate(self.position.index_size)
        self._index.seek(0)
        yield from iter(lambda: self._index.read(1 << 20), b"")

    def _write(self, pieces: Iterable[bytes]) -> None:
        size = self.position.size
        try:
            for piece in pieces:
                rest, size = memoryview(piece), size + len(piece)
                while rest:
                    rest = rest[os.write(self._file, rest) :]
        except OSError:
            with suppress(OSError):  # a pipe cannot be cut back
                self.take_back(self.position)
            raise
        self.position = self.position._replace(size=size)

    def _keep_syncing(self) -> None:
        sync_folder(self.path)
        synced, closing = None, False
        while not closing:
            closing = self._closing.wait(SYNC_S)
            if synced is not self.position:
                synced = self.position
                try:
                    os.fsync(self._file)
                except OSError as error:
                    if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # it cannot sync at all
                        self.sync_error = error.strerror or str(error)


def _declare(topic: Topic) -> tuple[records.Schema, records.Channel]:
    number, language = TOPICS.index(topic.name) + 1, "jsonschema" if topic.schema else ""
    return (
        records.Schema(id=number, data=topic.schema, encoding=language, name=f"pff.{topic.name}"),
        records.Channel(number, topic.name, topic.encoding, metadata={}, schema_id=number),
    )


def _pack(*each: records.McapRecord) -> bytes:
    builder = RecordBuilder()
    for record in each:
        record.write(builder)
    return builder.end()


def _create(path: Path, overwrite: bool) -> int:
    flags = os.O_WRONLY | os.O_CREAT | os.O_NONBLOCK  # a pipe that nobody reads fails instead of hanging
    try:
        file = os.open(path, flags, 0o666)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot record to {path}: {getattr(error, 'strerror', error)}") from None
    os.set_blocking(file, True)
    if stat.S_ISREG(os.fstat(file).st_mode):
        refusal = ""
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno == errno.EWOULDBLOCK:  # anything else is a file system without locks
                refusal = f"another loop is recording to {path}"
        if os.fstat(file).st_size and not overwrite:
            refusal = f"{path} exists; choose another name, or ask for --overwrite"
        if refusal:
            os.close(file)
            raise InputError(refusal)
        os.ftruncate(file, 0)
    return file
