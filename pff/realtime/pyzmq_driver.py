"""The compiled driver's steps, through pyzmq, whose timeouts of whole milliseconds blunt the cut-offs."""

import time

import numpy as np
import zmq

from pff.bus.connections import Connections
from pff.bus.port import AWAY, LENT, RECALLED, set_state, state_of
from pff.core.intake.frames import Heard
from pff.limits import MAX_PACKET_BYTES
from pff.realtime.handle import LoopHandle
from pff.realtime.pacing import Pace, alarm_ns, must_answer, woke
from pff.realtime.timed_cycle import finish, respond, serve, take
from pff.wire.encode import PONG


def run(handle: LoopHandle, pace: Pace, connections: Connections) -> None:
    loop, state, stop = handle.loop, handle.loop.cycle.state, handle.loop.mailbox.stop
    packet, out = np.zeros(MAX_PACKET_BYTES + 1, np.uint8), state.out
    (commands,), sensors = _lent(connections, zmq.PUB), _lent(connections, zmq.SUB)
    with handle.driven():
        while not stop[0]:
            size = _receive(sensors, packet)
            now_ns = time.monotonic_ns()
            heard = take(loop, packet, size, now_ns) if size >= 0 else Heard.NOTHING
            if heard == Heard.PING:
                commands.send(PONG.data)
            if must_answer(loop, pace, heard.value, size < 0, now_ns):
                respond(loop)
                loop.handed_ns = time.monotonic_ns()
                commands.send(out[: state.out_size].data)
                finish(loop, time.monotonic_ns())
            elif size < 0:
                serve(loop)
                sensors, until_ns = _lent(connections, zmq.SUB), alarm_ns(loop, pace, now_ns)
                wait_ms = -((now_ns - until_ns) // 1_000_000)
                zmq.zmq_poll([(socket, zmq.POLLIN) for socket in sensors or [commands]], wait_ms)
                woke(loop, until_ns, time.monotonic_ns())


def _lent(connections: Connections, kind: int) -> list[zmq.Socket]:
    """The sockets that this thread may use. One that was recalled is given back."""
    lent = []
    for link, socket in connections.sockets[kind]:
        if (state := state_of(link)) == RECALLED:
            set_state(link, AWAY)
        elif state == LENT:
            lent.append(socket)
    return lent


def _receive(sensors: list[zmq.Socket], packet: np.ndarray) -> int:
    """As `port.receive`."""
    for _ in sensors:
        sensors.append(sensors.pop(0))
        try:
            return min(sensors[0].recv_into(packet.data, flags=zmq.DONTWAIT), len(packet))
        except zmq.Again:
            pass
    return -1
