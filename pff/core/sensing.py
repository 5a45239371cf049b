"""Each sample passes here once, in order of time: it is screened, solved, and added to its track."""

from math import inf, nan, sqrt

from pff.compiled.jit import entry, inlined, kernel, rare
from pff.compiled.vectors import Vec3, cross, dot, store, vec
from pff.core.intake.clock import grid_ns, tolerance_ns
from pff.core.intake.frames import guide_period_ns
from pff.core.intake.stream import GROUP_DELAYS, Sample, Stream, pop
from pff.core.intake.timeline import GAUGES, GUIDES
from pff.core.predict.contest import review, start_afresh
from pff.core.predict.track import SETTLED, gate, innovation, swing_m, take
from pff.core.predict.uneven import take_sample
from pff.core.reference import take_reference
from pff.core.screen.diagnosis import screen_gauges
from pff.core.screen.gauges import foresee, pass_time, review_gauges
from pff.core.screen.guide import Guide, expected
from pff.core.screen.history import CREEP_M
from pff.core.screen.limits import LONG_AGO
from pff.core.screen.table import screen_guide
from pff.core.screen.unchecked import allow_for_slips, note_flex, note_residual, weigh_gauges
from pff.core.solve.feedforward import inertial_baseline, science_delay, solver_error_m
from pff.core.state import ROLL, Cycle

STIRRED_M = 10e-9  # flex that is well above the gauges' noise, and that a guide must feel
LEAST_PERIODS = 1e-3  # between two samples, however their stamps fall
COARSE = 4.0  # last digits of a 32-bit reading: less motion may leave it unchanged


@entry
def use_samples(cycle: Cycle, before_ns: float) -> None:
    """Use those that are from before this time, and slow guides' whenever they come."""
    line = cycle.state.frames.line
    gauges, guides = line.streams[GAUGES], line.streams[GUIDES]
    if line.respaced:
        _respace(cycle)
    while True:
        place = pop(gauges, before_ns)
        until_ns = gauges.samples[place].at_ns + line.margin_ns if place >= 0 else before_ns
        while guides.waiting:
            found = pop(guides, until_ns if line.paired else inf)
            if found < 0:
                break
            _use_guides(cycle, guides.samples[found])
        if place < 0:
            return
        _use_gauges(cycle, gauges.samples[place])


@inlined
def _elapsed(stream: Stream, sample: Sample, period_ns: float) -> tuple[float, float, float]:
    """The periods since the stream's last sample, what its other stamp would add, and their usual error."""
    per_ns, clock = 1.0 / period_ns, stream.clock
    periods = (sample.at_ns - sample.moved_ns - stream.used_ns) * per_ns if stream.used_ns else 1.0
    periods = max(periods, LEAST_PERIODS) if clock.exact else float(max(round(periods), 1))
    stream.used_ns = sample.at_ns
    return min(periods, LONG_AGO), min(sample.doubt_ns * per_ns, LONG_AGO), tolerance_ns(clock) * per_ns


@kernel
def _use_guides(cycle: Cycle, sample: Sample) -> None:
    state, readings_m = cycle.state, sample.readings_m
    elapsed = _elapsed(state.frames.line.streams[GUIDES], sample, guide_period_ns(state.frames))
    if state.wants_reference:
        if sample.at_ns > state.flex_ns:  # or it may be of the old tile's stars
            state.roll_measured = sample.has_roll
            store(state.solved_m, vec(readings_m))
        return
    first, second = state.guides[1], state.guides[2]
    moving = readings_m[1] != first.stillness.last_m or readings_m[2] != second.stillness.last_m
    moving |= state.gauges.each[0].repeats == 0 or state.gauges.each[1].repeats == 0
    state.roll_measured |= sample.has_roll
    readings_m[ROLL] = readings_m[ROLL] if sample.has_roll else nan
    for index in range(ROLL if state.roll_measured else 1, 3):
        guide, delays_m = state.guides[index], (readings_m[index], readings_m[GROUP_DELAYS + index])
        screen_guide(guide, cycle.setup.limits, *delays_m, elapsed, moving, state.counts)
    if not (first.stillness.has_changed and second.stillness.has_changed):
        _watch_unmoved(cycle, first, second)
        _watch_unmoved(cycle, second, first)
    else:
        first.unmoved = second.unmoved = False


@rare
def _watch_unmoved(cycle: Cycle, guide: Guide, other: Guide) -> None:
    """A guide that is frozen from its first reading has no past to be judged by."""
    stir_m = max(swing_m(other.track) - CREEP_M, swing_m(cycle.state.flex) - STIRRED_M)
    stirred = guide.unmoved or stir_m > COARSE * max(guide.track.digit_m, other.track.digit_m)
    guide.unmoved = not guide.stillness.has_changed and guide.stillness.repeats > 0 and stirred
    guide.unmoved &= cycle.setup.limits.enabled
    cycle.state.counts.guide_stuck += guide.unmoved and guide.stillness.repeats == SETTLED


@kernel
def _use_gauges(cycle: Cycle, sample: Sample) -> None:
    state, setup, work = cycle.state, cycle.setup, cycle.work
    stream, gauges, counts = state.frames.line.streams[GAUGES], state.gauges, state.counts
    periods, more, slop = _elapsed(stream, sample, grid_ns(stream.clock))
    if state.wants_reference and not take_reference(cycle, sample):
        return
    if cycle.unreviewed:
        review_metrology(cycle)
    whole = max(round(periods), 1)
    other = max(round(periods + more), whole) if more > slop else whole
    state.flex_gap += (
        periods + pass_time(gauges, setup.truss, setup.limits, sample.readings_m, whole, other) - whole
    )
    gauges.recounted |= state.frames.line.rebooted
    gauges.agreed = screen_gauges(gauges, setup.truss, setup.limits, sample.readings_m, work, counts)
    if not (gauges.agreed or gauges.troubled):  # one event, though the trouble comes and goes
        counts.truss_unsolvable += not work.rigid
        counts.out_of_range += work.rigid and not work.in_range
        counts.truss_residual += work.rigid and work.in_range
    gauges.troubled = max(gauges.troubled - 1, 0) if gauges.agreed else SETTLED
    gauges.recounted &= not gauges.agreed
    state.frames.line.rebooted, cycle.unreviewed = False, True
    if gauges.agreed:
        _solve(cycle, sample.at_ns)
    elif work.rigid:  # or the mean would know only the frames in which noise hides a fault
        note_residual(state.unchecked, min(sqrt(work.residual_m2), 2.0 * setup.limits.residual_m))


@inlined
def _solve(cycle: Cycle, at_ns: float) -> None:
    """The exact solution, with each sensor as it reads at this time. What the sensors leave is the flex's."""
    state, setup = cycle.state, cycle.setup
    ahead = guides_ahead(cycle, at_ns)
    readings_m = reading_m(cycle, ROLL, ahead), reading_m(cycle, 1, ahead), reading_m(cycle, 2, ahead)
    baseline_m, rotation = inertial_baseline(setup.truss, state.tile, cycle.work.flex.moved_m, readings_m)
    in_range = _is_in_range(cycle, rotation)
    if state.guides[1].believed and state.guides[2].believed:
        state.counts.out_of_range += not (in_range or state.out_of_range)
        state.out_of_range = not in_range
    if not in_range:
        return
    is_new_set = cycle.weighed != cycle.work.choices
    if is_new_set:
        weigh_gauges(state.unchecked, setup.truss, state.tile, cycle.work, at_ns)
        cycle.weighed = cycle.work.choices
    note_residual(state.unchecked, sqrt(cycle.work.residual_m2))
    state.unchecked.solver_m = solver_error_m(setup.truss, state.tile, cycle.work.flex.moved_m, rotation)
    store(state.command.baseline_m, baseline_m)
    store(state.solved_m, readings_m)
    state.command.estimate_m = science_delay(state.tile, baseline_m)
    flex_m = state.command.estimate_m - dot(vec(state.unchecked.sensors), readings_m)
    if state.gauges.vague and state.flex.known >= 0:
        _allow_for_slips(cycle, flex_m, is_new_set and cycle.work.left_out > 0)
    state.gauges.vague = False
    take_sample(state.flex, flex_m, min(state.flex_gap, LONG_AGO))
    state.flex_ns, state.flex_gap, state.degraded = at_ns, 0.0, cycle.work.left_out > 0


@inlined
def guides_ahead(cycle: Cycle, at_ns: float) -> float:
    """How many of the guides' periods a frame's time is past their last sample."""
    frames = cycle.state.frames
    ahead = (at_ns - frames.line.streams[GUIDES].used_ns) / guide_period_ns(frames)
    return float(round(ahead)) if frames.line.paired and not cycle.state.flex.uneven else ahead


@inlined
def reading_m(cycle: Cycle, index: int, ahead: float) -> float:
    """What a sensor reads, or should, this many periods past the guides' last sample."""
    guide = cycle.state.guides[index]
    if index == ROLL and not cycle.state.roll_measured:
        return cycle.state.tile.roll_m
    if ahead == 0.0 and guide.age == 0:
        return guide.track.value_m + guide.track.nodes_m[0]
    return expected(guide, ahead)[0]


@inlined
def _is_in_range(cycle: Cycle, rotation: Vec3) -> bool:
    """The solver's error grows as the guide geometry worsens, so its range shrinks with n0 · (g1 × g2)."""
    guide_m, sights = vec(cycle.setup.truss.guide.rest_m), cycle.state.tile.sights
    volume_m = dot(guide_m, cross(vec(sights[1]), vec(sights[2])))
    return (
        dot(rotation, rotation) * dot(guide_m, guide_m)
        <= (cycle.setup.limits.max_rotation_rad * volume_m) ** 2
    )


@rare
def _allow_for_slips(cycle: Cycle, flex_m: float, blamed: bool) -> None:
    """Slips in a gap can cancel in the residual. Then only the flex's part of the delay can show them."""
    state, limits, gap = cycle.state, cycle.setup.limits, min(cycle.state.flex_gap, LONG_AGO)
    if (cycle.setup.has_twins or cycle.work.left_out) and limits.enabled:
        off_m, allowed_m = abs(innovation(state.flex, flex_m, gap)), gate(state.flex, max(round(gap), 1))
        allow_for_slips(state.unchecked, limits, flex_m, off_m, allowed_m, blamed, state.counts)


@rare
def _respace(cycle: Cycle) -> None:
    """What was learnt at one spacing of the samples says nothing at another."""
    state, line = cycle.state, cycle.state.frames.line
    if line.respaced >> GAUGES & 1:
        start_afresh(state.flex)
    for index in range(3 if line.respaced >> (GAUGES if line.paired else GUIDES) & 1 else 0):
        if not (state.guides[index].departure.count or state.guides[index].stillness.frozen):
            value_m = state.guides[index].track.value_m + state.guides[index].track.nodes_m[0]
            known = state.guides[index].track.known
            start_afresh(state.guides[index].track)
            if known >= 0:
                take(state.guides[index].track, value_m, 1)
    line.respaced = 0


@entry
def review_metrology(cycle: Cycle) -> None:
    """Add the last metrology sample to each gauge's history, and learn from it."""
    state, setup = cycle.state, cycle.setup
    if state.flex.unreviewed:
        note_flex(state.unchecked, state.flex.value_m)
    review(state.flex)
    if cycle.unreviewed:  # last, so that the histories are still in the cache for the next frame
        review_gauges(state.gauges, setup.truss, setup.limits, cycle.work, state.counts)
        foresee(state.gauges, setup.truss, setup.limits, cycle.work)
    cycle.unreviewed = False
