"""Place each packet on the timeline that the streams share. The metrology owns it, and the others join it.

Where a packet goes depends only on the packets so far. One that does not follow on is *held*, until
something shows that it is no stray.
"""

from math import nan
from typing import Annotated

from pff.compiled.intrinsics import copy
from pff.compiled.jit import Record, inlined, kernel, rare
from pff.core.events import Counts
from pff.core.intake.clock import Clock, follow, is_respaced, tolerance_ns
from pff.core.intake.stamps import REACH, Case, case_of, counts_on
from pff.core.intake.stream import RING, Stream, fill, push
from pff.wire.decode import Packet

GAUGES, GUIDES, TICKS = range(3)
NEAR = 16.5  # periods past the newest sample of any stream, up to which a time is as expected
SILENCE = 8  # periods without a sample, after which the same stamps over again are a new run
UNKNOWN_NS = 1e18  # the length of a gap that nothing limits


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
def place(line: Timeline, index: int, packet: Packet, links: int, counts: Counts) -> float:
    """File a packet in its stream. Returns its time; NaN if it is held, or has come before."""
    stream = line.streams[index]
    case, periods = _case(line, index, packet.seq, packet.t_ns, line.front_ns)
    clock = stream.clock
    uneven_ns = packet.t_ns - clock.t_ns - periods * clock.period_ns
    if (
        case != Case.NEXT.value
        or stream.holds
        or _is_off_grid(line, clock, uneven_ns)
        or is_astray(line, index)
    ):
        return _place_odd(line, index, packet, links, counts)
    doubt_ns = -uneven_ns if clock.exact else uneven_ns
    _note_spacing(line, index, packet.t_ns, periods, counts)
    _note_doubt(line, index, periods, doubt_ns)
    _advance(line, index, packet.seq, packet.t_ns, periods)
    if index != TICKS:
        fill(push(stream, clock.at_ns, doubt_ns), packet, links)
    return clock.at_ns


@inlined
def _is_off_grid(line: Timeline, clock: Clock, uneven_ns: float) -> bool:
    """Slow guides are matched by time, so for them a step of part of a period has to be taken off too."""
    return not (line.paired or clock.exact) and abs(uneven_ns) > tolerance_ns(clock)


@inlined
def _case(line: Timeline, index: int, seq: int, t_ns: int, front_ns: float) -> tuple[int, int]:
    stream, frame_ns = line.streams[index], line.streams[GAUGES].clock.period_ns
    reach_ns = front_ns + NEAR * stream.clock.period_ns
    return case_of(stream.clock, seq, t_ns, reach_ns, frame_ns, not stream.holds)


@rare
def _place_odd(line: Timeline, index: int, packet: Packet, links: int, counts: Counts) -> float:
    stream, held = line.streams[index], line.streams[index].held
    case, periods = _case(line, index, packet.seq, packet.t_ns, line.front_ns)
    if stream.found and case == Case.OLD.value and not _may_be_new_run(line, stream, packet.seq, -periods):
        return nan if index == TICKS else _take_old(stream, packet, links, -periods, counts)
    if stream.found and _is_from_before_step(line, stream, packet):
        counts.reordered += index != TICKS
        return nan
    again = stream.holds and (held.seq, held.t_ns) == (packet.seq, packet.t_ns)
    follows = stream.holds and 0 < packet.seq - held.seq <= 4 and 0 < packet.t_ns - held.t_ns <= 4e10
    follows &= case != Case.NEXT.value or held.t_ns > stream.clock.t_ns
    counts.duplicate += again and index != TICKS
    counts.stray += stream.holds and not (again or follows) and index != TICKS
    if follows:
        take_held(line, index, counts)
    fill(held, packet, links)
    stream.holds, held.at_ns = True, line.front_ns
    if follows or case == Case.NEXT.value:
        _jump(line, index, counts)
    elif _is_vouched_for(line, index, case):
        take_held(line, index, counts)
    return nan if stream.holds else stream.clock.at_ns


@rare
def _may_be_new_run(line: Timeline, stream: Stream, seq: int, behind: int) -> bool:
    """Stamps that were seen before are a duplicate, unless there is a sign of a restart."""
    if behind < REACH - 1 and not stream.heard >> behind & 1 and seq > stream.first_seq:
        return False
    from_the_top = behind >= RING - 2 and seq == stream.clock.seq - behind <= stream.first_seq
    silent = line.now_ns >= stream.clock.at_ns + SILENCE * stream.clock.period_ns
    return from_the_top or silent or (behind >= REACH and (line.pinged or seq != stream.clock.seq - behind))


@rare
def _is_from_before_step(line: Timeline, stream: Stream, packet: Packet) -> bool:
    """A late packet, which was stamped before the clock's last step."""
    behind = stream.clock.seq - packet.seq
    off_ns = packet.t_ns - stream.before_ns - stream.clock.at_ns + behind * stream.clock.period_ns
    return 0 < behind < RING and stream.before_ns != stream.clock.offset_ns and abs(off_ns) < line.margin_ns


@rare
def _take_old(stream: Stream, packet: Packet, links: int, behind: int, counts: Counts) -> float:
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
def _is_vouched_for(line: Timeline, index: int, case: int) -> bool:
    """A held packet is no stray if it is the first of all, is due now, or is abreast of another stream."""
    stream, clock = line.streams[index], line.streams[index].clock
    if not (line.streams[GAUGES].found or line.streams[GUIDES].found or line.streams[TICKS].found):
        return True
    if (
        case == Case.AFTER_LOSS.value
        and stream.held.t_ns - clock.offset_ns < line.now_ns + NEAR * clock.period_ns
    ):
        return True
    other = _abreast(line, index)
    if other < 0 or (index == TICKS and abs(stream.held.seq - line.streams[other].clock.seq) > REACH):
        return False
    return carries_on(stream) or not stream.found or line.streams[other].clock.offset_ns != clock.offset_ns


@rare
def carries_on(stream: Stream) -> bool:
    """The held packet's count is one of the next few, as a stray's seldom is."""
    return 0 < stream.held.seq - stream.clock.seq <= SILENCE


@rare
def witness(line: Timeline, index: int) -> int:
    """Another stream that holds a packet of the same time as this one does, or -1."""
    for other in range(3):
        same = abs(line.streams[other].held.t_ns - line.streams[index].held.t_ns) < line.margin_ns
        if other != index and line.streams[other].holds and same:
            return other
    return -1


@rare
def _abreast(line: Timeline, index: int) -> int:
    """Another stream by whose clock the held packet is of about now, and new to its own stream; or -1."""
    stream, own, frame_ns = (
        line.streams[index],
        line.streams[index].clock,
        line.streams[GAUGES].clock.period_ns,
    )
    lead_ns, least_ns = (
        (0.5 * frame_ns, 0.5 * frame_ns) if line.paired else (1.25 * frame_ns, 0.05 * own.period_ns)
    )
    counted_ns = own.at_ns + max(stream.held.seq - own.seq, 1) * own.period_ns
    for other in range(3):
        clock = line.streams[other].clock
        at_ns = stream.held.t_ns - clock.offset_ns
        near = abs(at_ns - clock.at_ns) <= line.patience_ns and at_ns > own.at_ns + least_ns
        # On the same clock, time has really passed only if the other stream has sampled through it.
        passed = clock.at_ns > counted_ns + 0.5 * frame_ns or (
            other == GAUGES and clock.at_ns >= at_ns - lead_ns
        )
        stepped = clock.offset_ns != own.offset_ns or not own.stamps
        if other != index and line.streams[other].found and near and (stepped or passed):
            return other
    return -1


@inlined
def is_astray(line: Timeline, index: int) -> bool:
    """Has this stream long had another offset than the metrology, although their stamps are side by side?"""
    clock, owner = line.streams[index].clock, line.streams[GAUGES].clock
    if clock.offset_ns == owner.offset_ns:
        return False
    overdue = (
        min(clock.at_ns, owner.at_ns) > line.opened_ns + min(line.open_ns, line.patience_ns) + owner.period_ns
    )
    return overdue and abs(clock.t_ns - owner.t_ns) < line.patience_ns and not count_alike(line, index)


@rare
def count_alike(line: Timeline, index: int) -> bool:
    """Do paired packets of one `seq` fall on one time? Then a clock that stepped alone is the odd one out."""
    owner, clock = line.streams[GAUGES].clock, line.streams[index].clock
    periods = round((clock.at_ns - owner.at_ns) / owner.period_ns)
    return line.paired and counts_on(owner, clock.seq, periods)


@rare
def take_held(line: Timeline, index: int, counts: Counts) -> float:
    """The held packet is no stray, and nor is one of the same time. Returns its time."""
    other = witness(line, index)
    for each in range(3):
        if each in (index, other):
            _jump(line, each, counts)
    return line.streams[index].clock.at_ns


@rare
def _jump(line: Timeline, index: int, counts: Counts) -> None:
    """Put the held packet at the time that its case gives, or where another stream already is."""
    stream, clock, held = line.streams[index], line.streams[index].clock, line.streams[index].held
    case, periods = _case(line, index, held.seq, held.t_ns, held.at_ns)
    counted, was_ns = held.seq - clock.seq, clock.at_ns
    if 0 < counted <= REACH and clock.stamps and (index != GUIDES or line.paired or counted == 1):
        _note_spacing(line, index, held.t_ns, counted, counts)
        case, periods = _case(line, index, held.seq, held.t_ns, held.at_ns)
    elapsed_ns, other_ns = _elapsed_ns(stream, case, periods)
    agree = case <= Case.AFTER_LOSS.value
    if case == Case.NEXT.value and _is_off_grid(line, clock, other_ns - elapsed_ns):
        case = Case.OPEN.value
    joined = GAUGES if is_astray(line, index) else -1 if case == Case.NEXT.value else _abreast(line, index)
    offset_ns = (
        line.streams[joined].clock.offset_ns
        if joined >= 0
        else _own_offset_ns(line, stream, case, elapsed_ns)
    )
    line.jumped |= (
        joined < 0 and clock.stamps > 0 and (index == GAUGES or line.paired) and not (agree and stream.found)
    )
    line.rebooted |= not stream.found and clock.stamps > 0 and not (agree and counted > 0)
    if offset_ns != clock.offset_ns:  # it was found from one stamp, with all its jitter
        stream.before_ns, clock.offset_ns, clock.fitted = clock.offset_ns, offset_ns, 0
    if case >= Case.OLD.value:
        stream.first_seq, stream.before_ns = held.seq, offset_ns
    periods = max(round((held.t_ns - offset_ns - was_ns) / clock.period_ns), 1)
    held.doubt_ns = other_ns - elapsed_ns if clock.stamps else 0.0
    _note_doubt(line, index, max(periods, counted if counted <= REACH else 0), held.doubt_ns)
    _advance(line, index, held.seq, held.t_ns, periods)
    held.at_ns, held.moved_ns = clock.at_ns, clock.at_ns - was_ns - elapsed_ns
    if index != TICKS:
        copy(push(stream, clock.at_ns, 0.0), held)


@rare
def _elapsed_ns(stream: Stream, case: int, periods: int) -> tuple[float, float]:
    """The time from the newest sample to the held one, and what it may be instead."""
    clock = stream.clock
    timed_ns, counted_ns = (
        float(stream.held.t_ns - clock.t_ns),
        (stream.held.seq - clock.seq) * clock.period_ns,
    )
    if case <= Case.AFTER_LOSS.value:
        even_ns = periods * clock.period_ns
        return (timed_ns, even_ns) if clock.exact else (even_ns, timed_ns)
    if case == Case.NEW_COUNT.value:
        return timed_ns, clock.period_ns
    if case != Case.OPEN.value:
        return counted_ns if case == Case.STEP_BACK.value else clock.period_ns, UNKNOWN_NS
    by_time = clock.exact and timed_ns < counted_ns + REACH * clock.period_ns
    return (timed_ns, counted_ns) if by_time else (counted_ns, timed_ns)


@rare
def _own_offset_ns(line: Timeline, stream: Stream, case: int, elapsed_ns: float) -> int:
    """A new run begins so far ahead that no stream can take an old sample for a fresh one."""
    clock, held = stream.clock, stream.held
    if case >= Case.OLD.value:
        return held.t_ns - round(max(held.at_ns, clock.at_ns) + 2 * line.patience_ns)
    sooner = held.t_ns - clock.t_ns < elapsed_ns - 0.5 * clock.period_ns
    if case <= Case.NEW_COUNT.value or (case == Case.OPEN.value and sooner):
        return clock.offset_ns
    return held.t_ns - round(clock.at_ns + elapsed_ns)


@inlined
def _note_spacing(line: Timeline, index: int, t_ns: int, samples: int, counts: Counts) -> None:
    clock = line.streams[index].clock
    if is_respaced(clock, t_ns - clock.t_ns, samples):
        line.respaced |= 1 << index
        counts.rate_change += index == GAUGES or (index == GUIDES and not line.paired)


@inlined
def _note_doubt(line: Timeline, index: int, periods: int, doubt_ns: float) -> None:
    """Doubts add up, until the guides have a sample from after them."""
    clock = line.streams[index].clock
    if abs(doubt_ns) > tolerance_ns(clock) and index != TICKS:
        pending = line.streams[GUIDES].used_ns < line.opened_ns
        line.open_ns = abs(doubt_ns) + line.open_ns * pending
        line.opened_ns = clock.at_ns + (periods if index == GAUGES else periods - 0.5) * clock.period_ns


@kernel
def _advance(line: Timeline, index: int, seq: int, t_ns: int, periods: int) -> None:
    stream, clock, was_ns = line.streams[index], line.streams[index].clock, line.streams[index].clock.at_ns
    follow(clock, seq, t_ns, periods)
    stream.found, stream.holds, line.front_ns = True, False, max(line.front_ns, clock.at_ns)
    stream.heard = (stream.heard << periods if periods < REACH - 1 else 0) | 1
    if index != GUIDES or line.paired:
        line.margin_ns = 0.5 * min(clock.period_ns, clock.at_ns - was_ns)
