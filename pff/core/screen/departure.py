"""A guide's readings since they left its forecast, and whether they are a glitch, a step or motion.

The track stands still meanwhile, so a *deviation* is a reading less the forecast from before the departure.
The readings of one *window* are judged together. They may move for as long as a hop takes, and the
deviation that they have then reached is the *shift*. An abrupt jump opens a new window, and is its own shift.
"""

from typing import Annotated

from pff.compiled.jit import Floats, Record, kernel, rare
from pff.core.screen.limits import Limits

KEPT = 64  # of the newest readings, for the track to catch up on
BACK = 2  # readings in a row on the forecast that end a glitch; a ring that crosses it gives only one
LEVEL = 0.1  # of the shift: how far the readings of a step may stray
ABRUPT = 4.0  # times the recent pace, for a change to be a jump and not more of the same motion
PACE_FADE = 0.7  # at each reading; slow enough to remember a ring's pace across its turning points
VIOLENT_M = 20e-6  # a change of pace in one period that only a broken sensor shows
WHOLE = 1 / 8  # of a fringe: the widest gate with which a shift can be called whole fringes


class Departure(Record):
    count: int  # readings in the window; 0 while the guide is on its forecast
    abrupt: bool  # the window began with a jump
    age: int  # of the forecast, at the newest reading
    deviation_m: float
    peak_m: float  # the largest deviation
    change_m: float  # of the deviation, per period
    fastest_m: float  # the largest change in the window
    pace_m: float  # and of late
    jerk_m: float  # the newest change less the one before
    back: int  # readings in a row that are back on the forecast
    smooth: int  # that have no jerk
    gentle: int  # and that change far less than the fastest
    landed_m: float  # the deviation at which the readings first came to rest, if that was in time for a hop
    shift_m: float
    shifted: int  # the place in the window of the reading that gave it
    gate_m: float  # at that reading
    uneven: float  # the periods by which the two stamps of the window's first reading differed
    strayed_m: float  # the farthest from the shift since, where that was beyond the gate
    level: bool  # the newest reading is near enough to the shift
    followed_m: float  # the last deviation that the loop followed
    rate_m: float  # and its rate, as far as two changes agree on it
    times: Annotated[Floats, KEPT]  # in periods since the track's newest sample
    values_m: Annotated[Floats, KEPT]


@rare
def is_glitch(departure: Departure, limits: Limits) -> bool:
    """A few wild samples, then back on the forecast."""
    return departure.back >= BACK and departure.count <= limits.hop + BACK


@rare
def is_step(departure: Departure, limits: Limits) -> bool:
    """It left the forecast by more than a jump within the time of a hop, and has stayed level since."""
    stayed = departure.count >= _time_to_move(departure, limits) + limits.stay
    return stayed and not is_motion(departure, limits)


@rare
def is_motion(departure: Departure, limits: Limits) -> bool:
    """Anything else: the time of a hop is over, and the readings move on, or have not gone far."""
    near = abs(departure.deviation_m - departure.landed_m) < 0.5 * abs(departure.landed_m)
    stepped = (departure.level or near) and abs(departure.shift_m) > limits.guide_jump_m
    return departure.count > _time_to_move(departure, limits) and not stepped


@kernel
def is_followed(departure: Departure, limits: Limits) -> bool:
    """Until the verdict, the loop follows readings that are near the forecast or leave it smoothly."""
    near = departure.peak_m <= limits.guide_jump_m
    return departure.count > 0 and (near or (departure.smooth >= BACK and not departure.abrupt))


@kernel
def _time_to_move(departure: Departure, limits: Limits) -> int:
    return 1 if departure.abrupt else limits.hop


@rare
def extend(
    departure: Departure,
    limits: Limits,
    age: int,
    late: float,
    value_m: float,
    deviation_m: float,
    gate_m: float,
    usual_m: float,
) -> None:
    """Add a reading. `gate_m` is the gate at its age, and `usual_m` the most that it may move unremarked."""
    periods, moved_m = age - departure.age, deviation_m - departure.deviation_m
    change_m, last_m = moved_m / periods, departure.change_m
    jumped = abs(moved_m) > max(usual_m, ABRUPT * departure.pace_m * periods)
    violent = abs(change_m - last_m) > max(VIOLENT_M, 0.5 * departure.pace_m)
    # Wild readings have just come back to the forecast, so what leaves it now is something new.
    returned = departure.back == 1 and departure.smooth == 0 and departure.peak_m > limits.guide_jump_m
    departure.age, departure.deviation_m = age, deviation_m
    _note_change(departure, change_m, usual_m / periods)
    departure.level = _is_level(departure, gate_m) and abs(moved_m) < 0.5 * abs(departure.shift_m)
    if departure.count == 1 and change_m * last_m > 0.0 and not (departure.level or violent):
        departure.abrupt = False  # its first change was only the start of a fast motion
    if jumped or (not departure.level if departure.abrupt else violent or returned):
        _open_window(departure, jumped and abs(deviation_m) > gate_m)
    place, departure.count = departure.count % KEPT, departure.count + 1
    departure.times[place], departure.values_m[place] = age + late, value_m
    _measure_shift(departure, limits, deviation_m, gate_m)
    _note_place(departure, limits, gate_m, usual_m)
    if is_followed(departure, limits):
        departure.followed_m = deviation_m
        departure.rate_m = min(max(change_m, min(last_m, 0.0)), max(last_m, 0.0))  # the minmod limiter


@kernel
def _open_window(departure: Departure, abrupt: bool) -> None:
    departure.count, departure.abrupt, departure.gentle = 0, abrupt, 0
    departure.fastest_m = abs(departure.change_m)


@rare
def _note_change(departure: Departure, change_m: float, usual_m: float) -> None:
    jerk_m = change_m - departure.change_m
    steady = min(abs(jerk_m), abs(jerk_m - departure.jerk_m)) <= usual_m  # or as under a constant push
    departure.smooth = departure.smooth + 1 if steady else 0
    departure.gentle = departure.gentle + 1 if ABRUPT * abs(change_m) < departure.fastest_m else 0
    departure.change_m, departure.jerk_m = change_m, jerk_m
    departure.fastest_m = max(departure.fastest_m, abs(change_m))
    over = departure.gentle >= BACK  # so what went before was not the pace of a lasting motion
    departure.pace_m = max(abs(change_m), 0.0 if over else PACE_FADE * departure.pace_m)


@rare
def _note_place(departure: Departure, limits: Limits, gate_m: float, usual_m: float) -> None:
    """A gate that has grown to take in the readings does not mean that they have come back."""
    size_m = abs(departure.deviation_m)
    departure.peak_m = max(departure.peak_m, size_m)
    is_back = size_m <= min(gate_m, max(0.5 * departure.peak_m, usual_m)) and not departure.abrupt
    departure.back = departure.back + 1 if is_back else 0
    if departure.gentle >= BACK and departure.count <= limits.hop + BACK and size_m > usual_m:
        departure.landed_m = departure.landed_m or departure.deviation_m


@rare
def _is_level(departure: Departure, gate_m: float) -> bool:
    """A jump is evidence in itself. After one, the forecast may stray, and so may a far gentler motion."""
    off_m = abs(departure.deviation_m - departure.shift_m)
    excused = departure.abrupt and (off_m <= 0.5 * gate_m or departure.gentle > 0)
    return excused or off_m <= LEVEL * abs(departure.shift_m)


@rare
def _measure_shift(departure: Departure, limits: Limits, deviation_m: float, gate_m: float) -> None:
    """The latest reading has best settled. An earlier one has the narrower gate, which a repair may need."""
    off_m = abs(deviation_m - departure.shift_m)
    if departure.count > _time_to_move(departure, limits):
        departure.strayed_m = max(departure.strayed_m, off_m if off_m > gate_m else 0.0)
    elif departure.count == 1 or gate_m < WHOLE * limits.fringe_m or off_m > 0.5 * gate_m:
        departure.shifted, departure.strayed_m = departure.count - 1, 0.0
        departure.shift_m, departure.gate_m = deviation_m, gate_m
