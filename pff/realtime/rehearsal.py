"""Keep the cycle's code and data in the processor's caches while the loop waits for a frame.

After a millisecond's sleep a cycle takes over twice as long. A rehearsal changes nothing of the real cycle.
"""

from typing import Annotated

import numpy as np

from pff.compiled.intrinsics import address, prefetch
from pff.compiled.jit import CACHE_LINE, Bytes, Ints, Record, entry, kernel
from pff.config import Config, Predictor
from pff.core.build import fill_cycle
from pff.core.cycle import accept, adapt, answer
from pff.core.state import Cycle
from pff.wire import packets

SEQ, T_NS = 1 << 20, 1 << 40  # spelt as widely as in a long run


class Understudy(Record):
    """A spare cycle, and the one frame that it answers again and again."""

    sizes: Annotated[Ints, 2]
    packets: Annotated[Bytes, 2, 256]
    cycle: Cycle


def cast(understudy: Understudy) -> None:
    """Whatever the real truss, the reference one runs the same code, and in a bounded time."""
    config, cycle = Config(predictor=Predictor(enabled=False)), understudy.cycle
    fill_cycle(cycle, config, lockstep=True)
    delays_m = cycle.state.tile.sights[1:] @ cycle.setup.truss.guide.rest_m
    metrology = packets.pack(packets.Metrology(SEQ, T_NS, [0.0] * len(config.truss.links)))
    guide = packets.pack(packets.Guide(SEQ, T_NS, delays_m.tolist()))
    for index, packet in enumerate((metrology, guide)):
        understudy.sizes[index] = len(packet)
        understudy.packets[index, : len(packet)] = np.frombuffer(packet, np.uint8)


@entry
def rehearse(understudy: Understudy, real: Cycle) -> None:
    frames = understudy.cycle.state.frames
    frames.seq = frames.heard_seq = frames.whole_seq = SEQ - 1
    frames.t_ns = frames.whole_t_ns = T_NS - int(frames.period_ns)
    for index in range(2):
        accept(understudy.cycle, understudy.packets[index], understudy.sizes[index])
    answer(understudy.cycle, 0)
    adapt(understudy.cycle)
    _fetch(real)


@kernel
def _fetch(cycle: Cycle) -> None:
    """The start of each array that a frame reads: for a truss like the reference, all of it."""
    state, truss, work, predictor = cycle.state, cycle.setup.truss, cycle.work, cycle.state.predictor
    weights = predictor.filters[predictor.best]
    for start, size in (
        (address(state), address(state.guides) - address(state)),
        (address(state.guides[0]), 192),
        (address(state.guides[1]), 192),
        (address(state.guides[2]), 192),
        (address(state.frames), 256),
        (address(state.gauges), 2304),
        (address(predictor.steps_m), 1088),
        (address(weights.lead), 2176),  # and `rate`
        (address(cycle.setup), 320),
        (address(truss.geometry), 512),
        (address(truss.incidence[0]), 384),
        (address(truss.incidence[1]), 384),
        (address(work.inverse.columns), 2688),
    ):
        for at in range(start, start + size, CACHE_LINE):
            prefetch(at)
