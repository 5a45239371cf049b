"""One sensor's stream: its clock, and the samples that wait to be used."""

from typing import Annotated

import numpy as np

from pff.compiled.jit import Floats, Record, inlined, rare
from pff.compiled.lanes import LANES, load, put
from pff.core.intake.clock import Clock
from pff.limits import MAX_LINKS
from pff.wire.decode import GUIDE, METROLOGY, Packet

RING = 18  # samples that may wait, which lets one source run 15 frames ahead of the other
GROUP_DELAYS = 3  # where they begin among a guide sample's readings


class Sample(Record):
    seq: int
    t_ns: int
    at_ns: float
    moved_ns: float  # the part of its time since the last sample that is only a move on the timeline
    doubt_ns: float  # what its other stamp would add to that time
    has_roll: bool
    readings_m: Annotated[Floats, MAX_LINKS]  # the links; or roll, guide 1, guide 2 and their group delays


class Stream(Record):
    found: bool  # it has had a sample since the start, or since the connection was lost
    holds: bool  # its last packet did not fit, and waits for proof
    first_seq: int  # of this run
    before_ns: int  # its clock's offset before the last step
    heard: int  # bit k: the sample k before the newest has come
    used_ns: float  # the time of the last sample that was used
    waiting: int
    clock: Clock
    order: Annotated[Floats, RING]  # each place's time, or infinity if it is free
    samples: Annotated[list[Sample], RING]
    held: Sample


@inlined
def fill(sample: Sample, packet: Packet, links: int) -> None:
    sample.seq, sample.t_ns, sample.has_roll = packet.seq, packet.t_ns, packet.has_roll
    if packet.type == METROLOGY:
        for at in range(0, links, LANES):
            put(sample.readings_m, at, load(packet.links_m, at))
    elif packet.type == GUIDE:
        sample.readings_m[0], sample.readings_m[GROUP_DELAYS] = packet.roll_m, np.nan
        for guide in range(2):
            sample.readings_m[1 + guide] = packet.delays_m[guide]
            sample.readings_m[GROUP_DELAYS + 1 + guide] = packet.group_delays_m[guide]


@inlined
def push(stream: Stream, at_ns: float, doubt_ns: float) -> Sample:
    """A place for a sample, for the caller to fill. There is one as long as a full ring is drawn on."""
    place = 0
    while stream.order[place] != np.inf and place < RING - 1:
        place += 1
    sample = stream.samples[place]
    stream.waiting += stream.order[place] == np.inf
    stream.order[place], sample.at_ns, sample.moved_ns, sample.doubt_ns = at_ns, at_ns, 0.0, doubt_ns
    return sample


@inlined
def recall(stream: Stream, at_ns: float, within_ns: float) -> int:
    """The place of the waiting sample of about this time, or -1."""
    for place in range(RING if stream.waiting else 0):
        if abs(stream.order[place] - at_ns) < within_ns:
            return place
    return -1


@inlined
def pop(stream: Stream, before_ns: float) -> int:
    """Free the oldest sample if it is before this time, or the ring is full. Its place, or -1."""
    if stream.waiting == 0:
        return -1
    oldest = 0
    if stream.waiting > 1 or stream.order[0] == np.inf:
        for place in range(1, RING):
            oldest = place if stream.order[place] < stream.order[oldest] else oldest
    if stream.order[oldest] >= before_ns and stream.waiting < RING - 1:
        return -1
    stream.order[oldest] = np.inf
    stream.waiting -= 1
    return oldest


@rare
def reset(stream: Stream) -> None:
    """The connection has gone. The next packet may begin anywhere, and no waiting sample belongs with it."""
    stream.found, stream.holds, stream.waiting = False, False, 0
    for place in range(RING):
        stream.order[place] = np.inf
