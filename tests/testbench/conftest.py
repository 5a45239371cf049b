import pytest
from typer.testing import CliRunner

from hwsim.cli import app
from pff.config import Bus


@pytest.fixture
def bus(short_path):
    return Bus(*(f"ipc://{short_path}/{name}" for name in Bus.__struct_fields__))


@pytest.fixture(scope="session")
def hwsim():
    """Run a command in this process, which saves its imports. Bad input comes out as InputError."""
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
