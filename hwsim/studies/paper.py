"""The five figures of the paper that describes the method, computed through the real cycle.

The paper gives none of its random draws. Where a result depends on one, it is held to what the geometry, or
the paper's own equation, gives for the draw that is made here.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hwsim.instrument.motion import Motion
from hwsim.rig import run_scenario
from hwsim.scenario import parse_scenario
from pff import geometry
from pff.config import Tile, Truss
from pff.sky.celestial import MILLIARCSECOND
from pff.wire.packets import Status

ARCSECOND = 1000 * MILLIARCSECOND
REST_M = geometry.span(Truss(), Truss().science)
GUIDE_DRAWS = 15
GAUGE_DRAWS = 144


@dataclass(frozen=True)
class Trace:
    time_s: np.ndarray
    moved_m: np.ndarray  # the loop's baseline, less the baseline at rest
    error_m: np.ndarray  # the loop's baseline, less the true one
    delay_error_m: np.ndarray


@dataclass(frozen=True)
class Result:
    name: str
    value: float
    unit: str
    paper: str
    low: float
    high: float
    why: str  # the reason for that range

    @property
    def passed(self) -> bool:
        return self.low <= self.value <= self.high


@dataclass(frozen=True)
class Panel:
    title: str
    unit: str
    time_s: np.ndarray
    curves: dict[str, np.ndarray]
    results: list[Result]


def reproduce(solver: dict[str, int]) -> list[Panel]:
    """`solver` is the [solver] table of the loop's configuration."""
    return [*_large_motion(solver), _guide_error(solver), _gauge_error(solver)]


def _fly(solver: dict[str, int], lines: list[dict[str, Any]], **settings: Any) -> Trace:
    """One period of the first line of motion. Frames that the loop did not call good become NaN, and fail."""
    blocks: list[np.ndarray] = []
    scenario = {
        "duration_s": 1 / lines[0]["frequency_hz"],
        "flight": {"solver": solver, "predictor": {"enabled": False}},
        "motion": {"lines": [line | {"phase_deg": 0} for line in lines]},
        "roll": {"kind": "measured"},
    }
    run_scenario(parse_scenario(scenario | settings), on_frames=lambda rows: blocks.append(rows.copy()))
    frames = np.concatenate(blocks)
    good = np.where(frames["status"] == Status.GOOD, 1.0, np.nan)
    moved_m = good[:, None] * (frames["solved_m"] - REST_M)
    return Trace(frames["time_s"], moved_m, moved_m - frames["moved_m"], good * frames["error_m"])


def _turning(axis: np.ndarray, amplitude_rad: float, frequency_hz: float = 0.5) -> dict[str, Any]:
    return {"frequency_hz": frequency_hz, "rotation_rad": (amplitude_rad * geometry.unit(axis)).tolist()}


def _large_motion(solver: dict[str, int]) -> list[Panel]:
    turning = _turning(np.array([0.6, 0, 0.8]), 20 * ARCSECOND, frequency_hz=0.1)
    flexing = {"frequency_hz": 0.37, "flex_m": 10e-6}
    trace = _fly(solver, [turning, flexing])
    x_m, y_m, z_m = trace.moved_m.T
    tilt = np.hypot(x_m, z_m).max() / np.linalg.norm(REST_M) / ARCSECOND
    why = "flex can tilt the baseline by 0.6″ more or less"
    rigid = Result("rigid motion: largest tilt", tilt, "″", "20″", 19.4, 20.6, why)
    drawn = Motion(parse_scenario({"motion": {"lines": [turning, flexing]}}), 1.0).sources[1].shapes[0]
    start_m, end_m = drawn[3:].reshape(-1, 3)[np.subtract(Truss().science, 1)]
    flex_um = abs(end_m - start_m)[1] * 1e6
    why = f"the flex drawn for the two ends is {flex_um:.2f} µm apart, and the tilt adds up to 0.05 µm"
    name, found_um = "flexible motion: largest change in y", abs(y_m).max() * 1e6
    flexible = Result(name, found_um, "µm", "about 10 µm", flex_um - 0.05, flex_um + 0.05, why)
    error_pm = np.linalg.norm(trace.error_m, axis=1).max() * 1e12
    error = Result("largest baseline error", error_pm, "pm", "under 1 pm", 0, 1, "the paper's own bound")
    return [
        Panel("Rigid motion of the baseline", "mm", trace.time_s, {"x": x_m * 1e3, "z": z_m * 1e3}, [rigid]),
        Panel("Flexible motion of the baseline", "µm", trace.time_s, {"y": y_m * 1e6}, [flexible]),
        Panel("Error of the solved baseline", "pm", trace.time_s, _by_axis(trace.error_m * 1e12), [error]),
    ]


def _guide_error(solver: dict[str, int]) -> Panel:
    """Both guides are 20 mas off, and the truss swings by 10 µrad, each in directions drawn at random."""
    axes = np.random.default_rng(0).normal(size=(GUIDE_DRAWS, 3))
    traces = [
        _fly(solver, [_turning(axis, 1e-5)], seed=seed, errors={"guide_stars_rad": 20 * MILLIARCSECOND})
        for seed, axis in enumerate(axes)
    ]
    means_m = np.array([trace.error_m.mean(axis=0) for trace in traces])
    offsets_um = abs(means_m).max(axis=1) * 1e6
    ranges_pm = [np.ptp(trace.error_m, axis=0).max() * 1e12 for trace in traces]
    typical = int(np.argsort(ranges_pm)[GUIDE_DRAWS // 2])
    draws = f"the median of {GUIDE_DRAWS} draws"
    why_offset = f"{draws}; 20 mas on 10 m is 0.97 µm, of which a draw takes the share along the baseline"
    why_range = f"{draws}; within a factor of 3 of the paper, as 0.97 µm × 10 µrad is 9.7 pm"
    return Panel(
        "Guide stars 20 mas off: baseline error about its mean, in the draw of median swing",
        "pm",
        traces[typical].time_s,
        _by_axis((traces[typical].error_m - means_m[typical]) * 1e12),
        [
            Result(
                "20 mas guide error: offset",
                float(np.median(offsets_um)),
                "µm",
                "0.77 µm",
                0.4,
                1,
                why_offset,
            ),
            Result(
                "20 mas guide error: peak to peak",
                float(np.median(ranges_pm)),
                "pm",
                "about 10 pm",
                10 / 3,
                30,
                why_range,
            ),
        ],
    )


def _gauge_error(solver: dict[str, int]) -> Panel:
    """Every gauge was 5 µm rms off when the truss was surveyed, and it swings about a random axis."""
    truss, random = Truss(), np.random.default_rng(0)

    shifts_m = 5e-6 * geometry.pseudoinverse(truss).T.reshape(len(truss.links), -1, 3)
    # The paper's equation is d = [ω × (δb_s − δb_g |b_s| / |b_g|)] · s, which is ω · lever.
    science_m, guide_m = (
        shifts_m[:, end - 1] - shifts_m[:, start - 1] for start, end in (truss.science, truss.guide)
    )
    ratio = np.linalg.norm(REST_M) / np.linalg.norm(geometry.span(truss, truss.guide))
    levers_m = np.cross(science_m - ratio * guide_m, geometry.unit(Tile().target))

    def fly(errors: np.ndarray, axis: np.ndarray, amplitude_rad: float) -> Trace:
        true_m = truss.fiducials_m + np.tensordot(errors, shifts_m, 1)
        return _fly(solver, [_turning(axis, amplitude_rad)], errors={"true_fiducials_m": true_m.tolist()})

    draws = [(random.normal(size=len(truss.links)), random.normal(size=3)) for _ in range(GAUGE_DRAWS)]
    traces = [fly(*draw, 1e-5) for draw in draws]
    swings_pm = np.array([np.ptp(trace.delay_error_m) / 2 * 1e12 for trace in traces])
    typical = int(abs(swings_pm - _rms(swings_pm)).argmin())
    growth = np.ptp(fly(*draws[typical], 2e-5).delay_error_m) / np.ptp(traces[typical].delay_error_m)
    chosen = {"typical draw": traces[typical], "largest draw": traces[swings_pm.argmax()]}
    equation_pm = np.array(
        [abs(1e-5 * geometry.unit(axis) @ (errors @ levers_m)) * 1e12 for errors, axis in draws]
    )
    expected_pm = 1e-5 * np.linalg.norm(levers_m) / np.sqrt(3) * 1e12
    why = f"the rms of {GAUGE_DRAWS} draws; the paper has one, and its equation gives {expected_pm:.0f} pm"
    why_apart = (
        f"the worst of the {GAUGE_DRAWS} draws, each against the paper's equation for its errors and axis"
    )
    apart_pm, linear = abs(swings_pm - equation_pm).max(), "the error is linear in the motion"
    return Panel(
        "Each gauge 5 µm rms off: delay error about its mean",
        "pm",
        traces[typical].time_s,
        {name: (trace.delay_error_m - trace.delay_error_m.mean()) * 1e12 for name, trace in chosen.items()},
        [
            Result("5 µm gauge error: delay amplitude", _rms(swings_pm), "pm", "±150 pm", 100, 200, why),
            Result(
                "5 µm gauge error: off the equation by", apart_pm, "pm", "its equation", 0, 0.5, why_apart
            ),
            Result("5 µm gauge error: at twice the motion", growth, "×", "linear", 1.95, 2.05, linear),
        ],
    )


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _by_axis(vectors: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip("xyz", vectors.T, strict=True))
