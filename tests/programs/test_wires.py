"""The direct wire against stock libzmq, on each side in turn, so that our two ends cannot share a mistake.

`make wire-check` flies the whole suite so. The usual tests fly its busiest scenario.
"""

import os
import shlex
import sys

import pytest
from msgspec.structs import replace

from hwsim.rig import Rig
from hwsim.software import Software
from hwsim.testbench.choosing import find_scenarios
from hwsim.testbench.suite import run_suite
from tests.hwsim.kit import MAX_COMPILE_S

SCENARIOS = find_scenarios([] if os.environ.get("WHOLE_SUITE") else ["bad-day"])
SIDES = pytest.mark.parametrize("stock", ["simulator", "loop"])


def on_wires(scenario, stock):
    bus = replace(scenario.flight.bus, direct=stock != "simulator")
    flag = "--no-direct" if stock == "loop" else "--direct"
    line = shlex.join([sys.executable, "-m", "pff", "run", "{config}", "{lockstep}", flag])
    software = Software(command=line, timeout_s=60, start_timeout_s=MAX_COMPILE_S)
    return replace(scenario, flight=replace(scenario.flight, bus=bus)), software


@SIDES
def test_each_side_uses_the_wire_that_it_is_given(stock):
    with Rig(*on_wires(SCENARIOS[0], stock)) as rig:
        wires = {"loop": rig.status()["wire"], "simulator": rig.link.wire}
    assert wires == dict.fromkeys(wires, "direct") | {stock: "libzmq"}


@SIDES
@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda scenario: scenario.name)
def test_a_scenario_comes_out_as_it_does_with_no_sockets(scenario, stock):
    wired, software = on_wires(scenario, stock)
    (local,), (remote,) = run_suite([scenario], Software(), True), run_suite([wired], software, True)
    assert (remote.outcome.error, remote.verdict) == (None, local.verdict)
    assert remote.outcome.figures == local.outcome.figures
