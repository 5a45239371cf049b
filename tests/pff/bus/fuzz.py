"""Random streams against the framing, in compiled code. Each input is one connection's bytes.

NUMBA_BOUNDSCHECK=1 python tests/pff/bus/fuzz.py COUNT [SEED]

A stream of frames is damaged, and reaches a peer in random pieces. What the peer makes of it is compared with
a second reading, which sees the whole stream at once and shares no code with the first.
"""

import sys
import time

import numba
import numpy as np

from pff.bus import framing
from pff.bus.framing import NONE, Peer

INBOX, OUTBOX, STREAM = 48, 40, 2048
NAMES = (
    b"\x04PING",
    b"\x04PONG",
    b"\x09SUBSCRIBE",
    b"\x06CANCEL",
    b"\x05ERROR",
    b"\x03FOO",
    b"\x00",
    b"\x01",
)
NAME_SIZES = np.array([len(name) for name in NAMES])
NAME_BYTES = np.array([list(name.ljust(10)) for name in NAMES], np.uint8)
PING, PONG, SUBSCRIBE, CANCEL, ERROR = range(5)
OUTCOMES = ("packets", "broken", "subscribed", "pongs")
below = np.random.randint


@numba.njit
def _write_stream(stream):
    end = 0
    for _ in range(below(1, 6)):
        name, long = below(len(NAME_SIZES)), below(4) == 0
        named = NAME_SIZES[name] if below(3) else 0
        size = named + (below(300) if below(20) == 0 else below(30) if below(3) == 0 else below(3))
        long |= size > 255
        stream[end] = 2 * long + (4 if named and name <= ERROR + 1 else below(2))
        for place in range(8 if long else 1):
            stream[end + 1 + place] = size >> 8 * (7 - place) & 255 if long else size
        end += 9 if long else 2
        for at in range(size):
            stream[end + at] = NAME_BYTES[name, at] if at < named else below(2)
        end += size
    for _ in range(below(3)):
        stream[below(end)] = below(256) if below(2) else below(9)
    return end - (below(end) if below(8) == 0 else 0)


@numba.njit
def _is_named(stream, at, size, name):
    same = size >= NAME_SIZES[name]
    for place in range(NAME_SIZES[name]):
        same = same and stream[at + place] == NAME_BYTES[name, place]
    return same


@numba.njit
def _digest(data, start, stop, digest):
    for at in range(start, stop):
        digest = digest * 1_000_003 + np.int64(data[at]) + 1
    return digest * 31


@numba.njit
def _expected(stream, end, subscriber, prefixes):
    """Digests of the packets and of the set of prefixes, the bytes of PONGs, and whether it is broken."""
    at, packets, count, pong_bytes, broken = 0, 7, 0, 0, False
    while not broken and at < end:
        flags = stream[at]
        start = at + (9 if flags & 2 else 2)
        if start > end:
            break
        size = 0
        for place in range(at + 1, start):
            size = size << 8 | np.int64(stream[place])
        broken, kept = flags not in (0, 1, 2, 3, 4, 6) or size < 0, min(size, INBOX // 2)
        if broken or start + kept > end:
            break
        skipped, wanted = 0, False  # of a subscription's spelling
        if flags & 4:
            broken = kept == 0 or stream[start] == 0 or stream[start] >= kept
            broken |= _is_named(stream, start, kept, ERROR) or (
                _is_named(stream, start, kept, PING) and kept < 7
            )
            if not broken and _is_named(stream, start, kept, PING):
                pong = 7 + min(kept - 7, 16)
                pong_bytes += pong if pong_bytes + pong <= OUTBOX else 0
            wanted = _is_named(stream, start, kept, SUBSCRIBE)
            skipped = 10 if wanted else 7 if _is_named(stream, start, kept, CANCEL) else 0
        elif not subscriber:
            packets = _digest(stream, start, start + kept, packets)
        elif kept and stream[start] < 2:
            skipped, wanted = 1, stream[start] == 1
        if subscriber and skipped:
            prefix, others = _digest(stream, start + skipped, start + kept, 7), 0
            for index in range(count):
                prefixes[others] = prefixes[index]
                others += prefixes[index] != prefix
            prefixes[others], count = prefix, others + wanted
        at = start + min(size, end)
    return packets, prefixes[:count].sum(), pong_bytes, broken


@numba.njit
def _found(peer, inbox, stream, end, packet):
    at, packets = 0, 7
    while at < end and not peer.broken:
        assert 0 <= peer.inbox.start <= peer.inbox.end < INBOX
        piece = min(below(1, 4) if below(2) else INBOX, INBOX - peer.inbox.end, end - at)
        for place in range(piece):
            inbox[peer.inbox.end + place] = stream[at + place]
        framing.received(peer, piece)
        at += piece
        while peer.ready != NONE:
            size = framing.take(peer, packet)
            packets = _digest(packet, 0, size, packets)
    prefixes = 0
    for index in range(peer.prefix_count):
        prefixes += _digest(peer.prefixes[index], 0, peer.prefix_sizes[index], 7)
    return packets, prefixes, peer.outbox.end, peer.broken


@numba.njit
def _run(count, seed, peer, inbox, stream, outcomes):
    np.random.seed(seed)
    packet, prefixes = np.zeros(INBOX, np.uint8), np.zeros(STREAM, np.int64)
    for _ in range(count):
        peer.subscriber, peer.broken, peer.ready = below(2), False, NONE
        peer.skip = peer.prefix_count = peer.inbox.start = peer.inbox.end = peer.outbox.end = 0
        end = _write_stream(stream)
        found = _found(peer, inbox, stream, end, packet)
        if found != _expected(stream, end, peer.subscriber, prefixes):
            return end
        for index, seen in enumerate((found[0] != 7, found[3], found[1] != 0, found[2] != 0)):
            outcomes[index] += seen
    return -1


def fuzz(count, seed=0):
    """How many inputs came to each outcome."""
    peer, memory, stream = Peer.new(), np.full((5, INBOX), 0xEE, np.uint8), np.zeros(STREAM, np.uint8)
    framing.meet(peer, False, memory[1], memory[3, :OUTBOX])
    outcomes = np.zeros(len(OUTCOMES), np.int64)
    end = _run(count, seed, peer, memory[1], stream, outcomes)
    assert end < 0, f"subscriber: {peer.subscriber}, stream: {stream[:end].tobytes().hex(' ')}"
    assert (memory[::2] == 0xEE).all() and (memory[3, OUTBOX:] == 0xEE).all(), "it wrote outside its buffers"
    return dict(zip(OUTCOMES, outcomes.tolist(), strict=True))


if __name__ == "__main__":
    began_s, outcomes = time.monotonic(), fuzz(*map(int, sys.argv[1:]))
    print(f"{int(sys.argv[1]):,} inputs agree, in {time.monotonic() - began_s:.0f} s: {outcomes}")
