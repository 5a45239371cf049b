"""The science delay at the lead and along the path ahead, and the most by which it can be wrong."""

from math import sqrt

from pff.compiled.jit import inlined, kernel, rare
from pff.core.intake.clock import grid_ns, phase_error_ns
from pff.core.intake.frames import guide_period_ns
from pff.core.intake.stamps import UNKNOWN_NS
from pff.core.intake.timeline import GAUGES, GUIDES, count_alike
from pff.core.predict.track import UNKNOWN_M, add_changes, blur_m, change
from pff.core.screen.bound import forecast_error_m, gauges_error_m, sensor_error_m
from pff.core.screen.guide import expected, offset
from pff.core.sensing import guides_ahead
from pff.core.state import ROLL, Cycle


@kernel
def forecast(cycle: Cycle, lead_ns: float) -> tuple[float, float, float]:
    """The delay this long after the frame, its rate per second, and its error bound."""
    state, now_ns = cycle.state, cycle.state.frames.line.now_ns
    period_ns, guide_ns = grid_ns(state.frames.line.streams[GAUGES].clock), guide_period_ns(state.frames)
    ahead = _flex_ahead(cycle) + lead_ns / period_ns
    delay_m, rate_m = change(state.flex, ahead)
    delay_m, rate_m_s = delay_m + state.flex.value_m, rate_m * 1e9 / period_ns
    squares_m2 = forecast_error_m(state.flex, ahead) ** 2
    error_m = gauges_error_m(state.unchecked, cycle.setup.limits, now_ns)
    ahead, doubt_ns = guides_ahead(cycle, now_ns) + lead_ns / guide_ns, age_doubt_ns(cycle)
    if not state.roll_measured:
        delay_m += state.unchecked.sensors[ROLL] * state.tile.roll_m
    for index in range(ROLL if state.roll_measured else 1, 3):
        guide, gain = state.guides[index], state.unchecked.sensors[index]
        reading_m, rate_m = expected(guide, ahead)
        delay_m += gain * reading_m
        rate_m_s += gain * rate_m * 1e9 / guide_ns
        squares_m2 += (gain * forecast_error_m(guide.track, guide.age + guide.late + ahead)) ** 2
        error_m += abs(gain) * sensor_error_m(guide, cycle.setup.limits, ahead)
        if doubt_ns:
            error_m += abs(gain) * blur_m(guide.track, doubt_ns / guide_ns)
    error_m += sqrt(squares_m2) + abs(rate_m_s) * 1e-9 * _time_error_ns(cycle)
    return delay_m, rate_m_s, error_m + (UNKNOWN_M if doubt_ns >= UNKNOWN_NS else 0.0)


@kernel
def lay_path(cycle: Cycle, lead_ns: float) -> None:
    """The same forecast, at each point of the path."""
    state, setpoint, now_ns = cycle.state, cycle.state.setpoint, cycle.state.frames.line.now_ns
    period_ns, guide_ns = grid_ns(state.frames.line.streams[GAUGES].clock), guide_period_ns(state.frames)
    path_m, points, first_ns = setpoint.path_m, setpoint.points, lead_ns + setpoint.step_ns
    ahead, step = guides_ahead(cycle, now_ns) + first_ns / guide_ns, setpoint.step_ns / guide_ns
    start_m, slope_m = state.flex.value_m + state.trim.applied_m, 0.0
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
        add_changes(
            guide.track, state.unchecked.sensors[index], guide.age + guide.late + ahead, step, path_m, points
        )
    ahead = _flex_ahead(cycle) + first_ns / period_ns
    add_changes(state.flex, 1.0, ahead, setpoint.step_ns / period_ns, path_m, points)


@inlined
def _flex_ahead(cycle: Cycle) -> float:
    """How many of the flex's periods the frame is past the last solution."""
    state, line = cycle.state, cycle.state.frames.line
    ahead = (line.now_ns - state.flex_ns) / grid_ns(line.streams[GAUGES].clock)
    return ahead if state.flex.uneven else float(round(ahead))


@inlined
def age_doubt_ns(cycle: Cycle) -> float:
    """By how much the guides' readings may be older or newer than they seem.

    A sample from before a pause or a step of the clock may be from long ago, or from just now. And a stream
    whose clock has stepped alone may instead have fallen behind its counter, as far as one may trail.
    """
    line, pairing = cycle.state.frames.line, cycle.state.frames.pairing
    is_one_clock = line.streams[GAUGES].clock.offset_ns == line.streams[GUIDES].clock.offset_ns
    is_sure = is_one_clock and line.streams[GUIDES].used_ns >= line.opened_ns and not pairing.rate_hz
    return 0.0 if is_sure else _age_doubt_ns(cycle)


@rare
def _age_doubt_ns(cycle: Cycle) -> float:
    line, pairing = cycle.state.frames.line, cycle.state.frames.pairing
    guides, frame_ns = line.streams[GUIDES], cycle.state.frames.period_ns
    if line.paired and pairing.rate_hz and cycle.state.guides[1].stillness.has_repeated:
        return UNKNOWN_NS  # they are slow, and were not declared so
    doubt_ns = line.open_ns if guides.used_ns < line.opened_ns - line.paired * frame_ns / 2 else 0.0
    if doubt_ns >= 0.5 * frame_ns and not line.paired:
        return UNKNOWN_NS  # a step back may have hidden part of a pause
    apart_ns = float(abs(line.streams[GAUGES].clock.offset_ns - guides.clock.offset_ns))
    if apart_ns <= line.patience_ns:
        return max(doubt_ns, apart_ns)
    if line.paired:
        return doubt_ns if count_alike(line, GUIDES) else UNKNOWN_NS
    recent = line.now_ns <= line.opened_ns + 2 * line.patience_ns
    return UNKNOWN_NS if recent or guides.used_ns > line.now_ns + line.patience_ns else doubt_ns


@inlined
def _time_error_ns(cycle: Cycle) -> float:
    """The error of the fitted clocks, and in a pair of packets how far apart their samples really are."""
    line = cycle.state.frames.line
    gauges, guides = line.streams[GAUGES], line.streams[GUIDES]
    if not line.paired or gauges.clock.exact:
        return phase_error_ns(gauges.clock) + phase_error_ns(guides.clock)
    apart = (guides.used_ns - line.now_ns) / gauges.clock.period_ns
    return phase_error_ns(gauges.clock) + abs(apart - round(apart)) * gauges.clock.period_ns
