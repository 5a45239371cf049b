"""How long the delay line takes to follow a command, from its answer to a square wave."""

import numpy as np

from hwsim.testbench.verify.findings import Finding, length, unit_of
from hwsim.testbench.verify.spelling import Fields
from pff.config import Config
from pff.geometry import span, unit

DWELL_FRAMES = 20  # between steps, at least
DWELL_S = 0.05
FEWEST_STEPS = 4


class Probe:
    """Answers frames as flight software would, with small steps about where the delay line stood."""

    def __init__(self, step_m: float, config: Config) -> None:
        self.step_m = step_m
        self.dwell = max(DWELL_FRAMES, round(DWELL_S * config.loop.rate_hz))
        self.origin_m: float | None = None
        self.sent: list[Fields] = []
        self._unplaced, tile = 0, config.tile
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
        if self.origin_m is None or packet["type"] != "guide":
            return None
        delay_m = self.origin_m + self.step_m * (len(self.sent) // self.dwell % 2)
        self.sent.append(
            {
                "type": "command",
                "cycle": len(self.sent),
                "seq": packet["seq"],
                "t_ns": packet["t_ns"],
                "status": 0,
            }
            | {
                "estimate_m": delay_m,
                "dz_ff": 0.0,
                "delay_m": delay_m,
                "rate_m_s": 0.0,
                "for_ns": packet["t_ns"],
            }
        )
        return self.sent[-1]


def response(sent: list[Fields], science: list[Fields], config: Config) -> Finding:
    """The delay is the area between each step and the motion that follows it: the group delay at 0 Hz."""
    science = [p for p in science if p.get("position_m") is not None and np.isfinite(p["position_m"])]
    if not science or not sent:
        return Finding("delay line", "fail", "no `science` packet gave the delay line's own `position_m`")
    zero_ns = sent[0]["t_ns"]
    t_s, position_m = np.array(sorted(((p["t_ns"] - zero_ns) * 1e-9, p["position_m"]) for p in science)).T
    sent_s, asked_m = np.array([((p["t_ns"] - zero_ns) * 1e-9, p["delay_m"]) for p in sent]).T
    edges = np.flatnonzero(np.diff(asked_m)) + 1
    if len(edges) <= FEWEST_STEPS:
        return Finding("delay line", "unknown", "too few steps; capture for longer")

    # Fold the steps onto one another, rising. The median drops those that a stall delayed.
    after_s = np.linspace(0, np.median(np.diff(sent_s[edges])), 401)
    moves = np.array(
        [
            (np.interp(sent_s[k] + after_s, t_s, position_m) - np.interp(sent_s[k], t_s, position_m))
            / (asked_m[k] - asked_m[k - 1])
            for k in edges[:-1]
        ]
    )
    move = np.median(moves, axis=0)
    gain = float(move[-80:].mean())
    step = length(float(np.ptp(asked_m)))
    if abs(gain - 1) > 0.2:
        why = f"it moves {gain:.3g} times as far as asked"
        if abs(gain) < 0.05:
            why = "it does not move; is it connected to `commands`?"
        elif abs(gain + 1) < 0.2:
            why = "it moves the wrong way"
        elif found := unit_of(gain):
            why = f"`position_m` looks like {found}"
        return Finding("delay line", "fail", f"asked for steps of {step}, {why}", {"gain": gain})
    if np.abs(move[-160:] - gain).max() > 0.1:
        message = f"steps of {step} take over {after_s[-1] * 1e3:.0f} ms, or drown in noise; change --step"
        return Finding("delay line", "unknown", message)
    delay_s = float(np.trapezoid(1 - move / gain, after_s))
    half_period_s = 0.5 / config.loop.rate_hz
    lead_s = round(delay_s + half_period_s, 6)  # a command stays in force for a period
    message = (
        f"it follows {delay_s * 1e3:.2f} ms after a frame's sample time ({len(moves)} steps of {step}); "
        f"set predictor.lead_s = {lead_s:g} (now {config.predictor.lead_s:g})"
    )
    close = abs(lead_s - config.predictor.lead_s) <= 2 * half_period_s
    return Finding("delay line", "pass" if close else "warn", message, {"delay_s": delay_s, "lead_s": lead_s})
