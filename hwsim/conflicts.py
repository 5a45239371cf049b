"""Settings of the sensors, the clock and the delay line that are wrong only beside others."""

from collections.abc import Iterator

import numpy as np

from hwsim.settings import Clock, DelayLine, Guides, Science, Stage
from pff.config import Config

MAX_IN_FLIGHT = 4000  # commands that the delay line has yet to act on
MAX_GUIDE_FRAMES = 1000  # between guide samples, and from one to its packet
MOST_UNEVEN = 0.1  # of a period
MAX_SCIENCE_LATENCY_S = 0.45  # or as many frames as for the guides. No queue holds a packet for longer
MIN_WRAP_FRAMES = 100
NAMED_STAGES = ("motor", "voice_coil", "piezo")

Conflicts = Iterator[tuple[str, str]]  # a key, and what is wrong with it


def hardware_conflicts(flight: Config, guides: Guides, clock: Clock, line: DelayLine) -> Conflicts:
    rate_hz = flight.loop.rate_hz
    yield from _of_guides(guides, guides.rate_hz or flight.guide_rate_hz, rate_hz)
    if clock.jitter_s * rate_hz > 0.25:
        yield "clock.jitter_s", f"must be at most a quarter of a period, {0.25 / rate_hz:g} s"
    if clock.uneven_s * rate_hz > MOST_UNEVEN:
        yield "clock.uneven_s", f"must be at most a tenth of a period, {MOST_UNEVEN / rate_hz:g} s"
    if clock.uneven_s and clock.jitter_s:
        yield "clock.uneven_s", "gives true stamps, and clock.jitter_s noisy ones; keep one"
    if clock.wrap_s is not None and clock.wrap_s * rate_hz < MIN_WRAP_FRAMES:
        yield "clock.wrap_s", f"must be at least {MIN_WRAP_FRAMES} frames, {MIN_WRAP_FRAMES / rate_hz:g} s"
    slowest_s = max(stage.delay_s for stage in line.in_order)
    if (clock.latency_s + slowest_s) * rate_hz + clock.turnaround(rate_hz) > MAX_IN_FLIGHT:
        yield "clock.latency_s", f"and the other delays come to over {MAX_IN_FLIGHT} frames"
    for name in NAMED_STAGES if line.stages else ():
        if getattr(line, name) != getattr(DelayLine(), name):
            yield f"delay_line.{name}", "has no effect beside delay_line.stages, which replaces all three"
    names = [f"stages[{index}]" for index in range(len(line.stages))] or NAMED_STAGES
    for name, stage in zip(names, line.in_order, strict=True):
        if problem := _of_stage(stage):
            yield f"delay_line.{name}", problem


def science_conflicts(science: Science, rate_hz: float) -> Conflicts:
    if science.rate_hz is not None and science.rate_hz > rate_hz:
        yield "science.rate_hz", f"must be at most the loop's {rate_hz:g} Hz"
    if science.latency_s > (most_s := max(MAX_GUIDE_FRAMES / rate_hz, MAX_SCIENCE_LATENCY_S)):
        yield "science.latency_s", f"must be at most {most_s:g} s at this rate"


def _of_guides(guides: Guides, guide_hz: float, rate_hz: float) -> Conflicts:
    if not rate_hz / MAX_GUIDE_FRAMES <= guide_hz <= rate_hz:
        yield "guides.rate_hz", f"must be from {rate_hz / MAX_GUIDE_FRAMES:g} Hz to the loop's {rate_hz:g} Hz"
    if guides.exposure_s * guide_hz > 1 + 1e-9:
        yield "guides.exposure_s", f"must be at most the guides' period, {1 / guide_hz:g} s"
    if guides.phase_s * guide_hz >= 1:
        yield "guides.phase_s", f"must be less than the guides' period, {1 / guide_hz:g} s"
    if 0 < guides.latency_s < guides.exposure_s / 2:
        yield "guides.latency_s", "counts from the middle of the exposure, so it is at least half of that"
    if guides.group_delay_noise_m is None and (
        any(guides.group_delay_bias_m) or guides.group_delay_every > 1
    ):
        yield "guides.group_delay_noise_m", "must be set, if only to 0, for group delays to be sent"
    if guides.latency_s * rate_hz > MAX_GUIDE_FRAMES:
        yield "guides.latency_s", f"must be at most {MAX_GUIDE_FRAMES} frames"


def _of_stage(stage: Stage) -> str:
    if stage.resonance_hz is None and stage.damping != Stage().damping:
        return "has a damping but no resonance_hz"
    if not (stage.numerator[-1] and stage.denominator[-1]):
        return "must hold a steady position: give its closed loop, whose last coefficients are not 0"
    if any(0 < abs(coefficient) < 1e-100 for coefficient in (*stage.numerator, *stage.denominator)):
        return "has a coefficient under 1e-100; write 0 if that is what it is"
    numerator, denominator = stage.transfer_function
    if len(numerator) > len(denominator):
        return "has more zeros than poles; coefficients go from the highest power of s to the lowest"
    gain = numerator[-1] / denominator[-1]
    if not 0.01 <= gain <= 100:
        return f"has a steady gain of {gain:g}; give it in metres for each metre of demand, which is near 1"
    if stage.denominator != Stage().denominator:
        poles = np.roots(stage.denominator) / (2 * np.pi)
        if (poles.real >= 0).any():
            return "is unstable; the coefficients are those of powers of s, not of z"
        if not ((abs(poles) >= 1e-6) & (abs(poles) <= 1e7)).all():
            return "has a pole outside 1 µHz to 10 MHz; s is in radians a second"
    return ""
