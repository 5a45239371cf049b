"""The delay line: stages, each of which takes up what the slower ones leave. Time is in frames."""

from typing import Annotated

from pff.compiled.jit import Floats, Record, kernel

ORDERS = 8192  # twice as many as a scenario may have on their way
MAX_PATH = 256  # the points of a command's path that are kept
POINTS = ORDERS // 2 * MAX_PATH
MAX_POLES = 11  # of a stage: a lag, a resonance and a transfer function of order 8


class Order(Record):
    """A command, as the delay line keeps it."""

    arrival: float
    due: float
    delay_m: float
    rate_m: float  # per frame
    estimate_m: float  # with the trim
    path_start: int  # in the ring of points
    path_points: int
    path_step: float
    star: Annotated[Floats, 3]  # the true direction of its target
    baseline: int
    observation: int  # rises with each change that is meant to move the delay line


class Servo(Record):
    position_m: float
    demand_m: float
    state_m: Annotated[Floats, MAX_POLES]  # less what it would be at rest under this demand


class Stage(Record):
    """state′ = transition · state + drive × (change of demand); position = gain × demand + output · state."""

    poles: int
    gain: float
    stroke_m: float
    slew_m: float  # per step
    delay: float
    acting: int  # how many of the orders it has begun to act on
    servo: Servo
    unpredicted: Servo  # a twin that follows estimate_m, to show what prediction gains
    drive: Annotated[Floats, MAX_POLES]
    output: Annotated[Floats, MAX_POLES]
    displaced: Annotated[Floats, MAX_POLES]  # the state when it rests a metre from where it is asked to be
    moving: Annotated[Floats, MAX_POLES]  # and what a steady metre a step adds to that
    earlier_m: Annotated[Floats, MAX_POLES]
    transition: Annotated[Floats, MAX_POLES, MAX_POLES]


class DelayLine(Record):
    ideal: bool
    timeout: float
    arrived_m: float  # a slew is over when the first stage is this near
    count: int
    points: int
    low_m: float  # how far it can go, while it is saturated
    high_m: float
    orders: Annotated[list[Order], ORDERS]


@kernel
def setpoint_m(line: DelayLine, points_m: Floats, order: Order, time: float) -> float:
    """The rule of `pff.packets.Command.setpoint_m`. Without a path the ramp ends at the timeout."""
    if order.path_points == 0:
        time = min(time, order.arrival + line.timeout)
    if order.path_points == 0 or time <= order.due:
        return order.delay_m + order.rate_m * (time - order.due)
    along = min((time - order.due) / order.path_step, float(order.path_points))
    point = min(int(along), order.path_points - 1)
    before_m = points_m[(order.path_start + point - 1) % POINTS] if point else order.delay_m
    return before_m + (points_m[(order.path_start + point) % POINTS] - before_m) * (along - point)


@kernel
def acting_order(line: DelayLine, stage: Stage) -> Order:
    return line.orders[max(stage.acting - 1, 0) % ORDERS]


@kernel
def park(first: Stage, demand_m: float) -> None:
    """A run begins with the slew to the first target already done."""
    for servo in (first.servo, first.unpredicted):
        servo.position_m, servo.demand_m = first.gain * demand_m, demand_m


@kernel
def step(
    line: DelayLine, stages: list[Stage], points_m: Floats, noise_m: Floats, time: float
) -> tuple[float, float]:
    """Move on to `time`, one step later. Returns where the delay line is, and where its twin is."""
    position_m = unpredicted_m = 0.0
    for index in range(len(stages)):
        stage = stages[index]
        while stage.acting < line.count and line.orders[stage.acting % ORDERS].arrival + stage.delay <= time:
            stage.acting += 1
        order = acting_order(line, stage)
        wanted_m = min(max(setpoint_m(line, points_m, order, time), line.low_m), line.high_m)
        if line.ideal:
            position_m, unpredicted_m = wanted_m, order.estimate_m
        else:
            position_m += follow(stage, stage.servo, wanted_m - position_m) + noise_m[index]
            unpredicted_m += (
                follow(stage, stage.unpredicted, order.estimate_m - unpredicted_m) + noise_m[index]
            )
    return min(max(position_m, line.low_m), line.high_m), unpredicted_m


@kernel
def follow(stage: Stage, servo: Servo, demand_m: float) -> float:
    """One step, exact for a demand that is straight within it; then slew and stroke."""
    before_m, free_m = servo.position_m, stage.gain * demand_m
    for row in range(stage.poles):
        stage.earlier_m[row] = servo.state_m[row]
    for row in range(stage.poles):
        state_m = stage.drive[row] * (demand_m - servo.demand_m)
        for column in range(stage.poles):
            state_m += stage.transition[row, column] * stage.earlier_m[column]
        servo.state_m[row] = state_m if abs(state_m) > 1e-100 else 0.0  # subnormal numbers are slow
        free_m += stage.output[row] * state_m
    slewed_m = min(max(free_m, before_m - stage.slew_m), before_m + stage.slew_m)
    position_m = min(max(slewed_m, -stage.stroke_m), stage.stroke_m)
    if position_m != free_m:  # nothing winds up: it goes on from the position and speed that it really has
        away_m, moved_m = position_m - stage.gain * demand_m, position_m - before_m
        for row in range(stage.poles):
            servo.state_m[row] = stage.displaced[row] * away_m + stage.moving[row] * moved_m
    servo.position_m, servo.demand_m = position_m, demand_m
    return position_m
