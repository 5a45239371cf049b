import csv
import json
import shutil
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest

from hwsim.scenario import load_scenario
from hwsim.testbench.campaign.plan import make_plan
from pff.errors import InputError
from tests.hwsim.testbench.peers import started
from tests.peers import free_addresses
from tests.processes import await_end, until

PLAN = "nominal", "--duration", 0.3, "--runs", 3, "--sweep", "gauges.noise_m=0,1e-10"
PLAN += "--draw", "motion.lines[1].path_m=uniform:0:1e-7"


@pytest.fixture(scope="module")
def original(hwsim, tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    hwsim("campaign", *PLAN, "--jobs", 1, "--out", folder)
    return folder


@pytest.fixture
def finished(original, tmp_path):
    return shutil.copytree(original, tmp_path / "here")


def table(folder):
    return (folder / "cases.csv").read_text()


def test_a_sweep_finds_where_a_limit_breaks(hwsim, tmp_path):
    sweep = "--sweep", "flight.solver.metrology_steps=1:3:3", "--runs", 2
    result = hwsim("campaign", "ideal", "--duration", 1, *sweep, "--jobs", 1, "--out", tmp_path)
    assert result.exit_code == 1
    rows = list(csv.DictReader(table(tmp_path).splitlines()))
    assert [(row["seed"], row["failed"]) for row in rows] == [
        (s, f) for s in "12" for f in ("error_max_m", "", "")
    ]
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["failed"] == {"error_max_m": 2}
    assert summary["figures"]["error_max_m"]["median"] == np.median(
        [float(row["error_max_m"]) for row in rows]
    )
    assert (tmp_path / "report.html").read_text().count("<svg") >= 4


def test_local_cores_give_the_same_results(hwsim, finished, tmp_path):
    hwsim("campaign", *PLAN, "--jobs", 2, "--out", tmp_path / "cores")
    assert table(tmp_path / "cores") == table(finished)
    assert len({row["residual_rms_m"] for row in csv.DictReader(table(finished).splitlines())}) == 6


def test_dask_gives_the_same_results(hwsim, finished, tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as cluster:
        hwsim("campaign", *PLAN, "--dask", cluster.scheduler_address, "--out", tmp_path / "dask")
        assert cluster.scheduler.n_tasks >= 6
    assert table(tmp_path / "dask") == table(finished)


def test_resuming_runs_only_what_is_missing(hwsim, finished):
    whole, log = table(finished), finished / "cases.jsonl"
    lines = log.read_text().splitlines(keepends=True)
    log.write_text("".join(lines[:4]) + lines[4][:40])
    assert "4 of 6" in hwsim("campaign", "--resume", "--jobs", 1, "--out", finished).output
    assert table(finished) == whole
    assert len(log.read_text().splitlines()) == 7
    with pytest.raises(InputError, match="differs in its scenario"):
        hwsim("campaign", *PLAN, "--seed", 9, "--out", finished)


def test_one_case_reruns_to_the_bit(hwsim, finished):
    assert "the same as in the campaign" in hwsim("campaign", "--out", finished, "--case", 3).output
    saved = load_scenario(finished / "case-3.json")
    assert (saved.seed, saved.gauges.noise_m) == (2, 1e-10)
    log = finished / "cases.jsonl"
    log.write_text(log.read_text().replace('"frames":300', '"frames":301'))
    result = hwsim("campaign", "--out", finished, "--case", 3)
    assert (result.exit_code, "NOT those" in result.output) == (1, True)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupt_keeps_what_is_done_and_leaves_no_worker(hwsim, tmp_path, number):
    words = "campaign", "ideal", "--sweep", "duration_s=0.1,1e6", "--jobs", 2, "--out", tmp_path
    log = tmp_path / "cases.jsonl"
    deaf = "sh", "-c", 'trap "" INT; exec "$@"', "sh"  # as a script starts a job in the background
    with started(*deaf, sys.executable, "-m", "hwsim", *words, stderr=subprocess.DEVNULL) as campaign:
        while not (log.exists() and log.read_text()):
            assert campaign.poll() is None
            time.sleep(0.05)
        with pytest.raises(InputError, match="running in"):
            hwsim("campaign", "--resume", "--out", tmp_path)
        workers = psutil.Process(campaign.pid).children()
        campaign.send_signal(number)
        assert campaign.wait(120) != 0
    await_end([worker.pid for worker in workers])
    assert json.loads(log.read_text())["verdict"] == "pass"


def test_draws_follow_their_distributions_and_do_not_depend_on_one_another():
    draws = [
        "clock.drift_ppm=normal(10, 3)",
        "gauges.noise_m=loguniform:1e-12:1e-8",
        "clock.first_seq=integers:1:3",
    ]
    plan = make_plan(load_scenario(), 1000, draws=draws)
    _, drift, noise, first = np.transpose([list(plan.settings(case).values()) for case in range(1000)])
    assert (drift.mean(), drift.std()) == pytest.approx((10, 3), abs=0.3)
    assert np.log10(np.quantile(noise, [0.25, 0.75])) == pytest.approx([-11, -9], abs=0.2)
    assert set(first) == {1, 2, 3}
    assert make_plan(load_scenario(), 9, draws=draws[1:]).settings(7)["gauges.noise_m"] == noise[7]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--sweep", "gauges.noise=1"], "noise_m"),
        (["--sweep", "gauges.noise_m=0,-1"], "noise_m"),
        (["--sweep", "gauges.noise_m"], "KEY=VALUES"),
        (["--sweep", "gauges.noise_m=nan"], "finite"),
        (["--sweep", "motion.lines.9.path_m=0"], "it has 5"),
        (["--sweep", "seed.x=0"], "not a table"),
        (["--sweep", "seed=0:999:1000", "--sweep", "clock.first_seq=0:999:1000"], "at most"),
        (["--draw", "gauges.noise_m=loguniform:0:1"], "not a distribution"),
        (["--runs", 0], "at least 1"),
        (["--case", 1], "holds no campaign"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(hwsim, tmp_path, words, message):
    with pytest.raises(InputError, match=message):
        hwsim("campaign", *words, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_folder_of_other_files_is_left_alone(hwsim, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match="not empty"):
        hwsim("campaign", "--out", tmp_path)


@pytest.mark.parametrize("lost", ["scheduler", "worker"])
def test_a_lost_cluster_says_how_to_resume(invoke, monkeypatch, tmp_path, lost):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("hwsim.testbench.campaign.running.DESERTED_S", 0.1)
    address = free_addresses(1)[0]
    dask = sys.executable, "-m", "distributed.cli.dask_scheduler", "--no-dashboard", "--host", address
    dask += "--dashboard-address", "127.0.0.1:0"
    hire = sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny", "--no-dashboard"
    hire += "--nthreads", 1, "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"
    log, quiet = tmp_path / "cases.jsonl", {"stderr": subprocess.DEVNULL}
    with started(*dask, **quiet) as scheduler, started(*hire, **quiet) as worker:
        with distributed.Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=120)

        def kill():
            until(lambda: log.exists() and log.read_text())
            (scheduler if lost == "scheduler" else worker).kill()

        threading.Thread(target=kill, daemon=True).start()
        words = "--sweep", "duration_s=" + "0.1," * 999 + "0.1", "--dask", address, "--out", tmp_path
        done = invoke("hwsim", "campaign", "ideal", *words)
    assert done.status == 2 and "Traceback" not in done.err, done.err
    assert lost in done.err.splitlines()[-1] and f"--resume --dask {address}" in done.err
