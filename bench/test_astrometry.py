"""The astrometric solution for a tenth of the sky and for all of it, at one density of stars and tiles."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from pff.science.solution import solve
from tests.pff.science.survey import errors_uas, survey, vectors_of


def high_water_kb():
    """Not ru_maxrss, which a new process inherits from the one that started it."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def measure(stars):
    """Run in a fresh process, so that the peak of memory is this solution's own."""
    rows, true = survey(stars, noise_m=200e-12)
    before_kb, start_s = high_water_kb(), time.process_time()
    result = solve(rows)
    cpu_s, peak_kb = time.process_time() - start_s, high_water_kb()
    errors = errors_uas(vectors_of(result.stars), true[result.stars["star"].astype(int)])
    predicted = np.hypot(result.stars["sigma_east_uas"], result.stars["sigma_north_uas"])
    return {
        "visits": len(result.visits),
        "observations": len(rows),
        "cpu_s": round(cpu_s, 2),
        "added_mb": round((peak_kb - before_kb) / 1024),
        "error_uas": round(float(np.sqrt(np.mean(errors**2))), 1),
        "predicted_uas": round(float(np.sqrt(np.mean(predicted**2))), 1),
        "reduced_chi_square": round(result.chi_square / result.degrees_of_freedom, 3),
    }


@pytest.mark.parametrize("stars", [1000, 10_000])
def test_solution(benchmark, capsys, monkeypatch, stars):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    monkeypatch.syspath_prepend(".")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        figures = pool.submit(measure, stars).result()
    benchmark.pedantic(solve, (survey(stars, noise_m=200e-12)[0],), rounds=1)
    benchmark.extra_info.update(figures)
    with capsys.disabled():
        print(f"\n{stars} stars:", ", ".join(f"{name} {value}" for name, value in figures.items()))
    assert figures["added_mb"] > 0
    assert figures["reduced_chi_square"] == pytest.approx(1, abs=0.1)
