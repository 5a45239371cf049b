"""Real hardware's two ways in, the Python adapter and the C instrument, against `pff run`."""

import re
import shutil
import subprocess
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from hwsim.adapter import Adapter
from pff.config import Config
from pff.errors import InputError
from pff.wire.packets import Command, pack
from tests.hwsim.testbench import peers
from tests.hwsim.testbench.peers import flying, started

SOURCE = Path(__file__).parents[2] / "deploy" / "instrument.c"

GUIDE_PROCESS = """
import json, sys
from hwsim import Adapter

with Adapter(sys.argv[1], sensors=1) as bus:
    bus.wait_for_loop(300)
    for line in sys.stdin:
        bus.guide(*json.loads(line))
assert "numba" not in sys.modules
"""


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    header = {"input": "#include <zmq.h>\n", "text": True, "capture_output": True}
    if not shutil.which("cc") or subprocess.run(["cc", "-E", "-"], **header).returncode:
        pytest.skip("needs a C compiler and libzmq's header (gcc, libzmq3-dev)")
    path = tmp_path_factory.mktemp("c") / "instrument"
    subprocess.run(
        ["cc", "-std=c11", "-Wall", "-Wextra", "-Werror", "-o", path, SOURCE, "-lzmq", "-lm"], check=True
    )
    return path


@pytest.mark.parametrize(
    ("mode", "wire"),
    [(["--lockstep"], "--direct"), ([], "--direct"), (["--lockstep"], "--no-direct")],
    ids=["lockstep", "real time", "libzmq"],
)
def test_the_c_instrument_gets_exact_commands(program, bus, tmp_path, mode, wire):
    with flying(bus, tmp_path, *mode, wire):
        said = subprocess.check_output(
            [program, bus.sensors, bus.commands, "1000", *mode], text=True, timeout=200
        )
    lines = r"1000 frames sent, (\d+) solved, worst error (\S+) pm\nthe delay line ends (\S+) nm .*\n"
    solved, worst_pm, left_nm = re.fullmatch(lines, said).groups()
    assert float(left_nm) < 1 or not mode
    assert int(solved) == 1000 if mode else int(solved) > 0
    assert float(worst_pm) < 1


SETPOINTS = """
#define main instrument
#include "%s"
#undef main
int main(int argc, char **argv) {
    uint8_t packet[16384];
    Command command = {0};
    parse((Reader){packet, packet + fread(packet, 1, sizeof packet, stdin)}, &command);
    for (int k = 1; k < argc; k++) printf("%%.17g\\n", setpoint_m(&command, atoll(argv[k])));
}
"""


def test_the_c_setpoint_is_pythons(program, tmp_path):
    (tmp_path / "setpoints.c").write_text(SETPOINTS % SOURCE)
    subprocess.run(["cc", "-o", "setpoints", "setpoints.c", "-lzmq", "-lm"], cwd=tmp_path, check=True)
    times_ns = [-5, *range(6_000_000, 300_000_000, 700_001)]
    for points in (0, 1, 30, 256):
        path_m = tuple(np.random.default_rng(points).normal(1, 1e-6, points).tolist())
        command = Command(1, 7, 7_000_000, 0, 1, 0, 1, 1e-4, 9_000_000, path_m=path_m, path_step_ns=1_000_000)
        said = subprocess.check_output([tmp_path / "setpoints", *map(str, times_ns)], input=pack(command))
        wanted_m = [command.setpoint_m(t_ns if points else min(t_ns, 59_000_000)) for t_ns in times_ns]
        assert [float(word) for word in said.split()] == pytest.approx(wanted_m, abs=1e-15, rel=0)


def test_the_c_instrument_passes_verify(program, hwsim, tmp_path):
    line = f"{program} {{sensors}} {{commands}} 100000"
    hwsim("verify", "--software", line, "--timeout", 60, "--duration", 1, "--json", tmp_path / "found.json")
    assert not peers.failed_checks(tmp_path / "found.json")
    result = hwsim("verify", "--software", f"{line} --nonsense", "--timeout", 1)
    assert "exited with status 2" in result.output


def test_metrology_and_guide_from_two_processes(bus, tmp_path):
    bus = replace(bus, sensors=(bus.sensors, f"{bus.sensors}-guide"))
    with (
        flying(bus, tmp_path, "--lockstep") as path,
        started(sys.executable, "-c", GUIDE_PROCESS, path, stdin=subprocess.PIPE) as guides,
        Adapter(path) as gauges,
    ):
        gauges.wait_for_loop(300)
        for metrology, guide in peers.frames(100):
            links_m = np.array(metrology["links_m"])
            gauges.metrology(np.int64(guide["seq"]), guide["t_ns"], links_m)
            print([guide["seq"], guide["t_ns"], guide["delays_m"]], file=guides.stdin, flush=True)
            command = gauges.command(timeout_s=100)
            assert (command.seq, command.status) == (guide["seq"], 0)
            truth_m = peers.STARS[2] @ peers.solve(links_m, guide["delays_m"], steps=3)
            assert command.estimate_m == pytest.approx(truth_m, abs=1e-12, rel=0)
        gauges.tick(guide["seq"] + 1, guide["t_ns"] + 1_000_000)
        assert gauges.command(timeout_s=100).status == 2
        guides.stdin.close()
        assert guides.wait(100) == 0


def test_the_adapter_says_what_is_wrong(bus):
    with Adapter(Config(bus=bus)) as adapter:
        with pytest.raises(InputError, match="13 readings"):
            adapter.metrology(0, 0, [0.0] * 13)
        with pytest.raises(TimeoutError):
            adapter.wait_for_loop(0.05)
        with pytest.raises(InputError, match="in use"):
            Adapter(Config(bus=bus))
        assert adapter.command() is None
        stamps = list(islice(adapter.frames(), 5))
    assert all(t_ns == seq * 1_000_000 for seq, t_ns in stamps)
    assert sorted(set(stamps)) == stamps
    with pytest.raises(InputError, match="lists 1"):
        Adapter(Config(bus=bus), sensors=1)
