"""Round trips against the baselines. Each race is one interleaved run, of RACE_S seconds a contender."""

import os
import sys
from pathlib import Path

import pytest
import zmq

from bench.baselines import HERE, compile_c
from hwsim.latency.contenders import Contender, endpoints_of, pff_loop, process
from hwsim.latency.figures import is_sustained, ratio, summarise
from hwsim.latency.measurement import at_rate
from hwsim.latency.output import cell
from hwsim.latency.race import ALWAYS, Entrant, race
from pff import Config
from pff.realtime.startup import SPIN_S

DURATION_S = float(os.environ.get("RACE_S", "4"))


@pytest.fixture(scope="module")
def libzmq_echo(tmp_path_factory):
    """On the same build of libzmq as ours, where pyzmq brings its own."""
    bundled = list(Path(zmq.__file__).parents[1].glob("pyzmq.libs/libzmq*"))
    library = [bundled[0], f"-Wl,--disable-new-dtags,-rpath,{bundled[0].parent}"] if bundled else ["-lzmq"]
    program = compile_c("echo.c", tmp_path_factory.mktemp("c") / "echo", *library)
    contender = Contender("C libzmq echo", process(lambda lane: [program, *endpoints_of(lane)]))
    return Entrant(contender, "ipc", direct=False, direct_peer=False)


@pytest.fixture(scope="module")
def direct_echo(tmp_path_factory):
    program = compile_c("direct_echo.c", tmp_path_factory.mktemp("c") / "echo")

    def entrant(spin_s=0.0):
        run = process(lambda lane: [program, *endpoints_of(lane), "spin" if spin_s else "sleep"])
        return Entrant(Contender("C direct echo", run), "ipc", spin_s)

    return entrant


def pff(name, driver="native", **options):
    return Entrant(pff_loop("ipc", name, driver), "ipc", **options)


@pytest.fixture
def run(row):
    """The first entrant is the one that the others are compared with."""

    def run(title, rate_hz, placement, *entrants):
        floor = entrants[0].contender.name
        figures = summarise(race(at_rate(Config(), rate_hz), entrants, DURATION_S, placement), rate_hz, floor)
        for entrant in entrants:
            name = entrant.contender.name
            each = figures[name]
            cells = {"Race": title * (name == floor), "Contender": name}
            cells["Peer"] = "direct" if entrant.direct_peer else "libzmq"
            cells |= {key: cell(each["round_trip_us"][key]) for key in ("p50", "p99", "max")}
            cells |= {f"× {key}": cell(ratio(each, figures[floor], key)) for key in ("p50", "p99")}
            cells["Late"] = f"{100 * each['late'] / each['frames']:.2f} %"
            cells["Compute"] = cell(each["inside"]["compute_us"]["p50"]) if "inside" in each else ""
            row("Round trips", cells)
        return [figures[entrant.contender.name] for entrant in entrants]

    return run


@pytest.fixture
def at_most(target):
    def judge(what, most, ours, echo):
        found = ratio(ours, echo, "p50")
        return target(what, f"{most:g} times", f"{found:.2f} times", found <= most)

    return judge


def test_sleepers_unpinned(run, at_most, libzmq_echo, direct_echo):
    plain = process(lambda lane: [sys.executable, HERE / "plain.py", *endpoints_of(lane)])
    echo, stock_peer, both_direct, *_ = run(
        "Sleeping, unpinned",
        1000,
        "free",
        libzmq_echo,
        pff("**pff**", direct_peer=False),
        pff("**pff**, both ends direct"),
        direct_echo(),
        pff("pff, `direct = false`", direct=False, direct_peer=False),
        pff("pff, pyzmq driver", "python", direct=False, direct_peer=False),
        Entrant(Contender("NumPy loop", plain, solving=True), "ipc", direct=False, direct_peer=False),
    )
    met = [
        at_most(
            "Stock libzmq peer, all sleeping, unpinned, against the C libzmq echo", 0.8, stock_peer, echo
        ),
        at_most(
            "Both ends direct, all sleeping, unpinned, against the C libzmq echo", 0.3, both_direct, echo
        ),
    ]
    assert all(met)


def test_sleepers_on_one_core(run, at_most, libzmq_echo):
    echo, ours = run("Sleeping, one core", 1000, "shared", libzmq_echo, pff("**pff**", direct_peer=False))
    assert at_most("Stock libzmq peer, all sleeping, one core, against the C libzmq echo", 0.95, ours, echo)


def test_spinners(run, at_most, direct_echo):
    echo, ours = run(
        "Spinning, a core each", 1000, "apart", direct_echo(ALWAYS), pff("**pff**", spin_s=ALWAYS)
    )
    assert at_most("Both ends direct and spinning, against the C direct echo", 1.2, ours, echo)


def test_what_the_default_spin_buys(run):
    entrants = pff("pff, `spin_s = 0`"), pff("pff, by default", spin_s=SPIN_S)
    sleeper, usual = run("The default spin, a core each", 1000, "apart", *entrants)
    assert ratio(usual, sleeper, "p50") <= 1.05


@pytest.mark.parametrize("rate_hz", [25_000, 50_000])
def test_high_rates(run, target, direct_echo, rate_hz):
    title = f"{rate_hz // 1000} kHz, spinning, a core each"
    echo, ours = run(title, rate_hz, "apart", direct_echo(ALWAYS), pff("**pff**", spin_s=ALWAYS))
    if rate_hz == 25_000:
        ours_late, echo_late = (100 * each["late"] / each["frames"] for each in (ours, echo))
        late = f"{ours_late:.2f} % late, and the echo {echo_late:.2f} %"
        target("A rate sustained between two processes", "25 kHz", late, is_sustained(ours, echo))
    assert ratio(ours, echo, "p50") <= 2
