"""One frame's readings, screened and solved."""

from pff.compiled.jit import Floats, kernel
from pff.compiled.vectors import cross, dot, store, sub, vec
from pff.core.intake.frames import COMPLETE, HAS_GUIDE, HAS_METROLOGY, Slot
from pff.core.screen.diagnosis import screen_gauges
from pff.core.screen.gauges import Doubt, Health, lift_doubts, review_gauges
from pff.core.screen.guides import forget_guide, review_guide, screen_guide
from pff.core.screen.history import is_reading
from pff.core.solve.feedforward import inertial_baseline
from pff.core.state import Cycle
from pff.wire.packets import Status


@kernel
def sense(cycle: Cycle) -> Status:
    """Solve the ready frame into the command's `baseline_m`. COASTING if it cannot be believed."""
    state, setup = cycle.state, cycle.setup
    slot, links_m = state.frames.slots[state.frames.ready], state.frames.links_m[state.frames.ready]
    if state.wants_reference:
        _take_reference(cycle, slot, links_m)
        if state.wants_reference:
            return Status.COASTING
    truss_known = slot.has & HAS_METROLOGY != 0 and _solve_truss(cycle, links_m)
    if not slot.has & HAS_GUIDE:
        return Status.COASTING
    status, roll_m = _screen_attitude(cycle, slot)
    if not truss_known or status == Status.COASTING:
        return Status.COASTING
    readings_m = roll_m, slot.sensors_m[1], slot.sensors_m[2]
    baseline_m, rotation = inertial_baseline(setup.truss, state.tile, cycle.work.flex.moved_m, readings_m)
    # The solver's error grows as the guide geometry worsens, so its range shrinks with n0 · (g1 × g2).
    guide_m = vec(setup.truss.guide.rest_m)
    volume_m = dot(guide_m, cross(vec(state.tile.sights[1]), vec(state.tile.sights[2])))
    in_range = (
        dot(rotation, rotation) * dot(guide_m, guide_m) <= (setup.limits.max_rotation_rad * volume_m) ** 2
    )
    state.counts.out_of_range += not (in_range or state.out_of_range)
    state.out_of_range = not in_range
    if not in_range:
        return Status.COASTING
    store(state.command.baseline_m, baseline_m)
    return Status.DEGRADED if cycle.work.left_out else status


@kernel
def _solve_truss(cycle: Cycle, links_m: Floats) -> bool:
    gauges, counts, work = cycle.state.gauges, cycle.state.counts, cycle.work
    gauges.agreed = screen_gauges(gauges, cycle.setup.truss, cycle.setup.limits, links_m, work, counts)
    if not (gauges.agreed or gauges.troubled):
        counts.truss_unsolvable += not work.rigid
        counts.out_of_range += work.rigid and not work.in_range
        counts.truss_residual += work.rigid and work.in_range
    gauges.troubled = not gauges.agreed
    gauges.recounted &= gauges.troubled
    return gauges.agreed


@kernel
def _screen_attitude(cycle: Cycle, slot: Slot) -> tuple[Status, float]:
    """Whether the guides can be believed, and the roll to use with them."""
    state, limits = cycle.state, cycle.setup.limits
    roll, first, second = state.guides[0], state.guides[1], state.guides[2]
    moving = slot.sensors_m[1] != first.heard.value_m or slot.sensors_m[2] != second.heard.value_m
    moving |= state.gauges.each[0].surprise_m != 0.0
    believed = screen_guide(first, limits, slot.sensors_m[1], moving, state.counts)
    believed &= screen_guide(second, limits, slot.sensors_m[2], moving, state.counts)
    status = Status.GOOD if believed else Status.COASTING
    state.roll_measured |= slot.has_roll
    if not state.roll_measured:
        return status, state.tile.roll_m
    if not slot.has_roll:
        slot.sensors_m[0] = float("nan")
    if screen_guide(roll, limits, slot.sensors_m[0], moving, state.counts):
        return status, slot.sensors_m[0]
    # Roll reaches the delay only through the truss's bending, so a recent reading will do.
    recent = roll.believed.readings > 0 and roll.believed.age * state.frames.period_ns <= cycle.setup.coast_ns
    return (Status.DEGRADED if believed and recent else Status.COASTING), roll.believed.value_m


@kernel
def _take_reference(cycle: Cycle, slot: Slot, links_m: Floats) -> None:
    """Begin the tile at this frame, if it has both guides: what each sensor reads now is its rest."""
    state, truss, tile = cycle.state, cycle.setup.truss, cycle.state.tile
    if slot.has & COMPLETE != COMPLETE or not (
        is_reading(slot.sensors_m[1]) and is_reading(slot.sensors_m[2])
    ):
        return
    if slot.has_roll and not is_reading(slot.sensors_m[0]):
        return
    for j in range(truss.link_count):
        gauge = state.gauges.each[j]
        gauge.reference_m, gauge.slips = links_m[j], 0  # without a reading now, it is lost for this tile
        if gauge.health == Health.FAULTY:
            gauge.health = Health.GOOD
    forget(cycle)
    guide_m = vec(truss.guide.rest_m)
    tile.roll_m = dot(vec(tile.sights[0]), vec(truss.roll.rest_m))
    rest_m = tile.roll_m, dot(vec(tile.sights[1]), guide_m), dot(vec(tile.sights[2]), guide_m)
    now_m = slot.sensors_m[0] if slot.has_roll else tile.roll_m, slot.sensors_m[1], slot.sensors_m[2]
    store(tile.constants_m, sub(now_m, rest_m))
    state.wants_reference = False
    state.predictor.rebased = state.setpoint.commanded = True
    state.counts.tile_begun += 1


@kernel
def forget(cycle: Cycle) -> None:
    """The sensors' past no longer says what they will read."""
    state = cycle.state
    for j in range(cycle.setup.truss.link_count):
        state.gauges.each[j].history.readings, state.gauges.each[j].repeats = 0, -1
    for index in range(3):
        forget_guide(state.guides[index])
    lift_doubts(state.gauges, cycle.setup.truss, Doubt.OWN)
    state.roll_measured = False


@kernel
def age(cycle: Cycle, frames: int) -> None:
    state = cycle.state
    for j in range(cycle.setup.truss.link_count):
        state.gauges.each[j].history.age += frames
    for index in range(3):
        state.guides[index].believed.age += frames
        state.guides[index].heard.age += frames


@kernel
def review(cycle: Cycle) -> None:
    """After the command has left: add the frame to each sensor's history."""
    state, setup = cycle.state, cycle.setup
    slot, links_m = state.frames.slots[state.frames.ready], state.frames.links_m[state.frames.ready]
    if slot.has & HAS_METROLOGY:
        review_gauges(state.gauges, setup.truss, setup.limits, links_m, cycle.work, state.counts)
    if slot.has & HAS_GUIDE:
        for index in range(0 if state.roll_measured else 1, 3):
            review_guide(state.guides[index], setup.limits, slot.sensors_m[index])
