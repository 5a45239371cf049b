"""The pytest plugin. pytest loads it in every project, so it imports the simulator only when a test asks."""

from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from hwsim.testbench.harness import Harness

DOUBTS = pytest.StashKey[list[str]]()


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("hwsim", "the simulated interferometer behind the `rig` fixture").addoption
    add("--hwsim-software", default="", metavar="COMMAND", help="Test this command line instead of pff.")
    add("--hwsim-running", metavar="CONFIG", help="Test software already on this configuration's endpoints.")
    add("--hwsim-real-time", action="store_true", help="Run on the clock instead of in lockstep.")
    add("--hwsim-strict", action="store_true", help="Fail a check that is inconclusive or cannot be judged.")


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "scenario(name='nominal', **changes): what the `rig` fixture runs")


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    """A test that ends well after an inconclusive check has not passed. It shows as skipped, in yellow."""
    report = (yield).get_result()
    if report.when == "call" and report.passed and (doubts := item.stash.get(DOUBTS, None)):
        report.outcome, report.longrepr = "skipped", (str(item.path), (item.location[1] or 0) + 1, doubts[0])


@pytest.fixture
def rig(request: pytest.FixtureRequest) -> Iterator["Harness"]:
    """A simulated instrument joined to the flight software: inject, command, step, await_*, check."""
    from hwsim.limits import VARIED
    from hwsim.scenario import load_scenario
    from hwsim.software import Software
    from hwsim.testbench.choosing import load_on
    from hwsim.testbench.harness import Harness
    from pff.configure import load_config

    marker, option = request.node.get_closest_marker("scenario"), request.config.option
    name = marker.args[0] if marker and marker.args else "nominal"
    beside = request.path.parent / name
    changes = VARIED | dict(marker.kwargs if marker else {})  # a test is there to disturb the run
    source, config = beside if beside.is_file() else name, option.hwsim_running
    scenario = load_on(source, load_config(config), **changes) if config else load_scenario(source, **changes)
    software = Software(command=option.hwsim_software, running=bool(option.hwsim_running))
    with Harness(
        scenario, software, lockstep=not option.hwsim_real_time, strict=option.hwsim_strict
    ) as harness:
        request.node.stash[DOUBTS] = harness.inconclusive
        yield harness
