"""What is known against a guide: its repairs, its lasting step, and the hop that cannot be ruled out."""

import numpy as np

from pff.compiled.jit import Record, inlined, rare
from pff.core.events import Counts
from pff.core.predict.track import UNKNOWN_M
from pff.core.screen.departure import WHOLE
from pff.core.screen.limits import Limits

MOST_HOPS = 16  # fringes in a repair that rests on the forecast, since the wavelength is not exact
PLAIN = 4.0  # gates; a smaller step may be real motion


class Trust(Record):
    hops: int  # whole fringes taken off its readings
    step_m: float  # the sum of its lasting steps
    step_error_m: float
    accepted: bool  # the loop follows the step, at status 1. Otherwise it takes the step off, and coasts
    doubt_m: float  # the most by which it may have stepped besides
    gap: int  # the missing samples that raised the doubt, if any did


@inlined
def taken_off_m(trust: Trust, limits: Limits) -> float:
    return trust.hops * limits.wavelength_m + (0.0 if trust.accepted else trust.step_m)


@inlined
def is_unsure(trust: Trust, limits: Limits) -> bool:
    """Its readings are used, but may be on another fringe."""
    return trust.accepted or trust.doubt_m > limits.guide_jump_m


@rare
def doubt(trust: Trust, limits: Limits, size_m: float, counts: Counts) -> None:
    counts.guide_unsure += not is_unsure(trust, limits)
    trust.doubt_m = min(trust.doubt_m + size_m, UNKNOWN_M)


@rare
def accept(trust: Trust, limits: Limits, counts: Counts) -> None:
    counts.guide_unsure += not is_unsure(trust, limits)
    trust.accepted = True


@rare
def repair(trust: Trust, hops: int, left_m: float, counts: Counts) -> None:
    """Its step was whole fringes, or none. What it seemed to have beyond those stays in the bound."""
    trust.hops, trust.step_m, trust.step_error_m, trust.accepted = trust.hops + hops, 0.0, abs(left_m), False
    counts.guide_hop += hops != 0


@rare
def settle(trust: Trust, limits: Limits, off_m: float, gate_m: float, counts: Counts) -> None:
    """The forecast settles the fringe if the guide is near it, and the gate leaves no room for a hop."""
    if abs(off_m) > limits.guide_jump_m or abs(off_m) + gate_m >= limits.fringe_m:
        doubt(trust, limits, abs(off_m) + gate_m, counts)


@rare
def book_step(
    trust: Trust, limits: Limits, shift_m: float, gate_m: float, is_open: bool, counts: Counts
) -> None:
    """Repair whole fringes, drop a step that has been undone, follow one that may be real, or else hold.

    Any step may be real if it came while the elapsed time `is_open`.
    """
    step_m, error_m = trust.step_m + shift_m, trust.step_error_m + gate_m
    repairable = gate_m < WHOLE * limits.wavelength_m and abs(step_m) < MOST_HOPS * limits.wavelength_m
    hops = int(np.rint(step_m / limits.wavelength_m)) if repairable else 0
    left_m, held = step_m - hops * limits.wavelength_m, trust.step_m != 0.0 and not trust.accepted
    if abs(left_m) <= error_m and (hops or trust.step_m):
        settle(trust, limits, left_m, error_m, counts)
        repair(trust, hops, left_m if abs(left_m) > gate_m / PLAIN else 0.0, counts)
        return
    trust.step_m, trust.step_error_m = step_m, error_m
    if (is_open or abs(shift_m) < PLAIN * gate_m) and not held:
        accept(trust, limits, counts)
    else:
        trust.accepted = False
