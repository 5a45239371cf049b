"""The cycle with no sockets, and its solve against C and NumPy."""

import ctypes
import time

import numpy as np

from bench import stages
from bench.baselines import compile_c
from bench.baselines.plain import Plain
from hwsim.latency.frames import sample_frames
from hwsim.latency.output import cell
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
    return cycle, fly


def interleaved_ns(rounds, **runs):
    """The median time of each, taking turns."""
    times_ns = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            start_ns = time.perf_counter_ns()
            run()
            times_ns[name].append(time.perf_counter_ns() - start_ns)
    return [np.median(each) for each in times_ns.values()]


def test_whole_cycle(row, target):
    """In bursts over ten seconds, since a neighbour on the same physical core comes and goes."""
    configs = {"": CONFIG, ", with a path of 30 points": configured(predictor={"horizon_s": 0.03})}
    flights, bursts_ns = [warm_cycle(config, 20_000) for config in configs.values()], []
    for _ in range(40):
        time.sleep(0.15)
        bursts_ns.append([fly() for _, fly in flights])
    times_ns = np.concatenate(bursts_ns, axis=2)
    for name, (before_ns, after_ns) in zip(configs, times_ns, strict=True):
        for what, each_ns in (("Packet bytes to command bytes", before_ns), ("After the send", after_ns)):
            p50, p99, most = map(cell, np.percentile(each_ns, [50, 99, 100]) / 1e3)
            row("The cycle", {"In µs, with warm caches": what + name, "p50": p50, "p99": p99, "max": most})
    plain_us, path_us = np.median(times_ns[:, 0], axis=1) / 1e3
    target("Packet bytes to command bytes", "1 µs", f"{plain_us:.2f} µs", plain_us <= 1)
    added_us = path_us - plain_us
    target("What a path of 30 points adds to that", "0.2 µs", f"{added_us:.2f} µs", added_us <= 0.2)
    assert all(cycle.state.counts.good == 41 * 20_000 for cycle, _ in flights)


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


def test_solve_against_c_and_numpy(tmp_path, target):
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
    assert abs(out[:, :20, 3] - frames.delay_m[:20]).max() < 1e-12
    met = [
        target(
            "The solve, against the same in C", "1 times", f"{ours / c:.2f} times; {ours:.0f} ns", ours <= c
        ),
        target(
            "NumPy's solve, against ours",
            "500 times or more",
            f"{numpy / ours:.0f} times",
            numpy >= 500 * ours,
        ),
    ]
    assert all(met)


def test_cost_grows_no_faster_than_links_times_fiducials(target):
    flights = [warm_cycle(config)[1] for config in (CONFIG, configured(truss=braced_truss(18, 140)))]
    small, large = np.median([[np.median(fly()[0]) for fly in flights] for _ in range(20)], axis=0)
    what = "The cycle with ten times the links and three times the fiducials"
    assert target(what, "30 times", f"{large / small:.1f} times", large / small <= 30)
