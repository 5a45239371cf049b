"""Play released frames onto the bus, compiled, so that neither Python nor its collector keeps the time."""

from typing import Annotated

import numpy as np

from hwsim.instrument.fringe import begin_frame, obey
from hwsim.instrument.ordering import fence
from hwsim.instrument.state import Instrument, Rings
from hwsim.links.codec import Codec, Reply, read, size_of_copy, write
from pff.bus.port import Port, clock_ns, flush, receive, send, sleep_until
from pff.compiled.intrinsics import acquire
from pff.compiled.jit import Bytes, Ints, Record, entry, kernel
from pff.limits import MAX_PACKET_BYTES
from pff.wire.packets import Ping, pack

PING = np.frombuffer(pack(Ping()), np.uint8)
TURN_NS = 50_000_000  # the longest that Python waits to look at signals and at the software
GRACE_NS = 20_000_000  # for software whose pong overtakes its command
STARVED_NS = 200_000


class Desk(Record):
    """What a player keeps between its calls."""

    start_ns: int  # on the host's clock, when frame 0 is due
    frame_ns: float
    stop: Annotated[Ints, 1]
    awaiting: bool  # in lockstep: a frame is out, followed by a ping
    commands_before: int
    ponged_ns: int
    inbox: Annotated[Bytes, MAX_PACKET_BYTES + 1]
    codec: Codec


@entry
def play_on_time(instrument: Instrument, rings: Rings, desk: Desk, port: Port) -> None:
    """Until told to stop. After a stall it catches up, and latency still counts from the intended tick."""
    while not acquire(desk.stop):
        size, now_ns = receive(port, desk.inbox), clock_ns(port)
        time = (now_ns - desk.start_ns) / desk.frame_ns
        if size >= 0:
            _hear(instrument, rings, desk, size, time + instrument.latency)
        if instrument.played <= time and instrument.played < instrument.released:
            begin_frame(instrument, rings)
        _send_due(instrument, rings, desk, port, min(time, instrument.played - 1e-9))
        flush(port)
        due = _next_due(instrument, rings)
        if size < 0 and due > time:
            starved = due == np.inf
            sleep_until(
                port, now_ns + STARVED_NS if starved else desk.start_ns + int(due * desk.frame_ns) + 1
            )


@entry
def play_in_step(instrument: Instrument, rings: Rings, desk: Desk, port: Port, end: int) -> None:
    """Up to frame `end`, or for one turn. A pong after each frame says that its answers are in."""
    until_ns = clock_ns(port) + TURN_NS
    while (desk.awaiting or instrument.played < end) and clock_ns(port) < until_ns:
        if not desk.awaiting:
            begin_frame(instrument, rings)
            desk.awaiting = _send_due(instrument, rings, desk, port, instrument.played - 1e-9)
            desk.commands_before, desk.ponged_ns = instrument.commands, 0
            if desk.awaiting:
                send(port, PING, len(PING))
                flush(port)
            continue
        now_ns = clock_ns(port)  # before looking, so that a stall here cannot use up the grace
        size = receive(port, desk.inbox)
        arrival = instrument.played - 1 + instrument.latency + instrument.turnaround
        answered = instrument.commands > desk.commands_before
        if size >= 0:  # read on until there is no more, or a spare pong would stand for the next frame's
            if _hear(instrument, rings, desk, size, arrival) == Reply.PONG:
                desk.ponged_ns = clock_ns(port)
        elif desk.ponged_ns and (answered or now_ns >= desk.ponged_ns + GRACE_NS):
            desk.awaiting = False
        else:
            sleep_until(port, now_ns + GRACE_NS // 2)


@kernel
def _next_due(instrument: Instrument, rings: Rings) -> float:
    """When a packet of a frame that has begun is due, or else the next frame; infinite if none is ready."""
    due = _post_due(instrument, rings)
    if due < instrument.played:
        return due
    return float(instrument.played) if instrument.played < instrument.released else np.inf


@kernel
def _post_due(instrument: Instrument, rings: Rings) -> float:
    if instrument.sent >= instrument.posted:
        return np.inf
    fence()  # another thread posts them
    return rings.posts[instrument.sent & (len(rings.posts) - 1)].due


@kernel
def _send_due(instrument: Instrument, rings: Rings, desk: Desk, port: Port, time: float) -> bool:
    first = instrument.sent
    while _post_due(instrument, rings) <= time:
        post = rings.posts[instrument.sent & (len(rings.posts) - 1)]
        form = write(desk.codec, rings, post)
        for copy in range(post.copies):
            send(port, form.packet, size_of_copy(form, post, copy))
        instrument.sent += 1
    return instrument.sent > first


@kernel
def _hear(instrument: Instrument, rings: Rings, desk: Desk, size: int, arrival: float) -> Reply:
    reply = read(desk.codec, desk.inbox, size)
    instrument.malformed += reply == Reply.MALFORMED
    if reply == Reply.COMMAND:
        obey(instrument, rings, desk.codec.command, arrival)
    return reply
