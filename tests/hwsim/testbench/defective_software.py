"""A catalogue of defective flight programs. Each is pff's own cycle with one thing spoilt.

A defect names a scenario that must fail it and words that the message must have, and likewise the words from
`hwsim verify flight`. Unless it is about them, a program sends none of the optional keys: a defect has to be
caught by the truth, and not because it contradicts the program's own `target` or `error_bound_m`.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import msgpack
import numpy as np
import zmq

from pff.configure import parse_config
from pff.errors import InputError
from pff.reading.schema import as_settings, overlay
from pff.realtime.handle import LoopHandle
from pff.runtime.control import to_action

OPTIONAL = ("target", "baseline", "error_bound_m", "path_m", "path_step_ns")
OTHER_STAR = {"tile": {"target": [-0.05, 0.03, 1]}}  # 11° from the one asked for


class Defect(NamedTuple):
    spoil: Callable = lambda command, past: command  # gives a command, a list of them, or None
    caught_by: str | None = "ideal"  # a scenario
    saying: str = ""
    verify_says: str | None = None  # None if the exam does not go into it
    settings: dict = {}  # noqa: RUF012
    keeps: tuple = ()  # optional keys
    control: str = "obeys"  # or "pretends", or "none"


class Program:
    """Bytes in, bytes out."""

    def __init__(self, config, defect):
        self.config = parse_config(overlay(as_settings(config), defect.settings))
        self.loop, self.defect, self.past = LoopHandle(self.config, lockstep=True), defect, []

    def answer(self, packet):
        if (reply := self.loop.feed(packet)) is None:
            return []
        command = msgpack.unpackb(reply)
        if command["type"] != "command":
            return [reply]
        command = {k: v for k, v in command.items() if k not in OPTIONAL or k in self.defect.keeps}
        self.past.append(command)
        spoilt = self.defect.spoil(command, self.past) or []
        return [msgpack.packb(each) for each in (spoilt if isinstance(spoilt, list) else [spoilt])]

    def obey(self, request):
        name = request.pop("type")
        if name == "status":
            return {"ok": True, "status": self.loop.status()}
        try:
            action = to_action(self.config, name, request)
            return {"ok": True, "cycle": self.loop.act(action) if self.defect.control == "obeys" else 0}
        except InputError as error:
            return {"ok": False, "reason": str(error)}


def serve(context, stop, bus, program, ready):
    """Put a program on the bus."""
    with ExitStack() as stack:
        sensors, commands, control = (
            stack.enter_context(context.socket(k)) for k in (zmq.SUB, zmq.PUB, zmq.REP)
        )
        sensors.subscribe(b"")
        sensors.reconnect_ivl = 5
        sensors.connect(bus.sensors)
        commands.bind(bus.commands)
        if program.defect.control != "none":
            control.bind(bus.control)
        poller = zmq.Poller()
        poller.register(sensors, zmq.POLLIN)
        poller.register(control, zmq.POLLIN)
        ready.set()
        while not stop.is_set():
            for socket, _ in poller.poll(10):
                if socket is control:
                    control.send(msgpack.packb(program.obey(msgpack.unpackb(control.recv()))))
                else:
                    for reply in program.answer(sensors.recv()):
                        commands.send(reply)


def always(**changes):
    """Each change is a new value, or a function of the old one."""
    return lambda command, past: (
        command | {k: v(command[k]) if callable(v) else v for k, v in changes.items()}
    )


def when(chosen, spoil):
    """`chosen` is given the command's number, from 1."""
    return lambda command, past: spoil(command, past) if chosen(len(past)) else command


def stale(*keys):
    return lambda command, past: command | {key: past[-2:][0][key] for key in keys}


def without(key):
    return lambda command, past: {k: v for k, v in command.items() if k != key}


def mirrored(command, past):
    return command | {key: 2 * past[0][key] - command[key] for key in ("estimate_m", "delay_m")}


def dropping(command, past):
    """One in a hundred, and `cycle` hides it."""
    return None if len(past) % 100 == 50 else command | {"cycle": len(past) - (len(past) + 50) // 100}


def straight_line(command, past):
    if len(past) < 2 or command["status"] or past[-2]["status"]:
        return command
    return command | {"delay_m": 3 * command["estimate_m"] - 2 * past[-2]["estimate_m"]}


def off_by(metres):
    return always(delay_m=lambda delay_m: delay_m + metres)


def bounded(bound_m):
    return always(error_bound_m=bound_m)


def with_path(scale):
    def spoil(command, past):
        ramp_m = [command["delay_m"] + scale * command["rate_m_s"] * 1e-3 * k for k in range(1, 31)]
        return command | {"path_m": ramp_m, "path_step_ns": 1_000_000}

    return spoil


SETPOINT, ESTIMATE = "`delay_m` differs from the true delay", "`estimate_m` differs from the true delay"
HELD_AT_ZERO = always(status=3, delay_m=0.0, rate_m_s=0.0)
NEGATED = always(**dict.fromkeys(("estimate_m", "delay_m", "rate_m_s"), lambda value: -value))

SOUND = {
    "pff": Defect(keeps=OPTIONAL),
    "only the released keys": Defect(keeps=("target", "baseline")),
    "no optional key": Defect(),
    "a straight line for a predictor": Defect(straight_line),
}

DEFECTS = {
    # What it tracks.
    "another star, and says so": Defect(
        saying="a target or a baseline that was not asked for",
        verify_says="11.3° from the star that was asked for",
        settings=OTHER_STAR,
        keeps=OPTIONAL,
    ),
    "another star, silently": Defect(
        saying=ESTIMATE, verify_says="`estimate_m` is up to", settings=OTHER_STAR
    ),
    "names a star that it does not track": Defect(
        always(target=[0, 0, 1]), saying="not asked for", verify_says="from the star that was asked for"
    ),
    "names the other baseline": Defect(
        always(baseline=1), saying="not asked for", verify_says="`baseline` is not 0", keeps=OPTIONAL
    ),
    "agrees to a new target, and stays": Defect(caught_by="new-target", saying=ESTIMATE, control="pretends"),
    "agrees to stand by, and tracks on": Defect(
        caught_by="standby", saying="holding is 0", control="pretends"
    ),
    "agrees to a new tile, and keeps the old": Defect(
        caught_by="new-tile", saying="events.tile_begun is 0", control="pretends"
    ),
    # The estimate.
    "the wrong sign": Defect(NEGATED, saying=ESTIMATE, verify_says="a sign is flipped"),
    "the wrong sign, and no control endpoint": Defect(NEGATED, "new-target", ESTIMATE, control="none"),
    "moves the wrong way": Defect(mirrored, saying=ESTIMATE, verify_says="a sign is flipped"),
    "an estimate in millimetres": Defect(
        always(estimate_m=lambda m: 1000 * m), saying=ESTIMATE, verify_says="looks like millimetres"
    ),
    "an estimate a frame stale": Defect(
        stale("estimate_m"), saying=ESTIMATE, verify_says="the previous frame's"
    ),
    "a constant of 1 nm too many": Defect(
        saying=ESTIMATE, verify_says="off by a constant 1 nm", settings={"tile": {"science_constant_m": 1e-9}}
    ),
    "one metrology step": Defect(
        caught_by="accuracy",
        saying=ESTIMATE,
        verify_says="two metrology steps",
        settings={"solver": {"metrology_steps": 1}},
    ),
    "one attitude iterate": Defect(
        caught_by="accuracy",
        saying=ESTIMATE,
        verify_says="two attitude iterates",
        settings={"solver": {"attitude_iterates": 1}},
    ),
    "no screen against slips": Defect(
        caught_by="gauge-slip", saying=ESTIMATE, settings={"screen": {"enabled": False}}
    ),
    "dz_ff ten times too large": Defect(
        always(dz_ff=lambda dz: 10 * dz), None, verify_says="`dz_ff`) is up to"
    ),
    # The setpoint.
    "a setpoint 1 mm off": Defect(off_by(1e-3), "accuracy", SETPOINT, "off by a constant 1 mm"),
    "a setpoint 1 mm off, after a new target": Defect(
        when(lambda n: n > 1300, off_by(1e-3)), "new-target", SETPOINT
    ),
    "a setpoint 1 mm off, after a new tile": Defect(
        when(lambda n: n > 1600, off_by(1e-3)), "new-tile", SETPOINT
    ),
    "a setpoint 1 mm off, after standby": Defect(when(lambda n: n > 2100, off_by(1e-3)), "standby", SETPOINT),
    "every third setpoint 1 mm off": Defect(
        when(lambda n: n % 3 == 0, off_by(1e-3)), saying=SETPOINT, verify_says="`delay_m` is up to 1 mm off"
    ),
    "a setpoint 150 nm off": Defect(off_by(150e-9), saying=SETPOINT, verify_says="off by a constant 1"),
    "one setpoint 150 nm off": Defect(
        when(lambda n: n == 333, off_by(150e-9)), saying=SETPOINT, verify_says="1 of "
    ),
    "a setpoint a frame stale": Defect(stale("delay_m"), saying=SETPOINT, verify_says="it is a frame stale"),
    "no prediction": Defect(
        lambda command, past: command | {"delay_m": command["estimate_m"]},
        saying=SETPOINT,
        verify_says="not predicted at all",
    ),
    "a setpoint in 32 bits": Defect(
        always(delay_m=lambda m: float(np.float32(m))), "accuracy", SETPOINT, "32-bit floats in `delay_m`"
    ),
    "a rate with the wrong sign": Defect(
        always(rate_m_s=lambda rate: -rate), saying="residual", verify_says="`rate_m_s` is typically -1"
    ),
    "a wild rate now and then": Defect(
        when(lambda n: n % 50 == 0, always(rate_m_s=0.01)),
        saying="residual",
        verify_says="it is far from it in",
    ),
    "a lead that is not the one predicted for": Defect(
        always(for_ns=lambda ns: ns + 1_000_000), saying=SETPOINT, verify_says="it is a frame stale"
    ),
    "goes to 0 m when it cannot solve": Defect(
        lambda command, past: command | {"delay_m": 0.0} if command["status"] > 1 else command,
        "guide-outage",
        "the setpoint stepped",
        "in a command of status 2",
    ),
    "a path that runs backwards": Defect(
        with_path(-1), "loop-stall", "residual_max_m", "`path_m[0]` is up to"
    ),
    # The status.
    "95% of the frames held at 0 m": Defect(
        when(lambda n: n % 20, HELD_AT_ZERO), saying="with status 3", verify_says="had status 2 or 3"
    ),
    "every status 3": Defect(always(status=3), "nominal", "no frame was solved", "had status 2 or 3"),
    "a tenth of the statuses 2": Defect(
        when(lambda n: n % 10 == 0, always(status=2)), saying="with status 2", verify_says="had status 2 or 3"
    ),
    "every status 0": Defect(always(status=0), "guide-loss", ESTIMATE, "status 0 in answer to"),
    # The error bound.
    "a bound that is too narrow": Defect(
        bounded(1e-15),
        saying="by more than their `error_bound_m`",
        verify_says="beyond their `error_bound_m`",
    ),
    "a bound of a metre": Defect(bounded(1.0), "accuracy", "too wide to be of use"),
    "a bound in every other command": Defect(
        when(lambda n: n % 2, bounded(1e-5)), saying="or lack it", verify_says="lack `error_bound_m`"
    ),
    "a negative bound": Defect(
        when(lambda n: n == 333, bounded(-1.0)), saying="malformed is 1", verify_says="of 0 or more"
    ),
    # The protocol.
    "drops frames": Defect(dropping, saying="never answered", verify_says="frames got no command"),
    "a frame late": Defect(
        lambda command, past: past[-2:-1], saying="answered late", verify_says="commands were late"
    ),
    "answers twice": Defect(
        lambda command, past: [command | {"cycle": 2 * len(past) + k} for k in range(2)],
        saying="frames got a second command",
        verify_says="answered twice",
    ),
    "counts cycles in twos": Defect(
        always(cycle=lambda cycle: 2 * cycle),
        saying="`cycle` did not rise by 1",
        verify_says="must rise by 1",
    ),
    "a seq of its own": Defect(
        always(seq=lambda seq: seq + 10**6), saying="the `seq` and `t_ns`", verify_says="carries the `seq`"
    ),
    "stamps in microseconds": Defect(
        always(t_ns=lambda ns: ns // 1000), "nominal", "the `seq` and `t_ns`", "`t_ns` must repeat"
    ),
    "a NaN now and then": Defect(
        when(lambda n: n % 200 == 0, always(delay_m=np.nan)),
        saying="a value that the protocol does not allow",
        verify_says="must be a finite number",
    ),
    "a key missing now and then": Defect(
        when(lambda n: n % 200 == 0, without("dz_ff")),
        saying="commands lack a key",
        verify_says="lacks `dz_ff`",
    ),
}
