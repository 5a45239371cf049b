import re
import subprocess
import sys
import tomllib
from importlib.metadata import entry_points
from pathlib import Path

import pytest

from hwsim.limits import VARIED
from hwsim.scenario import load_scenario
from hwsim.testbench.harness import Harness
from pff.errors import InputError

ROOT = Path(__file__).parents[3]


def test_the_example_in_the_manual_passes_and_can_fail(tmp_path):
    example = re.search(r"```python\n(import pytest.*?)```", (ROOT / "docs/testbench.md").read_text(), re.S)[
        1
    ]
    (tmp_path / "test_mine.py").write_text(example)
    (tmp_path / "test_wrong.py").write_text(example.replace('gauge_slip", gauge', 'gauge_lost", gauge'))
    plugin = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]["pytest11"][
        "hwsim"
    ]
    load = [] if entry_points(group="pytest11", name="hwsim") else ["-p", plugin]
    words = [sys.executable, "-m", "pytest", "-q", "--strict-markers", *load]
    said = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=300).stdout
    assert "1 failed, 1 passed" in said
    assert "waited 1 s for the event gauge_slip" in said


def test_the_plugin_is_light_to_import():
    code = "import sys, hwsim.testbench.plugin; print(*{'numpy', 'numba', 'zmq'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "\n"


def test_waits_and_checks():
    with Harness(load_scenario("ideal", **VARIED)) as rig:
        rig.step(200)
        rig.inject("guide_lost", for_s=0.01)
        assert rig.await_status(2) == pytest.approx(0.001)
        assert rig.await_status(0) == pytest.approx(0.01)
        rig.await_event("guide_lost")
        with pytest.raises(AssertionError, match="for the event guide_lost"):
            rig.await_event("guide_lost", within_s=0.01)
        with pytest.raises(InputError, match="guide_lost"):
            rig.await_event("guide_loss")
        rig.check()
        with pytest.raises(AssertionError, match="coasting is 10, limit ≤ 9"):
            rig.check(coasting=9)
        with pytest.raises(AssertionError, match="not judged"):
            rig.check(latency_max_s="1 ms")
        with pytest.warns(UserWarning, match="not judged"):
            rig.check(latency_max_s="1 ms", holding=0)
