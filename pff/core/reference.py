"""The start of a tile: the readings of one frame become the reference that all later ones count from."""

from pff.compiled.jit import rare
from pff.compiled.vectors import dot, store, sub, vec
from pff.core.intake.stream import Sample
from pff.core.intake.timeline import GUIDES
from pff.core.predict.track import restart
from pff.core.screen.gauges import Doubt, Health, lift_doubts
from pff.core.screen.guide import begin_tile
from pff.core.screen.limits import is_reading
from pff.core.state import ROLL, Cycle


@rare
def take_reference(cycle: Cycle, sample: Sample) -> bool:
    """False if this frame lacks the guides, whose last readings are in `solved_m`, or too many gauges."""
    state, truss, tile, now_m = cycle.state, cycle.setup.truss, cycle.state.tile, cycle.state.solved_m
    line = state.frames.line
    age_ns = sample.at_ns - line.streams[GUIDES].used_ns
    fresh = abs(age_ns) < 0.5 * state.frames.period_ns if line.paired else age_ns <= cycle.setup.max_age_ns
    now_m[ROLL] = now_m[ROLL] if state.roll_measured else dot(vec(tile.sights[0]), vec(truss.roll.rest_m))
    spare = 6 - 3 * truss.fiducial_count
    for j in range(truss.link_count):
        spare += is_reading(sample.readings_m[j])
    if not (fresh and spare >= 0 and is_reading(now_m[0]) and is_reading(now_m[1]) and is_reading(now_m[2])):
        return False
    cycle.unreviewed, state.unchecked.hidden_m, state.unchecked.drift_gain = False, 0.0, 0.0
    cycle.work.foreseen = False
    for j in range(truss.link_count):
        gauge = state.gauges.each[j]
        gauge.reference_m, gauge.slips = sample.readings_m[j], 0  # without a reading it is lost for this tile
        gauge.history.readings, gauge.repeats = 0, -1
        if gauge.health == Health.FAULTY:
            gauge.health = Health.GOOD
    lift_doubts(state.gauges, truss, Doubt.OWN)
    guide_m = vec(truss.guide.rest_m)
    tile.roll_m = dot(vec(tile.sights[0]), vec(truss.roll.rest_m))
    rest_m = tile.roll_m, dot(vec(tile.sights[1]), guide_m), dot(vec(tile.sights[2]), guide_m)
    store(tile.constants_m, sub(vec(now_m), rest_m))
    for index in range(3):
        begin_tile(state.guides[index], cycle.setup.limits, now_m[index])
    restart(state.flex)
    state.unchecked.flex_samples = 0
    state.wants_reference, state.setpoint.commanded, cycle.weighed = False, True, -1
    state.counts.tile_begun += 1
    return True
