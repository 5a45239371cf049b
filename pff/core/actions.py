"""What an operator, or the observing plan, may change between two cycles."""

from collections.abc import Sequence
from enum import IntEnum
from math import nan
from typing import Annotated

from pff.compiled.jit import Floats, Record, entry, kernel
from pff.compiled.vectors import Vec3, dot, norm, scale, store, sub, vec
from pff.core.intake.stream import reset
from pff.core.predict.track import forget_past, restart
from pff.core.screen.fit import fit
from pff.core.screen.gauges import Doubt, Health, lift_doubts
from pff.core.screen.guide import believe
from pff.core.solve.feedforward import sensor_gains
from pff.core.state import Cycle
from pff.core.trim.search import end
from pff.core.trim.trim import aim_trim, begin_search, change_target, forget_tile, room_m


class Do(IntEnum):
    """Recordings hold these numbers."""

    STANDBY = 1
    TRACK = 2  # also believes the sensors that are suspect
    TARGET = 3  # vectors: the target
    TILE = 4  # vectors: guide 1, guide 2, the target and the roll axis; zeros keep the target and use guide 1
    BASELINE = 5  # index: 0 science, 1 auxiliary
    MASK = 6  # index: the gauge, from 0
    UNMASK = 7
    RELINK = 8  # the connection to an instrument was lost
    RESET = 9  # this and the next three are the loop's business, and change no command
    RECORD = 10
    STOP_RECORDING = 11
    STOP = 12
    OFFSET = 13  # vectors: its first number is the offset
    SEARCH = 14  # and here how far to look on each side


class Refusal(IntEnum):
    NONE = 0
    NO_SUCH_GAUGE = 1
    NOT_RIGID = 2
    NO_SUCH_BASELINE = 3
    BEYOND_STROKE = 4
    NO_TRIM = 5


REASONS = {
    Refusal.NO_SUCH_GAUGE: "there is no such gauge",
    Refusal.NOT_RIGID: "without that gauge and those already masked, the truss would not be rigid",
    Refusal.NO_SUCH_BASELINE: "this truss has no such baseline",
    Refusal.BEYOND_STROKE: "that offset would take the delay line beyond field.stroke_m",
    Refusal.NO_TRIM: "a search needs the science packets: set trim.enabled = true",
}


class Action(Record):
    kind: int
    index: int
    vectors: Annotated[Floats, 4, 3]


def action(kind: Do, index: int = 0, vectors: Sequence[Sequence[float]] = ()) -> Action:
    made = Action.new()
    made.kind, made.index = kind, index
    for row, vector in enumerate(vectors):
        made.vectors[row] = vector
    return made


@entry
def apply(cycle: Cycle, action: Action) -> Refusal:
    """Directions have been checked by whoever built the action."""
    state, cycle.work.foreseen = cycle.state, False
    if action.kind == Do.STANDBY:
        state.tracking = False
    elif action.kind == Do.TRACK:
        state.tracking = True
        lift_doubts(state.gauges, cycle.setup.truss, Doubt.OWN)
        state.unchecked.hidden_m, state.unchecked.since_ns = 0.0, state.frames.line.now_ns
        for index in range(3):
            believe(state.guides[index], cycle.setup.limits, state.counts)
    elif action.kind == Do.TARGET:
        _leave_plan(cycle)
        _point(cycle, _unit(action.vectors[0]))
    elif action.kind == Do.TILE:
        _begin_tile(cycle, action.vectors)
    elif action.kind == Do.BASELINE:
        return _switch_baseline(cycle, action.index)
    elif action.kind == Do.MASK or action.kind == Do.UNMASK:
        return _mask(cycle, action.index, action.kind == Do.MASK)
    elif action.kind == Do.OFFSET:
        return _set_offset(cycle, action.vectors[0, 0])
    elif action.kind == Do.SEARCH:
        if not cycle.setup.trim.enabled:
            return Refusal.NO_TRIM
        begin_search(state.trim, action.vectors[0, 0], state.counts)
    elif action.kind == Do.RELINK:
        for index in range(3):
            reset(state.frames.line.streams[index])
        state.counts.disconnect += 1
    return Refusal.NONE


@kernel
def follow_plan(cycle: Cycle, elapsed_ns: float) -> None:
    """Go on to the next target when the dwell is over. The last one is kept."""
    state, setup, command = cycle.state, cycle.setup, cycle.state.command
    state.dwelt_ns += elapsed_ns
    if state.dwelt_ns + 0.5 < setup.plan_dwells_ns[command.plan_index]:
        return
    state.dwelt_ns = 0.0
    if command.plan_index + 1 == setup.plan_size:
        state.planning = False
        state.counts.plan_done += 1
    else:
        command.plan_index += 1
        _point(cycle, vec(setup.plan_targets[command.plan_index]))


@kernel
def _unit(direction: Floats) -> Vec3:
    return scale(1.0 / norm(vec(direction)), vec(direction))


@kernel
def _leave_plan(cycle: Cycle) -> None:
    cycle.state.planning, cycle.state.command.plan_index = False, -1


@kernel
def _point(cycle: Cycle, target: Vec3) -> None:
    """The guides' tracks hold for any target. That of the flex keeps only its place and its rate."""
    state, gains = cycle.state, vec(cycle.state.unchecked.sensors)
    state.flex.value_m += dot(sub(target, vec(state.tile.target)), vec(state.command.baseline_m))
    store(state.tile.target, target)
    aim(cycle)
    state.flex.value_m -= dot(sub(vec(state.unchecked.sensors), gains), vec(state.solved_m))
    forget_past(state.flex, 1)
    state.setpoint.commanded = True
    state.command.observation += 1
    state.counts.target_change += 1


@kernel
def aim(cycle: Cycle) -> None:
    """For new stars, or another baseline."""
    store(cycle.state.unchecked.sensors, sensor_gains(cycle.setup.truss, cycle.state.tile))
    cycle.weighed, cycle.state.unchecked.flex_samples = -1, 0
    tile, now_ns = cycle.state.tile, cycle.state.frames.line.now_ns
    change_target(cycle.state.trim, cycle.setup.trim, vec(tile.target), tile.baseline, now_ns)


@kernel
def _begin_tile(cycle: Cycle, vectors: Floats) -> None:
    state = cycle.state
    forget_tile(state.trim)
    store(state.tile.sights[0], _unit(vectors[3] if norm(vec(vectors[3])) > 0.0 else vectors[0]))
    store(state.tile.sights[1], _unit(vectors[0]))
    store(state.tile.sights[2], _unit(vectors[1]))
    if norm(vec(vectors[2])) > 0.0:
        _leave_plan(cycle)
        _point(cycle, _unit(vectors[2]))
    else:
        state.command.observation += 1
    aim(cycle)
    state.wants_reference, state.flex_ns = True, state.frames.line.now_ns + 0.5 * state.frames.period_ns
    store(state.solved_m, (nan, nan, nan))
    state.command.tile += 1


@kernel
def _switch_baseline(cycle: Cycle, index: int) -> Refusal:
    state = cycle.state
    if not 0 <= index <= 1 or norm(vec(cycle.setup.truss.baselines[index].rest_m)) == 0.0:
        return Refusal.NO_SUCH_BASELINE
    if index != state.tile.baseline:
        state.tile.baseline = index
        aim(cycle)
        restart(state.flex)
        state.setpoint.commanded = True
        state.command.observation += 1
    return Refusal.NONE


@kernel
def _set_offset(cycle: Cycle, offset_m: float) -> Refusal:
    """The operator takes over from any search."""
    trim, settings, estimate_m = cycle.state.trim, cycle.setup.trim, cycle.state.command.estimate_m
    low_m, high_m = room_m(settings, estimate_m)
    if not low_m <= trim.centre_m + offset_m <= high_m:
        return Refusal.BEYOND_STROKE
    trim.offset_m, trim.lit_ns = offset_m, cycle.state.frames.line.now_ns
    end(trim.search)
    aim_trim(trim, settings, estimate_m)
    return Refusal.NONE


@kernel
def _mask(cycle: Cycle, index: int, masked: bool) -> Refusal:
    truss, each, work = cycle.setup.truss, cycle.state.gauges.each, cycle.work
    if not 0 <= index < truss.link_count:
        return Refusal.NO_SUCH_GAUGE
    if masked:
        for j in range(truss.link_count):
            work.used[j] = j != index and each[j].health != Health.MASKED
        fit(truss, cycle.setup.limits, work)
        if not work.rigid:
            return Refusal.NOT_RIGID
        lift_doubts(cycle.state.gauges, truss, Doubt.SHARED)  # the operator has named the culprit
    elif each[index].health == Health.GOOD or each[index].health == Health.LOST:
        return Refusal.NONE
    each[index].health = Health.MASKED if masked else Health.LOST  # until its next reading
    return Refusal.NONE
