"""Whether a guide has frozen: it repeats its reading, or shows only noise where it should vibrate.

A *lull* is a run of readings within the noise of their mean. Healthy motion has lulls too, but the forecast
foresees those. So Wald's sequential test weighs the forecast against the mean, as an account of each lull.
"""

from math import inf, log10

from pff.compiled.jit import Record, inlined, kernel
from pff.core.predict.track import SETTLED
from pff.core.screen.limits import LONG_AGO, Limits

LIVELY = 256  # changes in a row after which even a sensor that once repeated itself is not expected to
# With fewer changes, a coarse sensor may creep, or dither between two digits, and then rest for long.
RESTLESS, BRISK = 6, 32  # when its forecast moves on, and when not
ODDS = 9.0  # powers of ten against a run of repeats, for one that is not chance
BAND = 6.0  # standard deviations of noise that a lull allows; one reading in 5 × 10⁸ lies outside
SCATTER = 3.0  # times the variance of the noise: a lasting scatter that a lull allows
SURPRISE = 30.0  # twice the logarithm of the odds that decide against the forecast
LEAST_LULL = 8  # readings that show a freeze, however slow the guide
REPORTED = 4  # frozen readings in a row that are reported as a fault
LASTING = 4.0  # swings of late. A pulse or a slew gives two
SWING_MEMORY_S, SWING_MEMORY = 0.5, 128  # and the fewest samples


class Stillness(Record):
    last_m: float
    repeats: int  # of that reading
    changes: int  # in a row before it, and half of those before the last repeat
    has_changed: bool
    has_repeated: bool  # while it was believed
    frozen: int  # readings in a row
    lull: int  # readings since its first
    mean_m: float
    band_m: float
    unrest_m2: float  # the scatter about the mean beyond that of noise, as a CUSUM
    start_m: float  # the deviation from the forecast that it began with
    sigma_m: float  # and the usual innovation then, before a freeze could raise it
    surprise: float
    drift_m: float  # the readings after one high-pass filter
    sway_m: float  # and after two, which leaves the vibration
    side: float  # to which it last swung
    swings: float  # a fading count


@inlined
def is_frozen(stillness: Stillness, limits: Limits) -> bool:
    """The same to the bit while the forecast moves on; or lasting vibration has fallen to noise."""
    if stillness.repeats and stillness.has_changed:
        lively = stillness.changes >= (LIVELY if stillness.has_repeated else SETTLED)
        unlikely = stillness.repeats * log10(max(stillness.changes, 1)) > ODDS
        restless = stillness.changes >= (RESTLESS if stillness.surprise > SURPRISE else BRISK)
        if lively or (unlikely and restless):
            return True
    return may_be_frozen(stillness) and stillness.lull >= max(limits.hop, LEAST_LULL)


@inlined
def may_be_frozen(stillness: Stillness) -> bool:
    """A vibrating guide is in a lull that was not foreseen. A push can do that too, but not for long."""
    return stillness.surprise > SURPRISE and stillness.swings > LASTING


@inlined
def note_repeat(stillness: Stillness, limits: Limits, reading_m: float) -> None:
    if stillness.changes and reading_m == stillness.last_m:
        stillness.repeats += 1
        return
    by_chance = stillness.repeats > 0 and stillness.frozen < REPORTED and stillness.has_changed
    by_chance &= (
        abs(reading_m - stillness.last_m) <= limits.guide_jump_m
    )  # or a glitch has cut a freeze short
    stillness.has_changed |= stillness.changes > 0
    stillness.has_repeated |= by_chance
    stillness.changes = 1 + (min(stillness.changes, LIVELY) // 2 if by_chance else stillness.changes)
    stillness.last_m, stillness.repeats = reading_m, 0


@inlined
def note_lull(
    stillness: Stillness, reading_m: float, deviation_m: float, sigma_m: float, departed: bool
) -> None:
    """`sigma_m` is the deviation's usual size. If the guide has `departed`, only its change is news."""
    off_m = reading_m - stillness.mean_m
    excess_m2 = off_m**2 - SCATTER / BAND**2 * stillness.band_m**2
    stillness.unrest_m2 = max(excess_m2 + (0.0 if stillness.frozen else stillness.unrest_m2), 0.0)
    if stillness.unrest_m2 > stillness.band_m**2:
        stillness.lull, stillness.mean_m, stillness.start_m = 0, reading_m, deviation_m
        stillness.surprise, stillness.unrest_m2, stillness.sigma_m = 0.0, 0.0, sigma_m
    elif not stillness.frozen:
        stillness.start_m *= departed
        missed_m, sigma_m = deviation_m - stillness.start_m, sigma_m if departed else stillness.sigma_m
        stillness.surprise = max(stillness.surprise + (missed_m**2 - off_m**2) / sigma_m**2 - 1.0, 0.0)
        stillness.lull += 1
        stillness.mean_m += off_m / (stillness.lull + 1)


@inlined
def note_vibration(stillness: Stillness, limits: Limits, step_m: float, sigma_m: float) -> None:
    """Count the swings, beyond the noise, of what is faster than two hops. `step_m` is a believed change."""
    keep, before_m = limits.hop / (limits.hop + 0.5), stillness.drift_m
    stillness.drift_m = keep * (before_m + step_m) + 1e-20  # against denormal numbers
    stillness.sway_m = keep * (stillness.sway_m + stillness.drift_m - before_m) + 1e-20
    # A shock must not pass for noise, so the band widens only as slowly as the swings are forgotten.
    fade = 1.0 + 1.0 / max(SWING_MEMORY_S * limits.second, SWING_MEMORY)
    stillness.band_m = min(BAND * sigma_m, stillness.band_m * fade or inf)
    stillness.swings = stillness.swings / fade + 1e-20
    if abs(stillness.sway_m) > stillness.band_m and stillness.sway_m * stillness.side <= 0.0:
        stillness.side, stillness.swings = stillness.sway_m, stillness.swings + 1.0


@kernel
def declare_frozen(stillness: Stillness) -> None:
    """On other evidence than its own. It lasts until the lull ends."""
    stillness.lull, stillness.surprise, stillness.swings = LONG_AGO, inf, 2 * LASTING


def restore_frozen(stillness: Stillness, reading_m: float, band_m: float) -> None:
    """From the operating state. A guide that repeats itself to the bit has no band."""
    stillness.last_m, stillness.mean_m, stillness.band_m = reading_m, reading_m, band_m
    stillness.has_changed, stillness.changes, stillness.frozen = True, LIVELY, REPORTED
    declare_frozen(stillness)
