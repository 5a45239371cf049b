"""The parts of the error bound: what a forecast can miss, and what may be wrong with a sensor."""

from math import ceil

from pff.compiled.jit import inlined
from pff.core.predict.track import LINE, NOW, SETTLED, UNKNOWN_M, Track, blur_m, reach
from pff.core.screen.guide import Guide
from pff.core.screen.limits import Limits
from pff.core.screen.unchecked import Unchecked
from pff.limits import MAX_AHEAD

# The next innovations are taken to be within so many times the usual one, the last peak, or the trend.
SIGMAS, PEAKS, TRENDS = 4.2, 2.0, 3.5
PEAK_NOISE, TREND_NOISE = 2.0, 3.0  # times the usual innovation: what noise alone often gives
NOISY_M = 5e-9  # with less noise the bound is narrow anyway, so none of an innovation is put down to it
ROUNDING_M = 0.2e-9  # for each period ahead, and for the solver


@inlined
def forecast_error_m(track: Track, ahead: float) -> float:
    """It rises with the first large innovation, and falls as small ones return."""
    chosen, periods = track.filters[track.best], max(ceil(ahead + track.places[0] - 0.01), 1)
    if chosen.scored < 2 or periods > MAX_AHEAD:
        return UNKNOWN_M
    growth = track.growth[NOW + reach(track, periods)]
    # A filter that heeds under half of an innovation has found them to be mostly noise.
    noise_m = chosen.sigma_m if chosen.sigma_m > NOISY_M and track.response[NOW + 1] < 0.5 else 0.0
    peak_m = PEAKS * _above_noise_m(chosen.peak_m, PEAK_NOISE * noise_m)
    trend_m = TRENDS * _above_noise_m(abs(track.trend_m), TREND_NOISE * noise_m)
    size_m = max(SIGMAS * chosen.sigma_m, peak_m, trend_m) + track.slack_m
    if chosen.scored < SETTLED:
        size_m *= (SETTLED / chosen.scored) ** 2
    # A sample's own noise is in each innovation, but not in the truth. The rest gets more margin.
    return min(size_m * (1.6 * growth - 0.6) + ROUNDING_M * periods, UNKNOWN_M)


@inlined
def _above_noise_m(size_m: float, noise_m: float) -> float:
    """A firm threshold: nothing within the noise, and all of it from twice that."""
    return min(size_m, 2.0 * (size_m - noise_m))


@inlined
def sensor_error_m(guide: Guide, limits: Limits, ahead: float) -> float:
    """What is known against a guide, or cannot be ruled out."""
    trust, departure = guide.trust, guide.departure
    error_m = trust.doubt_m + abs(trust.step_m) + trust.step_error_m + guide.track.digit_m + guide.wake_m
    error_m += limits.aliasing * guide.track.filters[LINE].sigma_m  # what slow samples cannot resolve
    if guide.open:
        error_m += blur_m(guide.track, abs(guide.open))
    if departure.count:  # all of it may be false, or it may swing as far the other way
        periods = guide.age - departure.age + ahead + 1.0
        error_m += (
            2.0 * (departure.peak_m + departure.pace_m * periods) + 0.5 * abs(departure.jerk_m) * periods**2
        )
    return error_m + (UNKNOWN_M if guide.unmoved else 0.0)


@inlined
def gauges_error_m(unchecked: Unchecked, limits: Limits, now_ns: float) -> float:
    drifted_m = unchecked.drift_gain * limits.drift_m_s * 1e-9 * (now_ns - unchecked.since_ns)
    drifted_m += unchecked.start_m if unchecked.drift_gain else 0.0
    return unchecked.slope * unchecked.residual_m + unchecked.solver_m + drifted_m + unchecked.hidden_m
