"""The delay line: three stages, each of which takes up what the slower ones leave. Time is in frames."""

from typing import Annotated

from pff.compiled.jit import Floats, Ints, Record, kernel

ORDERS = 8192  # twice as many as a scenario may have on their way
MOTOR, VOICE_COIL, PIEZO = range(3)


class Order(Record):
    """A command, as the delay line keeps it."""

    arrival: float
    due: float
    delay_m: float
    rate_m: float  # per frame
    estimate_m: float
    star: Annotated[Floats, 3]  # the true direction of its target
    baseline: int
    observation: int  # rises with each change that is meant to move the delay line


class Stage(Record):
    pole: float  # exp(−ωh), for a step of h
    ramp: float  # (1 − pole) / ωh
    stroke_m: float
    slew_m: float  # per step
    delay: float


class Servo(Record):
    position_m: Annotated[Floats, 3]
    demand_m: Annotated[Floats, 3]


class DelayLine(Record):
    ideal: bool
    timeout: float
    stages: Annotated[list[Stage], 3]
    count: int
    acting: Annotated[Ints, 3]  # how many of the orders each stage has begun to act on
    servo: Servo
    unpredicted: Servo  # a twin that follows estimate_m, to show what prediction gains
    low_m: float  # how far it can go, while it is saturated
    high_m: float
    orders: Annotated[list[Order], ORDERS]


@kernel
def setpoint_m(line: DelayLine, order: Order, time: float) -> float:
    return order.delay_m + order.rate_m * (min(time, order.arrival + line.timeout) - order.due)


@kernel
def acting_order(line: DelayLine, stage: int) -> Order:
    return line.orders[max(line.acting[stage] - 1, 0) % ORDERS]


@kernel
def park(line: DelayLine, position_m: float) -> None:
    """A run begins with the slew to the first target already done."""
    for servo in (line.servo, line.unpredicted):
        servo.position_m[MOTOR] = servo.demand_m[MOTOR] = position_m


@kernel
def step(line: DelayLine, time: float) -> tuple[float, float]:
    """Move on to `time`, one step later. Returns where the delay line is, and where its twin is."""
    position_m = unpredicted_m = 0.0
    for index in range(3):
        stage = line.stages[index]
        while line.acting[index] < line.count:
            if line.orders[line.acting[index] % ORDERS].arrival + stage.delay > time:
                break
            line.acting[index] += 1
        order = acting_order(line, index)
        wanted_m = min(max(setpoint_m(line, order, time), line.low_m), line.high_m)
        if line.ideal:
            position_m, unpredicted_m = wanted_m, order.estimate_m
        else:
            position_m += _follow(line.servo, index, stage, wanted_m - position_m)
            unpredicted_m += _follow(line.unpredicted, index, stage, order.estimate_m - unpredicted_m)
    return min(max(position_m, line.low_m), line.high_m), unpredicted_m


@kernel
def _follow(servo: Servo, index: int, stage: Stage, demand_m: float) -> float:
    """x′ = ω (demand − x), exact for a demand that is straight within the step; then slew and stroke."""
    before_m, earlier_m = servo.position_m[index], servo.demand_m[index]
    free_m = demand_m - stage.pole * (earlier_m - before_m) - stage.ramp * (demand_m - earlier_m)
    slewed_m = min(max(free_m, before_m - stage.slew_m), before_m + stage.slew_m)
    servo.position_m[index] = min(max(slewed_m, -stage.stroke_m), stage.stroke_m)
    servo.demand_m[index] = demand_m
    return servo.position_m[index]
