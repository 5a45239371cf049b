"""The pytest plugin. pytest loads it in every project, so it imports the simulator only when a test asks."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from hwsim.testbench.harness import Harness


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("hwsim", "the simulated interferometer behind the `rig` fixture").addoption
    add("--hwsim-software", default="", metavar="COMMAND", help="Test this command line instead of pff.")
    add("--hwsim-running", metavar="CONFIG", help="Test software already on this configuration's endpoints.")
    add("--hwsim-real-time", action="store_true", help="Run on the clock instead of in lockstep.")


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "scenario(name='nominal', **changes): what the `rig` fixture runs")


@pytest.fixture
def rig(request: pytest.FixtureRequest) -> Iterator["Harness"]:
    """A simulated instrument joined to the flight software: inject, command, step, await_*, check."""
    from hwsim.scenario import amend
    from hwsim.software import Software
    from hwsim.testbench.harness import Harness
    from hwsim.testbench.suite import find_scenario, on_bus_of

    marker, option = request.node.get_closest_marker("scenario"), request.config.option
    name = marker.args[0] if marker and marker.args else "nominal"
    beside = request.path.parent / name
    scenario = amend(
        find_scenario(beside if beside.is_file() else name), dict(marker.kwargs) if marker else {}
    )
    if option.hwsim_running:
        scenario = on_bus_of(scenario, option.hwsim_running)
    software = Software(command=option.hwsim_software, running=bool(option.hwsim_running))
    with Harness(scenario, software, lockstep=not option.hwsim_real_time) as harness:
        yield harness
