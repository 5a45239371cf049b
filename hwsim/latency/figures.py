"""From a race's times to its figures. docs/timing.md defines each."""

from typing import Any

import numpy as np

from hwsim.latency.race import TIMER, Laps

PERCENTILES = (50, 90, 99, 99.9, 99.99)
STAGES = ("arrival", "wake", "compute", "send")
# The reference disturbance, as amplitudes and frequencies: 2″ of drift on 10 m, and four lines.
DISTURBANCE = ((96.96e-6, 0.1), (100e-9, 7.3), (30e-9, 23), (15e-9, 41), (4e-9, 115))
SPEED_NM_US = 1e3 * float(np.sqrt(sum((2 * np.pi * hz * size_m) ** 2 / 2 for size_m, hz in DISTURBANCE)))
TAIL = np.geomspace(1, 1e-6, 121)

Figures = dict[str, Any]


def spread_us(values_ns: np.ndarray) -> dict[str, float | None]:
    """A percentile that too few samples lie beyond is None."""
    names = [f"p{percent:g}" for percent in PERCENTILES]
    if not len(values_ns):
        return dict.fromkeys([*names, "max"])
    values = [
        float(np.percentile(values_ns, percent)) / 1e3 if len(values_ns) * (100 - percent) >= 99.9 else None
        for percent in PERCENTILES
    ]
    return dict(zip(names, values, strict=True)) | {"max": float(values_ns.max()) / 1e3}


def summarise(laps: dict[str, Laps], rate_hz: float, floor: str) -> dict[str, Figures]:
    """A frame is late if it is not solved within one period more than the `floor` contender usually takes."""
    usual = laps[floor]
    trips_ns = (usual.answered_ns - usual.tick_ns)[usual.answered_ns > 0]
    period_ns = 1e9 / rate_hz
    deadline_ns = period_ns + (float(np.median(trips_ns)) if len(trips_ns) else 0.0)
    return {
        name: _figures(each, period_ns if name == TIMER else deadline_ns, period_ns)
        for name, each in laps.items()
    }


def _figures(laps: Laps, deadline_ns: float, period_ns: float) -> Figures:
    answered = laps.answered_ns > 0
    from_tick_ns = np.where(answered, laps.answered_ns - laps.tick_ns, np.inf)
    late, sender_late = from_tick_ns > deadline_ns, laps.sent_ns - laps.tick_ns > 0.5 * period_ns
    # A frame without an answer waits for the next one that has, so a stall shows at its full length.
    order_ns = np.arange(len(answered)) * period_ns
    waited_ns = np.minimum.accumulate((from_tick_ns + order_ns)[::-1])[::-1] - order_ns
    waited_ns = np.where(np.isfinite(waited_ns), waited_ns, order_ns[-1] - order_ns + deadline_ns)
    shares = TAIL[len(answered) * TAIL >= 1]
    figures = {
        "frames": len(answered),
        "deadline_us": deadline_ns / 1e3,
        "from_tick_us": spread_us(waited_ns),
        "round_trip_us": spread_us((laps.answered_ns - laps.sent_ns)[answered]),
        "late": int(late.sum()),
        "late_by_cause": {
            "sent_late": int((late & sender_late).sum()),
            "answered_late": int((late & ~sender_late & answered).sum()),
            "not_solved": int((late & ~sender_late & ~answered).sum()),
        },
        "cost_nm": {
            "median": SPEED_NM_US * float(np.median(waited_ns)) / 1e3,
            "rms": SPEED_NM_US * float(np.sqrt(np.mean(waited_ns**2))) / 1e3,
        },
        "tail": {"share": shares.tolist(), "us": (np.quantile(waited_ns, 1 - shares) / 1e3).tolist()},
    }
    return figures | ({"inside": _inside(laps.inside)} if laps.inside else {})


def _inside(turns: list[dict[str, Any]]) -> Figures:
    """The loop's own account: the median of the turns' percentiles, the true maximum, and all misses."""
    stages = {
        f"{stage}_us": {
            name: float(merge([turn[f"{stage}_ns"][name] for turn in turns])) / 1e3
            for name, merge in (("p50", np.median), ("p99", np.median), ("max", np.max))
        }
        for stage in STAGES
    }
    return stages | {
        "misses": {cause: sum(turn["misses"][cause] for turn in turns) for cause in turns[0]["misses"]}
    }


def is_sustained(ours: Figures, echo: Figures) -> bool:
    """At most 1 % of frames late; or, where even the echo is late, 1.5 times its share, up to 10 %."""
    return bool(ours["late"] <= min(max(0.01 * ours["frames"], 1.5 * echo["late"]), 0.1 * ours["frames"]))


def ratio(ours: Figures, other: Figures, percentile: str) -> float | None:
    mine, theirs = ours["round_trip_us"][percentile], other["round_trip_us"][percentile]
    return mine / theirs if mine and theirs else None
