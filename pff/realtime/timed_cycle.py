"""The cycle with its schedule, monitor and journal. Drivers bring the packets and the times."""

from typing import Annotated

import numpy as np

from pff.compiled.intrinsics import acquire, address, clear, copy, move_bytes, release, size_of
from pff.compiled.jit import Bytes, Floats, Ints, Record, entry, kernel
from pff.compiled.vectors import store, vec
from pff.core.actions import Action, Do, Refusal, apply
from pff.core.cycle import accept, adapt, answer
from pff.core.events import TALLIES, Counts
from pff.core.intake.frames import Heard
from pff.core.state import Cycle
from pff.realtime.journal import Context, Entry, Event, Journal, publish, write
from pff.realtime.monitor import Monitor, Timing, judge, note
from pff.realtime.schedule import Schedule, arrived, cutoff_ns, lock, overdue, pass_frames
from pff.wire.encode import Answer

SAMPLES = 4096
COUNTS = len(Counts.meanings)
IS_EVENT = np.array([name not in TALLIES for name in Counts.meanings])


class Mailbox(Record):
    """One action at a time, from another thread."""

    posted: Annotated[Ints, 1]
    served: Annotated[Ints, 1]
    stop: Annotated[Ints, 1]
    refusal: int
    cycle: int  # the first that the action affects
    action: Action
    attitude_deg: Annotated[Floats, 3]  # of the tile that the action begins


class Sample(Record):
    command: Answer
    timing: Timing
    context: Context
    innovation_m: Annotated[Floats, 2]  # of each guide
    test_ratio: Annotated[Floats, 2]


class Minutes(Record):
    """What the journal has been told of the counts and of the whole state."""

    wants_snapshot: bool
    event: Event
    told: Annotated[Ints, COUNTS]
    counts: Annotated[Ints, COUNTS]


class Loop(Record):
    read_ns: int  # when the packet that completed the frame was read, or the loop gave up on it
    handed_ns: int  # when the command went to ZeroMQ
    woke_late_ns: int
    decimation: int
    sampled: Annotated[Ints, 1]
    timing: Timing
    context: Context
    schedule: Schedule
    mailbox: Mailbox
    cycle: Cycle
    monitor: Monitor
    samples: Annotated[list[Sample], SAMPLES]
    minutes: Minutes
    journal: Journal


@entry
def take(loop: Loop, data: Bytes, size: int, now_ns: int) -> Heard:
    """Take in one packet, read at `now_ns`."""
    frames = loop.cycle.state.frames
    _journal(loop, Entry.PACKET, address(data), size)
    heard = accept(
        loop.cycle, data[:], size
    )  # a plain view, so that one compiled `accept` serves every buffer
    if heard == Heard.FRAME:
        loop.read_ns = now_ns
    elif heard == Heard.LAG:
        lock(loop.schedule, now_ns, frames.period_ns)
        pass_frames(loop.schedule, frames.lag + 1)
    return heard


@kernel
def is_ready(loop: Loop) -> bool:
    return loop.cycle.state.frames.ready


@kernel
def is_late(loop: Loop, now_ns: int) -> bool:
    """Has the next frame's cut-off passed? Never in lockstep, or before the first frame."""
    return loop.schedule.locked and now_ns >= cutoff_ns(loop.schedule)


@kernel
def is_stale(loop: Loop, now_ns: int) -> bool:
    """Is the ready frame too old to steer by? After a stall, newer ones may still be in ZeroMQ's queues."""
    frames = loop.cycle.state.frames
    overtaken = 1 + overdue(loop.schedule, now_ns) - frames.advance
    return overtaken * frames.period_ns > loop.cycle.setup.coast_ns and not frames.relocked


@entry
def give_up(loop: Loop, now_ns: int) -> None:
    """Decide, at or after the cut-off, that the next command does without its frame."""
    loop.read_ns, loop.timing.cut_off, loop.timing.overdue = now_ns, 1, overdue(loop.schedule, now_ns)


@entry
def respond(loop: Loop) -> None:
    """Write the command. Send `loop.cycle.state.out`, then call `finish`."""
    answer(loop.cycle, loop.timing.overdue)


@entry
def finish(loop: Loop, sent_ns: int) -> None:
    """The command left at `sent_ns`. Do all that could wait."""
    state, timing = loop.cycle.state, loop.timing
    timing.cycle, timing.seq, timing.sent_ns = state.command.cycle, state.command.seq, sent_ns
    timing.skipped = max(state.frames.advance - 1, 0)
    handed_ns = loop.handed_ns or sent_ns  # with no socket, nothing is handed over
    timing.compute_ns, timing.send_ns = handed_ns - loop.read_ns, sent_ns - handed_ns
    _keep_time(loop)
    note(loop.monitor, timing)
    if loop.journal.recording:
        _journal_command(loop)
    if loop.decimation and timing.cycle % loop.decimation == 0:
        _sample(loop)
    adapt(loop.cycle)
    timing.cut_off = timing.overdue = loop.woke_late_ns = loop.handed_ns = 0
    _journal_events(loop, timing.cycle)
    _attend(loop)


@entry
def serve(loop: Loop) -> None:
    """Between cycles: carry out a posted action, and hand the journal to its reader."""
    _journal_events(loop, loop.cycle.state.command.cycle + 1)
    _attend(loop)


@kernel
def _attend(loop: Loop) -> None:
    mailbox = loop.mailbox
    posted = acquire(mailbox.posted)
    if posted != mailbox.served[0]:
        mailbox.refusal, mailbox.cycle = _act(loop, mailbox.action), loop.cycle.state.command.cycle + 1
    if loop.journal.recording and _is_snapshot_due(loop):
        _journal_snapshot(loop)
    publish(loop.journal)
    if posted != mailbox.served[0]:
        release(mailbox.served, posted)


@kernel
def _act(loop: Loop, action: Action) -> int:
    refusal, counts = apply(loop.cycle, action), loop.cycle.state.counts
    if refusal == Refusal.NONE and action.kind != Do.RECORD:  # which, while recording, asks for a snapshot
        _journal(loop, Entry.ACTION, address(action), size_of(action))
    if action.kind == Do.TILE:
        store(loop.context.attitude_deg, vec(loop.mailbox.attitude_deg))
    elif action.kind == Do.RESET:
        clear(loop.monitor)
        clear(counts)
    elif action.kind == Do.RECORD:
        if not loop.journal.recording:
            move_bytes(address(loop.minutes.told), address(counts), size_of(counts))
        loop.journal.recording = loop.minutes.wants_snapshot = True
    elif action.kind == Do.STOP_RECORDING:
        publish(loop.journal)
        loop.journal.recording = False
    elif action.kind == Do.STOP:
        release(loop.mailbox.stop, 1)
    _journal_events(loop, loop.cycle.state.command.cycle + 1)
    return refusal.value


@kernel
def _journal_command(loop: Loop) -> None:
    state, timing = loop.cycle.state, loop.timing
    _describe(loop)
    _journal(loop, Entry.TIMING, address(timing), size_of(timing))
    _journal(loop, Entry.CONTEXT, address(loop.context), size_of(loop.context))
    _journal(loop, Entry.COMMAND, address(state.out), state.out_size)
    publish(loop.journal)  # at once, so that a command is either handed over or counted as lost


@kernel
def _journal_events(loop: Loop, cycle: int) -> None:
    """One entry for each count that has risen. What rises during a loss is told after it."""
    minutes, counts = loop.minutes, loop.cycle.state.counts
    if not loop.journal.recording or loop.journal.broken:
        return
    move_bytes(address(minutes.counts), address(counts), size_of(counts))
    for place in range(COUNTS):
        risen = minutes.counts[place] - minutes.told[place]
        minutes.told[place] = minutes.counts[place]
        if risen > 0 and IS_EVENT[place]:
            minutes.event.cycle, minutes.event.place, minutes.event.count = cycle, place, risen
            _journal(loop, Entry.EVENT, address(minutes.event), size_of(minutes.event))


@kernel
def _is_snapshot_due(loop: Loop) -> bool:
    if loop.journal.broken:  # wait for an empty ring, or the next loss would follow at once
        return acquire(loop.journal.drained) == loop.journal.published[0]
    return loop.minutes.wants_snapshot


@kernel
def _journal_snapshot(loop: Loop) -> None:
    journal, state = loop.journal, loop.cycle.state
    if journal.broken:
        journal.broken, journal.end = False, journal.published[0]
        write(journal, Entry.LOSS, address(journal.lost), size_of(journal.lost))
        clear(journal.lost)
    write(journal, Entry.SNAPSHOT, address(state), size_of(state))
    loop.minutes.wants_snapshot = False


@kernel
def _journal(loop: Loop, kind: Entry, source: int, size: int) -> None:
    if not write(loop.journal, kind, source, size):
        loop.cycle.state.counts.record_loss += 1


@kernel
def _keep_time(loop: Loop) -> None:
    """Judge this cycle against the schedule, then move the schedule on to the next frame."""
    frames, schedule, timing = loop.cycle.state.frames, loop.schedule, loop.timing
    if frames.lockstep:  # nothing is due, so nothing can be missed
        timing.response_ns = timing.sent_ns - loop.read_ns
        timing.margin_ns = int(frames.period_ns) - timing.response_ns
        return
    if frames.relocked:
        lock(schedule, loop.read_ns, frames.period_ns)
    spare_ns = int(max(1.0 - schedule.cutoff_periods, 0.25) * schedule.period_ns)
    last_ns = cutoff_ns(schedule)
    judge(timing, schedule.due_ns, last_ns, last_ns + spare_ns, loop.read_ns, loop.woke_late_ns)
    if not frames.relocked:
        pass_frames(schedule, timing.skipped)
        if not timing.cut_off:
            arrived(schedule, loop.read_ns)
    pass_frames(schedule, 1)


@kernel
def _describe(loop: Loop) -> None:
    context, command, work = loop.context, loop.cycle.state.command, loop.cycle.work
    store(context.baseline_m, vec(command.baseline_m))
    context.observation, context.tile = command.observation, command.tile
    context.plan_index = command.plan_index
    context.residual_m = np.sqrt(work.residual_m2)
    context.gauges_used = loop.cycle.setup.truss.link_count - work.left_out


@kernel
def _sample(loop: Loop) -> None:
    sample = loop.samples[loop.sampled[0] % SAMPLES]
    _describe(loop)
    copy(sample.command, loop.cycle.state.command)
    copy(sample.timing, loop.timing)
    copy(sample.context, loop.context)
    for index in range(2):
        guide = loop.cycle.state.guides[1 + index]
        sample.innovation_m[index], sample.test_ratio[index] = guide.innovation_m, guide.test_ratio
    release(loop.sampled, loop.sampled[0] + 1)
