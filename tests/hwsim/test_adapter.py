"""The adapter against a stand-in for the loop, which misbehaves."""

import signal
import subprocess
import sys
import time

import pytest
import zmq
from msgspec.structs import replace

from hwsim.adapter import Adapter
from pff.bus import sockets
from pff.bus.security import make_keys
from pff.config import Config, Security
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
