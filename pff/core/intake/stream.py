"""One sensor's stream: its clock, its state, and the samples that wait to be used.

Nothing here reads a reading. A packet has two stamps, `seq` and `t_ns`; while they agree with the clock it
is the next sample. If not, it is kept aside until something confirms that the stream has really jumped.
"""

from enum import IntEnum
from typing import Annotated

import numpy as np

from pff.compiled.jit import Floats, Record, inlined, kernel, rare
from pff.compiled.lanes import LANES, load, put
from pff.core.intake.clock import Clock
from pff.limits import MAX_LINKS
from pff.wire.decode import GUIDE, METROLOGY, Packet

RING = 18  # samples that may wait, which lets one source run 15 frames ahead of the other
GROUP_DELAYS = 3  # where they begin among a guide sample's readings


class Mode(IntEnum):
    SEARCHING = 0  # at the start, or after a lost connection
    LOCKED = 1
    SUSPECT = 2  # a packet that did not fit is kept aside


class Fit(IntEnum):
    """How a packet's stamps fit."""

    NEXT = 0  # they follow on from the clock
    OLD = 1  # they are those of a recent sample
    ODD = 2  # neither
    CONFIRMED = 3  # odd, but another packet or the other stamp vouches for them


class Do(IntEnum):
    TAKE = 0
    COUNT = 1  # as a duplicate or out of order, and take it if there is still time
    KEEP_ASIDE = 2
    JUMP = 3


TRANSITIONS = np.array(
    [  # for NEXT, OLD, ODD and CONFIRMED: what to do, and the next mode
        [(Do.TAKE, Mode.LOCKED), (Do.JUMP, Mode.LOCKED), (Do.JUMP, Mode.LOCKED), (Do.JUMP, Mode.LOCKED)],
        [
            (Do.TAKE, Mode.LOCKED),
            (Do.COUNT, Mode.LOCKED),
            (Do.KEEP_ASIDE, Mode.SUSPECT),
            (Do.JUMP, Mode.LOCKED),
        ],
        [
            (Do.TAKE, Mode.LOCKED),
            (Do.COUNT, Mode.SUSPECT),
            (Do.KEEP_ASIDE, Mode.SUSPECT),
            (Do.JUMP, Mode.LOCKED),
        ],
    ],
    np.int64,
)


class Sample(Record):
    seq: int
    t_ns: int
    at_ns: float
    # After a jump the stamps may not say how many periods have passed, but only the fewest and the most.
    fewest: int  # 0 if `at_ns` says it
    most: int
    has_roll: bool
    readings_m: Annotated[Floats, MAX_LINKS]  # the links; or roll, guide 1, guide 2 and their group delays


class Stream(Record):
    mode: int
    first_seq: int  # of this run
    heard: int  # bit k: the sample k before the newest has come
    used_ns: float  # the time of the last sample that was used
    waiting: int
    clock: Clock
    order: Annotated[Floats, RING]  # each place's time, or infinity if it is free
    samples: Annotated[list[Sample], RING + 1]  # the last is the one kept aside


@inlined
def fill(sample: Sample, packet: Packet, links: int) -> None:
    sample.seq, sample.t_ns, sample.fewest, sample.has_roll = packet.seq, packet.t_ns, 0, packet.has_roll
    if packet.type == METROLOGY:
        for at in range(0, links, LANES):
            put(sample.readings_m, at, load(packet.links_m, at))
    elif packet.type == GUIDE:
        sample.readings_m[0], sample.readings_m[GROUP_DELAYS] = packet.roll_m, np.nan
        for guide in range(2):
            sample.readings_m[1 + guide] = packet.delays_m[guide]
            sample.readings_m[GROUP_DELAYS + 1 + guide] = packet.group_delays_m[guide]


@inlined
def push(stream: Stream, at_ns: float) -> Sample:
    """A place for a sample, for the caller to fill. There is one as long as a full ring is drawn on."""
    place = 0
    while stream.order[place] != np.inf and place < RING - 1:
        place += 1
    stream.waiting += stream.order[place] == np.inf
    stream.order[place] = stream.samples[place].at_ns = at_ns
    return stream.samples[place]


@kernel
def recall(stream: Stream, t_ns: int, within_ns: float) -> int:
    """The place of the waiting sample with about this stamp, or -1."""
    left = stream.waiting
    for place in range(RING if left else 0):
        if stream.order[place] != np.inf:
            if abs(stream.samples[place].t_ns - t_ns) < within_ns:
                return place
            left -= 1
            if left == 0:
                break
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
    stream.mode, stream.waiting = Mode.SEARCHING, 0
    for place in range(RING):
        stream.order[place] = np.inf
