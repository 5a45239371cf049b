"""The compiled ends of a measurement: a paced sender that times each reply, a bare echo, and a bare timer."""

from typing import Annotated, NamedTuple

from pff.bus.native import sched_yield
from pff.bus.port import LONGEST_SLEEP_NS, Port, clock_ns, flush, receive, send, sleep_until
from pff.compiled.intrinsics import write_big_endian
from pff.compiled.jit import Bytes, Floats, Ints, Record, entry, kernel
from pff.limits import MAX_NESTING, MAX_PACKET_BYTES
from pff.wire.tokens import Kind, as_float, skip, spelling, token, word

# `word` reads at most nine letters, so estimate_m is known by its last nine.
SEQ, STATUS, ESTIMATE = map(spelling, ("seq", "status", "timate_m"))
KIND_AT = 6
METROLOGY_MARK = 0xA9  # the length of the word "metrology", which follows the key "type"
LINGER_NS = 20_000_000  # for the last replies
SAME_M = 1e-10  # far less than the estimates of two frames differ


class Frames(NamedTuple):
    """What the probe sends, over and over. Each packet ends with `seq` and `t_ns`, as 64-bit integers."""

    metrology: Bytes
    guide: Bytes
    estimates_m: Floats  # the right answers


class Probe(Record):
    origin_ns: int  # frame `seq` is meant to leave at origin_ns + seq × period_ns
    period_ns: float
    spin: bool
    solving: bool  # the contender is no mere echo, so only a right answer counts
    reply: Annotated[Bytes, MAX_PACKET_BYTES]
    pending: Annotated[Ints, MAX_NESTING]


@kernel
def tick_ns(probe: Probe, seq: int) -> int:
    return probe.origin_ns + int(seq * probe.period_ns)


@entry
def pace(probe: Probe, port: Port, frames: Frames, first: int, sent_ns: Ints, answered_ns: Ints) -> None:
    """Send a frame at each tick from `first`, even if that is long past, and note when each is answered."""
    count, done = len(sent_ns), 0
    while count:
        now_ns = clock_ns(port)
        until_ns = tick_ns(probe, first + done) + (LINGER_NS if done == count else 0)
        if done < count and now_ns >= until_ns:
            sent_ns[done] = now_ns
            _send_stamped(probe, port, frames.metrology, first + done)
            _send_stamped(probe, port, frames.guide, first + done)
            flush(port)
            done += 1
        size = receive(port, probe.reply)
        if size >= 0:
            now_ns, index = clock_ns(port), answered_seq(probe, frames, size) - first
            if 0 <= index < done and answered_ns[index] == 0:
                answered_ns[index] = now_ns
        elif done == count and (now_ns >= until_ns or answered_ns[count - 1]):
            return
        elif probe.spin:
            sched_yield()
        else:
            sleep_until(port, tick_ns(probe, first + done) + (LINGER_NS if done == count else 0))


@kernel
def _send_stamped(probe: Probe, port: Port, packets: Bytes, seq: int) -> None:
    packet = packets[seq % len(packets)]
    write_big_endian(packet, len(packet) - 22, seq)
    write_big_endian(packet, len(packet) - 8, int(seq * probe.period_ns))
    send(port, packet, len(packet))


@entry
def answered_seq(probe: Probe, frames: Frames, size: int) -> int:
    """The frame that the reply answers; -1 if none, or if it should have solved the frame and has not."""
    kind, keys, at = token(probe.reply, 0, size)
    seq, status, estimate_m = -1, -1, 0.0
    for _ in range(min(keys, size) if kind == Kind.MAP else 0):
        kind, length, at = token(probe.reply, at, size)
        key = word(probe.reply, min(length, 8), at) if kind == Kind.TEXT else 0
        kind, number, _ = token(probe.reply, at, size)
        seq = number if key == SEQ else seq
        status = number if key == STATUS else status
        estimate_m = as_float(kind, number) if key == ESTIMATE else estimate_m
        at = skip(probe.reply, at, size, probe.pending)[1]
    error_m = estimate_m - frames.estimates_m[seq % len(frames.estimates_m)]
    right = 0 <= status <= 1 and abs(error_m) < SAME_M  # after the pause between turns, it may be 1
    return seq if right or not probe.solving else -1


@entry
def echo(port: Port, packet: Bytes, period_ns: int, spin_ns: int) -> None:
    """The least that any loop must do: read both packets, and send one back. An empty packet ends it.

    Like the loop, it stays awake for `spin_ns` either side of when the next frame is due.
    """
    due_ns = 0
    while True:
        size, now_ns = receive(port, packet), clock_ns(port)
        if size == 0:
            return
        if size > 0:
            if packet[KIND_AT] != METROLOGY_MARK:
                send(port, packet, size)
                flush(port)
                due_ns = clock_ns(port) + period_ns
        elif abs(due_ns - now_ns) < spin_ns:
            sched_yield()
        else:
            sleep_until(port, due_ns - spin_ns if spin_ns and now_ns < due_ns else now_ns + LONGEST_SLEEP_NS)


@entry
def keep_time(probe: Probe, idle: Port, first: int, woke_ns: Ints) -> None:
    """An empty loop that only waits for each tick."""
    for index in range(len(woke_ns)):
        until_ns = tick_ns(probe, first + index)
        while woke_ns[index] < until_ns:
            if not probe.spin:
                sleep_until(idle, until_ns)
            woke_ns[index] = clock_ns(idle)
