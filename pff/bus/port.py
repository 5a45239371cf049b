"""One program's end of the bus, for compiled code: it receives from publishers and sends to subscribers.

`connections.py` makes each link and lends it to the port. A link is a plain stream, whose frames are split
and written here, or a libzmq socket. Nothing here waits, except `sleep_until`.
"""

from typing import Annotated

from pff.bus import framing, native
from pff.bus.framing import NONE, Peer
from pff.bus.native import MSG_DONTWAIT, MSG_NOSIGNAL, POLLIN, POLLOUT, ZMQ_DONTWAIT
from pff.compiled.intrinsics import acquire, address, peek, poke, release
from pff.compiled.jit import Bytes, Indices, Ints, Record, kernel

MAX_PEERS = 32  # publishers, and subscribers
AWAY, LENT, RECALLED = range(3)  # a link's states. Only the port gives one back, by setting AWAY
LONGEST_SLEEP_NS = 10_000_000  # so that a new link is noticed
CALLS_PER_POLL = 256  # of `receive`, by a caller that never sleeps
BEAT_NS = 500_000_000
DEAD_PEER_NS = 2_000_000_000
NO_DESCRIPTOR = 0xFFFFFFFF


class Link(Record):
    state: Annotated[Ints, 1]
    socket: int  # libzmq's; 0 for a plain stream
    descriptor: int
    pinged: bool  # without heartbeats, a host that lost power looks like one with nothing to say
    silent_ns: int  # counted in beats, so that a stall of ours is not held against the peer
    drained: bool  # nothing more was in the stream a moment ago, which saves `receive` a system call
    blocked: bool  # the last write did not fit in it
    peer: Peer


class Port(Record):
    used: Annotated[Ints, 1]  # links from here on are away
    turn: int
    calls: int
    beat_ns: int
    timer: int  # a descriptor, or 0
    alarm_ns: int  # what it is set to
    itimerspec: Annotated[Ints, 4]
    timespec: Annotated[Ints, 2]
    pollfds: Annotated[Indices, 2 * MAX_PEERS + 1, 2]
    links: Annotated[list[Link], 2 * MAX_PEERS]


def state_of(link: Link) -> int:
    return peek(link.state)


def set_state(link: Link, state: int) -> None:
    poke(link.state, state)


@kernel
def clock_ns(port: Port) -> int:
    """The same clock as time.monotonic_ns."""
    native.clock_gettime(native.CLOCK_MONOTONIC, address(port.timespec))
    return port.timespec[0] * 1_000_000_000 + port.timespec[1]


@kernel
def receive(port: Port, packet: Bytes) -> int:
    """The size of the next packet, cut to fit; negative if none is waiting. Publishers take turns."""
    port.calls += 1
    if port.calls >= CALLS_PER_POLL:
        sleep_until(port, 0)
    used = acquire(port.used)
    for _ in range(used):
        port.turn = port.turn + 1 if port.turn + 1 < used else 0
        link = port.links[port.turn]
        if acquire(link.state) == LENT and not link.peer.subscriber:
            size = _receive(link, packet)
            if size >= 0:
                return size
    return NONE


@kernel
def send(port: Port, packet: Bytes, size: int) -> None:
    """Queue a packet for each subscriber. It may not leave before `flush`."""
    for link in port.links[: acquire(port.used)]:
        if acquire(link.state) == LENT and link.peer.subscriber:
            if link.socket:
                native.zmq_send(link.socket, address(packet), size, ZMQ_DONTWAIT)
            else:
                framing.offer(link.peer, packet[:size])


@kernel
def flush(port: Port) -> None:
    for link in port.links[: acquire(port.used)]:
        if acquire(link.state) == LENT and not link.socket and not link.blocked:
            _write(link)


@kernel
def sleep_until(port: Port, until_ns: int) -> None:
    """Wait for a packet, once `receive` has found none. It may return early. It also tends the links."""
    used, now_ns, port.calls = acquire(port.used), clock_ns(port), 0
    beats = now_ns >= port.beat_ns
    if beats:
        port.beat_ns = now_ns + BEAT_NS
    for slot in range(used):
        _watch(port, slot, port.links[slot].descriptor, _tend(port.links[slot], beats))
    wait_ns = min(max(until_ns - now_ns, 0), LONGEST_SLEEP_NS)
    timed = port.timer > 0 and 0 < wait_ns < LONGEST_SLEEP_NS // 2
    if timed:
        _set_alarm(port, until_ns)
        _watch(port, used, port.timer, POLLIN)
        native.ppoll(address(port.pollfds), used + 1, 0, 0)
    else:
        port.timespec[0], port.timespec[1] = 0, wait_ns
        native.ppoll(address(port.pollfds), used, address(port.timespec), 0)
    for slot in range(used):
        link, happened = port.links[slot], port.pollfds[slot, 1] >> 16
        if happened and not link.socket:
            _write(link)
            if happened != POLLOUT:
                _read(link)
        elif timed and port.pollfds[slot, 1] == POLLIN:
            link.drained = True


@kernel
def _watch(port: Port, slot: int, descriptor: int, events: int) -> None:
    port.pollfds[slot, 0], port.pollfds[slot, 1] = descriptor if events else NO_DESCRIPTOR, events


@kernel
def _set_alarm(port: Port, until_ns: int) -> None:
    """Unlike a timeout, the timer is left running when a packet ends the sleep.

    To stop one that is soon due, Linux must set the hardware's timer again, which would delay the answer.
    """
    if until_ns != port.alarm_ns:
        port.alarm_ns = until_ns
        port.itimerspec[2], port.itimerspec[3] = divmod(until_ns, 1_000_000_000)
        native.timerfd_settime(port.timer, native.TIMER_ABSTIME, address(port.itimerspec), 0)


@kernel
def _tend(link: Link, beats: bool) -> int:
    """Returns the events to wait for."""
    state, peer = acquire(link.state), link.peer
    if state == RECALLED:
        release(link.state, AWAY)
    if state != LENT:
        return 0
    if link.socket:
        return 0 if peer.subscriber else POLLIN
    if peer.ready != NONE:  # the caller is behind, and more would not fit
        return 0
    if beats:
        if (link.pinged and link.silent_ns >= DEAD_PEER_NS) or 0 < peer.ttl_ns <= link.silent_ns:
            _end(link)
            return 0
        link.silent_ns += BEAT_NS
        if link.pinged:
            framing.ping(peer)
    if not link.blocked:
        _write(link)
    return POLLIN | POLLOUT if link.blocked else POLLIN


@kernel
def _receive(link: Link, packet: Bytes) -> int:
    if link.socket:
        return min(native.zmq_recv(link.socket, address(packet), len(packet), ZMQ_DONTWAIT), len(packet))
    if link.peer.ready == NONE:
        if link.drained:
            link.drained = False
            return NONE
        if not _read(link):
            return NONE
    size = framing.take(link.peer, packet)
    if link.peer.broken:
        _end(link)
    return size


@kernel
def _read(link: Link) -> bool:
    """False if the link has ended. An error needs no look: the next read finds the stream's end."""
    peer, inbox = link.peer, link.peer.inbox
    room = inbox.capacity - inbox.end
    count = native.recv(link.descriptor, inbox.address + inbox.end, room, MSG_DONTWAIT)
    if count > 0:
        framing.received(peer, count)
        link.silent_ns, link.drained = 0, count < room and peer.ready != NONE
    if count == 0 or peer.broken:
        _end(link)
        return False
    return True


@kernel
def _write(link: Link) -> None:
    outbox = link.peer.outbox
    waiting = outbox.end - outbox.start
    if waiting:
        flags = MSG_DONTWAIT | MSG_NOSIGNAL
        count = native.send(link.descriptor, outbox.address + outbox.start, waiting, flags)
        framing.sent(link.peer, max(count, 0))
        link.blocked = count < waiting


@kernel
def _end(link: Link) -> None:
    """Shutting the stream down wakes the thread that lent it."""
    native.shutdown(link.descriptor, native.SHUT_RDWR)
    release(link.state, AWAY)
