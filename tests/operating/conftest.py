from contextlib import ExitStack
from functools import partial

import pytest

from pff.config import Config
from pff.ground.client import Client
from pff.runtime.flight import FlightLoop
from tests.operating.peers import Instrument, bus_in
from tests.processes import PATIENCE_S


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
