"""What the delay line is told: the prediction, a slew-limited return to it, or a hold."""

from pff.compiled.jit import Record, kernel
from pff.core.events import Counts
from pff.wire.encode import Answer
from pff.wire.packets import Status


class Setpoint(Record):
    offset_m: float  # still to be made up after a fault
    interrupted: bool  # the last setpoint did not come from a solved frame
    commanded: bool  # the next one is meant to be elsewhere, as on a new target
    established: bool  # the delay line has been following us, so a jump would matter


@kernel
def hold(setpoint: Setpoint, command: Answer) -> None:
    command.status, command.rate_m_s = Status.HOLDING, 0.0
    setpoint.interrupted = True


@kernel
def rejoin(setpoint: Setpoint, standing_m: float, wanted_m: float, free_m: float, counts: Counts) -> None:
    """A frame is solved. After an interruption, start from where the delay line stands, if that is far."""
    if setpoint.commanded or not setpoint.established:
        setpoint.offset_m = 0.0
    elif setpoint.interrupted:
        far = abs(standing_m - wanted_m) > free_m
        counts.recovery += far and setpoint.offset_m == 0.0
        setpoint.offset_m = standing_m - wanted_m if far else 0.0
    setpoint.interrupted = setpoint.commanded = False


@kernel
def steer(
    setpoint: Setpoint, command: Answer, wanted_m: float, rate_m_s: float, slew_m_s: float, period_s: float
) -> None:
    """Command the prediction, plus what is left of the offset. Until none is left the command is not good."""
    closing_m = min(max(setpoint.offset_m, -slew_m_s * period_s), slew_m_s * period_s)
    setpoint.offset_m -= closing_m
    command.delay_m, command.rate_m_s = wanted_m + setpoint.offset_m, rate_m_s
    if setpoint.offset_m != 0.0:
        command.rate_m_s -= min(max(setpoint.offset_m / period_s, -slew_m_s), slew_m_s)
        command.status = Status.COASTING
