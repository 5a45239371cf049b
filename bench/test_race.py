"""Round trips against the baselines, each case in one interleaved run. RACE_S sets the seconds for each."""

import os
import sys
from pathlib import Path

import pytest
import zmq
from rich.console import Console

from bench.baselines import HERE, compile_c
from hwsim.latency.contenders import Contender, bare_echo, endpoints_of, pff_loop, process
from hwsim.latency.figures import is_sustained, ratio, summarise
from hwsim.latency.measurement import at_rate
from hwsim.latency.output import cell, table
from hwsim.latency.race import TIMER, Entrant, race
from pff import Config

DURATION_S = float(os.environ.get("RACE_S", "10"))


@pytest.fixture(scope="module")
def c_echo(tmp_path_factory):
    """On the same build of libzmq as ours, where pyzmq brings its own."""
    bundled = list(Path(zmq.__file__).parents[1].glob("pyzmq.libs/libzmq*"))
    library = [bundled[0], f"-Wl,--disable-new-dtags,-rpath,{bundled[0].parent}"] if bundled else ["-lzmq"]
    program = compile_c("echo.c", tmp_path_factory.mktemp("c") / "echo", *library)
    return Entrant(Contender("C echo", process(lambda lane: [program, *endpoints_of(lane)])), "ipc")


def run(title, rate_hz, entrants, placement, floor="C echo"):
    figures = summarise(race(at_rate(Config(), rate_hz), entrants, DURATION_S, placement), rate_hz, floor)
    shown = table(
        f"\n{title}, cores {placement}: round trip in µs",
        "",
        "p50",
        "p99",
        "max",
        "× p50",
        "× p99",
        "late",
        "compute",
    )
    for name, each in figures.items():
        trip = [each["round_trip_us"][key] for key in ("p50", "p99", "max")]
        ratios = [None if name == TIMER else ratio(each, figures[floor], key) for key in ("p50", "p99")]
        compute_us = each.get("inside", {}).get("compute_us", {}).get("p50")
        shown.add_row(name, *map(cell, trip + ratios), f"{each['late']} / {each['frames']}", cell(compute_us))
    Console(width=100).print(shown)
    return figures


@pytest.mark.parametrize("placement", ["free", "shared", "apart"])
def test_round_trip_at_1_khz(c_echo, placement):
    plain = Contender(
        "NumPy loop", process(lambda lane: [sys.executable, HERE / "plain.py", *endpoints_of(lane)])
    )
    sleeper = pff_loop("ipc", "pff, spin_s = 0", spin_s=0.0)
    others = pff_loop("ipc"), sleeper, pff_loop("ipc", "pff, pyzmq driver", "python"), plain
    figures = run("1 kHz over ipc", 1000, [c_echo, *(Entrant(other, "ipc") for other in others)], placement)
    ours, echo = figures["pff"], figures["C echo"]
    assert ratio(ours, echo, "p50") <= 1.05
    assert ratio(ours, echo, "p99") <= 1.15
    assert ours["inside"]["compute_us"]["p50"] <= 1.5
    assert ours["late"] <= echo["late"]


def test_10_khz_over_ipc(c_echo):
    figures = run("10 kHz over ipc", 10_000, [c_echo, Entrant(pff_loop("ipc"), "ipc")], "free")
    assert is_sustained(figures["pff"], figures["C echo"])
    assert figures["pff"]["late"] <= 1.5 * figures["C echo"]["late"]


def test_50_khz_over_inproc():
    entrants = [Entrant(contender("inproc"), "inproc", spin=True) for contender in (bare_echo, pff_loop)]
    figures = run("50 kHz over inproc, spinning", 50_000, entrants, "apart", "echo")
    assert is_sustained(figures["pff"], figures["echo"])
    assert figures["pff"]["late"] <= 1.5 * figures["echo"]["late"]


def test_inproc_with_spinning_against_c_over_ipc(c_echo):
    ours = Entrant(pff_loop("inproc", "pff, inproc, spinning"), "inproc", spin=True)
    figures = run("1 kHz", 1000, [c_echo, ours], "apart")
    assert ratio(figures[ours.contender.name], figures["C echo"], "p50") <= 0.1
