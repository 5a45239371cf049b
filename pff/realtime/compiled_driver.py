"""The compiled driver. From packet to command there is no interpreter, and no lock or allocation of ours."""

from pff.bus.native import sched_yield
from pff.bus.port import Port, clock_ns, flush, receive, send, sleep_until
from pff.compiled.intrinsics import acquire
from pff.compiled.jit import Bytes, entry, kernel
from pff.core.intake.frames import Heard
from pff.realtime.pacing import Pace, alarm_ns, must_answer, woke, yielded
from pff.realtime.timed_cycle import Loop, finish, respond, serve, take
from pff.wire.encode import PONG


@entry
def run(loop: Loop, pace: Pace, port: Port, packet: Bytes) -> None:
    state = loop.cycle.state
    while not acquire(loop.mailbox.stop):
        size = receive(port, packet)
        now_ns, heard = clock_ns(port), Heard.NOTHING
        if size >= 0:
            heard = take(loop, packet, size, now_ns)
        if heard == Heard.PING:
            send(port, PONG, len(PONG))
            flush(port)
        if must_answer(loop, pace, heard.value, size < 0, now_ns):
            respond(loop)
            loop.handed_ns = clock_ns(port)
            send(port, state.out, state.out_size)
            flush(port)
            now_ns = clock_ns(port)
            finish(loop, now_ns)
        if size < 0:
            _wait(loop, pace, port, now_ns)


@kernel
def _wait(loop: Loop, pace: Pace, port: Port, now_ns: int) -> None:
    serve(loop)
    until_ns = alarm_ns(loop, pace, now_ns)
    if until_ns > now_ns:
        sleep_until(port, until_ns)
        woke(loop, until_ns, clock_ns(port))
    else:
        sched_yield()  # spinning, but the thread that brings the packet may need this core
        after_ns = clock_ns(port)
        yielded(pace, now_ns, after_ns)
        woke(loop, now_ns, after_ns)
