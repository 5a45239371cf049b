"""The bare echo as a program. Given the loop's configuration, it uses the same wire and waits alike."""

import sys

import numpy as np
import zmq

from hwsim.latency.probe import echo
from hwsim.links import cable
from pff.bus.connections import Connections
from pff.config import Config, Host
from pff.configure import load_config
from pff.limits import MAX_PACKET_BYTES
from pff.realtime import host


def run(context: zmq.Context, config: Config) -> None:
    bus, packet = config.bus, np.zeros(MAX_PACKET_BYTES, np.uint8)
    cable.prepare()
    with Connections(context, bus.commands, [str(bus.sensors)], direct=bus.direct) as connections:
        host.tune_thread(Host())
        echo(
            connections.port, packet, round(1e9 / config.loop.rate_hz), round(1e9 * (config.host.spin_s or 0))
        )


if __name__ == "__main__":
    run(zmq.Context(), load_config(sys.argv[1]))
