"""Fill a cold cache in two halves at once. Left to themselves, the workers would each compile all of it."""

import subprocess
import sys
import tempfile
from pathlib import Path


def once():
    """A half that fails is left for the tests to report."""
    from pff.compiled.jit import cache_folder

    folder = cache_folder("hwsim")
    if folder is None or (folder / "precompiled").exists():
        return
    command, root = [sys.executable, "-m", __name__], Path(__file__).parents[1]
    with (
        subprocess.Popen([*command, "loop"], cwd=root) as loop,
        subprocess.Popen([*command, "instrument"], cwd=root) as instrument,
    ):
        if loop.wait() == instrument.wait() == 0:
            (folder / "precompiled").touch()


def _compile(half):
    from hwsim.rig import Rig
    from hwsim.scenario import parse_scenario
    from hwsim.software import Software

    if half == "loop":
        with Rig(parse_scenario({"base": "nominal"})) as rig:
            rig.step()
        return
    with tempfile.TemporaryDirectory(prefix="pff-") as folder:
        bus = {name: f"ipc://{folder}/{name}" for name in ("sensors", "commands", "telemetry", "control")}
        served = parse_scenario({"base": "nominal", "flight": {"bus": bus}})
        for lockstep in (False, True):
            with Rig(served, Software(running=True, optional=True), lockstep):
                pass


if __name__ == "__main__":
    _compile(sys.argv[1])
