"""Guides that repeat a sample, and how to notice slow ones that were not declared."""

from typing import Annotated

from pff.compiled.jit import Floats, Record, inlined, rare
from pff.core.events import Counts
from pff.core.intake.clock import Clock
from pff.core.intake.timeline import GAUGES, GUIDES, Timeline
from pff.limits import MAX_GUIDE_FRAMES
from pff.wire.decode import Packet, last_digit_m

PROOF = 24  # new readings in a row that do not pair with the frames


class Pairing(Record):
    delays_m: Annotated[Floats, 2]  # of the last guide packet
    packet_ns: int  # its stamp
    reading_ns: int  # the stamp of the last new reading
    step_ns: float  # and the time since the one before
    unpaired: int  # new readings in a row that were slow, or on a counter of their own
    unpaired_ns: float  # how long they took
    rate_hz: float  # theirs, once that is proven


@inlined
def is_repeat(pairing: Pairing, line: Timeline, packet: Packet, counts: Counts) -> bool:
    """Is this the last sample again: under another count, or sent before the next can have been taken?"""
    clock, frames = line.streams[GUIDES].clock, line.streams[GAUGES].clock
    before_m, since_ns = (pairing.delays_m[0], pairing.delays_m[1]), packet.t_ns - pairing.packet_ns
    pairing.delays_m[0], pairing.delays_m[1], pairing.packet_ns = (
        packet.delays_m[0],
        packet.delays_m[1],
        packet.t_ns,
    )
    if before_m != (packet.delays_m[0], packet.delays_m[1]) or not line.streams[GUIDES].found:
        if line.paired and frames.stamps and not pairing.rate_hz:
            _watch(pairing, frames, packet, before_m, counts)
        return False
    if line.paired:
        return packet.t_ns == clock.t_ns and packet.seq > clock.seq
    due = packet.t_ns - clock.t_ns > clock.period_ns + 0.9 * frames.period_ns
    return 0 <= since_ns < 0.75 * clock.period_ns and not due


@rare
def _creeps(before_m: tuple[float, float], packet: Packet) -> bool:
    """A slow motion in 32 bits also repeats, and then changes by its last digit."""
    first_m, second_m = packet.delays_m[0], packet.delays_m[1]
    first_creeps = abs(first_m - before_m[0]) <= last_digit_m(first_m)
    return first_creeps and abs(second_m - before_m[1]) <= last_digit_m(second_m)


@inlined
def _watch(
    pairing: Pairing, frames: Clock, packet: Packet, before_m: tuple[float, float], counts: Counts
) -> None:
    """Without `guides.rate_hz`: raise one event if the guides plainly need it."""
    step_ns, period_ns = float(packet.t_ns - pairing.reading_ns), frames.period_ns
    steady = abs(step_ns - pairing.step_ns) < 1.1 * period_ns
    slow = steady and 1.5 < step_ns / period_ns < MAX_GUIDE_FRAMES + 1 and not _creeps(before_m, packet)
    apart_ns = (packet.t_ns - frames.t_ns) - (packet.seq - frames.seq) * period_ns
    unpaired = (slow or abs(apart_ns) > 0.45 * period_ns) and 0 < step_ns < 1e10
    pairing.reading_ns, pairing.step_ns = packet.t_ns, step_ns
    pairing.unpaired = pairing.unpaired + 1 if unpaired else 0
    pairing.unpaired_ns = pairing.unpaired_ns + step_ns if unpaired else 0.0
    if pairing.unpaired == PROOF:
        pairing.rate_hz = 1e9 * PROOF / pairing.unpaired_ns
        counts.guide_rate += 1
