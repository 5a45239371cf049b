"""Instruments that `hwsim verify instrument` must fail, and the words in which it must say why.

Each is the packets of a simulated run with the loop holding the fringe, spoilt in one way.
"""

from collections.abc import Callable
from typing import NamedTuple

import msgpack
import numpy as np

from hwsim.instrument.state import Kind
from hwsim.rig import Rig
from hwsim.testbench.verify.spelling import Captured
from tests.hwsim.kit import packets, scenario

# Nominal, but turning and flexing enough in every way for each sensor to show in the science delay.
SHAKEN = {
    "base": "nominal",
    "science": {"publish": True, "noise_m": 1e-9},
    "motion": {
        "lines": [
            {"frequency_hz": 0.1, "rotation_rad": [9.7e-6, 0, 0]},
            {"frequency_hz": 7.3, "path_m": 100e-9},
            {"frequency_hz": 23, "path_m": 30e-9},
            {"frequency_hz": 11, "rotation_rad": [0, 0, 1e-7]},
            {"frequency_hz": 3, "flex_m": 1e-7},
            {"frequency_hz": 17, "flex_m": 3e-8},
        ]
    },
}
SLOW = {"guides": {"rate_hz": 250, "latency_s": 0.003}}
TOLD = {"flight": {"guides": {"rate_hz": 250}}}
ZEROED = {"flight": {"tile": {"zero_on_start": True}}}


def recorded(frames=1200, **settings):
    """Each packet's arrival and fields, and the loop's configuration.

    The science delay is the truth with its noise, as it is while the fringe is held.
    """
    with Rig(scenario(**SHAKEN | settings)) as rig:
        rig.step(frames)
    rings, tile = rig._simulator.rings, rig.scenario.flight.tile
    star = np.array(tile.target) / np.linalg.norm(tile.target)
    truth_m = (rig._simulator.state.rest_m[0] + rings.moved_m[:, 0, 0]) @ star + rings.frames[
        "science_noise_m"
    ]
    sent = []
    for post in packets(rig._simulator):
        readings_m = rings.readings_m[post["source"]].tolist()
        fields = {
            Kind.METROLOGY: {"links_m": readings_m[3:]},
            Kind.GUIDE: {"delays_m": readings_m[1:3]}
            | ({"roll_m": readings_m[0]} if rig.scenario.roll.kind == "measured" else {}),
            Kind.SCIENCE: {"delay_m": truth_m[post["source"]]},
        }.get(post["kind"], {})
        stamp = {"type": Kind(post["kind"]).name.lower(), "seq": int(post["seq"]), "t_ns": int(post["t_ns"])}
        sent += [(round(post["due"] * 1e6), stamp | fields)] * post["copies"]
    return sent, rig.scenario.flight


def captured(sent):
    return [Captured(at_ns, [msgpack.packb(fields)]) for at_ns, fields in sent]


def changed(kind, key, change):
    """`change` is given the whole column, a row for each packet."""

    def spoil(sent):
        chosen = [fields for _, fields in sent if fields["type"] == kind]
        for fields, value in zip(chosen, change(np.array([f[key] for f in chosen])).tolist(), strict=True):
            fields[key] = value

    return spoil


def gauges(change):
    return changed("metrology", "links_m", change)


def guides(change):
    return changed("guide", "delays_m", change)


def moves(factors):
    """The right value at rest, and the wrong motion about it."""
    return lambda rows: rows[0] + (rows - rows[0]) * factors


class Defect(NamedTuple):
    check: str
    words: str
    spoil: Callable = lambda sent: None
    settings: dict = {}  # noqa: RUF012


DEFECTS = {
    "every gauge negated": Defect("gauge scale", "sign is reversed", gauges(np.negative)),
    "every gauge doubled": Defect("gauge scale", "how often the beam passes", gauges(lambda m: 2 * m)),
    "gauges on a 1550 nm laser": Defect(
        "gauge scale", "check the wavelength", gauges(lambda m: m * 1319 / 1550)
    ),
    "one gauge negated": Defect("link order", "sign of gauge 2-3", gauges(moves(1 - 2 * np.eye(14)[4]))),
    "one gauge doubled": Defect("link order", "3-4 multiplied by 0.5", gauges(moves(1 + np.eye(14)[8]))),
    "gauges in reverse": Defect("link order", "reverse order", gauges(lambda m: m[:, ::-1])),
    "guide 1 moves backwards": Defect("guide 1 scale", "sign is reversed", guides(moves([-1, 1]))),
    "guide 2 moves half as far": Defect("guide 2 scale", "times the true motion", guides(moves([1, 0.5]))),
    "guides doubled": Defect("guide units", "both are 2 times that", guides(lambda m: 2 * m)),
    "zeroed guides negated": Defect("guide 1 scale", "sign is reversed", guides(np.negative), ZEROED),
    "zeroed guides swapped": Defect("guide order", "swapped", guides(lambda m: m[:, ::-1]), ZEROED),
    "one guide sent twice": Defect("sensors", "sent twice", guides(lambda m: m[:, [0, 0]]), ZEROED),
    "a frozen guide": Defect("sensors", "guide 2 is frozen", guides(moves([1, 0]))),
    "guides a frame stale": Defect("guide time", "after the motion", guides(lambda m: np.roll(m, 1, axis=0))),
    "guides stamped when read out": Defect(
        "guide time", "middle of the exposure", changed("guide", "t_ns", lambda t: t + 3_000_000), SLOW | TOLD
    ),
    "guides on another clock": Defect(
        "guide latency", "37 s ahead", changed("guide", "t_ns", lambda t: t + 37_003_000_000), SLOW | TOLD
    ),
    "roll negated": Defect(
        "roll", "reversed", changed("guide", "roll_m", np.negative), {"roll": {"kind": "measured"}}
    ),
    "science in micrometres": Defect(
        "science", "micrometres", changed("science", "delay_m", lambda m: m * 1e6)
    ),
    "slow guides, unannounced": Defect("guide rate", "set guides.rate_hz = 250", settings=SLOW),
    "a repeated reading, unannounced": Defect(
        "guide rate", "repeat their last reading", settings={"guides": {"rate_hz": 200, "repeat": "reading"}}
    ),
    "guides at the wrong rate": Defect(
        "guide rate", "= 330; it is 250", settings={"guides": {"rate_hz": 330}} | TOLD
    ),
    "guides too late": Defect(
        "guide latency", "raise it to", settings={"guides": {"latency_s": 0.012}} | TOLD
    ),
    "a counter of their own": Defect(
        "pairing", "set guides.rate_hz = 1000", settings={"guides": {"first_seq": 3}}
    ),
    "a counter that slips": Defect(
        "sequence", "slips by +1", settings={"timeline": [{"at_s": 0.5, "fault": "counter_slip"}]}
    ),
    "stamped when sent": Defect(
        "stamps",
        "not the send",
        changed("metrology", "t_ns", lambda t: t + np.random.default_rng(0).integers(0, 900_000, len(t))),
    ),
}
