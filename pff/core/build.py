"""From a checked configuration to the records that the kernels read."""

import numpy as np

from pff import geometry
from pff.compiled.lanes import LANES
from pff.config import Config, Pair
from pff.core.solve.feedforward import Tile
from pff.core.solve.truss import STRIDE, Span, Truss
from pff.core.state import Cycle
from pff.wire.encode import COMMAND_BYTES, TEMPLATE
from pff.wire.packets import Status


def new_cycle(config: Config, lockstep: bool) -> Cycle:
    cycle = Cycle.new()
    fill_cycle(cycle, config, lockstep)
    return cycle


def fill_cycle(cycle: Cycle, config: Config, lockstep: bool) -> None:
    """Set up a cycle of zeros."""
    setup, state = cycle.setup, cycle.state
    fill_truss(setup.truss, config)
    fill_tile(state.tile, config)
    for name in setup.limits.dtype.names or ():
        setattr(setup.limits, name, getattr(config.screen, name))
    setup.prediction.enabled, setup.prediction.taps = config.predictor.enabled, config.predictor.taps
    setup.prediction.lead_ns = round(config.predictor.lead_s * 1e9)
    setup.prediction.memory_ns = config.predictor.memory_s * 1e9
    setup.coast_ns, setup.recovery_m_s = round(config.loop.coast_s * 1e9), config.loop.recovery_m_s
    setup.plan_size = len(config.plan)
    for index, observation in enumerate(config.plan):
        setup.plan_targets[index] = geometry.unit(observation.target)
        setup.plan_dwells_ns[index] = round(observation.dwell_s * 1e9)

    state.planning = bool(config.plan)
    if config.plan:
        state.tile.target[:] = setup.plan_targets[0]
    state.tracking, state.wants_reference = config.loop.start == "track", config.tile.zero_on_start
    state.unsolved = state.frames.ready = -1
    state.frames.lockstep, state.frames.period_ns = lockstep, 1e9 / config.loop.rate_hz
    state.out[:], state.out_size = np.frombuffer(TEMPLATE, np.uint8), COMMAND_BYTES
    command = state.command  # what is held until a frame is solved
    command.status, command.plan_index = Status.HOLDING, 0 if config.plan else -1
    command.target[:], command.baseline_m[:] = state.tile.target, setup.truss.baselines[0].rest_m
    command.delay_m = command.estimate_m = float(
        state.tile.target @ command.baseline_m + state.tile.science_constant_m
    )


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
