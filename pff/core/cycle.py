"""The cycle: packets go in, a command comes out.

Real time, lockstep and replay all call `accept` for each packet, then `answer` and `adapt` for each command.
None of the three reads a clock, so they agree to the bit.
"""

from pff.compiled.jit import Bytes, entry
from pff.compiled.vectors import store, vec
from pff.core.actions import follow_plan
from pff.core.events import count_flaw
from pff.core.fetching import fetch_for_next_frame
from pff.core.intake.frames import Heard, collect, due_ns, give_up, is_in_step, release
from pff.core.intake.timeline import GAUGES, GUIDES
from pff.core.predict.track import SETTLED
from pff.core.screen.guide import review_guide
from pff.core.sensing import review_metrology, use_samples
from pff.core.solve.feedforward import dz_ff
from pff.core.state import ROLL, Cycle
from pff.core.status import status_of
from pff.core.steering import steer
from pff.core.trimming import file_science, review_trim
from pff.wire.decode import PING, SCIENCE, Flaw, decode
from pff.wire.encode import encode
from pff.wire.packets import Status


@entry
def accept(cycle: Cycle, data: Bytes, size: int) -> Heard:
    """Take in one packet. A malformed one is counted, and changes nothing else."""
    state, frames, packet, links = cycle.state, cycle.state.frames, cycle.packet, cycle.setup.truss.link_count
    state.counts.packets += 1
    flaw = decode(packet, data, size, links)
    if flaw != Flaw.NONE:
        count_flaw(state.counts, flaw)
        packet.type = 0
        return Heard.NOTHING
    if packet.type == PING:
        frames.line.pinged = True
        return Heard.PING
    if packet.type == SCIENCE:
        if cycle.setup.trim.enabled:
            file_science(cycle)
        return Heard.NOTHING
    heard = collect(frames, packet, links, state.counts)
    # Late samples, and those of frames that will get no answer, are used now. The rest wait for `answer`.
    if not is_in_step(frames):
        use_samples(cycle, due_ns(frames))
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
    use_samples(cycle, frames.line.now_ns + frames.line.margin_ns)
    status, blind_ns = status_of(cycle)
    state.solved = status == Status.GOOD or status == Status.DEGRADED
    steer(cycle, status, blind_ns)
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
    for index in range(ROLL if state.roll_measured else 1, 3):
        review_guide(state.guides[index], cycle.setup.limits)
    review_metrology(cycle)
    if cycle.setup.trim.enabled:
        review_trim(cycle)
    state.setpoint.established |= state.solved and state.flex.known >= SETTLED
    release(frames)
    fetch_for_next_frame(state)
