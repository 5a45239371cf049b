import tempfile
from pathlib import Path

import pytest
import zmq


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
