"""How the instrument takes commands: which frame each is for, its bound, and its path."""

import numpy as np
import pytest
from msgspec.structs import replace

from hwsim.instrument.fringe import begin_frame, obey
from hwsim.links.codec import Codec, Reply, read
from pff.compiled.jit import entry
from pff.wire.packets import Command, pack
from tests.hwsim.kit import simulated

PATH = {"path_m": (2e-6, -1e-6, 5e-6), "path_step_ns": 2_500_000}


@entry
def play(instrument, rings, codec, data, end):
    """Play up to a frame, then take a packet, if there is one."""
    while instrument.played < end:
        begin_frame(instrument, rings)
    if read(codec, data, len(data)) == Reply.COMMAND:
        obey(instrument, rings, codec.command, end - 0.9)


def tell(simulator, end, command=None):
    data = np.frombuffer(bytearray(pack(command) if command else b""), np.uint8)
    play(simulator.state, simulator.rings, Codec.new(), data, end)


def answer(simulator, index, **fields):
    frame = simulator.rings.frames[index]
    seq, t_ns = int(frame["seq"]), int(frame["stamp_ns"])
    return replace(Command(index, seq, t_ns, 0, 0.0, 0.0, 1e-6, 1e-4, t_ns + 2_000_000), **fields)


@pytest.mark.parametrize("fields", [PATH, {}], ids=["path", "ramp"])
def test_with_no_newer_command_the_line_follows_what_it_has_and_then_stops(fields):
    simulator = simulated(100, delay_line={"ideal": True, "timeout_s": 0.005}, clock={"jitter_s": 5e-5})
    tell(simulator, 4, command := answer(simulator, 3, **fields))
    tell(simulator, 100)
    frames = simulator.rings.frames[4:100]
    times_ns = frames["t_ns"] if fields else np.minimum(frames["t_ns"], 8_100_000)
    wanted_m = [command.setpoint_m(t_ns) for t_ns in times_ns.tolist()]
    assert frames["position_m"] == pytest.approx(wanted_m, abs=1e-18, rel=0)
    assert np.ptp(frames["position_m"][15:]) == 0


def test_the_setpoint_of_a_command():
    command = Command(1, 0, 1_000_000, 0, 0.0, 0.0, 1e-6, 1e-4, 3_000_000, **PATH)
    times_ms = [-3_600_000, 1, 3, 4.25, 5.5, 6.75, 10.5, 99]
    found_um = [1e6 * command.setpoint_m(round(t * 1e6)) for t in times_ms]
    assert found_um == pytest.approx([0.8, 0.8, 1, 1.5, 2, 0.5, 5, 5])


def test_a_frame_keeps_its_commands_bound():
    simulator = simulated(10)
    tell(simulator, 1, answer(simulator, 0, error_bound_m=7e-9))
    tell(simulator, 2, answer(simulator, 1))
    assert simulator.rings.frames["bound_m"][:3] == pytest.approx([7e-9, np.nan, np.nan], nan_ok=True, abs=0)


@pytest.mark.parametrize("size_s", [3600, -0.003, 0.0004, 0.002])
@pytest.mark.parametrize("late", [0, 5])
def test_a_command_finds_its_frame_across_wraps_and_steps(size_s, late):
    steps = [{"at_s": at_s, "fault": "clock_step", "size_s": size_s} for at_s in (0.02, 0.023)]
    clock = {"jitter_s": 1e-4, "seq_bits": 3, "wrap_s": 7000, "offset_s": 6999.99}
    simulator = simulated(60, clock=clock, timeline=steps)
    for index in range(50):
        tell(simulator, index + 1 + late, answer(simulator, index))
    frames = simulator.rings.frames[:50]
    assert simulator.state.strays == 0 and (frames["answers"] == 1).all()
    jitter_ns = (frames["stamp_ns"] - frames["t_ns"] + 10**9) % (7000 * 10**9) - 10**9
    assert frames["lead"] == pytest.approx(2 + jitter_ns / 1e6)


def test_a_loop_may_coast_on_the_old_clock_until_it_hears_of_a_step():
    simulator = simulated(60, timeline=[{"at_s": 0.02, "fault": "clock_step"}])
    tell(simulator, 26, answer(simulator, 25, status=2, t_ns=25_000_000, for_ns=27_000_000))
    assert simulator.rings.frames[25][["status", "lead"]].tolist() == (2, 2)
    tell(simulator, 27, answer(simulator, 26, t_ns=26_000_000))
    assert simulator.state.strays == 1
