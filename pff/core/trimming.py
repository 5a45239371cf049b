"""After each command: hold the science samples against the estimates, and go on with any search."""

from math import inf

from pff.compiled.jit import kernel
from pff.core.intake.timeline import GAUGES
from pff.core.predict.track import LINE, UNKNOWN_M
from pff.core.screen.limits import is_reading
from pff.core.state import Cycle
from pff.core.trim import search as sweep
from pff.core.trim.camera import Exposure, file, take
from pff.core.trim.past import mean_between, newest_ns, remember
from pff.core.trim.trim import (
    DARK,
    GONE_NS,
    aim_trim,
    begin_search,
    follow_fringe,
    note_sample,
    room_m,
    trim_error_m,
)
from pff.wire.packets import Status

MOST_DOUBT_M = 100e-9  # of the mean estimate; with more, a sample could not tell its fringe


@kernel
def file_science(cycle: Cycle) -> None:
    """The camera stamps from the metrology's clock."""
    state, packet, line = cycle.state, cycle.packet, cycle.state.frames.line
    at_ns = float(packet.t_ns - line.streams[GAUGES].clock.offset_ns)
    now_ns = max(line.now_ns, line.front_ns)
    filed = file(state.trim.camera, now_ns, packet.seq, at_ns, packet.exposure_ns, packet.delay_m)
    state.counts.science_unused += not filed and state.frames.begun


@kernel
def review_trim(cycle: Cycle) -> None:
    state, trim, settings = cycle.state, cycle.state.trim, cycle.setup.trim
    now_ns = state.frames.line.now_ns
    if state.frames.advance > 0 and not state.wants_reference:
        _remember_frame(cycle, now_ns)
    place = take(trim.camera, newest_ns(trim.past))
    while place >= 0:
        _use(cycle, trim.camera.waiting[place], now_ns)
        place = take(trim.camera, newest_ns(trim.past))
    if not (state.solved and state.tracking):  # the camera cannot be expected to see the fringe
        trim.lit_ns = now_ns
    if trim.dark >= DARK and now_ns - trim.lit_ns >= GONE_NS and not trim.search.running:
        state.counts.fringe_lost += trim.found
        trim.found = False
        if settings.search_m:
            begin_search(trim, settings.search_m, state.counts)
    if trim.search.running:
        _search(cycle, now_ns)
    follow_fringe(trim, now_ns + cycle.setup.lead_ns)
    aim_trim(trim, settings, state.command.estimate_m)


@kernel
def _remember_frame(cycle: Cycle, now_ns: float) -> None:
    """An unsolved frame is only as good as its bound, and a line across skipped ones misses their bends."""
    state, trim, frames = cycle.state, cycle.state.trim, cycle.state.frames
    offset_ns = frames.line.streams[GAUGES].clock.offset_ns
    if abs(offset_ns - trim.clock_offset_ns) > frames.period_ns or now_ns <= newest_ns(trim.past):
        trim.past.count, trim.camera.taken, trim.camera.at_ns = 0, trim.camera.filed, 0.0
        trim.lit_ns, trim.search.seen_ns, trim.search.paused_ns = now_ns, inf, 0.0
    trim.clock_offset_ns = offset_ns
    doubt_m = 0.0 if state.solved else UNKNOWN_M
    if state.command.status == Status.COASTING and cycle.setup.predicts and not state.solved:
        doubt_m = max(state.command.error_bound_m - trim_error_m(trim), 0.0)
    doubt_m += state.guides[1].track.filters[LINE].sigma_m * (frames.advance - 1) ** 2 / 12
    remember(trim.past, now_ns, state.command.estimate_m, doubt_m, trim.applied_m)


@kernel
def _use(cycle: Cycle, exposure: Exposure, now_ns: float) -> None:
    trim, counts = cycle.state.trim, cycle.state.counts
    if not is_reading(exposure.delay_m):
        trim.dark += 1
        trim.run *= trim.dark < DARK
        return
    span_ns = exposure.at_ns - exposure.half_ns, exposure.at_ns + exposure.half_ns
    estimate_m, doubt_m, applied_m = mean_between(trim.past, *span_ns)
    if not (doubt_m <= MOST_DOUBT_M and abs(exposure.delay_m - estimate_m - applied_m) < UNKNOWN_M):
        counts.science_unused += 1
        return
    trim.dark, trim.lit_ns = 0, now_ns
    note_sample(trim, cycle.setup.trim, exposure.at_ns, exposure.delay_m - estimate_m, doubt_m, counts)
    if trim.search.running and (trim.run > 1 or trim.camera.at_ns >= trim.search.paused_ns):
        # One sample may be wild, so at first go only to where the line was when it was taken.
        seen_m = trim.run_m if trim.run > 1 else applied_m
        sweep.pause(trim.search, trim.camera, seen_m - trim.centre_m - trim.offset_m, now_ns)


@kernel
def _search(cycle: Cycle, now_ns: float) -> None:
    state, trim, settings = cycle.state, cycle.state.trim, cycle.setup.trim
    low_m, high_m = room_m(settings, state.command.estimate_m)
    from_m, arrived = (
        trim.centre_m + trim.offset_m,
        state.command.status <= 1 and trim.applied_m == trim.wanted_m,
    )
    for_ns = now_ns + cycle.setup.lead_ns
    if not sweep.go_on(
        trim.search, trim.camera, settings.step_m, for_ns, arrived, low_m - from_m, high_m - from_m
    ):
        sweep.end(trim.search)
        trim.search.failed, trim.lit_ns = True, now_ns
        state.counts.search_failed += 1
