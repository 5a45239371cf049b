"""The compiled driver's steps, through pyzmq, whose timeouts of whole milliseconds blunt the cut-offs."""

import time

import numpy as np
import zmq

from pff.core.intake.frames import Heard
from pff.limits import MAX_PACKET_BYTES
from pff.realtime.handle import LoopHandle
from pff.realtime.pacing import Pace, alarm_ns, must_answer, woke
from pff.realtime.timed_cycle import finish, respond, serve, take
from pff.wire.encode import PONG


def run(handle: LoopHandle, pace: Pace, sensors: zmq.Socket, commands: zmq.Socket) -> None:
    loop, out = handle.loop, handle.loop.cycle.state.out
    packet, stop = np.zeros(MAX_PACKET_BYTES + 1, np.uint8), handle.loop.mailbox.stop
    with handle.driven():
        while not stop[0]:
            try:
                size = min(sensors.recv_into(packet.data, flags=zmq.DONTWAIT), len(packet))
            except zmq.Again:
                size = -1
            now_ns = time.monotonic_ns()
            heard = take(loop, packet, size, now_ns) if size >= 0 else Heard.NOTHING
            if heard == Heard.PING:
                commands.send(PONG.data)
            if must_answer(loop, pace, heard.value, size < 0, now_ns):
                respond(loop)
                loop.handed_ns = time.monotonic_ns()
                commands.send(out.data)
                finish(loop, time.monotonic_ns())
            elif size < 0:
                serve(loop)
                until_ns = alarm_ns(loop, pace, now_ns)
                sensors.poll(-((now_ns - until_ns) // 1_000_000))
                woke(loop, until_ns, time.monotonic_ns())
