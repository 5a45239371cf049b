"""All that a cycle is given, and all that it remembers."""

from typing import Annotated

from pff.compiled.jit import Bytes, Floats, Record
from pff.core.events import Counts
from pff.core.intake.frames import Frames
from pff.core.predict.predictor import Predictor, Settings
from pff.core.predict.setpoint import Setpoint
from pff.core.screen.fit import Fit
from pff.core.screen.gauges import Gauges
from pff.core.screen.guides import Guide
from pff.core.screen.history import Limits
from pff.core.solve.feedforward import Tile
from pff.core.solve.truss import Truss
from pff.limits import MAX_PLAN_TARGETS
from pff.wire.decode import Packet
from pff.wire.encode import COMMAND_BYTES, Answer


class Setup(Record):
    """From the configuration. It never changes."""

    limits: Limits
    prediction: Settings
    coast_ns: float
    recovery_m_s: float
    plan_size: int
    truss: Truss
    plan_targets: Annotated[Floats, MAX_PLAN_TARGETS, 3]
    plan_dwells_ns: Annotated[Floats, MAX_PLAN_TARGETS]


class State(Record):
    """With the setup, this decides every later command, so a copy of it is where a replay can start."""

    command: Answer
    out: Annotated[Bytes, COMMAND_BYTES]
    out_size: int
    tracking: bool
    wants_reference: bool  # the next whole frame begins the tile
    planning: bool
    dwelt_ns: float
    unsolved: int  # frames since the last solved one; -1 if there is none to go by
    roll_measured: bool
    out_of_range: bool
    tile: Tile
    setpoint: Setpoint
    counts: Counts
    guides: Annotated[list[Guide], 3]  # roll, guide 1, guide 2
    frames: Frames
    gauges: Gauges
    predictor: Predictor


class Cycle(Record):
    solved_after: int  # frames between the last two solved, for `adapt`; 0 if unknown; -1 if this one was not
    packet: Packet
    work: Fit
    state: State
    setup: Setup
