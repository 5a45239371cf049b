"""What is known against a guide: its repairs, its lasting steps, and the hops that cannot be ruled out."""

import numpy as np

from pff.compiled.jit import Record, inlined, rare
from pff.core.events import Counts
from pff.core.predict.track import UNKNOWN_M
from pff.core.screen.history import Limits

FRINGE_M = 500e-9  # the smallest hop to rule out when the wavelength is not known
MOST_HOPS = 16  # fringes in one repair
PLAIN = 2.5  # times its error, for a step to stop the loop; a less certain one only goes into the bound
MARGIN = 1.5  # for the part of a hop that the forecast took up before it was noticed


class Trust(Record):
    """Only an operator or a new tile clears it."""

    hops: int  # whole fringes taken off its readings
    step_m: float  # the sum of its lasting steps, which are taken off too
    step_error_m: float
    accepted: bool  # the step has lasted for `screen.reacquire_s`, and is left in
    hidden_m: float  # the most by which it may have stepped unseen


@inlined
def taken_off_m(trust: Trust, limits: Limits) -> float:
    return trust.hops * limits.wavelength_m + trust.step_m


@rare
def book(trust: Trust, limits: Limits, step_m: float, error_m: float, calm: bool, counts: Counts) -> None:
    """A gap or an episode has left a step, known to within `error_m`. Only a `calm` guide is corrected."""
    fringe_m, hidden_m = limits.wavelength_m or FRINGE_M, abs(step_m) + error_m
    total_m, total_error_m = trust.step_m + step_m, trust.step_error_m + error_m
    hops = np.rint(total_m / fringe_m) if limits.wavelength_m and abs(total_m) < MOST_HOPS * fringe_m else 0.0
    off_m = abs(total_m - hops * fringe_m)
    plain_m = PLAIN * error_m if error_m > fringe_m else min(PLAIN * error_m, 1.1 * FRINGE_M)
    if abs(step_m) <= error_m:  # nothing, unless a whole fringe would fit as well
        hidden_m *= hidden_m >= fringe_m
    elif calm and off_m <= total_error_m and (hops or trust.step_m):  # whole fringes, or a step undone
        hidden_m = off_m + total_error_m if off_m + total_error_m >= fringe_m else 0.0
        trust.hops, trust.step_m, trust.step_error_m, trust.accepted = trust.hops + int(hops), 0.0, 0.0, False
        counts.guide_hop += hops != 0.0
    elif calm and abs(step_m) > max(limits.guide_jump_m, plain_m):  # another step
        hidden_m, trust.step_m, trust.step_error_m, trust.accepted = 0.0, total_m, total_error_m, False
    counts.guide_unsure += trust.hidden_m <= limits.guide_jump_m < trust.hidden_m + MARGIN * hidden_m
    trust.hidden_m = min(trust.hidden_m + MARGIN * hidden_m, UNKNOWN_M)
