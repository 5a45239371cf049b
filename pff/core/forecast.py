"""The science delay at the lead and along the path ahead, and the most by which it can be wrong."""

from math import sqrt

from pff.compiled.jit import inlined, kernel
from pff.core.intake.clock import phase_error_ns
from pff.core.intake.frames import guide_period_ns
from pff.core.intake.timeline import GAUGES, GUIDES, count_alike
from pff.core.predict.track import UNKNOWN_M, add_changes, change
from pff.core.screen.bound import forecast_error_m, gauges_error_m, sensor_error_m
from pff.core.screen.guide import expected, offset
from pff.core.sensing import guides_ahead
from pff.core.state import ROLL, Cycle


@kernel
def forecast(cycle: Cycle, lead_ns: float) -> tuple[float, float, float]:
    """The delay this long after the frame, its rate per second, and its error bound."""
    state, now_ns = cycle.state, cycle.state.frames.line.now_ns
    period_ns, guide_ns = state.frames.period_ns, guide_period_ns(state.frames)
    ahead = round((now_ns - state.flex_ns) / period_ns) + lead_ns / period_ns
    delay_m, rate_m = change(state.flex, ahead)
    delay_m, rate_m_s = delay_m + state.flex.value_m, rate_m * 1e9 / period_ns
    squares_m2 = forecast_error_m(state.flex, ahead) ** 2
    error_m = gauges_error_m(state.unchecked, cycle.setup.limits, now_ns)
    ahead = guides_ahead(cycle, now_ns) + lead_ns / guide_ns
    if not state.roll_measured:
        delay_m += state.unchecked.sensors[ROLL] * state.tile.roll_m
    for index in range(ROLL if state.roll_measured else 1, 3):
        guide, gain = state.guides[index], state.unchecked.sensors[index]
        reading_m, rate_m = expected(guide, ahead)
        delay_m += gain * reading_m
        rate_m_s += gain * rate_m * 1e9 / guide_ns
        squares_m2 += (gain * forecast_error_m(guide.track, guide.age + ahead)) ** 2
        error_m += abs(gain) * sensor_error_m(guide, cycle.setup.limits, ahead)
    error_m += sqrt(squares_m2) + abs(rate_m_s) * 1e-9 * _time_error_ns(cycle)
    return delay_m, rate_m_s, error_m + (UNKNOWN_M if clocks_differ(cycle) else 0.0)


@kernel
def lay_path(cycle: Cycle, lead_ns: float) -> None:
    """The same forecast, at each point of the path."""
    state, setpoint, now_ns = cycle.state, cycle.state.setpoint, cycle.state.frames.line.now_ns
    period_ns, guide_ns = state.frames.period_ns, guide_period_ns(state.frames)
    path_m, points, first_ns = setpoint.path_m, setpoint.points, lead_ns + setpoint.step_ns
    ahead, step = guides_ahead(cycle, now_ns) + first_ns / guide_ns, setpoint.step_ns / guide_ns
    start_m, slope_m = state.flex.value_m, 0.0
    if not state.roll_measured:
        start_m += state.unchecked.sensors[ROLL] * state.tile.roll_m
    for index in range(ROLL if state.roll_measured else 1, 3):
        level_m, rate_m = offset(state.guides[index])
        start_m += state.unchecked.sensors[index] * (
            state.guides[index].track.value_m + level_m + rate_m * ahead
        )
        slope_m += state.unchecked.sensors[index] * rate_m * step
    for point in range(points):
        path_m[point] = start_m + slope_m * point
    for index in range(ROLL if state.roll_measured else 1, 3):
        guide = state.guides[index]
        add_changes(guide.track, state.unchecked.sensors[index], guide.age + ahead, step, path_m, points)
    ahead = round((now_ns - state.flex_ns) / period_ns) + first_ns / period_ns
    add_changes(state.flex, 1.0, ahead, setpoint.step_ns / period_ns, path_m, points)


@inlined
def clocks_differ(cycle: Cycle) -> bool:
    """Is the age of the guides' readings unknown?

    It is if they are slow and were not declared so, or if they seem to come from the future. It also is just
    after one stream's clock has stepped, until the other's does.
    Only a step back of the metrology's cannot have been a pause.
    """
    line, period_ns = cycle.state.frames.line, cycle.state.frames.period_ns
    apart_ns = line.streams[GAUGES].clock.offset_ns - line.streams[GUIDES].clock.offset_ns
    if line.paired:
        repeated = cycle.state.frames.pairing.rate_hz > 0 and cycle.state.guides[1].stillness.has_repeated
        return repeated or (abs(apart_ns) > 0.5 * period_ns and not count_alike(line))
    if abs(apart_ns) < 0.1 * period_ns:
        return False
    recent = line.now_ns <= line.stepped_ns + 2 * line.patience_ns and (apart_ns > 0 or line.leader != GAUGES)
    return recent or line.streams[GUIDES].used_ns > line.now_ns + line.patience_ns


@inlined
def _time_error_ns(cycle: Cycle) -> float:
    """The error of the fitted clocks, and in a pair of packets how far apart their samples really are."""
    line = cycle.state.frames.line
    gauges, guides = line.streams[GAUGES], line.streams[GUIDES]
    if not line.paired:
        apart_ns = min(abs(gauges.clock.offset_ns - guides.clock.offset_ns), 0.1 * gauges.clock.period_ns)
        return phase_error_ns(gauges.clock) + phase_error_ns(guides.clock) + apart_ns
    apart = (guides.used_ns - line.now_ns) / gauges.clock.period_ns
    return phase_error_ns(gauges.clock) + abs(apart - round(apart)) * gauges.clock.period_ns
