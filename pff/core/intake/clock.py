"""A sensor's clock: when its samples were taken, and how evenly.

Times named `at_ns` are on the loop's *timeline*, which starts at the first sample and only runs forward.
It is the instrument's clock less an offset, which changes when that clock steps, wraps or restarts.
"""

from math import sqrt

from pff.compiled.jit import Record, inlined, rare
from pff.limits import MAX_RATE_HZ

MEMORY = 1024  # stamps over which the phase is fitted
WINDOW = 256  # over which the period is held against the configured one
RECENT = 64  # and over which the jitter is averaged
FEW = 8  # stamps that show a step which is small beside the jitter
JITTERS = 4.0  # times the jitter, beyond which a stamp is off the grid: eight standard deviations
ROUNDING_NS = 1000.0  # a stamp sent as a float may be this coarse
DRIFT, EXACT_DRIFT = 2e-3, 2e-2  # of the period: less is not worth learning the motion again


class Clock(Record):
    exact: bool  # its stamps are the true times. Otherwise the samples are even, and their times are fitted
    loose_ns: float  # a stamp that is no further off still follows on, however even the others are
    frames: float  # to each of its samples
    seq: int  # the newest sample's stamps
    t_ns: int
    offset_ns: int
    at_ns: float
    period_ns: float
    spacing_ns: float  # the period that was configured, or last found instead
    uneven_ns: float  # by how much the newest stamp was not a period after the last
    jitter_ns: float  # the mean change of that, in which a wrong period cancels
    off_ns: float  # the recent mean of a stamp less its fitted time
    stamps: int  # so far
    fitted: int  # since the phase was last set
    window_ns: float  # the time that the last `window` samples took
    window: int
    odd_ns: float  # the period in the window before, if that was not `spacing_ns`


@inlined
def grid_ns(clock: Clock) -> float:
    """The spacing of the points that the forecast is made from."""
    return clock.spacing_ns if clock.exact else clock.period_ns


@inlined
def tolerance_ns(clock: Clock) -> float:
    return min(JITTERS * clock.jitter_ns + ROUNDING_NS, 0.5 * clock.period_ns)


@inlined
def phase_error_ns(clock: Clock) -> float:
    """The most by which `at_ns` may be off: by the error of the fit, or because the stamp was true."""
    fit_ns = 0.0 if clock.exact else 2.0 * JITTERS * clock.jitter_ns / sqrt(clock.fitted + 3.0)
    return fit_ns + max(abs(clock.t_ns - clock.offset_ns - clock.at_ns), 2.0 * abs(clock.off_ns))


@inlined
def follow(clock: Clock, seq: int, t_ns: int, periods: int) -> None:
    """Move on to a stamp that is so many samples later. One that is off the grid sets the phase afresh."""
    stamped_ns, allowed_ns = float(t_ns - clock.offset_ns), tolerance_ns(clock) if clock.stamps else 0.0
    error_ns = stamped_ns - clock.at_ns - periods * clock.period_ns
    uneven_ns = min(max(t_ns - clock.t_ns - periods * clock.period_ns, -allowed_ns), allowed_ns)
    clock.stamps += 1
    change_ns = abs(uneven_ns - clock.uneven_ns) + 1e-6  # against denormal numbers
    clock.jitter_ns += (change_ns - clock.jitter_ns) / min(clock.stamps + 1, RECENT)
    if clock.exact or abs(error_ns) >= allowed_ns:
        clock.at_ns, clock.fitted = stamped_ns, 1
    else:  # the gains of a least-squares line, but that the period starts from what was configured
        clock.fitted = min(clock.fitted + 1, MEMORY)
        clock.at_ns = stamped_ns - error_ns * (1.0 - 3.0 / (clock.fitted + 4))
        clock.period_ns += 4.0 * error_ns / (periods * (clock.fitted + 32) ** 2)
    if clock.fitted == 1:  # there is no line to fit, but a wrong period must still be put right
        clock.period_ns += uneven_ns / (periods * WINDOW)
    clock.off_ns += (stamped_ns - clock.at_ns + 1e-6 - clock.off_ns) * (1 / FEW)
    clock.seq, clock.t_ns, clock.uneven_ns = seq, t_ns, uneven_ns


@inlined
def is_respaced(clock: Clock, step_ns: int, samples: int) -> bool:
    """Note that `samples` took `step_ns`. True if they are plainly not spaced as was thought.

    One window that is too long or short is a step of the clock. Two alike are another rate.
    """
    clock.window_ns += step_ns
    clock.window += samples
    expected_ns = clock.window * clock.spacing_ns
    allowed_ns = 0.45 * clock.spacing_ns + (EXACT_DRIFT if clock.exact else DRIFT) * expected_ns
    beyond_ns = max(abs(clock.window_ns - expected_ns) - allowed_ns, 0.0)
    odd = beyond_ns**2 > (JITTERS * clock.jitter_ns) ** 2 * clock.window  # uneven periods add in squares
    return (odd or clock.window >= WINDOW) and _end_window(clock, odd)


@rare
def _end_window(clock: Clock, odd: bool) -> bool:
    period_ns = clock.window_ns / clock.window
    alike = abs(period_ns - clock.odd_ns) < 0.3 * min(abs(period_ns - clock.spacing_ns), period_ns)
    respaced = odd and alike and 1e9 / MAX_RATE_HZ <= period_ns <= 1e10
    clock.odd_ns, clock.window_ns, clock.window = period_ns if odd and not respaced else 0.0, 0.0, 0
    if respaced:
        clock.period_ns = clock.spacing_ns = period_ns
    return respaced
