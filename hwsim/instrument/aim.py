"""Which target and baseline the truth is taken for: those that were asked for, by the plan or a request.

The software decides only the moment of a change, and only while that is uncertain. Time is in frames.
"""

from math import inf

from hwsim.instrument.state import Aim, Instrument, Received, Rings
from pff.compiled.jit import kernel
from pff.compiled.vectors import Vec3, add, dot, norm, store, sub, vec

SLACK = 2.0  # by which a dwell may be too short or too long
SAME_TARGET_RAD = 1e-6  # wide enough for 32-bit floats; a smaller error still shows in the delay
DWELL = 3  # the column of `Rings.plan` that follows the target


@kernel
def take_aim(instrument: Instrument, rings: Rings, command: Received, index: int) -> tuple[Vec3, int]:
    """The target and baseline by which to judge this command, which answers frame `index`."""
    aim, slot = instrument.aim, index & (len(rings.frames) - 1)
    due, asked = index >= aim.due, vec(aim.asked_target)
    if aim.planning:
        _follow_plan(instrument, rings, command, index)
    elif due or _prefers(instrument, rings, command, slot, asked, aim.baseline):
        store(aim.target, asked)
    held = vec(aim.target)
    if due or _prefers(instrument, rings, command, slot, held, aim.asked_baseline):
        aim.baseline = aim.asked_baseline
    named = vec(command.target)
    if norm(named) > 0.0 and (norm(sub(named, held)) > SAME_TARGET_RAD or command.baseline != aim.baseline):
        rings.frames[slot].off_target = True
        if aim.unattended:
            return named, min(max(command.baseline, 0), 1)
    return held, aim.baseline


@kernel
def _follow_plan(instrument: Instrument, rings: Rings, command: Received, index: int) -> None:
    aim, slot = instrument.aim, index & (len(rings.frames) - 1)
    if instrument.fresh:  # a restarted loop may begin again, or carry on from where it last saved
        for place in range(aim.place + 1):
            if _prefers(instrument, rings, command, slot, vec(rings.plan[place]), aim.baseline):
                _go_to(aim, rings, place)
        aim.least, aim.most = 0.0, inf if instrument.commands > 1 or aim.joined else 0.0
    elif aim.counting:  # frames that went unanswered may or may not count
        aim.least += index > instrument.newest_answered
        aim.most += max(index - aim.index, 0)
    if aim.counting != aim.tracking:
        aim.least, aim.most = aim.least - aim.leeway, aim.most + aim.leeway
    aim.counting, aim.index, dwell = aim.tracking, index, rings.plan[aim.place, DWELL]
    if aim.place + 1 == len(rings.plan) or aim.most < dwell - SLACK:
        return
    if _prefers(instrument, rings, command, slot, vec(rings.plan[aim.place + 1]), aim.baseline):
        _go_to(aim, rings, aim.place + 1)
        aim.least = aim.most = 0.0
    elif aim.least > dwell + SLACK:
        _go_to(aim, rings, aim.place + 1)
        aim.least, aim.most = 0.0, aim.most - dwell


@kernel
def _go_to(aim: Aim, rings: Rings, place: int) -> None:
    aim.place = place
    store(aim.target, vec(rings.plan[place]))


@kernel
def _prefers(
    instrument: Instrument, rings: Rings, command: Received, slot: int, target: Vec3, baseline: int
) -> bool:
    """Whether the command fits this aim better than the one in force."""
    aim = instrument.aim
    if target == vec(aim.target) and baseline == aim.baseline:
        return False
    held = _misfit(instrument, rings, command, slot, vec(aim.target), aim.baseline)
    return _misfit(instrument, rings, command, slot, target, baseline) < held


@kernel
def _misfit(
    instrument: Instrument, rings: Rings, command: Received, slot: int, target: Vec3, baseline: int
) -> float:
    """By the target that the command names, or else by its estimate."""
    if norm(vec(command.target)) > 0.0:
        return norm(sub(vec(command.target), target)) + (command.baseline != baseline)
    baseline_m = add(vec(instrument.rest_m[baseline]), vec(rings.moved_m[slot, 0, baseline]))
    return abs(dot(target, baseline_m) + rings.frames[slot].constant_m - command.estimate_m)
