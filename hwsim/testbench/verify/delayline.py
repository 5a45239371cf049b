"""How long the delay line takes to follow a command, from its answer to a square wave."""

import time

import numpy as np

from hwsim.testbench.verify.findings import Finding, length, unit_of
from hwsim.testbench.verify.spelling import Fields
from hwsim.testbench.verify.streams import Series
from pff.config import Config
from pff.geometry import span, unit

DWELL_FRAMES = 20  # between steps, at least
DWELL_S = 0.08
FEWEST_STEPS = 4
RINGING = 0.15  # the overshoot from which a resonance is reported


class Probe:
    """Answers frames as flight software would, with small steps about where the delay line stood."""

    def __init__(self, step_m: float, config: Config) -> None:
        self.step_m = step_m
        self.dwell = max(DWELL_FRAMES, round(DWELL_S * config.loop.rate_hz))
        self.origin_m: float | None = None
        self.sent: list[Fields] = []
        self._unplaced, tile = 0, config.tile
        self._completing = "guide" if config.guides.rate_hz is None else "metrology"
        self._nominal_m = (
            float(unit(tile.target) @ span(config.truss, config.truss.science)) + tile.science_constant_m
        )

    def answer(self, packet: Fields) -> Fields | None:
        """The command that this packet calls for. Nothing moves until the delay line has spoken."""
        if self.origin_m is None and packet["type"] == "science" and "position_m" in packet:
            position_m = packet["position_m"]
            if position_m is not None and np.isfinite(position_m):
                self.origin_m = float(position_m)
            elif self._unplaced < self.dwell:
                self._unplaced += 1
            else:  # a line that has no position until it is commanded goes where the loop would send it
                self.origin_m = self._nominal_m
        if self.origin_m is None or packet["type"] != self._completing:
            return None
        delay_m = self.origin_m + self.step_m * (len(self.sent) // self.dwell % 2)
        command = {"type": "command", "cycle": len(self.sent), "seq": packet["seq"], "t_ns": packet["t_ns"]}
        command |= {"status": 0, "estimate_m": delay_m, "dz_ff": 0.0}
        command |= {"delay_m": delay_m, "rate_m_s": 0.0, "for_ns": packet["t_ns"]}
        self.sent.append(command | {"at_ns": time.monotonic_ns()})
        return command


def response(asked: Series, found: Series, config: Config) -> Finding:
    """The delay is the area between each step and the motion that follows it: the group delay at 0 Hz."""
    if not len(found.t_s) or not len(asked.t_s):
        return Finding("delay line", "fail", "no `science` packet gave the delay line's own `position_m`")
    edges = np.flatnonzero(np.diff(asked.values_m)) + 1
    if len(edges) <= FEWEST_STEPS or (dwell_s := float(np.median(np.diff(asked.t_s[edges])))) <= 0:
        return Finding("delay line", "unknown", "too few steps; capture for longer")
    # Fold the steps onto one another, rising. The median drops those that a stall delayed.
    part, order = np.linspace(-0.6, 1, 3201), np.argsort(found.t_s)
    moves = np.array(
        [
            np.interp(
                asked.t_s[k] + part * dwell_s, found.t_s[order], found.values_m[order] - asked.values_m[k - 1]
            )
            / (asked.values_m[k] - asked.values_m[k - 1])
            for k in edges[:-1]
        ]
    )
    # Every window is smooth, so that ringing which outlasts a step averages out.
    moves -= np.average(moves, axis=1, weights=_bump(part, -0.6, 0))[:, None]
    move = np.median(moves, axis=0)
    gain, early, late = (
        float(np.average(move, weights=_bump(part, *ends))) for ends in ((0.4, 1), (0.3, 0.8), (0.5, 1))
    )
    step = length(float(np.ptp(asked.values_m)))
    if abs(late - early) > 0.02 * max(abs(gain), 1):
        message = f"steps of {step} take over {dwell_s * 1e3:.0f} ms, or drown in noise; change --step"
        return Finding("delay line", "unknown", message)
    if abs(gain - 1) > 0.2:
        why = f"it moves {gain:.3g} times as far as asked"
        if abs(gain) < 0.05:
            why = "it does not move; is it connected to `commands`?"
        elif abs(gain + 1) < 0.2:
            why = "it moves the wrong way"
        elif unit := unit_of(gain):
            why = f"`position_m` looks like {unit}"
        return Finding("delay line", "fail", f"asked for steps of {step}, {why}", {"gain": gain})
    window = np.sin(np.pi / 2 * np.minimum(np.minimum(part + 0.6, 1 - part) / 0.6, 1)) ** 2
    behind = np.heaviside(part.round(9), 0.5) - move / gain
    delay_s = float(np.trapezoid(window * behind, part * dwell_s))
    half_period_s = 0.5 / config.loop.rate_hz
    lead_s = round(delay_s + half_period_s, 6)  # a command stays in force for a period
    figures, seen = {"delay_s": delay_s, "lead_s": lead_s}, ""
    if (overshoot := float(move.max() / gain - 1)) > RINGING:
        figures["resonance_hz"] = _resonance_hz(
            behind[move.argmax() :], dwell_s * (part[1] - part[0]), half_period_s
        )
        seen = f", overshoots {overshoot:.0%} and rings at {figures['resonance_hz']:.0f} Hz (or an alias)"
    message = (
        f"it follows {delay_s * 1e3:.2f} ms after a frame's sample time ({len(moves)} steps of {step})"
        f"{seen}; set predictor.lead_s = {lead_s:g} (now {config.predictor.lead_s:g})"
    )
    close = abs(lead_s - config.predictor.lead_s) <= 2 * half_period_s
    return Finding("delay line", "pass" if close else "warn", message, figures)


def _bump(part: np.ndarray, start: float, end: float) -> np.ndarray:
    return np.sin(np.pi * np.clip((part - start) / (end - start), 0, 1)) ** 2


def _resonance_hz(ringing: np.ndarray, step_s: float, half_period_s: float) -> float:
    count = 16 * len(ringing)
    frequencies_hz, sizes = np.fft.rfftfreq(count, step_s), np.abs(np.fft.rfft(ringing, count))
    return float(frequencies_hz[sizes[frequencies_hz <= 0.25 / half_period_s].argmax()])
