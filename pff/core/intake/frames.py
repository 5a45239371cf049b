"""From packets to frames: pair them, keep them in order, and know a restart from a stray.

No clock is read. The `line` is the run of frames so far: each seq has its expected t_ns.
"""

from enum import IntEnum
from typing import Annotated

from pff.compiled.jit import Floats, Record, kernel
from pff.core.events import Counts
from pff.limits import MAX_LINKS, MAX_RATE_HZ
from pff.wire.decode import GUIDE, METROLOGY, TICK, Packet

SLOTS = 16  # frames that may be incomplete at once
REACH = 64  # frames either side of the line's end within which a seq is not wild
STREAK = 3  # frames in a row, off the line, that prove it has moved
SHORT_LAG = 8  # an instrument this few frames behind is waited for, so that no frame is answered twice
HAS_METROLOGY, HAS_GUIDE, COMPLETE, TICKED = 1, 2, 3, 4


class Heard(IntEnum):
    NOTHING = 0
    FRAME = 1  # a frame is ready to answer
    PING = 2
    LAG = 3  # frames keep coming late, by `Frames.lag` whole frames and a part


class Slot(Record):
    has: int  # 0 if free
    seq: int
    t_ns: int
    opened: int  # by the count of frames closed
    has_roll: bool
    sensors_m: Annotated[Floats, 3]  # roll, guide 1, guide 2


class Frames(Record):
    lockstep: bool
    locked: bool
    seq: int  # the line's end: the newest frame that is ready, answered or coasted
    t_ns: int
    period_ns: float
    first_seq: int
    heard_seq: int  # the newest frame that came whole
    heard_mask: int  # bit k: frame heard_seq − k came whole
    ready: int  # the slot to answer, or -1
    advance: int  # frames since the last answer; negative if the instrument has fallen behind
    restarted: bool  # since the last answer the line was broken, and the past is no guide
    rebooted: bool  # and the connection had been lost
    relocked: bool
    respaced: bool
    closed: int
    coasted: bool  # since the last complete frame
    pinged: bool
    relinked: bool
    whole_seq: int  # the last complete frame, on the line or off it
    whole_t_ns: int
    whole_step_ns: int
    streak: int
    lag: int  # the least by which the streak's frames were behind the line's end
    in_use: int  # no slot from here on is
    slots: Annotated[list[Slot], SLOTS]
    links_m: Annotated[Floats, SLOTS, MAX_LINKS]


@kernel
def collect(frames: Frames, packet: Packet, links: int, counts: Counts) -> Heard:
    """File a metrology, guide or tick packet."""
    ahead = packet.seq - frames.seq
    on_line = _on_line(frames, packet.seq, packet.t_ns)
    old = on_line and ahead <= 0 and not frames.relinked
    if old and packet.type == TICK:
        return Heard.NOTHING
    index = _find_slot(frames, packet)
    slot = frames.slots[index]
    part = HAS_METROLOGY if packet.type == METROLOGY else HAS_GUIDE if packet.type == GUIDE else TICKED
    if old:
        _count_old(frames, packet.seq, counts)
    elif slot.has & part:
        counts.duplicate += 1
    elif frames.locked and not frames.relinked and not (on_line and ahead <= REACH):
        counts.stray += 1
    if on_line or not slot.has:
        slot.t_ns = packet.t_ns
    slot.has |= part
    if packet.type == METROLOGY:
        for j in range(links):
            frames.links_m[index, j] = packet.links_m[j]
    elif packet.type == GUIDE:
        slot.has_roll = packet.has_roll
        slot.sensors_m[0], slot.sensors_m[1], slot.sensors_m[2] = (
            packet.roll_m,
            packet.delays_m[0],
            packet.delays_m[1],
        )
    return _close(frames, index, counts) if slot.has >= COMPLETE else Heard.NOTHING


@kernel
def give_up(frames: Frames, overdue: int, counts: Counts) -> None:
    """At a cut-off, make ready whatever has come of the frame that is `overdue` frames past the next."""
    if frames.ready >= 0:  # it is stale
        frames.slots[frames.ready].has = 0
    ahead = 1 + overdue - frames.advance
    seq, t_ns, index = frames.seq + ahead, frames.t_ns + int(ahead * frames.period_ns + 0.5), -1
    for other in range(frames.in_use):
        slot = frames.slots[other]
        if slot.has and slot.seq == seq and _on_line(frames, seq, slot.t_ns):
            index, t_ns = other, slot.t_ns
    frames.advance = 1 + overdue
    if frames.lag >= 0 and overdue >= SHORT_LAG:  # a second stall must not hide that a backlog is gaining
        frames.lag += overdue
    frames.seq, frames.t_ns, frames.ready, frames.coasted = seq, t_ns, index, True


@kernel
def release(frames: Frames) -> None:
    """The ready frame has been answered. Free it, and the parts of frames that can no longer be."""
    moved_on = frames.ready >= 0 and frames.slots[frames.ready].has >= COMPLETE
    in_use = 0
    for index in range(frames.in_use):
        slot = frames.slots[index]
        passed = moved_on and (slot.seq <= frames.seq or (frames.restarted and slot.seq > frames.seq + SLOTS))
        # A part that was coasted stays: its other half shows that the instrument lags.
        if passed or frames.closed - slot.opened > REACH:
            slot.has = 0
        if slot.has:
            in_use = index + 1
    frames.in_use, frames.ready, frames.advance = in_use, -1, 0
    frames.restarted = frames.rebooted = frames.relocked = frames.respaced = False


@kernel
def relink(frames: Frames) -> None:
    """An instrument has gone, so the next frame may begin anywhere, and no earlier part belongs to it."""
    frames.relinked = True
    for index in range(frames.in_use):
        if index != frames.ready:
            frames.slots[index].has = 0


@kernel
def _skew(frames: Frames, seq: int, t_ns: int) -> float:
    """How many periods a frame's time is off the line."""
    return abs((t_ns - frames.t_ns) / frames.period_ns - (seq - frames.seq))


@kernel
def _on_line(frames: Frames, seq: int, t_ns: int) -> bool:
    return frames.locked and _skew(frames, seq, t_ns) <= 0.5 + 1e-3 * abs(seq - frames.seq)


@kernel
def _count_old(frames: Frames, seq: int, counts: Counts) -> None:
    behind = frames.heard_seq - seq
    if behind < 0:
        counts.late += 1
    elif behind >= 63 or frames.heard_mask >> behind & 1:
        counts.duplicate += 1
    else:
        counts.reordered += 1


@kernel
def _find_slot(frames: Frames, packet: Packet) -> int:
    """The slot of this packet's frame, or else a free one, or else the oldest."""
    free = oldest = -1
    for index in range(frames.in_use):
        slot = frames.slots[index]
        if index == frames.ready:
            continue
        if not slot.has:
            free = index if free < 0 else free
        elif slot.seq == packet.seq and abs(slot.t_ns - packet.t_ns) <= SLOTS * frames.period_ns:
            return index
        elif oldest < 0 or _sooner_dropped(frames, slot, frames.slots[oldest]):
            oldest = index
    if free < 0 and frames.in_use < SLOTS:
        free = frames.in_use
        frames.in_use += 1
    index = free if free >= 0 else oldest
    slot = frames.slots[index]
    slot.has, slot.seq, slot.opened = 0, packet.seq, frames.closed
    return index


@kernel
def _sooner_dropped(frames: Frames, slot: Slot, other: Slot) -> bool:
    """The older goes first; of two as old, the wilder, so that a flood cannot push out the awaited frame."""
    if slot.opened != other.opened:
        return slot.opened < other.opened
    return abs(slot.seq - frames.seq - 1) > abs(other.seq - frames.seq - 1)


@kernel
def _close(frames: Frames, index: int, counts: Counts) -> Heard:
    """A frame is complete or ticked. Make it ready, unless it is old or cannot yet be believed."""
    slot = frames.slots[index]
    ahead, on_line = slot.seq - frames.seq, _on_line(frames, slot.seq, slot.t_ns)
    reach = REACH if frames.lockstep else SHORT_LAG  # in real time, coasting keeps the line abreast
    next_in_line = frames.locked and 0 < ahead <= reach and _skew(frames, slot.seq, slot.t_ns) <= reach
    frames.closed += 1
    _note_streak(frames, slot, on_line and ahead <= 0, next_in_line, counts)
    if frames.locked and not next_in_line:
        lagging = on_line and frames.heard_seq < slot.seq <= frames.seq
        if lagging and frames.streak >= STREAK and -ahead < SHORT_LAG and not frames.lockstep:
            slot.has, frames.lag, frames.streak = 0, -ahead, 0
            counts.relock += 1
            return Heard.LAG
        if not _line_has_moved(frames, slot, on_line):
            slot.has = 0
            return Heard.NOTHING
    broken = not (on_line and slot.seq > frames.heard_seq) or frames.respaced
    if broken:
        frames.rebooted |= frames.relinked
        frames.first_seq, frames.heard_seq, frames.heard_mask = slot.seq, slot.seq - 1, 0
    if broken or not next_in_line:
        counts.relock += frames.locked
        frames.restarted, frames.relocked = frames.restarted or broken, True
    if slot.has & COMPLETE == COMPLETE:
        frames.heard_mask = (frames.heard_mask << min(slot.seq - frames.heard_seq, 63)) | 1
        frames.heard_seq = slot.seq
    if frames.ready >= 0:
        frames.slots[frames.ready].has = 0
    frames.advance += 1 if broken else ahead
    frames.seq, frames.t_ns, frames.ready, frames.streak = slot.seq, slot.t_ns, index, 0
    frames.locked, frames.pinged, frames.relinked = True, False, False
    return Heard.FRAME


@kernel
def _note_streak(frames: Frames, slot: Slot, old: bool, next_in_line: bool, counts: Counts) -> None:
    """Count the frames that follow one another off the line, and follow a spacing that is not ours."""
    follows = slot.seq == frames.whole_seq + 1 and frames.locked
    step_ns = slot.t_ns - frames.whole_t_ns if follows else 0
    # Frames that gain on the line are a backlog, and prove nothing. Those after a pause keep their distance.
    behind = frames.seq - slot.seq
    gaining = old and not 0 <= frames.lag <= behind and not frames.lockstep
    if next_in_line or gaining or not 0 < slot.seq - frames.whole_seq <= 4:
        frames.streak, frames.lag = 1, behind
    elif frames.coasted or frames.lockstep or not old:
        frames.streak += 1
    steady = abs(step_ns - frames.whole_step_ns) <= 1e-3 * step_ns and 1e9 / MAX_RATE_HZ <= step_ns <= 1e10
    if steady and abs(step_ns - frames.period_ns) > 2e-3 * frames.period_ns + 512:
        frames.period_ns, frames.respaced = float(step_ns), True
        frames.streak = STREAK
        counts.rate_change += 1
    frames.whole_seq, frames.whole_t_ns, frames.whole_step_ns = slot.seq, slot.t_ns, step_ns
    frames.coasted = False


@kernel
def _line_has_moved(frames: Frames, slot: Slot, on_line: bool) -> bool:
    """Should a frame that is not next in line be answered? In lockstep its sender waits until it is."""
    behind = frames.seq - slot.seq
    if frames.relinked or frames.respaced:
        return True
    if not frames.lockstep:
        return frames.streak >= STREAK
    if not on_line or behind < 0:
        return True
    from_the_top = behind >= SLOTS and slot.seq <= frames.first_seq
    return from_the_top or (behind >= REACH and (frames.pinged or frames.streak >= STREAK))
