"""How fast the simulator runs, and what an hour of the nominal scenario comes to."""

import time

import psutil

from hwsim.rig import Rig, run_scenario
from hwsim.software import Software
from tests.hwsim.kit import events, scenario


def test_an_hour_of_nominal_in_lockstep(target):
    process = psutil.Process()
    with Rig(scenario(base="nominal", duration_s=3600)) as rig:
        rig.wait(100)
        early_mb, began_s = process.memory_info().rss / 1e6, time.perf_counter()
        cpu_s = time.process_time()
        rig.wait(3500)
        by_cpu = 3500 / (time.process_time() - cpu_s)
        speed, late_mb = 3500 / (time.perf_counter() - began_s), process.memory_info().rss / 1e6
        outcome = rig.outcome()
    print(
        f"\nan hour in lockstep: {speed:.0f} times real time ({by_cpu:.0f} by processor time), "
        f"{early_mb:.1f} to {late_mb:.1f} MB resident, "
        f"residual {1e9 * outcome.figures.residual_rms_m:.2f} nm rms, events {events(outcome)}"
    )
    assert events(outcome) == {} and outcome.figures.good == 3_600_000
    assert outcome.figures.residual_rms_m <= 5e-9
    assert late_mb - early_mb < 2
    target("The simulator in lockstep", "100 times real time", f"{speed:.0f} times", speed >= 100)


def test_the_simulator_on_the_clock_at_10_khz(target):
    """As `hwsim run`. The processor time is all of this process's: frames, pacing, delay line and figures."""
    marks = []
    outcome = run_scenario(
        scenario(base="nominal", duration_s=10, flight={"loop": {"rate_hz": 10_000}}),
        Software(start_timeout_s=600),
        lockstep=False,
        progress=lambda rig: marks.append((rig.frame, time.process_time())),
    )
    assert outcome.error is None
    cost_us = 1e6 * (marks[-1][1] - marks[0][1]) / (marks[-1][0] - marks[0][0])
    found = outcome.figures
    missed = 100 * found.misses / found.frames
    latency = (
        f"latency {1e6 * found.latency_p50_s:.0f} µs at the median, {1e6 * found.latency_max_s:.0f} at most"
    )
    target("`hwsim run` at 10 kHz: deadlines missed", "3 %", f"{missed:.2f} %; {latency}", missed <= 3)
    target("`hwsim run` at 10 kHz: the simulator's time a frame", "25 µs", f"{cost_us:.1f} µs", cost_us <= 25)
