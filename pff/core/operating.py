"""The operating state: the little that must outlive the process. All else can be learnt again.

It has a schema of its own, which does not follow the cycle's records. Gauges are in packet order, and the
sensors are roll, guide 1 and guide 2.
"""

import math
from typing import Any, Literal

import numpy as np
from msgspec import Struct

from pff.config import Vec3
from pff.core.build import sensor_gains_of
from pff.core.predict.track import UNKNOWN_M
from pff.core.screen.freeze import REPORTED, restore_frozen
from pff.core.screen.gauges import Doubt, Health
from pff.core.screen.limits import LONG_AGO
from pff.core.state import Cycle
from pff.core.trim.trim import Trim
from pff.errors import InputError
from pff.limits import TRIM_TARGETS


class GaugeState(Struct, frozen=True, forbid_unknown_fields=True):
    health: Literal["good", "lost", "faulty", "masked"] = "good"
    doubt: Literal["none", "shared", "own"] = "none"
    reference_m: float | None = 0.0  # None if it had no reading when the tile began
    slips: int = 0


class SensorState(Struct, frozen=True, forbid_unknown_fields=True):
    sight: Vec3
    constant_m: float = 0.0
    hops: int = 0
    step_m: float = 0.0
    step_error_m: float = 0.0
    accepted: bool = False
    hidden_m: float = 0.0
    frozen_m: tuple[float, float] | None = None  # the reading that it is stuck at, and the noise about it
    datum_m: float | None = 0.0  # its delay less its group delay on the right fringe; None if not yet known


class TargetState(Struct, frozen=True, forbid_unknown_fields=True):
    target: Vec3
    baseline: int
    centre_m: float


class TrimState(Struct, frozen=True, forbid_unknown_fields=True):
    offset_m: float = 0.0  # the operator's
    centre_m: float = 0.0  # the fringe's, for the present target
    applied_m: float = 0.0  # in the last setpoint
    learnt: tuple[TargetState, ...] = ()  # of the tile's other targets, the oldest first


class Operating(Struct, frozen=True, forbid_unknown_fields=True):
    """The dwell, the setpoint and the trim change with every frame; the rest only on an action or a fault."""

    tracking: bool
    wants_reference: bool
    target: Vec3
    baseline: int
    roll_m: float
    sensors: tuple[SensorState, SensorState, SensorState]
    gauges: tuple[GaugeState, ...]
    delay_m: float  # the last setpoint
    begun: bool = True  # a frame has been solved
    gauges_hidden_m: float = 0.0
    observation: int = 0
    tile: int = 0
    planning: bool = False
    plan_index: int = -1
    dwelt_ns: float = 0.0
    trim: TrimState = TrimState()


def operating_state(cycle: Cycle) -> Operating:
    state, command = cycle.state, cycle.state.command
    each: Any = state.gauges.each[: cycle.setup.truss.link_count]
    gauges = [
        GaugeState(
            Health(health).name.lower(),  # type: ignore[arg-type]
            Doubt(doubt).name.lower(),  # type: ignore[arg-type]
            reference_m if math.isfinite(reference_m) else None,
            slips,
        )
        for health, doubt, reference_m, slips in each[["health", "doubt", "reference_m", "slips"]].tolist()
    ]
    return Operating(
        bool(state.tracking),
        bool(state.wants_reference),
        tuple(state.tile.target.tolist()),
        int(state.tile.baseline),
        float(state.tile.roll_m),
        (_sensor(cycle, 0), _sensor(cycle, 1), _sensor(cycle, 2)),
        tuple(gauges),
        float(command.delay_m),
        bool(state.flex_ns > 0 or state.gauges.each[0].history.readings > 0),
        float(state.unchecked.hidden_m),
        int(command.observation),
        int(command.tile),
        bool(state.planning),
        int(command.plan_index),
        float(state.dwelt_ns),
        _trim(state.trim),
    )


def _trim(trim: Trim) -> TrimState:
    kept = (
        trim.learnt[count % TRIM_TARGETS]
        for count in range(max(trim.targets - TRIM_TARGETS, 0), trim.targets)
    )
    learnt = tuple(
        TargetState(tuple(each.target.tolist()), int(each.baseline), float(each.centre_m)) for each in kept
    )
    return TrimState(float(trim.offset_m), float(trim.centre_m), float(trim.applied_m), learnt)


def _resume_trim(cycle: Cycle, kept: TrimState) -> None:
    """The line starts from what was learnt, but each fringe has to be found again."""
    trim, tile, enabled = cycle.state.trim, cycle.state.tile, bool(cycle.setup.trim.enabled)
    trim.offset_m, trim.centre_m, trim.targets = (
        kept.offset_m,
        kept.centre_m * enabled,
        len(kept.learnt) * enabled,
    )
    trim.applied_m = cycle.state.command.trim_m = kept.applied_m
    trim.now.target[:], trim.now.baseline, trim.wanted_m = (
        tile.target,
        tile.baseline,
        trim.centre_m + trim.offset_m,
    )
    for each, target in zip(trim.learnt, kept.learnt, strict=False):
        each.target[:], each.baseline, each.centre_m = target.target, target.baseline, target.centre_m


def _sensor(cycle: Cycle, index: int) -> SensorState:
    tile, guide = cycle.state.tile, cycle.state.guides[index]
    trust, still = guide.trust, guide.stillness
    frozen_m = (float(still.last_m), 0.0) if still.repeats else (float(still.mean_m), float(still.band_m))
    return SensorState(
        tuple(tile.sights[index].tolist()),
        float(tile.constants_m[index]),
        int(trust.hops),
        float(trust.step_m),
        float(trust.step_error_m),
        bool(trust.accepted),
        float(trust.doubt_m),
        frozen_m if still.frozen >= REPORTED else None,
        None if math.isnan(guide.group.datum_m) else float(guide.group.datum_m),
    )


def resume(cycle: Cycle, operating: Operating, unseen: bool = True) -> None:
    """Carry on from an operating state, in a new cycle of the same configuration.

    If the instrument has been `unseen` since, a guide may have hopped, and a gauge may have slipped or been
    counted afresh. The first frames' residual then checks the references and the repairs.
    """
    _check(cycle, operating)
    state, tile, command = cycle.state, cycle.state.tile, cycle.state.command
    state.tracking, state.wants_reference = operating.tracking, operating.wants_reference
    state.planning, state.dwelt_ns = operating.planning, operating.dwelt_ns
    tile.target[:], tile.baseline, tile.roll_m = operating.target, operating.baseline, operating.roll_m
    command.observation, command.tile, command.plan_index = (
        operating.observation,
        operating.tile,
        operating.plan_index,
    )
    command.delay_m = command.estimate_m = operating.delay_m
    command.baseline_m[:] = cycle.setup.truss.baselines[tile.baseline].rest_m
    state.solved_m[:], state.unchecked.hidden_m = (
        np.nan if state.wants_reference else 0.0,
        operating.gauges_hidden_m,
    )
    unseen &= operating.begun and not operating.wants_reference
    for gauge, kept in zip(state.gauges.each, operating.gauges, strict=False):
        gauge.health, gauge.doubt, gauge.slips = (
            Health[kept.health.upper()],
            Doubt[kept.doubt.upper()],
            kept.slips,
        )
        gauge.reference_m = math.nan if kept.reference_m is None else kept.reference_m
        gauge.history.readings, gauge.history.age = (1, LONG_AGO) if unseen else (0, 0)
    may_have_hopped = unseen and bool(cycle.setup.limits.hops)
    for index, (guide, sensor) in enumerate(zip(state.guides, operating.sensors, strict=True)):
        trust = guide.trust
        tile.sights[index], tile.constants_m[index] = sensor.sight, sensor.constant_m
        trust.hops, trust.step_m, trust.step_error_m = sensor.hops, sensor.step_m, sensor.step_error_m
        trust.accepted, trust.doubt_m = sensor.accepted, UNKNOWN_M if may_have_hopped else sensor.hidden_m
        guide.group.datum_m = math.nan if sensor.datum_m is None else sensor.datum_m
        if sensor.frozen_m:
            restore_frozen(guide.stillness, *sensor.frozen_m)
    _resume_trim(cycle, operating.trim)
    state.counts.guide_unsure += may_have_hopped
    state.unchecked.sensors[:] = sensor_gains_of(cycle.setup.truss, tile)


def _check(cycle: Cycle, operating: Operating) -> None:
    """Compiled code indexes by some of these, and trusts that the rest are finite."""
    setup, sensors = cycle.setup, operating.sensors
    if len(operating.gauges) != setup.truss.link_count:
        raise InputError(f"it has {len(operating.gauges)} gauges, and the truss {setup.truss.link_count}")
    if not (0 if operating.planning else -1) <= operating.plan_index < setup.plan_size:
        raise InputError("its place in the plan is not in this plan")
    if operating.baseline not in (0, 1) or not setup.truss.baselines[operating.baseline].rest_m.any():
        raise InputError("its baseline is not one of this truss's")
    directions = np.array([operating.target, *(sensor.sight for sensor in sensors)])
    numbers = [operating.roll_m, operating.delay_m, operating.gauges_hidden_m, operating.dwelt_ns * 1e-12]
    numbers += [n for s in sensors for n in (s.constant_m, s.hops, s.step_m, s.step_error_m, s.hidden_m)]
    numbers += [n for s in sensors for n in (s.datum_m or 0.0, *(s.frozen_m or ()))]
    numbers += [gauge.slips * 1e-9 for gauge in operating.gauges] + [
        operating.observation * 1e-9,
        operating.tile * 1e-9,
    ]
    trim = operating.trim
    numbers += [
        trim.offset_m,
        trim.centre_m,
        trim.applied_m,
        *(n for t in trim.learnt for n in (t.centre_m, t.baseline)),
    ]
    if len(trim.learnt) > TRIM_TARGETS or not (
        np.allclose(np.linalg.norm(directions, axis=1), 1) and all(abs(n) < 1e7 for n in numbers)
    ):
        raise InputError("one of its directions or numbers is out of range")
