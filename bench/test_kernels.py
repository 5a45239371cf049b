"""The kernels, alone and against C and NumPy. pytest-benchmark's times are for 1000 frames: read µs as ns."""

import ctypes
import time

import msgpack
import numpy as np
import pytest

from bench import stages
from bench.baselines import compile_c
from bench.baselines.plain import Plain
from hwsim.latency.frames import sample_frames
from pff import geometry
from pff.bus.port import Port
from pff.core.build import new_cycle
from pff.core.solve.feedforward import solve_frames
from tests.truth import braced_truss, configured, unrelated

CONFIG = configured()


def warm_cycle(config, frames=3000):
    cycle, packets, times_ns = (
        new_cycle(config, True),
        sample_frames(config)[:2],
        np.zeros((2, frames), np.int64),
    )

    def fly():
        stages.fly(cycle, Port.new(), *packets, *times_ns)
        return times_ns.copy()

    fly()
    assert cycle.state.counts.good == frames
    return cycle, packets, fly


def interleaved_ns(rounds, **runs):
    """The median time of each, taking turns."""
    times_ns = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            start_ns = time.perf_counter_ns()
            run()
            times_ns[name].append(time.perf_counter_ns() - start_ns)
    return [np.median(each) for each in times_ns.values()]


@pytest.mark.parametrize("stage", stages.STAGES)
def test_stage(benchmark, stage):
    cycle, packets, _ = warm_cycle(CONFIG)
    links_m = np.array([msgpack.unpackb(packet)["links_m"] + [0, 0] for packet in packets[0]])
    sensors_m = np.array([[-1.388, *msgpack.unpackb(packet)["delays_m"]] for packet in packets[1]])
    outs = np.tile(cycle.state.out, (len(links_m), 1))
    benchmark.group = "stages, 1000 frames"
    benchmark(stages.repeat, stages.STAGES.index(stage), cycle, *packets, links_m, sensors_m, outs)
    assert cycle.work.agree


def test_whole_cycle():
    """For half a minute, since a neighbour on the same physical core comes and goes over seconds."""
    cycle, _, fly = warm_cycle(CONFIG, 50_000)
    bursts_ns = []
    for _ in range(60):
        time.sleep(0.35)
        bursts_ns.append(fly())
    before_ns, after_ns = np.concatenate(bursts_ns, axis=1)
    least, most = np.percentile(np.median(bursts_ns, axis=2)[:, 0], [0, 100]) / 1e3
    print(f"\nthe bursts' medians: {least:.3f} to {most:.3f} µs", end="")
    for name, times_ns in (("packet bytes to command bytes", before_ns), ("after the send", after_ns)):
        p50, p99, most = np.percentile(times_ns, [50, 99, 100]) / 1e3
        print(f"\n{name}: p50 {p50:.3f} µs, p99 {p99:.3f} µs, max {most:.1f} µs", end="")
    assert cycle.state.counts.good == 61 * 50_000
    assert np.median(before_ns) <= 1000


def c_model(cycle):
    truss, tile = cycle.setup.truss, cycle.state.tile
    parts = [truss.inverse.columns[: 14 * 24]]
    for pair in CONFIG.truss.links:
        span_m = geometry.span(CONFIG.truss, pair)
        parts += [3 * np.subtract(pair, 1), geometry.unit(span_m), 1 / np.linalg.norm(span_m)]
    for span in (truss.baselines[0], truss.guide, truss.roll):
        parts += [span.ends.astype(np.int64), span.rest_m]
    data = b"".join(part.tobytes() for part in (*parts, tile.sights, tile.target))
    memory = np.zeros(len(data) + 64, np.uint8)
    model = memory[-memory.ctypes.data % 64 :][: len(data)]  # on a cache line, as ours is
    model[:] = np.frombuffer(data, np.uint8)
    return model


def test_solve_against_c_and_numpy(tmp_path):
    flags = "-shared", "-fPIC", "-fopenmp-simd", "-fno-math-errno", "-lm"
    c_solve = ctypes.CDLL(compile_c("solve.c", tmp_path / "solve.so", *flags)).solve
    cycle, frames, plain = new_cycle(CONFIG, True), unrelated(CONFIG, 2000, 1e-4, 1e-5), Plain(CONFIG)
    links_m, sensors_m, out = (
        frames.links_m,
        np.column_stack([frames.roll_m, frames.delays_m]),
        np.zeros((3, 2000, 5)),
    )
    model, records = c_model(cycle), (cycle.setup.truss, cycle.state.tile, cycle.work.flex)
    padded_m = np.pad(links_m, [(0, 0), (0, 2)])
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in (model, links_m, sensors_m, out[1])]

    def in_numpy():
        out[2, :20, 3:] = [plain.solve(links_m[k], sensors_m[k]) for k in range(20)]

    ours, c, numpy = interleaved_ns(
        300,
        ours=lambda: solve_frames(*records, padded_m, sensors_m, out[0]),
        c=lambda: c_solve(pointers[0], ctypes.c_long(2000), *pointers[1:]),
        numpy=in_numpy,
    ) / np.array([2000, 2000, 20])
    print(
        f"\nsolve: pff {ours:.0f} ns, C {c:.0f} ns ({ours / c:.2f}×),",
        f"NumPy {numpy / 1e3:.0f} µs ({numpy / ours:.0f}×)",
    )
    assert abs(out[:, :20, 3] - frames.delay_m[:20]).max() < 1e-12
    assert ours <= c
    assert numpy >= 500 * ours


def test_cost_grows_no_faster_than_links_times_fiducials():
    flights = [warm_cycle(config)[2] for config in (CONFIG, configured(truss=braced_truss(18, 140)))]
    small, large = np.median([[np.median(fly()[0]) for fly in flights] for _ in range(20)], axis=0)
    print(f"\n14 links {small / 1e3:.2f} µs, 140 links {large / 1e3:.2f} µs: {large / small:.1f}×")
    assert large / small <= (140 * 18) / (14 * 6)
