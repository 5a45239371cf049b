"""The compiled ends of a measurement: a paced sender that times each reply, a bare echo, and a bare timer."""

from typing import Annotated

from pff.bus.zmqlib import Port, clock_ns, receive, receive_waiting, send, sleep, yield_core
from pff.compiled.intrinsics import write_big_endian
from pff.compiled.jit import Bytes, Ints, Record, entry, kernel
from pff.limits import MAX_NESTING, MAX_PACKET_BYTES
from pff.wire.tokens import Kind, skip, spelling, token, word

SEQ, STATUS = spelling("seq"), spelling("status")
KIND_AT = 6
METROLOGY_MARK = 0xA9  # the length of the word "metrology", which follows the key "type"
LINGER_NS = 20_000_000  # for the last replies


class Probe(Record):
    sensors: Port
    commands: Port
    origin_ns: int  # frame `seq` is meant to leave at origin_ns + seq × period_ns
    period_ns: float
    spin: bool
    reply: Annotated[Bytes, MAX_PACKET_BYTES]
    pending: Annotated[Ints, MAX_NESTING]


@kernel
def tick_ns(probe: Probe, seq: int) -> int:
    return probe.origin_ns + int(seq * probe.period_ns)


@entry
def pace(probe: Probe, metrology: Bytes, guide: Bytes, first: int, sent_ns: Ints, answered_ns: Ints) -> None:
    """Send a frame at each tick from `first`, even if that is long past, and note when each is answered."""
    count, done, port = len(sent_ns), 0, probe.commands
    while True:
        now_ns = clock_ns(port)
        until_ns = tick_ns(probe, first + done) + (LINGER_NS if done == count else 0)
        if done < count and now_ns >= until_ns:
            sent_ns[done] = now_ns
            _send_stamped(probe, metrology, first + done)
            _send_stamped(probe, guide, first + done)
            done += 1
        size = receive(port, probe.reply)
        if size >= 0:
            now_ns, index = clock_ns(port), _solved_seq(probe, size) - first
            if 0 <= index < done and answered_ns[index] == 0:
                answered_ns[index] = now_ns
        elif done == count and (now_ns >= until_ns or answered_ns[count - 1]):
            return
        elif probe.spin:
            yield_core()
        else:
            sleep(port, tick_ns(probe, first + done) + (LINGER_NS if done == count else 0) - clock_ns(port))


@kernel
def _send_stamped(probe: Probe, packets: Bytes, seq: int) -> None:
    """Each packet ends with `seq` and `t_ns`, as 64-bit integers."""
    packet = packets[seq % len(packets)]
    write_big_endian(packet, len(packet) - 22, seq)
    write_big_endian(packet, len(packet) - 8, int(seq * probe.period_ns))
    send(probe.sensors, packet, len(packet))


@kernel
def _solved_seq(probe: Probe, size: int) -> int:
    """The frame that a reply answers; -1 if it is no answer, or a coasted one."""
    kind, keys, at = token(probe.reply, 0, size)
    seq = -1
    for _ in range(keys if kind == Kind.MAP else 0):
        kind, length, at = token(probe.reply, at, size)
        key = word(probe.reply, length, at) if kind == Kind.TEXT else 0
        number = token(probe.reply, at, size)[1]
        if key == STATUS:
            return seq if number <= 1 else -1
        seq = number if key == SEQ else seq
        at = skip(probe.reply, at, size, probe.pending)[1]
    return seq


@entry
def echo(probe: Probe) -> None:
    """The least that any loop must do: read both packets, and send one back. An empty packet ends it."""
    while True:
        size = (
            receive(probe.sensors, probe.reply) if probe.spin else receive_waiting(probe.sensors, probe.reply)
        )
        if size == 0:
            return
        if size < 0:
            yield_core()
        elif probe.reply[KIND_AT] != METROLOGY_MARK:
            send(probe.commands, probe.reply, size)


@entry
def keep_time(probe: Probe, first: int, woke_ns: Ints) -> None:
    """An empty loop that only waits for each tick."""
    for index in range(len(woke_ns)):
        until_ns = tick_ns(probe, first + index)
        while woke_ns[index] < until_ns:
            if not probe.spin:
                sleep(probe.commands, until_ns - clock_ns(probe.commands))
            woke_ns[index] = clock_ns(probe.commands)
