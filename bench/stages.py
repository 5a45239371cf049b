"""Each stage of the cycle, repeated in compiled code so that the call from Python does not count."""

from pff.core.predict.predictor import forecast, improve, observe

from pff.bus.port import clock_ns
from pff.compiled.intrinsics import write_big_endian
from pff.compiled.jit import entry
from pff.compiled.vectors import store, vec
from pff.core.cycle import accept, adapt, answer
from pff.core.screen.diagnosis import screen_gauges
from pff.core.solve.feedforward import inertial_baseline
from pff.core.solve.truss import invert
from pff.wire.decode import decode
from pff.wire.encode import encode

STAGES = ("decode", "invert", "screen and invert", "attitude", "predict", "encode", "learn")


@entry
def repeat(stage, cycle, metrology, guide, links_m, sensors_m, outs):
    state, setup, work = cycle.state, cycle.setup, cycle.work
    for k in range(len(links_m)):
        if stage == 0:
            decode(cycle.packet, metrology[k], metrology.shape[1], setup.truss.link_count)
            decode(cycle.packet, guide[k], guide.shape[1], setup.truss.link_count)
        elif stage == 1:
            invert(setup.truss, work.inverse, links_m[k], work.flex)
        elif stage == 2:
            screen_gauges(state.gauges, setup.truss, setup.limits, links_m[-1], work, state.counts)
        elif stage == 3:
            baseline_m, _ = inertial_baseline(setup.truss, state.tile, work.flex.moved_m, vec(sensors_m[k]))
            store(state.command.baseline_m, baseline_m)
        elif stage == 4:
            observe(state.predictor, setup.prediction.taps, sensors_m[k, 1], 1)
            _, state.command.delay_m, state.command.rate_m_s = forecast(
                state.predictor, setup.prediction.taps
            )
        elif stage == 5:
            state.command.cycle += 1
            encode(outs[k], state.command)  # each in its own place, or the compiler keeps only the last
        else:
            improve(state.predictor, setup.prediction, 1e6)


@entry
def fly(cycle, port, metrology, guide, before_ns, after_ns):
    """Whole cycles, each timed up to its command's bytes and again through what follows the send."""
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
