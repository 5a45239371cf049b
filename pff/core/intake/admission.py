"""Whether a packet is a new sample, one that has come before, or a stray.

One that does not follow on is *held*, until something shows that it is no stray.
"""

from math import nan

from pff.compiled.jit import inlined, rare
from pff.core.events import Counts
from pff.core.intake.stamps import AFTER_LOSS, NEXT, OLD, REACH, elapsed_ns
from pff.core.intake.stream import RING, Stream, fill, push
from pff.core.intake.timeline import (
    GAUGES,
    GUIDES,
    NEAR,
    TICKS,
    Timeline,
    abreast,
    advance,
    classify,
    is_astray,
    jump,
    note_doubt,
    note_spacing,
)
from pff.wire.decode import Packet

FEW = 8  # samples: a count that is no further on is seldom a stray's, and a longer silence is no delay
SUCCESSOR, SUCCESSOR_NS = 4, 4e10  # the most by which a packet may be past the held one that it confirms


@inlined
def admit(line: Timeline, index: int, packet: Packet, links: int, counts: Counts) -> float:
    """File a packet in its stream. Returns its time; NaN if it is held, or has come before."""
    stream, clock, seq, t_ns = line.streams[index], line.streams[index].clock, packet.seq, packet.t_ns
    case, periods = classify(stream, seq, t_ns, line.front_ns)
    if case != NEXT or stream.holds or is_astray(line, index):
        return _admit_odd(line, index, case, -periods, packet, links, counts)
    usual_ns, other_ns = elapsed_ns(clock, NEXT, seq, t_ns, periods)
    note_spacing(line, index, t_ns, periods, counts)
    note_doubt(line, index, periods, other_ns - usual_ns)
    advance(line, index, seq, t_ns, periods)
    if index != TICKS:
        fill(push(stream, clock.at_ns, other_ns - usual_ns), packet, links)
    return clock.at_ns


@rare
def _admit_odd(
    line: Timeline, index: int, case: int, behind: int, packet: Packet, links: int, counts: Counts
) -> float:
    stream, is_sample = line.streams[index], index != TICKS
    if stream.found and case == OLD and not _may_be_new_run(line, stream, packet.seq, behind):
        return _take_old(stream, packet, links, behind, counts) if is_sample else nan
    if stream.found and _is_from_before_step(line, stream, packet):
        counts.reordered += is_sample
        return nan
    if is_held(stream, packet):
        counts.duplicate += is_sample
        return nan
    confirms = _confirms(stream, case, packet)
    counts.stray += stream.holds and is_sample and not confirms
    if confirms:
        take_held(line, index, counts)
    fill(stream.held, packet, links)
    stream.holds, stream.held.at_ns = True, line.front_ns
    if confirms or case == NEXT:
        jump(line, index, counts)
    elif _is_vouched_for(line, index, case):
        take_held(line, index, counts)
    return nan if stream.holds else stream.clock.at_ns


@rare
def _may_be_new_run(line: Timeline, stream: Stream, seq: int, behind: int) -> bool:
    """Stamps that were seen before are a duplicate, unless there is a sign of a restart."""
    if behind < REACH - 1 and not stream.heard >> behind & 1 and seq > stream.first_seq:
        return False
    has_wrapped = seq != stream.clock.seq - behind
    from_the_top = behind >= RING - 2 and seq <= stream.first_seq and not has_wrapped
    after_silence = line.now_ns >= stream.clock.at_ns + FEW * stream.clock.period_ns
    return from_the_top or after_silence or (behind >= REACH and (line.pinged or has_wrapped))


@rare
def _is_from_before_step(line: Timeline, stream: Stream, packet: Packet) -> bool:
    behind = stream.clock.seq - packet.seq
    off_ns = packet.t_ns - stream.before_ns - stream.clock.at_ns + behind * stream.clock.period_ns
    return 0 < behind < RING and stream.before_ns != stream.clock.offset_ns and abs(off_ns) < line.margin_ns


@rare
def _take_old(stream: Stream, packet: Packet, links: int, behind: int, counts: Counts) -> float:
    """A sample that was overtaken is used, unless a later one has been."""
    clock = stream.clock
    if behind >= REACH - 1 or stream.heard >> behind & 1:
        counts.duplicate += 1
        return nan
    stream.heard |= 1 << behind
    at_ns = packet.t_ns - clock.offset_ns if clock.exact else clock.at_ns - behind * clock.period_ns
    if at_ns < stream.used_ns:
        counts.reordered += 1
        return nan
    fill(push(stream, at_ns, 0.0), packet, links)
    return at_ns


@rare
def is_held(stream: Stream, packet: Packet) -> bool:
    return stream.holds and (stream.held.seq, stream.held.t_ns) == (packet.seq, packet.t_ns)


@rare
def carries_on(stream: Stream) -> bool:
    return 0 < stream.held.seq - stream.clock.seq <= FEW


@rare
def _confirms(stream: Stream, case: int, packet: Packet) -> bool:
    """It follows the held packet. If it also follows the stream's clock, that one must lie between them."""
    held = stream.held
    follows = 0 < packet.seq - held.seq <= SUCCESSOR and 0 < packet.t_ns - held.t_ns <= SUCCESSOR_NS
    return stream.holds and follows and (case != NEXT or held.t_ns > stream.clock.t_ns)


@rare
def _is_vouched_for(line: Timeline, index: int, case: int) -> bool:
    """A held packet is no stray if it is the first of all, is due now, or is abreast of another stream."""
    stream, clock, held = line.streams[index], line.streams[index].clock, line.streams[index].held
    is_first = not (line.streams[GAUGES].found or line.streams[GUIDES].found or line.streams[TICKS].found)
    is_due = case == AFTER_LOSS and held.t_ns - clock.offset_ns < line.now_ns + NEAR * clock.period_ns
    other = abreast(line, index)
    if other < 0 or (index == TICKS and abs(held.seq - line.streams[other].clock.seq) > REACH):
        return is_first or is_due
    has_stepped = line.streams[other].clock.offset_ns != clock.offset_ns
    return is_due or has_stepped or carries_on(stream) or not stream.found


@rare
def witness(line: Timeline, index: int) -> int:
    """Another stream that holds a packet of the same time as this one does, or -1."""
    for other in range(3):
        apart_ns = abs(line.streams[other].held.t_ns - line.streams[index].held.t_ns)
        if other != index and line.streams[other].holds and apart_ns < line.margin_ns:
            return other
    return -1


@rare
def take_held(line: Timeline, index: int, counts: Counts) -> float:
    """The held packet is no stray, and nor is its witness. The metrology's goes first. Returns its time."""
    other = witness(line, index)
    for each in range(3):
        if each in (index, other):
            jump(line, each, counts)
    return line.streams[index].clock.at_ns
