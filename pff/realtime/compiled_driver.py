"""The compiled driver. From packet to command there is no interpreter, and no lock or allocation of ours."""

from typing import Annotated

from pff.bus.zmqlib import Port, clock_ns, receive, send, sleep, yield_core
from pff.compiled.intrinsics import acquire
from pff.compiled.jit import Bytes, Record, entry, kernel
from pff.core.intake.frames import Heard
from pff.limits import MAX_PACKET_BYTES
from pff.realtime.pacing import Pace, alarm_ns, must_answer, woke, yielded
from pff.realtime.rehearsal import Understudy, rehearse
from pff.realtime.timed_cycle import Loop, finish, respond, serve, take
from pff.wire.encode import PONG

COLD_NS = 20_000  # without a cycle, real or rehearsed


class Wiring(Record):
    sensors: Port
    commands: Port
    rehearsed_ns: int
    packet: Annotated[Bytes, MAX_PACKET_BYTES + 1]
    understudy: Understudy


@entry
def run(loop: Loop, pace: Pace, wiring: Wiring) -> None:
    sensors, state = wiring.sensors, loop.cycle.state
    while not acquire(loop.mailbox.stop):
        size = receive(sensors, wiring.packet)
        now_ns, heard = clock_ns(sensors), Heard.NOTHING
        if size >= 0:
            heard = take(loop, wiring.packet, size, now_ns)
        if heard == Heard.PING:
            send(wiring.commands, PONG, len(PONG))
        if must_answer(loop, pace, heard.value, size < 0, now_ns):
            respond(loop)
            loop.handed_ns = clock_ns(sensors)
            send(wiring.commands, state.out, state.out_size)
            finish(loop, clock_ns(sensors))
        elif size < 0:
            _wait(loop, pace, wiring, now_ns)


@kernel
def _wait(loop: Loop, pace: Pace, wiring: Wiring, now_ns: int) -> None:
    serve(loop)
    sensors, until_ns = wiring.sensors, alarm_ns(loop, pace, now_ns)
    if until_ns > now_ns:
        sleep(sensors, until_ns - now_ns)
        woke(loop, until_ns, clock_ns(sensors))
    elif now_ns - max(wiring.rehearsed_ns, loop.timing.sent_ns) > COLD_NS:
        rehearse(wiring.understudy, loop.cycle)
        wiring.rehearsed_ns = clock_ns(sensors)
    else:
        yield_core()  # spinning, but the thread that brings the packet may need this core
        after_ns = clock_ns(sensors)
        yielded(pace, now_ns, after_ns)
        woke(loop, now_ns, after_ns)
