"""Whole cycles in compiled code, so that the call from Python does not count."""

from pff.bus.port import clock_ns
from pff.compiled.intrinsics import write_big_endian
from pff.compiled.jit import entry
from pff.core.cycle import accept, adapt, answer


@entry
def fly(cycle, port, metrology, guide, before_ns, after_ns):
    """Each is timed up to its command's bytes, and again through what follows the send."""
    for k in range(len(before_ns)):
        seq = cycle.state.command.cycle
        first, second = metrology[seq % len(metrology)], guide[seq % len(guide)]
        for packet in (first, second):
            write_big_endian(packet, len(packet) - 22, seq)
            write_big_endian(packet, len(packet) - 8, seq * 1_000_000)
        start_ns = clock_ns(port)
        accept(cycle, first, len(first))
        accept(cycle, second, len(second))
        answer(cycle, 0)
        sent_ns = clock_ns(port)
        adapt(cycle)
        before_ns[k], after_ns[k] = sent_ns - start_ns, clock_ns(port) - sent_ns
