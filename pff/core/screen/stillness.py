"""Whether a guide has frozen: it repeats its reading, or shows nothing but noise where it used to move."""

from pff.compiled.jit import Record, inlined, rare
from pff.core.predict.track import HOLD, NOW, SETTLED, Track, gate
from pff.core.screen.history import CREEP_M, Limits

LIVELY = 256  # changes in a row after which a repeat is suspect


class Stillness(Record):
    readings: int
    last_m: float
    repeats: int  # of that reading
    changes: int  # in a row before it
    most_repeats: int  # so far, while the guide was believed
    changed: bool  # ever
    anchor_m: float  # the mean of the present run
    band_m: float  # the noise about the anchor
    still: int  # readings in a row within that band
    unexpected: bool  # the forecast did not foresee them
    sudden: bool  # or not quite
    brisk: bool  # until they began it moved by well more than its noise, rather than fading to rest
    fastest_m: float  # its largest step of late
    runs: int  # that have ended
    longest: int  # such a run so far, while the guide was believed


@inlined
def note(stillness: Stillness, track: Track, reading_m: float, believed: bool) -> None:
    if stillness.readings and reading_m == stillness.last_m:
        stillness.repeats += 1
    else:
        stillness.most_repeats = max(stillness.most_repeats, stillness.repeats if believed else 0)
        stillness.changes = 1 if stillness.repeats else stillness.changes + 1
        stillness.repeats, stillness.changed = 0, stillness.readings > 0
    if abs(reading_m - stillness.anchor_m) <= stillness.band_m:
        stillness.still += 1
        stillness.anchor_m += (reading_m - stillness.anchor_m) / (stillness.still + 1)
        stillness.sudden |= stillness.still <= 8 and abs(track.trend_m) > 0.7 * stillness.band_m
    else:
        stillness.longest = max(stillness.longest, stillness.still if believed else 0)
        stillness.anchor_m, stillness.still, stillness.unexpected = reading_m, 0, False
        stillness.sudden, stillness.brisk = False, track.filters[HOLD].sigma_m > 0.37 * stillness.band_m
        chosen = track.filters[track.best]
        if chosen.scored >= SETTLED:  # a disturbance must not pass for noise, so the band widens only slowly
            stillness.band_m = min(6.0 * chosen.sigma_m, 1.005 * stillness.band_m or 1.0)
            stillness.fastest_m = max(0.9998 * stillness.fastest_m, track.filters[HOLD].peak_m)
            stillness.runs += 1
    stillness.last_m = reading_m
    stillness.readings += 1


@inlined
def is_odd_repeat(stillness: Stillness) -> bool:
    """A repeat from a sensor that does not give them."""
    usual = stillness.readings - stillness.repeats
    return stillness.repeats > 0 and stillness.changes >= min(max(usual, SETTLED), LIVELY)


@rare
def has_seized(stillness: Stillness, track: Track, limits: Limits, expected_m: float) -> bool:
    """Has it repeated itself for longer than its usual motion and noise allow?"""
    if stillness.repeats <= 3 * min(stillness.most_repeats, 32) or not stillness.changed:
        return False
    at_once = is_odd_repeat(stillness) and abs(expected_m) > max(gate(track, 1), CREEP_M)
    usual_m = abs(track.values_m[NOW + 1]) + max(track.filters[track.best].sigma_m, stillness.band_m / 6.0)
    return at_once or usual_m * stillness.repeats > 0.5 * limits.guide_jump_m


@inlined
def _is_restless(stillness: Stillness) -> bool:
    """It is known to move, and has never been at rest for long."""
    return stillness.runs >= SETTLED and stillness.longest < LIVELY


@inlined
def _has_halted(stillness: Stillness) -> bool:
    return stillness.unexpected or stillness.brisk


@inlined
def missed_motion_m(stillness: Stillness) -> float:
    """If it has stopped where it should have moved, or for longer than before: the most it has missed."""
    odd = stillness.still > (3 if stillness.unexpected or stillness.sudden else stillness.longest)
    odd &= _is_restless(stillness) and (_has_halted(stillness) or stillness.still < LIVELY)
    return 3.0 * stillness.fastest_m * (stillness.still + 4) if odd else 0.0


@inlined
def has_gone_quiet(stillness: Stillness, limits: Limits, suspect: bool) -> bool:
    """Has it stayed within its noise for longer than it ever did? If that was foreseen, for far longer."""
    stillness.unexpected |= suspect
    usual = max(stillness.longest, limits.window // 2)
    overdue = stillness.still >= (1.5 if stillness.unexpected else 8.0) * usual
    overdue &= stillness.repeats < stillness.still // 2
    return overdue and _is_restless(stillness) and _has_halted(stillness)
