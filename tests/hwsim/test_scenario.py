"""Scenario files, and the commands that take them."""

import html
import json
import pickle
import re
import subprocess
import sys
import tomllib
from functools import partial
from importlib import import_module

import pytest
from msgspec import inspect

from hwsim.judging.units import show
from hwsim.report.run import RunReport
from hwsim.rig import run_scenario
from hwsim.scenario import SHIPPED, Scenario, amend, load_scenario, parse_scenario, shipped_names
from hwsim.timeline import COMMANDS, FAULTS
from pff.errors import InputError
from tests.hwsim.kit import scenario


@pytest.fixture
def hwsim(invoke):
    return partial(invoke, "hwsim")


def test_shipped_scenarios_are_found_by_name_and_survive_a_round_trip():
    names = ["faint-guides", "find-fringe", "ideal", "noisy-wheels", "nominal", "real-sensors"]
    assert shipped_names() == names
    shipped = load_scenario("Noisy wheels")
    assert shipped == amend(shipped, {}) == pickle.loads(pickle.dumps(shipped))
    assert shipped.motion.lines == load_scenario().motion.lines


def test_files_are_found_beside_the_scenario_that_names_them(tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/loop.toml").write_text("[loop]\nrate_hz = 500\ncoast_s = 0.1\n")
    (tmp_path / "lab/base.toml").write_text(
        'base = "nominal"\nflight = "loop.toml"\nmotion.wheels.file = "w.csv"'
    )
    mine = 'base = "lab/base.toml"\r\nflight.loop.rate_hz = 250\r\ndelay_line.piezo.delay_s = 0\r\n'
    (tmp_path / "mine.toml").write_bytes(mine.encode("utf-16"))
    loaded = load_scenario(tmp_path / "mine.toml")
    assert (loaded.name, loaded.flight.loop.rate_hz, loaded.flight.loop.coast_s) == ("mine", 250, 0.1)
    assert loaded.motion.wheels.file == str(tmp_path / "lab/w.csv")
    assert (loaded.delay_line.piezo.delay_s, loaded.delay_line.piezo.bandwidth_hz) == (0, 1000)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[gauges]\nnoise = 1", "line 2.*did you mean `noise_m`"),
        ("[gauges]\nnoise_m = -1", "line 2.*gauges.noise_m"),
        ("duration_s = nan", "finite"),
        ('base = "nominl"', "did you mean `nominal`"),
        ('base = "bad.toml"', "circle"),
        ("base = 3", "name or the path"),
        ("flight = 3", "table, or the path"),
        ("[flight.loop]\nrate_hz = 0", "line 2.*rate_hz must be"),
        ('[[timeline]]\nfault = "gauge_slips"', "line 1.*did you mean `gauge_slip`"),
        ('[[timeline]]\nfault = "gauge_slip"\nsize_m = 1', "has no `size_m`"),
        ('[[timeline]]\nfault = "gauge_lost"\ngauge = "1-6"', "no gauge '1-6'"),
        ('[[timeline]]\ncommand = "mask"\ngauge = 3', "arguments = "),
        ('[[timeline]]\ncommand = "mask"\narguments = { gage = 3 }', "line 1.*did you mean `gauge`"),
        ("[[timeline]]\nat_s = 1", "either `fault` or `command`"),
        ('[[timeline]]\nfault = "roll_lost"', "measured"),
        ("[motion.wheels]\nspeeds_rpm = [1]\nharmonics = [[1, 1]]", "needs coefficient_unit"),
        ('[[motion.spectra]]\nfile = "x.csv"\nunit = "arcsecs"', "line 3.*did you mean `arcsec`"),
        ("[errors]\ntrue_fiducials_m = [[0, 0, 0]]", "one row for each"),
        ("clock.latency_s = 1\nflight.loop.rate_hz = 10000", "4000 frames"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_scenario(tmp_path / "bad.toml")


def test_the_starting_scenario_runs_and_reports(hwsim, tmp_path):
    file, page, summary = (tmp_path / name for name in ("mine.toml", "run.html", "run.json"))
    assert hwsim("init", file).status == 0
    assert "exists" in hwsim("init", file).err
    done = hwsim("run", file, "--lockstep", "--seed", 7, "--report", page, "--json", summary)
    found, text = json.loads(summary.read_text()), page.read_text()
    assert done.status == 0 and done.out.startswith("PASS mine")
    assert (found["verdict"], found["seed"], found["counts"]["gauge_slip"]) == ("pass", 7, 1)
    for name in ("residual_rms_m", "unpredicted_rms_m", "error_rms_m"):
        assert show(name, found["figures"][name]) in text and show(name, found["figures"][name]) in done.out
    assert text.count("<svg") == 3 and not re.search(r"https?:|<script|<link|src=", text)
    settings = html.unescape(re.search(r'<pre id="scenario">(.*?)</pre>', text, re.S)[1])
    assert parse_scenario(tomllib.loads(settings)) == amend(load_scenario(file), {"seed": 7})


def test_the_demo_shows_error_latency_and_misses(hwsim, tmp_path):
    page = tmp_path / "demo.html"
    done = hwsim("run", "ideal", "--duration", 1, "--report", page, "--timeout", 60, "--start-timeout", 600)
    assert done.status == 0, done.err
    assert re.search(r"Delay error.*pm.*p50 .*p99 .*Deadline misses +\d+ of 1,000 frames", done.out, re.S)
    assert "frame due to command" in page.read_text() and "late wake" in page.read_text()


def test_exit_statuses(hwsim, tmp_path):
    (strict := tmp_path / "strict.toml").write_text('base = "nominal"\nlimits.residual_rms_m = "1 pm"')
    failed = hwsim("run", strict, "--lockstep", "--duration", 1)
    assert failed.status == 1 and "NOT MET" in failed.out
    for words in (["--duration", "nan"], ["--report", tmp_path / "no/run.html"], [strict, "--json", strict]):
        refused = hwsim("run", *words)
        assert refused.status == 2 and len(refused.err.splitlines()) == 1


def test_an_interrupt_that_the_compiler_swallows_comes_again():
    script = """
import ctypes, signal, time
from hwsim.cli.interrupts import raise_on_signals
raise_on_signals()
ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGTERM))()
try:
    time.sleep(30)
except KeyboardInterrupt:
    print("stopped")
"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "stopped\n"
    )


def test_users_text_stays_text(capsys):
    text = "<script>[bold]$x^$\x1b[2J"
    run = scenario(name=text, description=text, duration_s=0.01)
    summary = RunReport(run, run_scenario(run))
    summary.print()
    assert "<script>" not in summary.page()
    assert "UNJUDGED <script>[bold]$x^$ [2J" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "value", "text"),
    [
        ("a_m", 999.9e-9, "1 µm"),
        ("a_s", 0.0123, "12.3 ms"),
        ("a_ns", 1500, "1.5 µs"),
        ("frames", 10**4, "10,000"),
    ],
)
def test_units(name, value, text):
    assert show(name, value) == text


def test_the_manual_names_the_whole_public_api():
    package, manual = import_module("hwsim"), (SHIPPED.parents[1] / "docs/simulator.md").read_text("utf-8")
    assert all(getattr(package, name).__name__ == name and f"`{name}" in manual for name in package.__all__)


def test_the_manual_names_every_key_fault_and_figure():
    def keys(kind):
        for field in getattr(kind, "fields", ()):
            yield field.name
            if field.name not in ("flight", "limits"):
                yield from keys(getattr(field.type, "item_type", field.type))

    manual = "".join(
        (SHIPPED.parents[1] / f"docs/{page}.md").read_text("utf-8")
        for page in ("simulator", "files", "testbench")
    )
    figures = run_scenario(scenario(duration_s=0.001)).figures.__struct_fields__
    names = {*keys(inspect.type_info(Scenario)), *FAULTS, *COMMANDS, *figures}
    assert {name for name in names if not re.search(rf"[`\[.]{name}\b", manual)} == set()
