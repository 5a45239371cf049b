"""Which frame to answer: the newest that is whole or ticked, or at a cut-off the one that is due."""

from enum import IntEnum

import numpy as np

from pff.compiled.jit import Record, inlined, kernel, rare
from pff.core.events import Counts
from pff.core.intake.pairing import Pairing, is_repeat, watch_pairing
from pff.core.intake.stream import Mode, pop, recall, reset
from pff.core.intake.timeline import GAUGES, GUIDES, REACH, TICKS, Timeline, count_alike, place
from pff.wire.decode import GUIDE, METROLOGY, Packet

STREAK = 3  # late frames in a row that prove that the instrument has fallen behind
SHORT_LAG = 8  # an instrument this few frames behind is waited for, so that no frame is answered twice


class Heard(IntEnum):
    NOTHING = 0
    FRAME = 1  # a frame is ready to answer
    PING = 2
    LAG = 3  # frames keep coming late, by `Frames.lag` whole frames and a part


class Frames(Record):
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
    stream, gauges = line.streams[index], line.streams[GAUGES]
    if index == GUIDES and line.paired:
        watch_pairing(frames.pairing, gauges.clock, packet, counts)
    elif index == GUIDES and is_repeat(frames.pairing, stream.clock, gauges.clock, packet):
        return Heard.NOTHING
    is_new = place(line, index, packet, links, counts)
    frames.period_ns = gauges.clock.period_ns
    while pop(line.streams[TICKS], np.inf) >= 0:  # a tick has nothing more to give
        pass
    if not is_new:
        stray_tick = index == TICKS and stream.mode == Mode.SUSPECT
        return _answer_stray(frames, packet) if stray_tick else Heard.NOTHING
    if index == GUIDES and not line.paired:
        return Heard.NOTHING
    at_ns = stream.clock.at_ns
    if packet.t_ns != stream.clock.t_ns:
        at_ns += round((packet.t_ns - stream.clock.t_ns) / frames.period_ns) * frames.period_ns
    late = line.begun and at_ns < line.now_ns + 0.5 * frames.period_ns
    counts.late += late and index != TICKS
    if index == TICKS:
        return Heard.NOTHING if late else _make_ready(frames, packet.seq, packet.t_ns, at_ns, index, counts)
    seq, t_ns = packet.seq, packet.t_ns
    if line.paired:
        other = line.streams[GUIDES - index]
        apart_ns = other.clock.offset_ns - stream.clock.offset_ns
        apart_ns = apart_ns if apart_ns and count_alike(line) else 0
        found = recall(other, t_ns + apart_ns, 0.5 * frames.period_ns)
        if found < 0 and not (late and other.clock.at_ns > at_ns - 0.5 * frames.period_ns):
            return Heard.NOTHING
        if index == GUIDES and found >= 0:  # a frame goes by its metrology's stamps
            partner = gauges.samples[found]
            seq, t_ns, at_ns = partner.seq, partner.t_ns, partner.at_ns
    if late and not _has_fallen_behind(frames, round((line.now_ns - at_ns) / frames.period_ns)):
        return Heard.NOTHING
    if late and frames.lag < SHORT_LAG:
        counts.relock += 1
        return Heard.LAG
    frames.coasted = False
    return _make_ready(frames, seq, t_ns, at_ns, GAUGES, counts)


@kernel
def _make_ready(frames: Frames, seq: int, t_ns: int, at_ns: float, index: int, counts: Counts) -> Heard:
    line = frames.line
    ahead = round((at_ns - line.now_ns) / frames.period_ns) if line.begun else 1
    relocked = line.jumped or not 0 < ahead <= (REACH if line.lockstep else SHORT_LAG)
    counts.relock += relocked
    frames.relocked |= relocked or not line.begun
    frames.advance += 1 if line.jumped and ahead != seq - frames.seq else ahead
    frames.seq, frames.t_ns, frames.ready, frames.streak = seq, t_ns, True, 0
    frames.jitter_ns = t_ns - line.streams[index].clock.offset_ns - at_ns
    line.now_ns, line.begun, line.jumped, line.pinged = at_ns, True, False, False
    return Heard.FRAME


@rare
def _answer_stray(frames: Frames, packet: Packet) -> Heard:
    """In lockstep the sender of a tick waits for an answer. No time passes for it."""
    if not frames.line.lockstep or (packet.seq, packet.t_ns) == (frames.seq, frames.t_ns):
        return Heard.NOTHING
    frames.seq, frames.t_ns, frames.ready = packet.seq, packet.t_ns, True
    return Heard.FRAME


@rare
def _has_fallen_behind(frames: Frames, behind: int) -> bool:
    """Late frames that gain on the loop are a backlog. Those after a pause keep their distance."""
    if frames.line.lockstep:
        return False
    if frames.streak == 0 or behind < frames.lag:
        frames.streak, frames.lag = 1, behind
    else:
        frames.streak += frames.coasted
    frames.coasted, proven = False, frames.streak >= STREAK
    if proven:
        frames.streak, frames.lag = 0, behind
    return proven


@inlined
def guide_period_ns(frames: Frames) -> float:
    return frames.period_ns if frames.line.paired else frames.line.streams[GUIDES].clock.period_ns


@inlined
def is_in_step(frames: Frames) -> bool:
    """Is there at most the next frame's pair of samples waiting, as is usual?"""
    line, gauges, guides = frames.line, frames.line.streams[GAUGES], frames.line.streams[GUIDES]
    due_ns = line.now_ns + (-0.5 if frames.ready else 0.5) * frames.period_ns
    few = gauges.waiting <= (gauges.order[0] != np.inf) and guides.waiting <= (guides.order[0] != np.inf)
    return line.paired and few and min(gauges.order[0], guides.order[0]) >= due_ns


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


@rare
def relink(frames: Frames) -> None:
    for index in range(3):
        reset(frames.line.streams[index])
