"""From a checked configuration to the records that the kernels read."""

import math

import numpy as np

from pff import geometry
from pff.compiled.lanes import LANES
from pff.config import Config, Pair
from pff.core.intake.frames import Frames
from pff.core.intake.stream import RING
from pff.core.intake.timeline import GUIDES
from pff.core.predict.contest import prepare
from pff.core.predict.track import UNKNOWN_M
from pff.core.screen.limits import Limits
from pff.core.solve.feedforward import Tile
from pff.core.solve.truss import STRIDE, Span, Truss
from pff.core.state import Cycle, State
from pff.limits import MAX_AHEAD
from pff.wire.encode import template
from pff.wire.packets import Status

FRINGE_M = 500e-9  # the smallest hop to rule out when the wavelength is not known
LEAST_HOP = 2  # samples. A hop begins between two, so it shows in one more than its length
FEW = 4  # wild samples that may be a glitch, even of a guide that cannot hop


def new_cycle(config: Config, lockstep: bool) -> Cycle:
    cycle = Cycle.new()
    fill_cycle(cycle, config, lockstep)
    return cycle


def fill_cycle(cycle: Cycle, config: Config, lockstep: bool) -> None:
    """Set up a cycle of zeros."""
    setup, state = cycle.setup, cycle.state
    fill_truss(setup.truss, config)
    fill_tile(state.tile, config)
    fill_limits(setup.limits, config)
    setup.predicts, setup.lead_ns = config.predictor.enabled, round(config.predictor.lead_s * 1e9)
    setup.max_age_ns, setup.has_twins = config.guide_max_age_s * 1e9, _has_twins(config)
    setup.coast_ns, setup.recovery_m_s = round(config.loop.coast_s * 1e9), config.loop.recovery_m_s
    setup.plan_size = len(config.plan)
    for index, observation in enumerate(config.plan):
        setup.plan_targets[index] = geometry.unit(observation.target)
        setup.plan_dwells_ns[index] = round(observation.dwell_s * 1e9)

    state.planning = bool(config.plan)
    if config.plan:
        state.tile.target[:] = setup.plan_targets[0]
    state.tracking, state.wants_reference = config.loop.start == "track", config.tile.zero_on_start
    state.solved_m[:] = np.nan if state.wants_reference else 0.0
    state.unchecked.sensors[:], cycle.weighed = sensor_gains_of(setup.truss, state.tile), -1
    _fill_frames(state.frames, config, lockstep)
    _fill_tracks(state, config)
    _fill_trim(cycle, config)
    state.setpoint.points, state.setpoint.step_ns = config.path_points, round(config.path_step_s * 1e9)
    blank = np.frombuffer(template(config.path_points), np.uint8)
    state.out[: len(blank)], state.out_size = blank, len(blank)
    command = state.command  # what is held until a frame is solved
    command.status, command.plan_index = Status.HOLDING, 0 if config.plan else -1
    command.target[:], command.baseline_m[:] = state.tile.target, setup.truss.baselines[0].rest_m
    command.delay_m = command.estimate_m = float(
        state.tile.target @ command.baseline_m + state.tile.science_constant_m
    )


def fill_limits(limits: Limits, config: Config) -> None:
    for name in set(limits.dtype.names or ()) & set(config.screen.__struct_fields__):
        setattr(limits, name, getattr(config.screen, name))
    guides, reacquire_s, rate_hz = config.guides, config.screen.reacquire_s, config.guide_rate_hz
    limits.hops, limits.wavelength_m = guides.hops, guides.wavelength_m or 0.0
    limits.fringe_m, limits.second = guides.wavelength_m or FRINGE_M, rate_hz
    limits.aliasing = 0.5 * (1 - rate_hz / config.loop.rate_hz) ** 4
    limits.reacquire = math.inf if reacquire_s is None else reacquire_s * rate_hz
    limits.lock = math.ceil(round(guides.lock_s * rate_hz, 6))
    # A forecast has a gate for half of its reach, and a step takes three times as long as its hop.
    limits.hop = min(max(round(config.screen.hop_s * rate_hz) + 1, LEAST_HOP), MAX_AHEAD // 6)
    limits.stay = 2 * limits.hop if guides.hops else max(limits.hop // 3, FEW)


def _fill_frames(frames: Frames, config: Config, lockstep: bool) -> None:
    line, frames.period_ns = frames.line, 1e9 / config.loop.rate_hz
    frames.lockstep, line.paired, line.margin_ns = (
        lockstep,
        config.guides.rate_hz is None,
        frames.period_ns / 2,
    )
    trailing_s = 0.0 if line.paired else config.guide_max_age_s + 1 / config.guide_rate_hz
    line.patience_ns = max(RING * frames.period_ns, trailing_s * 1e9)
    for index, stream in enumerate(line.streams):
        period_ns = 1e9 / config.guide_rate_hz if index == GUIDES else frames.period_ns
        stream.clock.period_ns = stream.clock.spacing_ns = period_ns
        stream.clock.jitter_ns, stream.order[:] = period_ns / 8, np.inf  # at first, any jitter is allowed
        stream.clock.exact, stream.clock.frames = config.loop.stamps == "exact", period_ns / frames.period_ns
        # Slow guides are matched by their fitted times, so even a small step has to be taken off those.
        stream.clock.loose_ns = line.margin_ns * (line.paired or stream.clock.exact)


def _fill_tracks(state: State, config: Config) -> None:
    given, rate_hz = config.predictor, config.guide_rate_hz
    ahead_s = given.lead_s + config.path_points * config.path_step_s
    frame_hz, uneven = config.loop.rate_hz, config.loop.stamps == "exact"
    prepare(state.flex, given.taps, given.memory_s * frame_hz, int(ahead_s * frame_hz) + 3, uneven)
    # Slow guides have fewer taps, which span more time, and fewer examples to learn them from.
    taps = min(max(round(2 * given.taps * rate_hz / config.loop.rate_hz), 24), given.taps)
    ahead_s += 0.0 if config.guides.rate_hz is None else config.guide_max_age_s
    for guide in state.guides:
        guide.group.datum_m = 0.0 if config.guides.wavelength_m else np.nan
        ahead = min(int(ahead_s * rate_hz) + 3, MAX_AHEAD - 1)
        prepare(guide.track, taps, max(given.memory_s * rate_hz, 4 * taps), ahead, uneven)


def _fill_trim(cycle: Cycle, config: Config) -> None:
    settings, trim = cycle.setup.trim, cycle.state.trim
    for name in config.trim.__struct_fields__:
        setattr(settings, name, getattr(config.trim, name))
    settings.stroke_m = geometry.field_of(config).stroke_m or math.inf
    trim.now.target[:], trim.error_m = cycle.state.tile.target, UNKNOWN_M * config.trim.enabled


def sensor_gains_of(truss: Truss, tile: Tile) -> np.ndarray:
    """As `sensor_gains`, for Python, which would have to compile that."""
    rows_m = np.cross([truss.roll.rest_m, truss.guide.rest_m, truss.guide.rest_m], tile.sights)
    return np.linalg.solve(rows_m.T, np.cross(truss.baselines[tile.baseline].rest_m, tile.target))


def _has_twins(config: Config) -> bool:
    """Do slips of some two gauges, or of one, leave no residual?"""
    blind = np.eye(len(config.truss.links)) - geometry.jacobian(config.truss) @ geometry.pseudoinverse(
        config.truss
    )
    spare = np.diag(blind)
    left = spare[:, None] + spare - 2 * abs(blind) + np.diag(spare)
    return bool(left.min() < (2 * config.screen.residual_m / config.screen.slip_m) ** 2)


def fill_truss(truss: Truss, config: Config) -> None:
    given = config.truss
    inverse, count = geometry.pseudoinverse(given), len(given.links)
    truss.link_count, truss.steps = count, config.solver.metrology_steps
    truss.fiducial_count, truss.width = len(given.fiducials_m), len(inverse) + -len(inverse) % STRIDE
    truss.inverse.columns[: count * truss.width].reshape(count, -1)[:, : len(inverse)] = inverse.T
    truss.inverse.redundancy[:count] = 1 - np.einsum("jk,kj->j", geometry.jacobian(given), inverse)
    truss.inverse.uses[:count] = 1
    for index, pair in enumerate(given.links):
        (group, lane), span_m = divmod(index, LANES), geometry.span(given, pair)
        truss.geometry[group, lane::LANES] = *geometry.unit(span_m), 1 / np.linalg.norm(span_m)
        truss.incidence[group, lane::LANES][np.subtract(pair, 1)] = -1, 1
    spans: list[tuple[Span, Pair]] = [
        (truss.baselines[0], given.science),
        (truss.guide, given.guide),
        (truss.roll, given.roll),
    ]
    if given.auxiliary != given.science:
        spans.append((truss.baselines[1], given.auxiliary))
    for span, pair in spans:
        span.ends[:], span.rest_m[:] = 3 * np.subtract(pair, 1), geometry.span(given, pair)


def fill_tile(tile: Tile, config: Config) -> None:
    given = config.tile
    tile.sights[:] = [geometry.unit(v) for v in (given.roll_axis or given.guide_stars[0], *given.guide_stars)]
    tile.constants_m[1:] = given.guide_constants_m
    nominal_m = tile.sights[0] @ geometry.span(config.truss, config.truss.roll)
    tile.roll_m = nominal_m if given.roll_m is None else given.roll_m
    tile.target[:], tile.science_constant_m = geometry.unit(given.target), given.science_constant_m
    tile.iterates = config.solver.attitude_iterates
