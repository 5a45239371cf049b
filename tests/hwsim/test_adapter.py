"""The adapter against a stand-in for the loop, which misbehaves."""

import signal
import subprocess
import sys
import time
from itertools import islice

import msgpack
import pytest
import zmq
from msgspec.structs import replace

from hwsim.adapter import Adapter
from hwsim.links.clock_steps import ClockSteps
from pff.bus import sockets
from pff.bus.security import make_keys
from pff.config import Config, Guides, Security
from pff.errors import InputError
from pff.wire.packets import Command, Pong, pack
from tests.peers import ROOT, free_addresses
from tests.processes import PATIENCE_S, until

DRIVER = """
import sys
from hwsim import Adapter
from pff import Bus, Config

with Adapter(Config(bus=Bus(*sys.argv[1:]))) as bus:
    for line in sys.stdin:
        command = bus.command(float(line))
        print(command.cycle if command else 0, flush=True)
"""


def command(cycle):
    return pack(Command(cycle, cycle, cycle, 0, 0.0, 0.0, 0.0, 0.0, cycle))


def join(loop, adapter):
    return until(lambda: loop.send(command(1)) or adapter.command(0.02))


@pytest.mark.parametrize("mistake", ["PUSH", "keys"])
def test_it_connects_after_a_refused_handshake(context, bus, short_path, mistake):
    keys = Security(str(make_keys(short_path / "key")[1])) if mistake == "keys" else sockets.OPEN
    wrong = sockets.bind(context, zmq.PUSH if mistake == "PUSH" else zmq.PUB, bus.commands, keys)

    def complaint():
        with pytest.raises(TimeoutError) as raised:
            adapter.wait_for_loop(0.05)
        return "refused the connection" in str(raised.value) and str(raised.value)

    with Adapter(Config(bus=bus)) as adapter:
        assert "key" not in until(complaint)
        sockets.release(wrong)
        assert join(sockets.bind(context, zmq.PUB, bus.commands), adapter).cycle == 1


def test_it_sends_group_delays_only_when_they_are_given(context, bus):
    loop = sockets.connect(context, zmq.SUB, bus.sensors)
    with Adapter(Config(bus=bus)) as adapter:
        until(lambda: adapter.guide(0, 0, [1, 2]) or loop.poll(20))
        adapter.guide(1, 1, [1, 2], group_delays_m=[1.5, None])
        assert "group_delays_m" not in msgpack.unpackb(loop.recv())
        assert until(lambda: msgpack.unpackb(loop.recv()).get("group_delays_m")) == [1.5, None]
        with pytest.raises(InputError, match="group_delays_m has 1 readings"):
            adapter.guide(2, 2, [1, 2], group_delays_m=[1.5])


def test_after_a_pause_it_gives_the_newest_command_although_a_pong_followed(context, bus):
    loop = sockets.bind(context, zmq.PUB, bus.commands, queue=0)
    with Adapter(Config(bus=bus)) as adapter:
        join(loop, adapter)
        for cycle in range(2, 20_001):
            loop.send(command(cycle))
        loop.send(pack(Pong()))
        loop.close(linger=1000 * PATIENCE_S)
        context.term()  # returns once all is delivered, which a full queue in the adapter would prevent
        time.sleep(0.3)
        assert until(adapter.command).cycle == 20_000
        assert adapter.command() is None


def test_the_setpoint_follows_the_newest_command_and_leaves_it_to_be_read(context, bus):
    loop = sockets.bind(context, zmq.PUB, bus.commands)
    ramp = Command(2, 7, 7_000_000, 0, 0.0, 0.0, 1.0, 1.0, 9_000_000)
    with Adapter(Config(bus=bus)) as adapter:
        assert adapter.setpoint_m(0) is None
        join(loop, adapter)
        loop.send(pack(ramp))
        until(lambda: adapter.setpoint_m(9_000_000) == 1)
        assert adapter.setpoint_m(10**12) == pytest.approx(1.05)
        assert (adapter.command(), adapter.command()) == (ramp, None)
        loop.send(pack(replace(ramp, path_m=(2.0, 4.0), path_step_ns=100_000_000)))
        until(lambda: adapter.setpoint_m(10**12) == 4)
        adapter.metrology(7, 7_000_000, [0] * 14)
        adapter.metrology(8, 0, [0] * 14)  # the clock wraps at 8 ms
        assert adapter.setpoint_m(151_000_000) == 3


@pytest.mark.parametrize(
    ("seq", "t_ms", "host_ms", "step_ms"),
    [(8, 108.2, 1, 0), (8, 5108, 1, 5000), (8, 3, 1, -105), (8, 308, 201, 0), (27, 127, 0, 0)],
    ids=["jitter", "forwards", "back", "a pause", "lost frames"],
)
def test_only_a_step_of_the_clock_is_taken_for_one(seq, t_ms, host_ms, step_ms):
    steps = ClockSteps(1_000_000)
    steps.note(7, 107_000_000, 0)
    steps.note(seq, round(t_ms * 1e6), host_ms * 1_000_000)
    assert (steps.since_ns(107_000_000), steps.since_ns(round(t_ms * 1e6))) == (step_ms * 1_000_000, 0)


def test_guides_are_paced_at_their_own_rate_and_phase(bus):
    with Adapter(Config(bus=bus, guides=Guides(rate_hz=250))) as adapter:
        stamps = list(islice(adapter.guide_frames(phase_s=0.0015), 3))
    assert all(t_ns == seq * 4_000_000 + 1_500_000 for seq, t_ns in stamps) and len(set(stamps)) == 3


def test_it_survives_a_restart_of_the_loop_over_tcp_while_it_reads_nothing(context, bus):
    bus = replace(bus, commands=f"tcp://{free_addresses(1)[0]}")
    words = [sys.executable, "-c", DRIVER, bus.sensors, bus.commands]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(words, cwd=ROOT, **pipes) as driver:

        def newest(loop, cycle):
            loop.send(command(cycle))
            print(0.02, file=driver.stdin, flush=True)
            return int(driver.stdout.readline()) == cycle

        try:
            with sockets.bind(context, zmq.PUB, bus.commands, queue=0) as first:
                until(lambda: newest(first, 1))
                for cycle in range(2, 5000):
                    first.send(command(cycle))
                time.sleep(0.7)
            time.sleep(3)  # past the heartbeat's timeout
            with sockets.bind(context, zmq.PUB, bus.commands) as second:
                until(lambda: newest(second, 7))
                driver.send_signal(signal.SIGSTOP)
                time.sleep(0.6)
                driver.send_signal(signal.SIGCONT)
                until(lambda: newest(second, 8))
        finally:
            driver.kill()
