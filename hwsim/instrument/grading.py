"""Each command against the truth: its estimate at t_ns, and its setpoint at for_ns."""

from math import floor

from hwsim.instrument.ordering import fence
from hwsim.instrument.state import Frame, Instrument, Rings
from pff.compiled.jit import entry, kernel
from pff.compiled.vectors import add, dot, store, vec

REACH = 3  # steps to either side that the truth is interpolated from


@entry
def grade(instrument: Instrument, rings: Rings, first: int, end: int) -> None:
    fence()
    mask = len(rings.frames) - 1
    for index in range(first, end):
        frame = rings.frames[index & mask]
        moved_m = vec(rings.moved_m[index & mask, 0, frame.baseline])
        store(frame.moved_m, add(moved_m, vec(frame.early_m[frame.baseline])))
        if frame.answers == 0:
            continue
        rest_m = dot(vec(frame.star), vec(instrument.rest_m[frame.baseline])) + frame.constant_m
        frame.truth_m = rest_m + dot(vec(frame.star), vec(frame.moved_m))
        if frame.status > 1 or frame.retiling:
            continue
        frame.error_m = frame.estimate_m - frame.truth_m
        then = index + frame.lead
        if max(instrument.released - mask, 0) + REACH <= then < instrument.released - REACH:
            early, late = rings.frames[(int(then) - REACH) & mask], rings.frames[(int(then) + REACH) & mask]
            if early.tile == frame.tile == late.tile:
                frame.prediction_error_m = frame.delay_m - rest_m - _moved_m(instrument, rings, frame, then)


@kernel
def _moved_m(instrument: Instrument, rings: Rings, frame: Frame, time: float) -> float:
    """How far the frame's delay has moved at any time, by Lagrange's formula. On the grid it is exact."""
    steps, total_m = instrument.steps, 0.0
    base = floor(time * steps)
    part = time * steps - base
    for node in range(0, 1) if part == 0.0 else range(1 - REACH, 1 + REACH):
        weight = 1.0
        for other in range(1 - REACH, 1 + REACH):
            if other != node and part != 0.0:
                weight *= (part - other) / (node - other)
        slot, step = (base + node) // steps & (len(rings.frames) - 1), (base + node) % steps
        total_m += weight * dot(vec(frame.star), vec(rings.moved_m[slot, step, frame.baseline]))
    return total_m
