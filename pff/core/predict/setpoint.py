"""What the delay line is told: the forecast, a slew-limited return to it, or a hold."""

from typing import Annotated

from pff.compiled.jit import Floats, Record, kernel, rare
from pff.core.events import Counts
from pff.limits import MAX_PATH_POINTS
from pff.wire.encode import Answer
from pff.wire.packets import Status


class Setpoint(Record):
    offset_m: float  # still to be made up after a fault
    interrupted: bool  # the last setpoint did not come from sensors that were all believed
    commanded: bool  # the next one is meant to be elsewhere, as on a new target
    established: bool  # the delay line has been following us, so a jump would matter
    believed_m_s: float  # its speed, when the guides were last calm and believed
    points: int  # of the path ahead
    step_ns: int
    path_m: Annotated[Floats, MAX_PATH_POINTS]


@rare
def standing_m(setpoint: Setpoint, command: Answer, elapsed_ns: float) -> float:
    """Where the last command has taken the delay line, this long after its `for_ns`."""
    if setpoint.points == 0:
        return command.delay_m + command.rate_m_s * 1e-9 * elapsed_ns
    steps = min(elapsed_ns / setpoint.step_ns, setpoint.points)
    whole = min(int(steps), setpoint.points - 1)
    before_m = setpoint.path_m[whole - 1] if whole else command.delay_m
    return before_m + (setpoint.path_m[whole] - before_m) * (steps - whole)


@rare
def hold(setpoint: Setpoint, command: Answer, at_m: float) -> None:
    command.delay_m, command.rate_m_s = at_m, 0.0
    stop_path(setpoint, command, 0)
    setpoint.interrupted = True


@kernel
def stop_path(setpoint: Setpoint, command: Answer, moving: int) -> None:
    """The path stands still after its first `moving` points."""
    for point in range(moving, setpoint.points):
        setpoint.path_m[point] = setpoint.path_m[point - 1] if point else command.delay_m


@rare
def rejoin(setpoint: Setpoint, missed_m: float, free_m: float, counts: Counts) -> None:
    """After an interruption the delay line stands `missed_m` from the forecast. If far, start there."""
    if setpoint.commanded or not setpoint.established or abs(missed_m) <= free_m:
        setpoint.offset_m = 0.0
    else:
        counts.recovery += setpoint.offset_m == 0.0
        setpoint.offset_m = missed_m


@kernel
def slew(setpoint: Setpoint, command: Answer, slew_m_s: float, period_s: float) -> None:
    """Add what is left of the offset to the forecast. Until none is left the command is not good."""
    setpoint.offset_m = _left_m(setpoint.offset_m, slew_m_s * period_s)
    if setpoint.offset_m == 0.0:
        return
    command.status, command.delay_m = Status.COASTING, command.delay_m + setpoint.offset_m
    command.rate_m_s -= min(max(setpoint.offset_m / period_s, -slew_m_s), slew_m_s)
    for point in range(setpoint.points):
        setpoint.path_m[point] += _left_m(setpoint.offset_m, slew_m_s * 1e-9 * setpoint.step_ns * (point + 1))


@rare
def limit_speed(
    setpoint: Setpoint, command: Answer, last_m: float, most_m_s: float, elapsed_s: float
) -> None:
    """Keep a coasting setpoint, its rate and its path within a speed, whatever the forecast says."""
    command.delay_m -= _left_m(command.delay_m - last_m, most_m_s * elapsed_s)
    command.rate_m_s -= _left_m(command.rate_m_s, most_m_s)
    last_m, step_m = command.delay_m, most_m_s * 1e-9 * setpoint.step_ns
    for point in range(setpoint.points):
        setpoint.path_m[point] -= _left_m(setpoint.path_m[point] - last_m, step_m)
        last_m = setpoint.path_m[point]


@kernel
def _left_m(offset_m: float, closed_m: float) -> float:
    return offset_m - min(max(offset_m, -closed_m), closed_m)
