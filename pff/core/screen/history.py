"""One gauge's recent past: what it should read next, and how far from that is a jump."""

from pff.compiled.jit import Record, inlined, kernel

SETTLED = 16  # readings before a history may refuse one on its own
MEMORY = 64  # frames over which the usual innovation is averaged
GATE = 10.0  # times the mean innovation: eight standard deviations of white noise
CREEP_M = 1e-11  # per frame: slower than this, a stuck sensor is left to the other checks


class History(Record):
    value_m: float
    rate_m: float  # per frame
    spread_m: float  # the mean size of an innovation
    speed_m: float  # and of a step
    readings: int
    age: int  # frames since the last reading
    last_gap: int  # frames between the last two


@inlined
def innovation(history: History, value_m: float) -> float:
    """The reading less the straight line through the last two. After a long gap, less the last one."""
    straight = history.age == 1 or _line_error_m(history) <= _hold_error_m(history)
    return value_m - history.value_m - (history.rate_m * history.age if straight else 0.0)


@inlined
def gate(history: History, floor_m: float) -> float:
    """The largest believable innovation."""
    if history.age == 1 and history.last_gap == 1:
        return max(floor_m, GATE * history.spread_m)
    return max(floor_m * history.age, min(_line_error_m(history), _hold_error_m(history)))


@kernel
def _line_error_m(history: History) -> float:
    """A steady acceleration grows it as n (n + 1) / 2 across a gap."""
    return GATE * history.spread_m * 0.5 * history.age * (float(history.age) + history.last_gap)


@kernel
def _hold_error_m(history: History) -> float:
    return (0.5 * GATE * (history.speed_m + history.spread_m) + 2.0 * abs(history.rate_m)) * history.age


@kernel
def is_on_the_move(history: History) -> bool:
    """Too steadily and too fast to repeat a reading."""
    return history.readings >= SETTLED and abs(history.rate_m) > max(CREEP_M, GATE * history.spread_m)


@kernel
def remember(history: History, value_m: float, floor_m: float) -> None:
    step_m = (value_m - history.value_m) / max(history.age, 1)
    error_m = step_m - history.rate_m
    if history.readings == 0:
        step_m = history.spread_m = history.speed_m = 0.0
    elif history.readings > 1 and history.age == 1 and history.last_gap <= 4:
        size_m, share = abs(error_m), 1.0 / min(history.readings - 1, MEMORY)
        if history.readings >= SETTLED:  # one outlier must not open the gate for the next
            size_m = min(size_m, max(floor_m, GATE * history.spread_m))
        history.spread_m += (size_m + 1e-20 - history.spread_m) * share
        history.speed_m += (abs(history.rate_m) + 1e-20 - history.speed_m) * share
    history.last_gap = history.age if history.readings else 1
    history.value_m, history.rate_m, history.age = value_m, step_m, 0
    history.readings += 1
