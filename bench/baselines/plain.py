"""The loop as one would first write it, in NumPy and pyzmq: python plain.py SENSORS COMMANDS"""

import sys

import msgpack
import numpy as np
import zmq

from pff import Config, geometry


class Plain:
    """All that can be is computed once. There is no screening and no prediction."""

    def __init__(self, config):
        self.truss, self.rest_m = config.truss, np.array(config.truss.fiducials_m)
        self.inverse, self.target = geometry.pseudoinverse(config.truss), geometry.unit(config.tile.target)
        self.starts, self.ends = (np.array(config.truss.links) - 1).T
        self.lengths_m = self.lengths(self.rest_m)
        self.sights = np.array([geometry.unit(config.tile.guide_stars[index]) for index in (0, 0, 1)])
        self.tails, self.heads = (
            np.array([self.truss.roll, self.truss.guide, self.truss.guide, self.truss.science]) - 1
        ).T
        self.roll_m = self.sights[0] @ geometry.span(self.truss, self.truss.roll)
        self.nominal = geometry.unit(geometry.span(self.truss, self.truss.science)) @ self.target

    def lengths(self, points_m):
        return np.linalg.norm(points_m[self.ends] - points_m[self.starts], axis=1)

    def solve(self, links_m, sensors_m):
        points_m = self.rest_m + (self.inverse @ links_m).reshape(-1, 3)
        points_m += (self.inverse @ (links_m - (self.lengths(points_m) - self.lengths_m))).reshape(-1, 3)
        spans = points_m[self.heads] - points_m[self.tails]
        u, v, b = self.sights, spans[:3], spans[3]
        inverse = np.linalg.inv(np.cross(v, u))
        first = inverse @ (sensors_m - (u * v).sum(1))
        second = first + 0.5 * inverse @ (np.cross(first, u) * np.cross(first, v)).sum(1)
        b = b + np.cross(second, b) + 0.5 * np.cross(first, np.cross(first, b))
        delay_m = self.target @ b
        return float(delay_m), float(delay_m / np.linalg.norm(b) - self.nominal)


def main(sensors_at, commands_at):
    plain, context, cycle = Plain(Config()), zmq.Context(), 0
    sensors, commands = context.socket(zmq.SUB), context.socket(zmq.PUB)
    sensors.subscribe(b"")
    sensors.connect(sensors_at)
    commands.bind(commands_at)
    while True:
        packet = msgpack.unpackb(sensors.recv())
        if packet["type"] == "ping":
            commands.send(msgpack.packb({"type": "pong"}))
        elif packet["type"] == "metrology":
            links_m = np.array(packet["links_m"])
        else:
            delay_m, dz_ff = plain.solve(links_m, np.array([plain.roll_m, *packet["delays_m"]]))
            cycle += 1
            command = {
                "type": "command",
                "cycle": cycle,
                "seq": packet["seq"],
                "t_ns": packet["t_ns"],
                "status": 0,
            }
            command |= {"estimate_m": delay_m, "dz_ff": dz_ff, "delay_m": delay_m, "rate_m_s": 0.0}
            commands.send(msgpack.packb(command | {"for_ns": packet["t_ns"]}))


if __name__ == "__main__":
    main(*sys.argv[1:])
