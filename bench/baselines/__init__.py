"""What pff is raced against."""

import shutil
import subprocess
from pathlib import Path

import pytest

HERE = Path(__file__).parent


def compile_c(name, output, *flags):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    command = ["cc", "-O3", "-march=native", HERE / name, "-o", output, *flags]
    built = subprocess.run(command, capture_output=True, text=True)
    if "zmq.h" in built.stderr:
        pytest.skip("libzmq's header is not installed (libzmq3-dev)")
    assert built.returncode == 0, built.stderr
    return str(output)
