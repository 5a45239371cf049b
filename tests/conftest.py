import os
import signal
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest
import zmq

from tests import precompile

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin on the other worker's core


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
