import signal
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest
import zmq
from typer.testing import CliRunner

from hwsim.cli import app
from pff.config import Config
from pff.ground.client import Client
from pff.runtime.flight import FlightLoop
from tests import precompile
from tests.peers import Instrument, bus_in
from tests.processes import PATIENCE_S


def pytest_sessionstart(session):
    if session.config.getoption("numprocesses", None) and not hasattr(session.config, "workerinput"):
        precompile.once()


@pytest.fixture
def short_path():
    """A folder for ipc sockets, since pytest's tmp_path can be longer than their 107 characters."""
    with tempfile.TemporaryDirectory(prefix="pff-") as folder:
        yield Path(folder)


@pytest.fixture
def context():
    made = zmq.Context()
    yield made
    made.destroy(linger=0)


@pytest.fixture
def invoke(monkeypatch, capfd):
    """Run `pff` or `hwsim` through its real entry point, without the cost of a new process."""

    def run(program, *arguments):
        monkeypatch.setattr(sys, "argv", [program, *map(str, arguments)])
        capfd.readouterr()
        with pytest.raises(SystemExit) as ended:
            import_module(f"{program}.cli").main()
        out, err = capfd.readouterr()
        return SimpleNamespace(status=ended.value.code, out=out, err=err)

    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    monkeypatch.setattr(sys, "unraisablehook", sys.unraisablehook)
    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture(autouse=True)
def own_defaults(short_path, monkeypatch):
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(short_path))


@pytest.fixture
def bus(short_path):
    return bus_in(short_path)


@pytest.fixture
def fly(context, bus):
    """Start a lockstep loop in this process, and return it with a joined instrument and a client."""
    with ExitStack() as stack:

        def start(**sections):
            config = Config(**{"bus": bus} | sections)
            loop = stack.enter_context(FlightLoop(config, lockstep=True))
            client = stack.enter_context(Client(config.bus.control, config.security, PATIENCE_S, context))
            return loop, Instrument(context, config.bus, config.security).join(), client

        yield start


@pytest.fixture
def pff(invoke):
    return partial(invoke, "pff")


@pytest.fixture(scope="session")
def hwsim():
    """Run a command in this process, which saves its imports. Bad input comes out as InputError."""
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
