"""The cycle: packets go in, a command comes out.

Real time, lockstep and replay all call `accept` for each packet, then `answer` and `adapt` for each command.
None of the three reads a clock, so they agree to the bit.
"""

from pff.compiled.jit import Bytes, entry, inlined, rare
from pff.compiled.vectors import store, vec
from pff.core.actions import follow_plan
from pff.core.events import count_flaw
from pff.core.forecast import clocks_differ, forecast, lay_path
from pff.core.intake.frames import Heard, collect, give_up, release
from pff.core.intake.timeline import GAUGES, GUIDES
from pff.core.predict.contest import review
from pff.core.predict.setpoint import hold, rejoin, slew, standing_m, stop_path
from pff.core.predict.track import SETTLED, UNKNOWN_M, gate
from pff.core.screen.guides import Mode
from pff.core.sensing import guides_ahead, review_metrology, use_samples
from pff.core.solve.feedforward import dz_ff
from pff.core.state import ROLL, Cycle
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
        state.frames.line.pinged = True
        return Heard.PING
    if packet.type == SCIENCE:
        return Heard.NOTHING
    heard = collect(state.frames, packet, links, state.counts)
    # Samples of earlier frames are used now. The ready frame's wait for `answer`, after any action.
    use_samples(
        cycle, state.frames.line.now_ns + (-0.5 if state.frames.ready else 0.5) * state.frames.period_ns
    )
    if cycle.unreviewed:
        review_metrology(cycle)
    return heard


@entry
def answer(cycle: Cycle, overdue: int) -> None:
    """Write the command for the frame that is `overdue` frames past the next, or else for the ready one."""
    state, frames, command = cycle.state, cycle.state.frames, cycle.state.command
    if overdue or not frames.ready:
        give_up(frames, overdue)
    if state.planning and state.tracking and command.cycle > 0:
        follow_plan(cycle, max(frames.advance, 0) * frames.line.streams[GAUGES].clock.spacing_ns)
    use_samples(cycle, frames.line.now_ns + 0.5 * frames.period_ns)
    status, blind_ns = _status(cycle)
    state.solved = status == Status.GOOD or status == Status.DEGRADED
    _steer(cycle, status, blind_ns)
    command.cycle += 1
    command.seq, command.t_ns, command.for_ns = frames.seq, frames.t_ns, frames.t_ns + cycle.setup.lead_ns
    command.dz_ff = dz_ff(cycle.setup.truss, state.tile, vec(command.baseline_m), command.estimate_m)
    store(command.target, vec(state.tile.target))
    command.baseline = state.tile.baseline
    encode(state.out, command, state.setpoint.path_m, state.setpoint.points, state.setpoint.step_ns)


@entry
def adapt(cycle: Cycle) -> None:
    """Everything that can wait until the command has left."""
    state, frames, counts = cycle.state, cycle.state.frames, cycle.state.counts
    status, streams = state.command.status, frames.line.streams
    counts.good += status == Status.GOOD
    counts.degraded += status == Status.DEGRADED
    counts.coasting += status == Status.COASTING
    counts.holding += status == Status.HOLDING
    counts.skipped += max(frames.advance - 1, 0)
    oldest_ns = min(streams[GAUGES].used_ns, streams[GUIDES if frames.line.paired else GAUGES].used_ns)
    counts.incomplete += oldest_ns < frames.line.now_ns - 0.5 * frames.period_ns
    review_metrology(cycle)
    for index in range(ROLL if state.roll_measured else 1, 3):
        review(state.guides[index].track)
    state.setpoint.established |= state.solved and state.flex.known >= SETTLED
    release(frames)


@inlined
def _status(cycle: Cycle) -> tuple[Status, float]:
    """What the sensors allow for this frame, and for how long the loop has done without some of them."""
    state, frames, setup = cycle.state, cycle.state.frames, cycle.setup
    stray = frames.advance == 0 and not frames.relocked
    if state.wants_reference or state.flex.known < 0 or stray:
        return Status.HOLDING, setup.coast_ns
    period_ns = frames.period_ns if frames.line.paired else frames.line.streams[GUIDES].clock.period_ns
    allowed_ns = 0.0 if frames.line.paired else setup.max_age_ns + 0.01 * frames.period_ns
    ahead, blind_ns = guides_ahead(cycle, frames.line.now_ns), frames.line.now_ns - state.flex_ns
    solved, degraded = abs(blind_ns) < 0.5 * frames.period_ns, state.degraded or clocks_differ(cycle)
    degraded |= state.unchecked.hidden_m > 0.5 * setup.limits.slip_m
    for index in range(ROLL if state.roll_measured else 1, 3):
        guide, trust = state.guides[index], state.guides[index].trust
        late_ns = (ahead + guide.unbelieved) * period_ns - allowed_ns
        fresh = late_ns <= 0.0 and (guide.believed or guide.lost)
        if guide.track.known < 0:
            return Status.HOLDING, setup.coast_ns
        if (
            index == ROLL
        ):  # it reaches the delay only through the truss's bending, so a recent reading will do
            degraded |= not fresh
            fresh, late_ns = late_ns <= setup.coast_ns, late_ns - setup.coast_ns
        solved, blind_ns = solved and fresh, max(blind_ns, late_ns)
        matters = index != ROLL or abs(state.unchecked.sensors[ROLL]) * trust.hidden_m > 1e-9
        degraded |= trust.accepted or (matters and trust.hidden_m > setup.limits.guide_jump_m)
        degraded |= guide.unmoved and guide.stillness.repeats >= SETTLED
        degraded |= guide.mode == Mode.SUSPECT and guide.episode.peak_m > setup.limits.guide_jump_m
    if solved:
        return (Status.DEGRADED if degraded else Status.GOOD), 0.0
    return (
        Status.COASTING if blind_ns < setup.coast_ns + 0.5 * frames.period_ns else Status.HOLDING
    ), blind_ns


@inlined
def _steer(cycle: Cycle, status: Status, blind_ns: float) -> None:
    state, setup, command, setpoint = cycle.state, cycle.setup, cycle.state.command, cycle.state.setpoint
    frames = state.frames
    lead_ns = setup.lead_ns + frames.jitter_ns
    wanted_m, rate_m_s, error_m = forecast(cycle, lead_ns)
    if status == Status.COASTING and setup.predicts:
        command.estimate_m = forecast(cycle, 0.0)[0]
    setpoint.interrupted |= frames.advance != 1 or frames.relocked or not state.solved
    setpoint.interrupted |= state.guides[1].mode != Mode.STEADY or state.guides[2].mode != Mode.STEADY
    rateless = min(state.guides[1].track.known, state.guides[2].track.known) == 0
    if not state.tracking or status == Status.HOLDING:
        state.counts.hold += state.tracking and command.status != Status.HOLDING and frames.advance > 0
        hold(setpoint, command, _standing_m(cycle, frames.advance - 1))
        command.status = Status.HOLDING
    elif rateless and setpoint.established and not setpoint.commanded:  # one sample gives no rate
        hold(setpoint, command, _standing_m(cycle, max(frames.advance, 1)))
        command.status = Status.COASTING
    else:
        delay_m = wanted_m if setup.predicts else command.estimate_m
        if setpoint.interrupted or setpoint.commanded:
            free_m = max(setup.recovery_m_s * 1e-9 * frames.period_ns, _usual_m(cycle))
            rejoin(setpoint, _standing_m(cycle, max(frames.advance, 1)) - delay_m, free_m, state.counts)
        setpoint.interrupted, setpoint.commanded = not state.solved, False
        command.status, command.delay_m, command.rate_m_s = status, delay_m, rate_m_s * setup.predicts
        if setpoint.points and setup.predicts:
            lay_path(cycle, lead_ns)
        moving = int((setup.coast_ns - blind_ns) / setpoint.step_ns + 0.5) if setup.predicts else 0
        stop_path(setpoint, command, max(moving, 0))
        slew(setpoint, command, setup.recovery_m_s, 1e-9 * frames.period_ns)
    known = state.flex.known >= 0 and not state.wants_reference
    command.error_bound_m = min(error_m + abs(command.delay_m - wanted_m), 1e3) if known else UNKNOWN_M


@rare
def _standing_m(cycle: Cycle, frames: int) -> float:
    """Where the last command has taken the delay line, this many frames on."""
    silent_ns = min(max(frames, 0) * cycle.state.frames.period_ns, cycle.setup.coast_ns)
    return standing_m(cycle.state.setpoint, cycle.state.command, silent_ns)


@rare
def _usual_m(cycle: Cycle) -> float:
    """A change of the setpoint that the guides' usual motion would explain."""
    usual_m = max(gate(cycle.state.guides[1].track, 1), gate(cycle.state.guides[2].track, 1))
    return usual_m if usual_m < UNKNOWN_M else 0.0
