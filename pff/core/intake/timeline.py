"""Place each packet on the one timeline that the streams share: by its stamps, and by each other's."""

from typing import Annotated

from pff.compiled.intrinsics import copy
from pff.compiled.jit import Record, inlined, kernel, rare
from pff.core.events import Counts
from pff.core.intake.clock import Clock, follow, is_respaced, periods_to, tolerance_ns
from pff.core.intake.stream import RING, TRANSITIONS, Do, Fit, Mode, Sample, Stream, fill, push
from pff.wire.decode import Packet

GAUGES, GUIDES, TICKS = range(3)
REACH = 64  # periods either side of a stream's newest sample within which a stamp is not wild
FOREVER = 1 << 40  # periods, in a gap of unknown length


class Timeline(Record):
    lockstep: bool
    paired: bool  # each frame has one guide packet
    patience_ns: float  # the most by which one stream may trail another
    now_ns: float  # the newest frame that is ready, answered or coasted
    begun: bool
    pinged: bool  # since the last frame
    jumped: bool  # since the last command
    rebooted: bool  # a new run began after a lost connection, and the gauges have not been solved since
    respaced: int  # bit k: stream k has a new period
    stepped_ns: float  # when a clock last stepped
    leader: int  # the stream that showed it first
    streams: Annotated[list[Stream], 3]


@inlined
def place(line: Timeline, index: int, packet: Packet, links: int, counts: Counts) -> bool:
    """File a packet in its stream. True if it is a sample that had not come before."""
    stream = line.streams[index]
    clock, aside = stream.clock, stream.samples[RING]
    periods = periods_to(clock, packet.t_ns, clock.offset_ns)
    fit = _fit(line, index, packet, periods)
    was = Mode.LOCKED.value if stream.mode == Mode.SEARCHING and _is_running(line) else stream.mode
    action, stream.mode = TRANSITIONS[was, fit.value, 0], TRANSITIONS[was, fit.value, 1]
    was_suspect = was == Mode.SUSPECT
    if action == Do.TAKE:
        counts.stray += was_suspect and index != TICKS
        _note_spacing(line, index, packet.t_ns, round(periods), counts)
        _advance(stream, packet.seq, packet.t_ns, round(periods))
        fill(push(stream, clock.at_ns), packet, links)
    elif action == Do.COUNT:
        return index != TICKS and _take_old(stream, packet, links, -round(periods), counts)
    elif action == Do.KEEP_ASIDE:
        again = was_suspect and (aside.seq, aside.t_ns) == (packet.seq, packet.t_ns)
        counts.duplicate += again and index != TICKS
        counts.stray += was_suspect and not again and index != TICKS
        fill(aside, packet, links)
        return False
    else:
        line.rebooted |= was == Mode.SEARCHING and line.begun and not 0 < packet.seq - clock.seq < periods + 1
        _confirm(line, index, packet, links, was_suspect, counts)
    return True


@kernel
def _is_running(line: Timeline) -> bool:
    """Once one stream has found its place, the others must join it."""
    return line.streams[GAUGES].mode + line.streams[GUIDES].mode + line.streams[TICKS].mode != 0


@inlined
def _fit(line: Timeline, index: int, packet: Packet, periods: float) -> Fit:
    stream = line.streams[index]
    clock, counted = stream.clock, packet.seq - stream.clock.seq
    whole = round(min(max(periods, -1e15), 1e15))
    off_ns = abs(periods - whole) * clock.period_ns
    if whole >= 1 and clock.stamps and _is_near(line, clock, clock.at_ns + whole * clock.period_ns):
        # A counter may also start again from 0, or skip or repeat a count.
        slipped = whole == 1 and 0 <= counted <= 2 + clock.period_ns / line.streams[GAUGES].clock.period_ns
        slipped = slipped and (stream.mode != Mode.SUSPECT or _is_in_count(line, packet.seq, clock))
        counts_on = _counts(clock, packet.seq, whole) or slipped or (counted < 0 <= packet.seq < whole)
        on_grid = line.paired or off_ns <= tolerance_ns(clock) + 1e-3 * (whole - 1) * clock.period_ns
        if counts_on and on_grid and not _is_astray(line, index):
            return Fit.NEXT
    elif whole <= 0 and stream.mode != Mode.SEARCHING and _is_recent(line, stream, packet, whole):
        return Fit.OLD
    return Fit.CONFIRMED if _is_vouched_for(line, index, packet, whole) else Fit.ODD


@inlined
def _counts(clock: Clock, seq: int, periods: int) -> bool:
    """Has the counter moved by this many, if it wraps at some number of bits that holds both its values?"""
    lost = abs(periods - (seq - clock.seq))
    return lost == 0 or lost & -lost > max(abs(seq), abs(clock.seq), 3)


@inlined
def _is_near(line: Timeline, clock: Clock, at_ns: float) -> bool:
    """In real time, coasting keeps the frames abreast of the instrument, so less is in reach."""
    return at_ns <= max(line.now_ns, clock.at_ns) + (REACH if line.lockstep else RING - 1.5) * clock.period_ns


@inlined
def _is_astray(line: Timeline, index: int) -> bool:
    """Does this stream go by another offset than the metrology, although their stamps are side by side?"""
    clock, master = line.streams[index].clock, line.streams[GAUGES].clock
    if clock.offset_ns == master.offset_ns:
        return False
    overdue = min(clock.at_ns, master.at_ns) > line.stepped_ns + line.patience_ns
    return overdue and abs(clock.t_ns - master.t_ns) < line.patience_ns and not count_alike(line)


@rare
def _is_in_count(line: Timeline, seq: int, clock: Clock) -> bool:
    """Would this be the metrology's `seq` at the clock's next sample?"""
    gauges = line.streams[GAUGES].clock
    return _counts(gauges, seq, round((clock.at_ns + clock.period_ns - gauges.at_ns) / gauges.period_ns))


@rare
def count_alike(line: Timeline) -> bool:
    """Do paired packets of one `seq` fall on one time? Then a clock that stepped alone is the odd one out."""
    gauges, guides = line.streams[GAUGES].clock, line.streams[GUIDES].clock
    periods = round((guides.at_ns - gauges.at_ns) / gauges.period_ns)
    return line.paired and _counts(gauges, guides.seq, periods)


@rare
def _is_recent(line: Timeline, stream: Stream, packet: Packet, whole: int) -> bool:
    """Is it a sample come again or out of order, rather than the same stamps over again in a new run?"""
    clock = stream.clock
    if not _counts(clock, packet.seq, whole) or (whole < -REACH and packet.seq != clock.seq + whole):
        return False
    if line.lockstep:
        from_the_top = whole <= 2 - RING and packet.seq == clock.seq + whole <= stream.first_seq
        return not (from_the_top or (whole <= -REACH and (line.pinged or stream.mode == Mode.SUSPECT)))
    return line.now_ns < clock.at_ns + 8 * clock.period_ns


@rare
def _is_vouched_for(line: Timeline, index: int, packet: Packet, whole: int) -> bool:
    stream = line.streams[index]
    counted = packet.seq - stream.clock.seq
    carries_on = 0 < counted <= (REACH if line.lockstep else 8)
    if stream.mode == Mode.SUSPECT and _follows(stream.samples[RING], packet):
        return True
    if _witness(line, index, packet.t_ns) >= 0 and (line.lockstep or carries_on):
        return True
    other = _abreast(line, index, packet.t_ns)
    apart = other >= 0 and line.streams[other].clock.offset_ns != stream.clock.offset_ns
    if other >= 0 and (carries_on or apart or stream.mode == Mode.SEARCHING):
        return index != TICKS or abs(packet.seq - line.streams[other].clock.seq) <= REACH
    # A frame that is one packet has no witness to wait for, unless ticks come. In lockstep its sender waits.
    alone = index == GAUGES and not line.paired and not line.streams[TICKS].clock.stamps
    return alone and (carries_on or (line.lockstep and counted != 0 and not 0 < whole <= 4))


@kernel
def _follows(aside: Sample, packet: Packet) -> bool:
    return 0 < packet.seq - aside.seq <= 4 and 0 < packet.t_ns - aside.t_ns <= 4e10


@rare
def _witness(line: Timeline, index: int, t_ns: int) -> int:
    """Another stream that has kept aside a packet of the same time, or -1."""
    for other in range(3):
        stream = line.streams[other]
        same = abs(stream.samples[RING].t_ns - t_ns) < 0.5 * line.streams[GAUGES].clock.period_ns
        if other != index and stream.mode == Mode.SUSPECT and same:
            return other
    return -1


@rare
def _abreast(line: Timeline, index: int, t_ns: int) -> int:
    """Another stream by whose clock this stamp is of about now, and new to its own stream; or -1."""
    own, frame_ns = line.streams[index].clock, line.streams[GAUGES].clock.period_ns
    for other in range(3):
        clock = line.streams[other].clock
        if other == index or line.streams[other].mode == Mode.SEARCHING or not clock.stamps:
            continue
        ahead_ns = t_ns - clock.offset_ns - clock.at_ns
        same = clock.offset_ns == own.offset_ns and own.stamps > 0
        if same and (index == GAUGES or other != GAUGES):  # the metrology is the one that others join
            continue
        lead_ns = (0.5 if line.paired else 1.25) * frame_ns if same else line.patience_ns
        new = own.stamps == 0 or periods_to(own, t_ns, clock.offset_ns) > (0.5 if line.paired else 0.05)
        if new and -line.patience_ns <= ahead_ns <= lead_ns:
            return other
    return -1


@rare
def _confirm(
    line: Timeline, index: int, packet: Packet, links: int, was_suspect: bool, counts: Counts
) -> None:
    """The stream has jumped. Take the packets that showed it, in order, and then this one."""
    stream, witness = line.streams[index], _witness(line, index, packet.t_ns)
    aside = stream.samples[RING]
    if witness >= 0:
        other = line.streams[witness]
        other.mode = Mode.LOCKED
        _jump(line, witness, other.samples[RING], counts)
    follows = was_suspect and _follows(aside, packet)
    counts.stray += was_suspect and not follows and index != TICKS
    if follows:
        _jump(line, index, aside, counts)
    fill(aside, packet, links)
    _jump(line, index, aside, counts)


@rare
def _jump(line: Timeline, index: int, aside: Sample, counts: Counts) -> None:
    """Put a sample where the stamp that carries on says, or at the start of a new run if neither does."""
    stream = line.streams[index]
    clock, counted = stream.clock, aside.seq - stream.clock.seq
    if clock.stamps and 0 < counted <= REACH and (index != GUIDES or line.paired or counted == 1):
        _note_spacing(line, index, aside.t_ns, counted, counts)
    timed = periods_to(clock, aside.t_ns, clock.offset_ns) if clock.stamps else -1.0
    stamped_ns, was_ns = clock.at_ns + timed * clock.period_ns, clock.offset_ns
    carries_on, forward = 0 < counted <= REACH and clock.stamps > 0, timed >= 0.5
    agree = forward and abs(timed - counted) < 0.5 + 1e-3 * counted
    # Time has really passed if the loop coasted through it, or if slow guides went on sampling.
    sampled_ns = (
        line.streams[GUIDES].clock.at_ns - clock.period_ns if index == GAUGES and not line.paired else 0.0
    )
    coasted = (
        max(sampled_ns, 0.0 if line.lockstep else line.now_ns)
        > clock.at_ns + (counted + 0.5) * clock.period_ns
    )
    near = _is_near(line, clock, stamped_ns) or stamped_ns < sampled_ns + line.patience_ns
    awaited = forward and near and stamped_ns >= line.now_ns - 8 * clock.period_ns
    astray, master = _is_astray(line, index), line.streams[GAUGES].clock
    other = -1 if agree and near and not astray else _abreast(line, index, aside.t_ns)
    beside = index != GAUGES and line.streams[GAUGES].mode == Mode.LOCKED
    beside &= abs(aside.t_ns - master.t_ns) < line.patience_ns
    if other < 0 and beside and (astray or not (agree or carries_on)):  # its own past was wrong
        other = GAUGES
    if other >= 0:
        clock.offset_ns = line.streams[other].clock.offset_ns
    elif (agree and (line.paired or counted > 2)) or (awaited and (coasted or not carries_on)):
        pass  # time has passed, as the clock says
    elif carries_on:
        clock.offset_ns = aside.t_ns - round(clock.at_ns + counted * clock.period_ns)
    else:
        front_ns = line.now_ns
        for each in range(3):
            front_ns = max(front_ns, line.streams[each].clock.at_ns)
        clock.offset_ns = aside.t_ns - round(front_ns + 2 * line.patience_ns)
    if clock.offset_ns != was_ns:  # it was found from one stamp, with all its jitter
        clock.fitted = 0
    if other < 0 and clock.offset_ns != was_ns:
        line.stepped_ns, line.leader = aside.t_ns - clock.offset_ns, index
    if not (carries_on or agree):
        stream.first_seq = aside.seq
    periods = max(round(periods_to(clock, aside.t_ns, clock.offset_ns)), 1)
    sure = agree or clock.stamps == 0
    line.jumped |= other < 0 and line.begun and (index == GAUGES or line.paired)
    aside.fewest = 0 if sure else min(counted, periods) if carries_on else 1
    aside.most = max(round(min(timed, FOREVER)), periods) if forward and (carries_on or awaited) else FOREVER
    _advance(stream, aside.seq, aside.t_ns, periods)
    aside.at_ns = clock.at_ns
    copy(push(stream, clock.at_ns), aside)


@inlined
def _note_spacing(line: Timeline, index: int, t_ns: int, samples: int, counts: Counts) -> None:
    clock = line.streams[index].clock
    if is_respaced(clock, t_ns - clock.t_ns, samples):
        line.respaced |= 1 << index
        counts.rate_change += index == GAUGES or (index == GUIDES and not line.paired)


@inlined
def _advance(stream: Stream, seq: int, t_ns: int, periods: int) -> None:
    follow(stream.clock, seq, t_ns, periods if stream.clock.stamps else 0)
    stream.heard = (stream.heard << periods if periods < 63 else 0) | 1


@rare
def _take_old(stream: Stream, packet: Packet, links: int, behind: int, counts: Counts) -> bool:
    at_ns = stream.clock.at_ns - behind * stream.clock.period_ns
    if behind >= 63 or stream.heard >> behind & 1:
        counts.duplicate += 1
        return False
    stream.heard |= 1 << behind
    if at_ns < stream.used_ns:
        counts.reordered += 1
        return False
    fill(push(stream, at_ns), packet, links)
    return True
