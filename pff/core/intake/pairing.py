"""Slow guides: their repeated readings, and how to notice one that was not declared."""

from typing import Annotated

from pff.compiled.jit import Floats, Record, inlined, rare
from pff.core.events import Counts
from pff.core.intake.clock import Clock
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
def _is_same(pairing: Pairing, packet: Packet) -> bool:
    same = packet.delays_m[0] == pairing.delays_m[0] and packet.delays_m[1] == pairing.delays_m[1]
    pairing.delays_m[0], pairing.delays_m[1] = packet.delays_m[0], packet.delays_m[1]
    return same


@inlined
def is_repeat(pairing: Pairing, clock: Clock, frames: Clock, packet: Packet) -> bool:
    """With `guides.rate_hz`: is this the last sample again, sent before the next can have been taken?"""
    hasty = 0 <= packet.t_ns - pairing.packet_ns < 0.75 * clock.period_ns
    due = packet.t_ns - clock.t_ns > clock.period_ns + 0.9 * frames.period_ns
    pairing.packet_ns = packet.t_ns
    return _is_same(pairing, packet) and hasty and not due and clock.stamps > 0


@rare
def _creeps(before_m: tuple[float, float], packet: Packet) -> bool:
    """A slow motion in 32 bits also repeats, and then changes by its last digit."""
    first_m, second_m = packet.delays_m[0], packet.delays_m[1]
    return abs(first_m - before_m[0]) <= last_digit_m(first_m) and abs(
        second_m - before_m[1]
    ) <= last_digit_m(second_m)


@inlined
def watch_pairing(pairing: Pairing, frames: Clock, packet: Packet, counts: Counts) -> None:
    """Without the key: raise one event if the guides plainly need it."""
    before_m = pairing.delays_m[0], pairing.delays_m[1]
    if _is_same(pairing, packet) or pairing.rate_hz or not frames.stamps:
        return
    step_ns, period_ns = float(packet.t_ns - pairing.reading_ns), frames.period_ns
    slow = 1.5 * period_ns < step_ns < 100 * period_ns and abs(step_ns - pairing.step_ns) < 1.1 * period_ns
    apart_ns = (packet.t_ns - frames.t_ns) - (packet.seq - frames.seq) * period_ns
    unpaired = (
        (slow and not _creeps(before_m, packet)) or abs(apart_ns) > 0.45 * period_ns
    ) and 0 < step_ns < 1e10
    pairing.reading_ns, pairing.step_ns = packet.t_ns, step_ns
    pairing.unpaired = pairing.unpaired + 1 if unpaired else 0
    pairing.unpaired_ns = pairing.unpaired_ns + step_ns if unpaired else 0.0
    if pairing.unpaired == PROOF:
        pairing.rate_hz = 1e9 * PROOF / pairing.unpaired_ns
        counts.guide_rate += 1
