"""All that a cycle is given, and all that it remembers."""

from typing import Annotated

from pff.compiled.jit import Bytes, Floats, Record
from pff.core.events import Counts
from pff.core.intake.frames import Frames
from pff.core.predict.setpoint import Setpoint
from pff.core.predict.track import Track
from pff.core.screen.fit import Fit
from pff.core.screen.gauges import Gauges
from pff.core.screen.guide import Guide
from pff.core.screen.limits import Limits
from pff.core.screen.unchecked import Unchecked
from pff.core.solve.feedforward import Tile
from pff.core.solve.truss import Truss
from pff.core.trim.trim import Settings, Trim
from pff.limits import MAX_PLAN_TARGETS
from pff.wire.decode import Packet
from pff.wire.encode import COMMAND_BYTES, Answer

ROLL = 0  # the sensors are roll, guide 1 and guide 2, in that order


class Setup(Record):
    """From the configuration. It never changes."""

    limits: Limits
    predicts: bool
    lead_ns: int
    coast_ns: float
    max_age_ns: float  # of a guide sample, with `guides.rate_hz`
    recovery_m_s: float
    has_twins: bool  # the residual is blind to some pair of slips
    trim: Settings
    plan_size: int
    truss: Truss
    plan_targets: Annotated[Floats, MAX_PLAN_TARGETS, 3]
    plan_dwells_ns: Annotated[Floats, MAX_PLAN_TARGETS]


class State(Record):
    """With the setup, this decides every later command, so a copy of it is where a replay can start.

    The science delay is the sum of each sensor's reading times its gain, and a part that the truss's flex
    adds. Each of them has a track of its own, at its own rate.
    """

    command: Answer
    out_size: int
    tracking: bool
    wants_reference: bool  # the next whole frame begins the tile
    planning: bool
    dwelt_ns: float
    roll_measured: bool
    out_of_range: bool
    solved: bool  # the frame last answered
    degraded: bool  # the truss, when it was last solved
    flex_ns: float  # when that was
    flex_gap: float  # periods from then to the last metrology sample
    solved_m: Annotated[Floats, 3]  # the sensors' readings in that solution
    tile: Tile
    unchecked: Unchecked
    counts: Counts
    setpoint: Setpoint
    out: Annotated[Bytes, COMMAND_BYTES]
    gauges: Gauges
    frames: Frames
    flex: Track
    guides: Annotated[list[Guide], 3]
    trim: Trim


class Cycle(Record):
    unreviewed: bool  # the gauges' histories lack the last sample
    weighed: int  # `work.choices` when the gauges' gains were found; -1 to find them again
    packet: Packet
    work: Fit
    state: State
    setup: Setup
