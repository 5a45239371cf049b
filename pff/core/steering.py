"""From the forecast to the command's setpoint, path and error bound."""

from pff.compiled.jit import inlined, rare
from pff.core.forecast import forecast, lay_path
from pff.core.predict.setpoint import hold, limit_speed, rejoin, slew, standing_m, stop_path
from pff.core.predict.track import UNKNOWN_M, gate
from pff.core.state import Cycle
from pff.core.trim.trim import move_trim, trim_error_m
from pff.wire.packets import Status

CALM = 64  # guide samples without a surprise, after which their speed is believed
SPEED_MEMORY_S = 0.1  # so that the believed speed of a vibration outlasts its turning points


@inlined
def steer(cycle: Cycle, status: Status, blind_ns: float) -> None:
    state, setup, command, frames = cycle.state, cycle.setup, cycle.state.command, cycle.state.frames
    setpoint, first, second = state.setpoint, state.guides[1], state.guides[2]
    lead_ns = setup.lead_ns + frames.jitter_ns  # `for_ns` counts from the stamp, not from the fitted time
    wanted_m, rate_m_s, error_m = forecast(cycle, lead_ns)
    trim = state.trim
    if status == Status.COASTING and setup.predicts:
        command.estimate_m = forecast(cycle, 0.0)[0]
    setpoint.interrupted |= frames.advance != 1 or frames.relocked or not state.solved
    setpoint.interrupted |= first.unsettled or second.unsettled
    first.unsettled = second.unsettled = False
    rateless = min(first.track.known, second.track.known) == 0  # then wait for a second sample
    if not state.tracking or status == Status.HOLDING:
        state.counts.hold += state.tracking and command.status != Status.HOLDING and frames.advance > 0
        hold(setpoint, command, _standing_m(cycle, frames.advance - 1))
        command.status = Status.HOLDING
    elif rateless and (state.out_of_range or (setpoint.established and not setpoint.commanded)):
        hold(setpoint, command, _standing_m(cycle, max(frames.advance, 1)))
        command.status = Status.COASTING
    else:
        delay_m = (wanted_m if setup.predicts else command.estimate_m) + trim.applied_m
        if setpoint.interrupted or setpoint.commanded:
            missed_m = _standing_m(cycle, max(frames.advance, 1)) - delay_m
            rejoin(setpoint, missed_m, _free_m(cycle), state.counts)
        if trim.applied_m != trim.wanted_m and state.solved and not setpoint.offset_m:  # one slew at a time
            delay_m += move_trim(trim, setup.recovery_m_s * 1e-9 * frames.period_ns)
        command.trim_m = trim.applied_m
        last_m = command.delay_m if setpoint.established and not setpoint.commanded else delay_m
        setpoint.interrupted, setpoint.commanded = not state.solved, False
        command.status, command.delay_m, command.rate_m_s = status, delay_m, rate_m_s * setup.predicts
        if setpoint.points:
            _add_path(cycle, lead_ns, setup.coast_ns - blind_ns)
        slew(setpoint, command, setup.recovery_m_s, 1e-9 * frames.period_ns)
        _watch_speed(cycle, last_m)
    known = state.flex.known >= 0 and not state.wants_reference
    error_m += abs(command.delay_m - trim.applied_m - wanted_m) + trim_error_m(trim)
    command.error_bound_m = error_m if known else UNKNOWN_M


@inlined
def _watch_speed(cycle: Cycle, last_m: float) -> None:
    """Coasting is never faster than the slew limit, or than the motion that was last believed."""
    state, setpoint, command = cycle.state, cycle.state.setpoint, cycle.state.command
    first, second, period_s = state.guides[1], state.guides[2], 1e-9 * state.frames.period_ns
    calm = min(first.track.calm, second.track.calm) >= CALM and first.age + second.age == 0
    if not state.solved:
        most_m_s = max(cycle.setup.recovery_m_s, setpoint.believed_m_s)
        limit_speed(setpoint, command, last_m, most_m_s, max(state.frames.advance, 1) * period_s)
    elif calm and command.status != Status.COASTING:
        kept_m_s = setpoint.believed_m_s * (1.0 - period_s * (1 / SPEED_MEMORY_S))
        setpoint.believed_m_s = max(abs(command.rate_m_s), kept_m_s, 1e-20)


@inlined
def _add_path(cycle: Cycle, lead_ns: float, coast_ns: float) -> None:
    """It moves for as long as the loop would still coast."""
    setpoint, moving = cycle.state.setpoint, 0
    if cycle.setup.predicts:
        lay_path(cycle, lead_ns)
        moving = max(int(coast_ns / setpoint.step_ns + 0.5), 0)
    stop_path(setpoint, cycle.state.command, moving)


@rare
def _standing_m(cycle: Cycle, frames: int) -> float:
    """Where the last command has taken the delay line, this many frames on."""
    silent_ns = min(max(frames, 0) * cycle.state.frames.period_ns, cycle.setup.coast_ns)
    return standing_m(cycle.state.setpoint, cycle.state.command, silent_ns)


@rare
def _free_m(cycle: Cycle) -> float:
    """A change of the setpoint that needs no slew: one frame of slewing, or the guides' usual innovation."""
    usual_m = max(gate(cycle.state.guides[1].track, 1), gate(cycle.state.guides[2].track, 1))
    slew_m = cycle.setup.recovery_m_s * 1e-9 * cycle.state.frames.period_ns
    return max(slew_m, usual_m if usual_m < UNKNOWN_M else 0.0)
