"""A sensor's clock: the period and phase of its samples, fitted to many stamps.

Times named `at_ns` are on the loop's *timeline*, which starts at the first sample and only runs forward.
It is the instrument's clock less an offset, which changes when that clock steps, wraps or restarts.
"""

from math import sqrt

from pff.compiled.jit import Record, inlined, kernel
from pff.limits import MAX_RATE_HZ

MEMORY = 1024  # stamps over which the phase is fitted
WINDOW = 256  # and over which the period is held against the configured one
JITTERS = 8.0  # times the mean jitter, beyond which a stamp is off the grid
ROUNDING_NS = 1000.0  # a stamp sent as a float may be this coarse


class Clock(Record):
    seq: int  # the newest sample's stamps
    t_ns: int
    offset_ns: int
    at_ns: float  # its fitted time
    period_ns: float
    spacing_ns: float  # the period that was configured, or last found instead
    jitter_ns: float  # the mean size of a stamp's residual
    stamps: int  # so far
    fitted: int  # since the phase was last set
    window_ns: float  # the time that the last `window` samples took
    window: int
    odd_ns: float  # the period in the window before, if that was not `period_ns`


@inlined
def periods_to(clock: Clock, t_ns: int, offset_ns: int) -> float:
    """How many periods a stamp is past the newest sample."""
    return (t_ns - offset_ns - clock.at_ns) / clock.period_ns


@inlined
def tolerance_ns(clock: Clock) -> float:
    return min(JITTERS * clock.jitter_ns + ROUNDING_NS, 0.5 * clock.period_ns)


@inlined
def phase_error_ns(clock: Clock) -> float:
    """The most by which `at_ns` may be off."""
    return 2.0 * JITTERS * clock.jitter_ns / sqrt(clock.fitted + 3.0)


@inlined
def follow(clock: Clock, seq: int, t_ns: int, periods: int) -> None:
    """Move on by whole periods to a stamp. One that is off the grid sets the phase afresh."""
    stamped_ns = float(t_ns - clock.offset_ns)
    error_ns, allowed_ns = stamped_ns - clock.at_ns - periods * clock.period_ns, tolerance_ns(clock)
    clock.stamps += 1
    clock.jitter_ns += (min(abs(error_ns), allowed_ns) + 1e-6 - clock.jitter_ns) / min(clock.stamps + 1, 64)
    if abs(error_ns) > allowed_ns or periods <= 0:
        clock.at_ns, clock.fitted = stamped_ns, 1
    else:  # the gains of a least-squares line, but that the period starts from what was configured
        clock.fitted = min(clock.fitted + 1, MEMORY)
        clock.at_ns = stamped_ns - error_ns * (1.0 - 3.0 / (clock.fitted + 4))
        clock.period_ns += 4.0 * error_ns / (periods * (clock.fitted + 32) ** 2)
    clock.seq, clock.t_ns = seq, t_ns


@kernel
def is_respaced(clock: Clock, step_ns: int, samples: int) -> bool:
    """Note that `samples` took `step_ns`. True if they are plainly not spaced as was thought.

    One window that is too long or short is a step of the clock. Two alike are another rate.
    """
    clock.window_ns += step_ns
    clock.window += samples
    expected_ns = clock.window * clock.spacing_ns
    odd = abs(clock.window_ns - expected_ns) > 0.45 * clock.spacing_ns + 2e-3 * expected_ns
    if not odd and clock.window < WINDOW:
        return False
    period_ns = clock.window_ns / clock.window
    alike = abs(period_ns - clock.odd_ns) < 0.3 * min(abs(period_ns - clock.spacing_ns), period_ns)
    respaced = odd and alike and 1e9 / MAX_RATE_HZ <= period_ns <= 1e10
    clock.odd_ns, clock.window_ns, clock.window = period_ns if odd and not respaced else 0.0, 0.0, 0
    if respaced:
        clock.period_ns = clock.spacing_ns = period_ns
    return respaced
