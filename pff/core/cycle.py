"""The cycle: packets go in, a command comes out.

Real time, lockstep and replay all call `accept` for each packet, then `answer` and `adapt` for each command.
None of the three reads a clock, so they agree to the bit.
"""

from pff.compiled.jit import Bytes, entry, kernel
from pff.compiled.vectors import store, vec
from pff.core.actions import follow_plan
from pff.core.events import count_flaw
from pff.core.intake.frames import COMPLETE, Heard, collect, give_up, release
from pff.core.predict.predictor import coast, follow_baseline, forecast, improve, observe, start_afresh
from pff.core.predict.setpoint import hold, rejoin, steer
from pff.core.screen.history import SETTLED, usual_gate
from pff.core.sensing import age, forget, review, sense
from pff.core.solve.feedforward import dz_ff, science_delay
from pff.core.state import Cycle
from pff.wire.decode import PING, SCIENCE, Flaw, decode
from pff.wire.encode import encode
from pff.wire.packets import Status


@entry
def accept(cycle: Cycle, data: Bytes, size: int) -> Heard:
    """Take in one packet. A malformed one is counted, and changes nothing else."""
    state, packet, links = cycle.state, cycle.packet, cycle.setup.truss.link_count
    state.counts.packets += 1
    flaw = decode(packet, data, size, links)
    if flaw != Flaw.NONE:
        count_flaw(state.counts, flaw)
        packet.type = 0
        return Heard.NOTHING
    if packet.type == PING:
        state.frames.pinged = True
        return Heard.PING
    return Heard.NOTHING if packet.type == SCIENCE else collect(state.frames, packet, links, state.counts)


@entry
def answer(cycle: Cycle, overdue: int) -> None:
    """Write the command for the frame that is `overdue` frames past the next, or else for the ready one."""
    state, frames, command = cycle.state, cycle.state.frames, cycle.state.command
    if frames.ready < 0 or overdue:
        give_up(frames, overdue, state.counts)
    _move_on(cycle)
    status = sense(cycle) if frames.ready >= 0 else Status.COASTING
    if status == Status.COASTING:
        _coast(cycle)
    else:
        _track(cycle, status)
    command.cycle += 1
    command.seq, command.t_ns = frames.seq, frames.t_ns
    command.for_ns = frames.t_ns + cycle.setup.prediction.lead_ns
    command.dz_ff = dz_ff(cycle.setup.truss, state.tile, vec(command.baseline_m), command.estimate_m)
    store(command.target, vec(state.tile.target))
    command.baseline = state.tile.baseline
    encode(state.out, command)


@entry
def adapt(cycle: Cycle) -> None:
    """Everything that can wait until the command has left."""
    state, frames, counts = cycle.state, cycle.state.frames, cycle.state.counts
    status, prediction = state.command.status, cycle.setup.prediction
    counts.good += status == Status.GOOD
    counts.degraded += status == Status.DEGRADED
    counts.coasting += status == Status.COASTING
    counts.holding += status == Status.HOLDING
    counts.skipped += max(frames.advance - 1, 0)
    counts.incomplete += frames.ready < 0 or frames.slots[frames.ready].has & COMPLETE != COMPLETE
    if frames.ready >= 0 and not state.wants_reference:
        review(cycle)
    if cycle.solved_after >= 0:
        baseline_m, target = vec(state.command.baseline_m), vec(state.tile.target)
        follow_baseline(state.predictor, prediction.taps, baseline_m, target, cycle.solved_after)
        improve(state.predictor, prediction, frames.period_ns)
        state.setpoint.established |= state.predictor.known >= SETTLED
    release(frames)


@kernel
def _move_on(cycle: Cycle) -> None:
    """Let the frames since the last command pass."""
    state, frames = cycle.state, cycle.state.frames
    if frames.respaced or state.command.cycle == 0:
        start_afresh(state.predictor, cycle.setup.prediction, frames.period_ns)
    if frames.restarted:
        forget(cycle)
        state.unsolved = -1
        state.gauges.recounted |= frames.rebooted
    age(cycle, frames.advance)
    if state.unsolved >= 0:
        state.unsolved += frames.advance
    state.setpoint.interrupted |= frames.restarted or frames.advance != 1
    if state.planning and state.tracking and state.command.cycle > 0:
        follow_plan(cycle, max(frames.advance, 0) * frames.period_ns)


@kernel
def _standing_m(cycle: Cycle, frames: int) -> float:
    """Where the last command has taken the delay line, this many frames on."""
    silent_ns = min(max(frames, 0) * cycle.state.frames.period_ns, cycle.setup.coast_ns)
    return cycle.state.command.delay_m + cycle.state.command.rate_m_s * 1e-9 * silent_ns


@kernel
def _track(cycle: Cycle, status: Status) -> None:
    state, command, taps = cycle.state, cycle.state.command, cycle.setup.prediction.taps
    frames, period_s = max(state.unsolved, 0), 1e-9 * state.frames.period_ns
    cycle.solved_after, state.unsolved = 0 if state.predictor.rebased else frames, 0
    command.estimate_m = science_delay(state.tile, vec(command.baseline_m))
    observe(state.predictor, taps, command.estimate_m, frames)
    if not state.tracking:
        hold(state.setpoint, command)
        return
    _, wanted_m, step_m = forecast(state.predictor, taps)
    standing_m = _standing_m(cycle, max(state.frames.advance, 1))
    if state.predictor.known == 0 and state.setpoint.established and not state.setpoint.commanded:
        # One frame gives no rate, so stand still for one more.
        command.status, command.delay_m, command.rate_m_s = Status.COASTING, standing_m, 0.0
        state.setpoint.interrupted = True
        return
    usual_m = max(usual_gate(state.guides[1].believed, 0.0), usual_gate(state.guides[2].believed, 0.0))
    rejoin(
        state.setpoint, standing_m, wanted_m, max(cycle.setup.recovery_m_s * period_s, usual_m), state.counts
    )
    command.status = status
    steer(state.setpoint, command, wanted_m, step_m / period_s, cycle.setup.recovery_m_s, period_s)


@kernel
def _coast(cycle: Cycle) -> None:
    state, command, taps = cycle.state, cycle.state.command, cycle.setup.prediction.taps
    period_ns, cycle.solved_after = state.frames.period_ns, -1
    can_coast = 0 < state.unsolved * period_ns <= cycle.setup.coast_ns
    if not (state.tracking and can_coast) or command.status == Status.HOLDING:
        state.counts.hold += state.tracking and command.status != Status.HOLDING
        command.delay_m = _standing_m(cycle, state.frames.advance - 1)
        hold(state.setpoint, command)
        return
    coast(state.predictor, taps, state.unsolved)
    command.estimate_m, wanted_m, step_m = forecast(state.predictor, taps)
    command.status, period_s = Status.COASTING, 1e-9 * period_ns
    steer(state.setpoint, command, wanted_m, step_m / period_s, cycle.setup.recovery_m_s, period_s)
    state.setpoint.interrupted = True
