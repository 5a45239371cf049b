"""A running loop's records, as plain Python values."""

from typing import Any

import numpy as np

from pff.core.explain import explain, unchecked_gauges
from pff.core.screen.gauges import Health
from pff.core.screen.guide import Guide, smallest_steps_m
from pff.core.screen.limits import Limits
from pff.core.screen.trust import is_unsure
from pff.core.state import Cycle
from pff.realtime.monitor import BINS, FINE_BITS, INTERVALS, WORST, Histogram, Miss, Monitor
from pff.realtime.schedule import Schedule
from pff.wire.packets import Status

# What a sample of telemetry holds, from its command, its context and its timing.
COMMAND_KEYS = (
    "cycle",
    "seq",
    "t_ns",
    "status",
    "estimate_m",
    "dz_ff",
    "delay_m",
    "rate_m_s",
    "error_bound_m",
    "trim_m",
)
CONTEXT_KEYS = ("residual_m", "gauges_used")
TIMING_KEYS = ("arrival_ns", "wake_ns", "compute_ns", "send_ns", "response_ns", "margin_ns", "miss")

PERCENTILES = {"p1": 1, "p50": 50, "p90": 90, "p99": 99, "p99.9": 99.9, "p99.99": 99.99}
FILTERS = ("hold", "line", "learnt", "learnt")
_OCTAVE, _PLACE = np.divmod(np.arange(BINS), 1 << FINE_BITS)
_MIDDLES_NS = np.where(_OCTAVE < 2, np.arange(BINS), (_PLACE + (1 << FINE_BITS) + 0.5) * 2.0 ** (_OCTAVE - 1))
_SIGNED_NS = np.concatenate([-_MIDDLES_NS[::-1], _MIDDLES_NS])


def plain(record: Any) -> dict[str, Any]:
    record = record.copy()  # the loop may be writing it
    return {name: record[name].tolist() for name in record.dtype.names}


def describe_timing(monitor: Monitor, schedule: Schedule) -> dict[str, Any]:
    misses = {miss.name.lower(): int(monitor.misses[miss]) for miss in Miss if miss != Miss.NONE}
    worst = [plain(monitor.worst[place]) for place in range(min(monitor.cycles, WORST))]
    return {
        "cycles": int(monitor.cycles),
        "period_ns": float(schedule.period_ns),
        "misses": misses,
        **{name: _spread(monitor.histograms[index]) for index, name in enumerate(INTERVALS)},
        "worst": [cycle | {"miss": Miss(cycle["miss"]).name.lower()} for cycle in worst],
    }


def _spread(histogram: Histogram) -> dict[str, int]:
    least, most = int(histogram.least), int(histogram.most)
    below = np.concatenate([histogram.bins[1, ::-1], histogram.bins[0]]).cumsum()
    ranks = np.ceil(np.array(list(PERCENTILES.values())) / 100 * below[-1])
    values = _SIGNED_NS[np.searchsorted(below, ranks)].clip(least, most)
    return {"min": least, **dict(zip(PERCENTILES, map(int, values), strict=True)), "max": most}


def describe_cycle(cycle: Cycle) -> dict[str, Any]:
    state, limits, links = cycle.state, cycle.setup.limits, cycle.setup.truss.link_count
    gauges: Any = state.gauges.each[:links]
    health = [_health(state.guides[index], limits) for index in (1, 2, 0)]
    return {
        "mode": _mode(cycle),
        "command": plain(state.command),
        "guide_stars": state.tile.sights[1:].tolist(),
        "target": state.tile.target.tolist(),
        "baseline": int(state.tile.baseline),
        "gauges": [Health(value).name.lower() for value in gauges["health"]],
        "doubted_gauges": (np.flatnonzero(gauges["doubt"]) + 1).tolist(),
        "slips": gauges["slips"].tolist(),
        "last_gauge": int(state.gauges.last_named),
        "residual_m": finite(np.sqrt(cycle.work.residual_m2)),
        "guides": health[:2],
        "roll": health[2] if state.roll_measured else "nominal",
        "predictor": FILTERS[state.guides[1].track.best] if cycle.setup.predicts else "off",
        "unchecked_gauges": [j + 1 for j in unchecked_gauges(cycle)],
        "hops": [int(state.guides[index].trust.hops) for index in (1, 2)],
        "screen": [_screening(state.guides[index], limits) for index in (1, 2)],
        "trim": _trim(cycle),
        "reasons": explain(cycle),
        "counts": plain(state.counts),
    }


def _trim(cycle: Cycle) -> dict[str, Any]:
    trim = cycle.state.trim
    mode = "locked" if trim.found else "searching" if trim.search.running else "unlocked"
    figures = {
        "offset_m": float(trim.offset_m),
        "centre_m": float(trim.centre_m),
        "error_m": float(trim.error_m),
    }
    return {"mode": mode if cycle.setup.trim.enabled else "off"} | figures


def _health(guide: Guide, limits: Limits) -> str:
    if guide.lost or guide.stillness.frozen or guide.unmoved:
        return "lost" if guide.lost else "stuck"
    return "doubted" if guide.unbelieved or guide.trust.step_m or is_unsure(guide.trust, limits) else "good"


def _screening(guide: Any, limits: Limits) -> dict[str, float]:
    """How its newest reading fared. There is no smallest step while none would be seen."""
    own: Any = Guide.new()  # a look ahead extends the forecast, and only the loop may write its own
    own.base.view(np.uint8)[:] = guide.data
    steps_m = zip(("smallest_step_m", "smallest_slow_step_m"), smallest_steps_m(own, limits), strict=True)
    seen = {key: step_m for key, step_m in steps_m if step_m < np.inf and limits.enabled and limits.hops}
    return {"innovation_m": finite(own.innovation_m), "test_ratio": finite(own.test_ratio)} | seen


def finite(value: float) -> float:
    return float(np.nan_to_num(value))


def _mode(cycle: Cycle) -> str:
    state = cycle.state
    if not state.tracking:
        return "standby"
    if state.command.cycle == 0:
        return "waiting"
    if state.command.status == Status.COASTING and state.solved:
        return "recovering"
    return ("tracking", "degraded", "coasting", "holding")[state.command.status]
