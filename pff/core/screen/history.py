"""One sensor's recent past: what it should read next, and how far from that is a jump."""

from pff.compiled.jit import Record, kernel

SETTLED = 16  # readings before a history may refuse one on its own
MEMORY = 64  # frames over which the usual surprise is averaged
GATE = 10.0  # times the mean surprise: eight standard deviations of white noise
CREEP_M = 1e-11  # per frame: slower than this, a stuck sensor is left to the other checks
WILD_M = 1e6  # no sensor reads this much; it keeps every sum finite


class Limits(Record):
    """The [screen] table of the configuration."""

    enabled: bool
    slip_m: float
    residual_m: float
    gauge_jump_m: float
    guide_jump_m: float
    max_rotation_rad: float
    max_flex_m: float


class History(Record):
    value_m: float
    rate_m: float  # per frame
    spread_m: float  # the mean size of a surprise
    readings: int
    moving: int  # readings in a row that have changed
    age: int  # frames since the last reading
    last_gap: int  # frames between the last two


@kernel
def is_reading(value_m: float) -> bool:
    return abs(value_m) < WILD_M


@kernel
def surprise(history: History, value_m: float) -> float:
    """The reading less the straight line through the last two."""
    return value_m - (history.value_m + history.rate_m * history.age)


@kernel
def usual_gate(history: History, floor_m: float) -> float:
    return max(floor_m, GATE * history.spread_m)


@kernel
def gate(history: History, floor_m: float) -> float:
    """The largest believable surprise. A steady acceleration grows it as n (n + 1) / 2 across a gap."""
    age = float(history.age)
    return usual_gate(history, floor_m) * (0.5 * age * (age + history.last_gap))


@kernel
def has_seized(history: History, value_m: float) -> bool:
    """An exact repeat, from a sensor that was moving too steadily and too fast to give one."""
    if value_m != history.value_m:
        return False
    steady = history.moving >= SETTLED and history.readings >= SETTLED
    return steady and abs(history.rate_m) > usual_gate(history, CREEP_M)


@kernel
def remember(history: History, value_m: float, floor_m: float) -> None:
    error_m = surprise(history, value_m)
    if history.readings == 0:
        history.rate_m = history.spread_m = 0.0
    elif history.readings == 1:
        history.rate_m = error_m / history.age
    elif history.age > 1:
        history.rate_m += 2.0 * error_m / (history.age + 1)
    else:
        history.rate_m += error_m
        size_m = abs(error_m)
        if history.readings >= SETTLED:  # one outlier must not open the gate for the next
            size_m = min(size_m, usual_gate(history, floor_m))
        history.spread_m += (size_m - history.spread_m) / min(history.readings - 1, MEMORY)
    history.moving = history.moving + 1 if history.readings and value_m != history.value_m else 0
    history.last_gap = history.age if history.readings else 1
    history.value_m, history.age = value_m, 0
    history.readings += 1
