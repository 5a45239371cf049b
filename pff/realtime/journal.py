"""What the loop heard and decided, in a ring that one thread writes and another drains.

An entry is a little-endian 64-bit header, `size << 8 | kind`, then `size` bytes, padded to whole words.
"""

from enum import IntEnum
from typing import Annotated

import numpy as np

from pff.compiled.intrinsics import acquire, address, move_bytes, prefetch, release
from pff.compiled.jit import CACHE_LINE, Bytes, Floats, Ints, Record, entry, kernel
from pff.errors import InputError

RING_BYTES = 1 << 24  # about three seconds at 10 kHz
AHEAD_BYTES = 512  # a cycle's entries, for a truss like the reference
DAMAGED = "the recording is damaged: a block of its journal cannot be read"


class Entry(IntEnum):
    """Recordings hold these numbers, and the layout of each record. The last two never leave the ring."""

    PACKET = 1  # as it came; an oversize one is cut one byte past the limit
    TIMING = 2  # a Timing record; its command follows
    COMMAND = 3  # as it was sent
    ACTION = 4  # an Action record
    CONTEXT = 5  # a Context record; its command follows
    EVENT = 6  # an Event record
    LOSS = 7  # a Loss record; a snapshot follows
    SNAPSHOT = 8  # the cycle's State


class Context(Record):
    """What the ground tools want to know of a command, and its packet does not say."""

    baseline_m: Annotated[Floats, 3]
    observation: int
    tile: int
    plan_index: int
    residual_m: float
    gauges_used: int
    attitude_deg: Annotated[Floats, 3]  # of the tile on the sky; NaN if it is not known


class Event(Record):
    cycle: int  # the one in which it came, or the next if it came between two
    place: int  # in Counts
    count: int


class Loss(Record):
    entries: int
    commands: int


class Place(Record):
    """Where an entry's bytes are in a block."""

    kind: int
    start: int
    size: int


class Journal(Record):
    recording: bool
    broken: bool  # an entry was lost, so nothing can be replayed until the next snapshot
    lost: Loss  # since it broke
    end: int  # of what is written, counted in bytes from the start of the run
    header: Annotated[Ints, 1]
    published: Annotated[Ints, 1]  # `end` at the last whole cycle, for the reader
    ring: Annotated[Bytes, RING_BYTES]
    drained: Annotated[Ints, 1]  # the reader's, on a cache line of its own


@kernel
def write(journal: Journal, kind: Entry, source: int, size: int) -> bool:
    """Append `size` bytes from the address `source`. Never waits: False if they are lost."""
    if not journal.recording:
        return True
    padded = (size + 7) & -8
    journal.broken |= journal.end + 8 + padded - acquire(journal.drained) > RING_BYTES
    if journal.broken:
        journal.lost.entries += 1
        journal.lost.commands += kind == Entry.COMMAND
        return False
    journal.header[0] = size << 8 | kind.value
    _copy(journal, journal.end, address(journal.header), 8)
    _copy(journal, journal.end + 8, source, size)
    journal.end += 8 + padded
    return True


@kernel
def publish(journal: Journal) -> None:
    """Let the reader have what is written. A cycle's timing and command always go together."""
    if journal.recording and not journal.broken:
        release(journal.published, journal.end)
        # The ring is larger than the caches, and the next packet is written before its command leaves.
        for position in range(journal.end, journal.end + AHEAD_BYTES, CACHE_LINE):
            prefetch(address(journal.ring) + (position & (RING_BYTES - 1)))


@kernel
def _copy(journal: Journal, position: int, source: int, size: int) -> None:
    at = position & (RING_BYTES - 1)
    first = min(size, RING_BYTES - at)
    move_bytes(address(journal.ring) + at, source, first)
    if first < size:
        move_bytes(address(journal.ring), source + first, size - first)


@kernel
def read_header(block: Bytes, at: int) -> tuple[int, int, int]:
    """The kind and size of the entry at `at`, and where the next starts. Kind 0 if it is not whole."""
    if at + 8 > len(block):
        return 0, 0, len(block)
    kind, size = int(block[at]), 0
    for place in range(7, 0, -1):
        size = size << 8 | int(block[np.uint64(at + place)])
    if not (Entry.PACKET.value <= kind <= Entry.SNAPSHOT.value and 0 <= size <= len(block) - at - 8):
        return 0, 0, len(block)
    return kind, size, at + 8 + ((size + 7) & -8)


@entry
def _index(block: Bytes, places: np.ndarray) -> int:
    """Returns how many entries there are, or -1 if one is not whole."""
    at = count = 0
    while at < len(block):
        kind, size, end = read_header(block, at)
        if kind == 0:
            return -1
        places[count].kind, places[count].start, places[count].size = kind, at + 8, size
        at, count = end, count + 1
    return count


def index_entries(block: bytes) -> np.ndarray:
    """A Place for each entry."""
    places = np.empty(len(block) // 8, Place.dtype)  # the most that there can be; pages not used cost nothing
    count = _index(np.frombuffer(block, np.uint8), places)
    if count < 0:
        raise InputError(DAMAGED)
    return places[:count].copy()


def count_entries(block: bytes) -> dict[Entry, int]:
    counts = np.bincount(index_entries(block)["kind"], minlength=1 + len(Entry))
    return {kind: int(counts[kind]) for kind in Entry}
