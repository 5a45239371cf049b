"""Which frame to answer: the newest that is whole or ticked, or at a cut-off the one that is due.

This is the only place where lockstep and real time differ. In lockstep the sender waits for its answer.
"""

from enum import IntEnum
from math import isnan

import numpy as np

from pff.compiled.jit import Record, inlined, kernel, rare
from pff.core.events import Counts
from pff.core.intake.admission import admit, carries_on, is_held, take_held, witness
from pff.core.intake.clock import grid_ns
from pff.core.intake.pairing import Pairing, is_repeat
from pff.core.intake.stamps import REACH
from pff.core.intake.stream import RING, recall
from pff.core.intake.timeline import GAUGES, GUIDES, TICKS, Timeline
from pff.wire.decode import GUIDE, METROLOGY, Packet

STREAK = 3  # late frames in a row that prove that the instrument has fallen behind
SHORT_LAG = 8  # an instrument this few frames behind is waited for, so that no frame is answered twice


class Heard(IntEnum):
    NOTHING = 0
    FRAME = 1  # a frame is ready to answer
    PING = 2
    LAG = 3  # frames keep coming late, by `Frames.lag` whole frames and a part


class Frames(Record):
    lockstep: bool
    begun: bool
    seq: int  # the newest frame that is ready, answered or coasted; its time is `line.now_ns`
    t_ns: int
    jitter_ns: float  # its stamp less its fitted time
    period_ns: float
    ready: bool
    advance: int  # frames since the last answer; negative if the instrument has fallen behind
    relocked: bool  # the ready frame sets the schedule afresh
    coasted: bool  # since the last whole frame
    streak: int
    lag: int  # the least by which the streak's frames were late
    pairing: Pairing
    line: Timeline


@inlined
def collect(frames: Frames, packet: Packet, links: int, counts: Counts) -> Heard:
    """File a metrology, guide or tick packet."""
    line = frames.line
    index = GAUGES if packet.type == METROLOGY else GUIDES if packet.type == GUIDE else TICKS
    if index == GUIDES and is_repeat(frames.pairing, line, packet, counts):
        return Heard.NOTHING
    at_ns = admit(line, index, packet, links, counts)
    if isnan(at_ns) and _cannot_wait(frames, index, packet):
        at_ns = take_held(line, index, counts)
    frames.period_ns = line.streams[GAUGES].clock.period_ns
    if isnan(at_ns):
        return _answer_stray(frames, packet) if index == TICKS else Heard.NOTHING
    if index == GUIDES and not line.paired:
        return Heard.NOTHING
    if line.jumped:
        _rewind(frames, packet, at_ns)
    late = frames.begun and at_ns < line.now_ns + line.margin_ns
    if index == TICKS:
        return Heard.NOTHING if late else _make_ready(frames, packet.seq, packet.t_ns, at_ns, index, counts)
    counts.late += late
    return _complete(frames, index, packet, at_ns, late, counts)


@inlined
def _complete(frames: Frames, index: int, packet: Packet, at_ns: float, late: bool, counts: Counts) -> Heard:
    """Answer a sample's frame if that is now whole, and is new or the instrument has fallen behind."""
    line, seq, t_ns = frames.line, packet.seq, packet.t_ns
    if line.paired:
        other = line.streams[GUIDES - index]
        found = recall(other, at_ns, line.margin_ns)
        if found < 0 and not (late and other.clock.at_ns > at_ns - line.margin_ns):
            return Heard.NOTHING
        if index == GUIDES and found >= 0:  # a frame goes by its metrology's stamps
            seq, t_ns, at_ns = other.samples[found].seq, other.samples[found].t_ns, other.order[found]
    if late and not _has_fallen_behind(frames, round((line.now_ns - at_ns) / frames.period_ns)):
        return Heard.NOTHING
    if late and frames.lag < SHORT_LAG:
        counts.relock += 1
        return Heard.LAG
    frames.coasted = False
    return _make_ready(frames, seq, t_ns, at_ns, GAUGES, counts)


@rare
def _cannot_wait(frames: Frames, index: int, packet: Packet) -> bool:
    """Is this packet held, with a whole frame, which is to be answered before the next can confirm it?"""
    line, stream = frames.line, frames.line.streams[index]
    alone = index == GAUGES and not line.paired and not line.streams[TICKS].clock.stamps
    whole = (alone and packet.seq != stream.clock.seq) or witness(line, index) >= 0
    return is_held(stream, packet) and whole and (frames.lockstep or carries_on(stream))


@rare
def _rewind(frames: Frames, packet: Packet, at_ns: float) -> None:
    """The frames that were coasted through a pause or a restart never were, so go back to before them."""
    resumed = frames.line.margin_ns < packet.t_ns - frames.t_ns < RING * frames.period_ns
    if resumed or not 0 <= frames.seq - packet.seq < SHORT_LAG:
        frames.line.now_ns = min(frames.line.now_ns, at_ns - frames.period_ns)


@kernel
def _make_ready(frames: Frames, seq: int, t_ns: int, at_ns: float, index: int, counts: Counts) -> Heard:
    line = frames.line
    ahead = round((at_ns - line.now_ns) / frames.period_ns) if frames.begun else 1
    ahead += ahead == 0  # after a short period
    relocked = line.jumped or not 0 < ahead <= (REACH if frames.lockstep else SHORT_LAG)
    counts.relock += relocked
    frames.relocked |= relocked or not frames.begun
    frames.advance += 1 if line.jumped and ahead != seq - frames.seq else ahead
    frames.seq, frames.t_ns, frames.ready, frames.streak = seq, t_ns, True, 0
    frames.jitter_ns = t_ns - line.streams[index].clock.offset_ns - at_ns
    line.now_ns, frames.begun, line.jumped, line.pinged = at_ns, True, False, False
    return Heard.FRAME


@rare
def _answer_stray(frames: Frames, packet: Packet) -> Heard:
    """In lockstep even a wild tick is answered. No time passes for it."""
    is_answered = (packet.seq, packet.t_ns) == (frames.seq, frames.t_ns)
    if is_answered or not (frames.lockstep and is_held(frames.line.streams[TICKS], packet)):
        return Heard.NOTHING
    frames.seq, frames.t_ns, frames.ready = packet.seq, packet.t_ns, True
    return Heard.FRAME


@rare
def _has_fallen_behind(frames: Frames, behind: int) -> bool:
    """Late frames that gain on the loop are a backlog. Those after a pause keep their distance."""
    if frames.streak == 0 or behind < frames.lag:
        frames.streak, frames.lag = 1, behind
    else:
        frames.streak += frames.coasted  # which only a cut-off sets
    frames.coasted, proven = False, frames.streak >= STREAK
    if proven:
        frames.streak, frames.lag = 0, behind
    return proven


@inlined
def guide_period_ns(frames: Frames) -> float:
    return grid_ns(frames.line.streams[GAUGES if frames.line.paired else GUIDES].clock)


@inlined
def due_ns(frames: Frames) -> float:
    """Samples from before this time will get no answer of their own."""
    return frames.line.now_ns + (-frames.line.margin_ns if frames.ready else frames.line.margin_ns)


@inlined
def is_in_step(frames: Frames) -> bool:
    """Is there at most the next frame's pair of samples waiting, as is usual?"""
    line, gauges, guides = frames.line, frames.line.streams[GAUGES], frames.line.streams[GUIDES]
    few = gauges.waiting <= (gauges.order[0] != np.inf) and guides.waiting <= (guides.order[0] != np.inf)
    return line.paired and few and min(gauges.order[0], guides.order[0]) >= due_ns(frames)


@kernel
def give_up(frames: Frames, overdue: int) -> None:
    """At a cut-off, go on to the frame that is `overdue` frames past the next, whatever has come of it."""
    ahead = 1 + overdue - frames.advance
    if overdue >= SHORT_LAG:  # a second stall must not hide that a backlog is gaining
        frames.lag += overdue
    frames.seq += ahead
    frames.t_ns += round(ahead * frames.period_ns - frames.jitter_ns)
    frames.line.now_ns += ahead * frames.period_ns
    frames.advance, frames.jitter_ns, frames.coasted = 1 + overdue, 0.0, True


@kernel
def release(frames: Frames) -> None:
    """The frame has been answered."""
    frames.ready, frames.relocked, frames.advance = False, False, 0
