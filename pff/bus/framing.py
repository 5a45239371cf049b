"""ZeroMQ's wire protocol after the handshake (ZMTP 3.0 and 3.1), for PUB and SUB. There is no I/O here.

A frame is a byte of flags, a size in one byte or eight, and that many bytes. The caller moves the bytes:
into a peer's inbox, followed by `received`, and out of its outbox, followed by `sent`.
"""

from typing import Annotated

import numpy as np

from pff.compiled.intrinsics import address, bytes_at, move_bytes, read_big_endian, write_big_endian
from pff.compiled.jit import Bytes, Ints, Record, kernel

MORE, LONG, COMMAND = 1, 2, 4  # the flags
MAX_PREFIXES, MAX_PREFIX_BYTES = 16, 255  # of one subscriber
CONTEXT_BYTES = 16  # of a PING, which its PONG repeats
NONE = -1

# A command starts with its name, counted.
PING, PONG, SUBSCRIBE, CANCEL, ERROR = (
    np.frombuffer(bytes([len(name)]) + name, np.uint8)
    for name in (b"PING", b"PONG", b"SUBSCRIBE", b"CANCEL", b"ERROR")
)
NO_TTL = np.zeros(2, np.uint8)


class Buffer(Record):
    """Memory that someone else keeps alive. The bytes from `start` to `end` are waiting."""

    address: int
    capacity: int
    start: int
    end: int


class Peer(Record):
    """The other end of one connection."""

    subscriber: bool  # otherwise it publishes
    broken: bool  # it broke the protocol or a limit, and nothing more of it is read
    ready: int  # the size of the packet at the inbox's start, or NONE
    skip: int  # bytes to pass over before the next frame
    ttl_ns: int  # the silence after which it wants to be given up; 0 for never
    inbox: Buffer
    outbox: Buffer
    prefix_count: int
    prefix_sizes: Annotated[Ints, MAX_PREFIXES]
    prefixes: Annotated[Bytes, MAX_PREFIXES, MAX_PREFIX_BYTES]


def meet(peer: Peer, subscriber: bool, inbox: Bytes, outbox: Bytes) -> None:
    """Begin a connection. A frame is cut to half the size of the inbox."""
    peer.subscriber, peer.broken, peer.ready = subscriber, False, NONE
    peer.skip = peer.ttl_ns = peer.prefix_count = 0
    for buffer, memory in ((peer.inbox, inbox), (peer.outbox, outbox)):
        buffer.address, buffer.capacity, buffer.start, buffer.end = memory.ctypes.data, len(memory), 0, 0


@kernel
def received(peer: Peer, count: int) -> None:
    """This many bytes were put at the inbox's end. Unless a packet is now `ready`, there is room for more."""
    peer.inbox.end += count
    while peer.ready == NONE and not peer.broken and _split(peer):
        pass
    if peer.ready == NONE:
        inbox = peer.inbox
        move_bytes(inbox.address, inbox.address + inbox.start, inbox.end - inbox.start)
        inbox.start, inbox.end = 0, inbox.end - inbox.start


@kernel
def take(peer: Peer, packet: Bytes) -> int:
    """Copy out the next packet, cut to fit, and return its size or NONE. Each part of a message is one."""
    size = min(peer.ready, len(packet))
    if size != NONE:
        move_bytes(address(packet), peer.inbox.address + peer.inbox.start, size)
        peer.ready = NONE
        received(peer, 0)
    return size


@kernel
def offer(peer: Peer, packet: Bytes) -> None:
    """Queue a packet, if the peer subscribes to it and its outbox has room."""
    for index in range(peer.prefix_count):
        if _starts(packet, peer.prefixes[index, : peer.prefix_sizes[index]]):
            _put(peer.outbox, 0, packet[:0], packet)
            return


@kernel
def ping(peer: Peer) -> None:
    """Queue a heartbeat, which a live peer of ZMTP 3.1 answers."""
    _put(peer.outbox, COMMAND, PING, NO_TTL)


@kernel
def sent(peer: Peer, count: int) -> None:
    """This many bytes left the outbox. It regains its room once it is empty, so nothing is ever moved."""
    outbox = peer.outbox
    outbox.start += count
    if outbox.start == outbox.end:
        outbox.start = outbox.end = 0


@kernel
def _split(peer: Peer) -> bool:
    """Deal with the next frame. False if it has not come yet."""
    inbox = peer.inbox
    skipped = min(peer.skip, inbox.end - inbox.start)
    peer.skip -= skipped
    inbox.start += skipped
    data = bytes_at(inbox.address, inbox.capacity)[inbox.start : inbox.end]
    header = 9 if len(data) and data[0] & LONG else 2
    if len(data) < header:
        return False
    flags, size = data[0], read_big_endian(data, 1) if header == 9 else int(data[1])
    peer.broken = flags > COMMAND | LONG or flags == COMMAND | MORE or size < 0
    kept = min(size, inbox.capacity // 2)
    if peer.broken or len(data) < header + kept:
        return False
    body, peer.skip = data[header : header + kept], size
    inbox.start += header
    if flags & COMMAND:
        _obey(peer, body)
    elif not peer.subscriber:
        peer.ready = kept
    elif kept and body[0] <= 1:  # as ZMTP 3.0 spells a subscription, or its end
        _subscribe(peer, body[1:], body[0] == 1)
    return True


@kernel
def _obey(peer: Peer, command: Bytes) -> None:
    """An unknown command is ignored, as the protocol asks."""
    if len(command) == 0 or not 0 < command[0] < len(command) or _starts(command, ERROR):
        peer.broken = True
    elif _starts(command, PING):
        rest = command[len(PING) :]
        peer.broken = len(rest) < 2
        if not peer.broken:
            peer.ttl_ns = (256 * rest[0] + rest[1]) * 100_000_000
            _put(peer.outbox, COMMAND, PONG, rest[2 : 2 + CONTEXT_BYTES])
    elif peer.subscriber and _starts(command, SUBSCRIBE):
        _subscribe(peer, command[len(SUBSCRIBE) :], True)
    elif peer.subscriber and _starts(command, CANCEL):
        _subscribe(peer, command[len(CANCEL) :], False)


@kernel
def _subscribe(peer: Peer, prefix: Bytes, wanted: bool) -> None:
    """The prefixes are a set: libzmq cancels one once, however often it subscribed to it."""
    count, index = peer.prefix_count, 0
    while index < count and not (
        peer.prefix_sizes[index] == len(prefix) and _starts(peer.prefixes[index], prefix)
    ):
        index += 1
    if wanted and index == count:
        peer.broken = count == MAX_PREFIXES or len(prefix) > MAX_PREFIX_BYTES
        if not peer.broken:
            _keep_prefix(peer, index, prefix)
            peer.prefix_count += 1
    elif not wanted and index < count:
        _keep_prefix(peer, index, peer.prefixes[count - 1, : peer.prefix_sizes[count - 1]])
        peer.prefix_count -= 1


@kernel
def _keep_prefix(peer: Peer, index: int, prefix: Bytes) -> None:
    peer.prefix_sizes[index] = len(prefix)
    move_bytes(address(peer.prefixes[index]), address(prefix), len(prefix))


@kernel
def _put(outbox: Buffer, flags: int, name: Bytes, body: Bytes) -> None:
    """Queue a whole frame, or none of it."""
    size = len(name) + len(body)
    header = 9 if size > 255 else 2
    if outbox.end + header + size > outbox.capacity:
        return
    frame = bytes_at(outbox.address, outbox.capacity)[outbox.end : outbox.end + header + size]
    if header == 9:
        frame[0] = flags | LONG
        write_big_endian(frame, 1, size)
    else:
        frame[0], frame[1] = flags, size
    move_bytes(address(frame) + header, address(name), len(name))
    move_bytes(address(frame) + header + len(name), address(body), len(body))
    outbox.end += len(frame)


@kernel
def _starts(data: Bytes, prefix: Bytes) -> bool:
    same = 0
    while same < min(len(data), len(prefix)) and data[same] == prefix[same]:
        same += 1
    return same == len(prefix)
