"""The timeline that the streams share. The metrology owns it, and the others join it.

Where a packet goes on it depends only on the packets so far, and never on the host's clock.
"""

from typing import Annotated

from pff.compiled.intrinsics import copy
from pff.compiled.jit import Record, inlined, rare
from pff.core.events import Counts
from pff.core.intake.clock import follow, is_respaced, tolerance_ns
from pff.core.intake.stamps import (
    AFTER_LOSS,
    NEW_COUNT,
    NEXT,
    OLD,
    OPEN,
    REACH,
    case_of,
    counts_on,
    elapsed_ns,
)
from pff.core.intake.stream import Stream, push

GAUGES, GUIDES, TICKS = range(3)
NEAR = 16.5  # periods past the newest sample of any stream, up to which a time is as expected


class Timeline(Record):
    paired: bool  # each frame has one guide packet
    patience_ns: float  # the most by which one stream may trail another
    margin_ns: float  # samples that are closer than this are of one frame
    front_ns: float  # the newest sample of any stream
    now_ns: float  # the newest frame that is ready, answered or coasted
    pinged: bool  # since the last frame
    jumped: bool  # since the last command
    rebooted: bool  # a new run began after a lost connection, and the gauges have not been solved since
    respaced: int  # bit k: stream k has a new period
    opened_ns: float  # when the stamps last left the elapsed time open
    open_ns: float  # and by how much
    streams: Annotated[list[Stream], 3]


@inlined
def classify(stream: Stream, seq: int, t_ns: int, front_ns: float) -> tuple[int, int]:
    """After a held packet, a count that seems to have slipped may instead be following that one."""
    return case_of(stream.clock, seq, t_ns, front_ns + NEAR * stream.clock.period_ns, not stream.holds)


@inlined
def advance(line: Timeline, index: int, seq: int, t_ns: int, periods: int) -> None:
    stream, clock = line.streams[index], line.streams[index].clock
    before_ns = clock.at_ns
    follow(clock, seq, t_ns, periods)
    stream.found, stream.holds, line.front_ns = True, False, max(line.front_ns, clock.at_ns)
    stream.heard = (stream.heard << periods if periods < REACH - 1 else 0) | 1
    if index != GUIDES or line.paired:
        line.margin_ns = 0.5 * min(clock.period_ns, clock.at_ns - before_ns)


@inlined
def note_spacing(line: Timeline, index: int, t_ns: int, samples: int, counts: Counts) -> None:
    clock = line.streams[index].clock
    if is_respaced(clock, t_ns - clock.t_ns, samples):
        line.respaced |= 1 << index
        counts.rate_change += index == GAUGES or (index == GUIDES and not line.paired)


@inlined
def note_doubt(line: Timeline, index: int, periods: int, doubt_ns: float) -> None:
    """Doubts of the elapsed time add up, until the guides have a sample from after them."""
    clock = line.streams[index].clock
    if abs(doubt_ns) > tolerance_ns(clock) and index != TICKS:
        line.open_ns = abs(doubt_ns) + line.open_ns * (line.streams[GUIDES].used_ns < line.opened_ns)
        line.opened_ns = clock.at_ns + (periods if index == GAUGES else periods - 0.5) * clock.period_ns


@rare
def jump(line: Timeline, index: int, counts: Counts) -> None:
    """Take a stream's held packet, which may move its clock on the timeline."""
    stream, clock, held = line.streams[index], line.streams[index].clock, line.streams[index].held
    counted, before_ns = held.seq - clock.seq if clock.stamps else 0, clock.at_ns
    if 0 < counted <= (REACH if index != GUIDES or line.paired else 1):
        note_spacing(line, index, held.t_ns, counted, counts)
    case, periods = classify(stream, held.seq, held.t_ns, held.at_ns)
    usual_ns, other_ns = elapsed_ns(clock, case, held.seq, held.t_ns, periods)
    joined = GAUGES if is_astray(line, index) else -1 if case == NEXT else abreast(line, index)
    _note_jump(line, index, case, joined)
    own_ns = _own_offset_ns(line, stream, case, usual_ns)
    _set_offset(stream, case, own_ns if joined < 0 else line.streams[joined].clock.offset_ns)
    periods = max(round((held.t_ns - clock.offset_ns - before_ns) / clock.period_ns), 1)
    held.doubt_ns = other_ns - usual_ns if clock.stamps else 0.0
    note_doubt(line, index, max(periods, counted if counted <= REACH else 0), held.doubt_ns)
    advance(line, index, held.seq, held.t_ns, periods)
    held.at_ns, held.moved_ns = clock.at_ns, clock.at_ns - before_ns - usual_ns
    if index != TICKS:
        copy(push(stream, clock.at_ns, 0.0), held)


@rare
def _note_jump(line: Timeline, index: int, case: int, joined: int) -> None:
    stream = line.streams[index]
    follows_on, is_framed = case <= AFTER_LOSS, index == GAUGES or line.paired
    if stream.clock.stamps:
        line.jumped |= is_framed and joined < 0 and not (follows_on and stream.found)
        line.rebooted |= not stream.found and not (follows_on and stream.held.seq > stream.clock.seq)


@rare
def _own_offset_ns(line: Timeline, stream: Stream, case: int, usual_ns: float) -> int:
    """A new run begins so far ahead that no stream can take an old sample for a fresh one."""
    clock, held = stream.clock, stream.held
    if case >= OLD:
        return held.t_ns - round(max(held.at_ns, clock.at_ns) + 2 * line.patience_ns)
    is_sooner = case == OPEN and held.t_ns - clock.t_ns < usual_ns - 0.5 * clock.period_ns
    return clock.offset_ns if case <= NEW_COUNT or is_sooner else held.t_ns - round(clock.at_ns + usual_ns)


@rare
def _set_offset(stream: Stream, case: int, offset_ns: int) -> None:
    clock = stream.clock
    if offset_ns != clock.offset_ns:  # it was found from one stamp, with all its jitter
        stream.before_ns, clock.offset_ns, clock.fitted = clock.offset_ns, offset_ns, 0
    if case >= OLD:
        stream.first_seq, stream.before_ns = stream.held.seq, offset_ns


@rare
def abreast(line: Timeline, index: int) -> int:
    """Another stream by whose clock the held packet is of about now, and new to its own stream; or -1."""
    own, held = line.streams[index].clock, line.streams[index].held
    for other in range(3):
        stream, clock = line.streams[other], line.streams[other].clock
        at_ns = held.t_ns - clock.offset_ns
        is_near = other != index and stream.found and abs(at_ns - clock.at_ns) <= line.patience_ns
        is_new = at_ns - own.at_ns > (0.5 if line.paired else 0.05) * own.period_ns
        has_stepped = clock.offset_ns != own.offset_ns or not own.stamps
        if is_near and is_new and (has_stepped or _has_sampled_through(line, index, other)):
            return other
    return -1


@rare
def _has_sampled_through(line: Timeline, index: int, other: int) -> bool:
    """Has another stream on the same clock shown that the time before the held packet really passed?"""
    own, held, clock = line.streams[index].clock, line.streams[index].held, line.streams[other].clock
    frame_ns = line.streams[GAUGES].clock.period_ns
    counted_ns = own.at_ns + max(held.seq - own.seq, 1) * own.period_ns
    is_reached = held.t_ns - own.offset_ns <= clock.at_ns + (0.5 if line.paired else 1.25) * frame_ns
    return clock.at_ns > counted_ns + 0.5 * frame_ns or (other == GAUGES and is_reached)


@inlined
def is_astray(line: Timeline, index: int) -> bool:
    """Has this stream kept another offset than the metrology, although their stamps are side by side?"""
    clock, owner = line.streams[index].clock, line.streams[GAUGES].clock
    if clock.offset_ns == owner.offset_ns:
        return False
    over_ns = line.opened_ns + min(line.open_ns, line.patience_ns) + owner.period_ns
    is_beside = abs(clock.t_ns - owner.t_ns) < line.patience_ns
    return is_beside and min(clock.at_ns, owner.at_ns) > over_ns and not count_alike(line, index)


@rare
def count_alike(line: Timeline, index: int) -> bool:
    """Do paired packets of one `seq` fall on one time? Then a clock that stepped alone is the odd one out."""
    owner, clock = line.streams[GAUGES].clock, line.streams[index].clock
    return line.paired and counts_on(owner, clock.seq, round((clock.at_ns - owner.at_ns) / owner.period_ns))
