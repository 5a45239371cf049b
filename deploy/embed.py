"""Run the loop inside a hardware driver's own process, over inproc://.

The "hardware" here is the reference truss, swelling evenly with temperature. Run: python embed.py
"""

import math
import time

import numpy as np
import zmq

from pff import Bus, Config, FlightLoop, packets

config = Config(bus=Bus(sensors="inproc://sensors", commands="inproc://commands"))
fiducials_m = np.array(config.truss.fiducials_m)


def along(direction, pair):
    return float(np.dot(direction, fiducials_m[pair[1] - 1] - fiducials_m[pair[0] - 1])) / math.hypot(
        *direction
    )


def strain(seq):
    return 1e-8 * math.sin(seq / 300)


def read_sensors(seq):
    """Replace this with the real gauges and guide interferometers."""
    t_ns, scale = seq * 1_000_000, 1 + strain(seq)
    links_m = [strain(seq) * math.dist(fiducials_m[i - 1], fiducials_m[j - 1]) for i, j in config.truss.links]
    delays_m = [scale * along(star, config.truss.guide) for star in config.tile.guide_stars]
    roll_m = scale * along(config.tile.guide_stars[0], config.truss.roll)
    return packets.Metrology(seq, t_ns, links_m), packets.Guide(seq, t_ns, delays_m, roll_m)


errors_m = []
with FlightLoop(config) as loop:
    # inproc:// works only within one context, so use the loop's.
    sensors, commands = loop.context.socket(zmq.PUB), loop.context.socket(zmq.SUB)
    sensors.bind("inproc://sensors")
    commands.subscribe(b"")
    commands.connect("inproc://commands")
    while not commands.poll(10):  # a pong shows that both paths are up
        sensors.send(packets.pack(packets.Ping()))

    start_s = time.monotonic()
    for seq in range(1000):
        time.sleep(max(0, start_s + seq / 1000 - time.monotonic()))
        for packet in read_sensors(seq):
            sensors.send(packets.pack(packet))
        while commands.poll(0):
            command = packets.unpack(commands.recv())
            if isinstance(command, packets.Command) and command.status == packets.Status.GOOD:
                # A real driver would move the delay line to command.setpoint_m(t_ns).
                truth_m = (1 + strain(command.seq)) * along(config.tile.target, config.truss.science)
                errors_m.append(abs(command.estimate_m - truth_m))

print(f"{len(errors_m)} good commands, largest error {1e12 * max(errors_m):.3f} pm")
