"""Every frame of a run, kept when it is asked for."""

from collections import defaultdict

import numpy as np

from hwsim.instrument.state import RESIDUAL
from hwsim.limits import event_names
from hwsim.outcome import Happening

MAX_FRAMES = 10_000_000  # about 1 GB; a longer run keeps its first frames


def columns_of(frames: np.ndarray, paths_m: np.ndarray) -> dict[str, np.ndarray]:
    """A block of graded frames. NaN stands for no value."""
    residual_m = np.where(np.isnan(frames["position_m"]), np.nan, paths_m[RESIDUAL, :, -1])
    return {
        "time_s": frames["time_s"].copy(),
        "seq": frames["seq"].copy(),
        "t_ns": frames["t_ns"].copy(),
        "status": frames["status"].astype(np.int8),
        "truth_m": np.where(frames["answers"] > 0, frames["truth_m"], frames["position_m"] + residual_m),
        "estimate_m": frames["estimate_m"].copy(),
        "setpoint_m": frames["delay_m"].copy(),
        "setpoint_error_m": frames["prediction_error_m"].copy(),
        "bound_m": frames["bound_m"].copy(),
        "trim_m": frames["trim_m"].copy(),
        "position_m": frames["position_m"].copy(),
        "residual_m": residual_m,
        "latency_s": frames["latency_s"].copy(),
    }


class EventLog:
    """The frame at which each of the loop's counts was first seen to have risen."""

    def __init__(self) -> None:
        self.found: list[tuple[int, str]] = []
        self._names = event_names()
        self._counts: dict[str, int] | None = None

    def note(self, frame: int, counts: dict[str, int] | None) -> None:
        before, self._counts = self._counts, counts
        if counts is not None and before is not None:
            self.found += [(frame, name) for name in self._names if counts.get(name, 0) > before.get(name, 0)]


def whole_trace(
    blocks: list[dict[str, np.ndarray]], events: EventLog, timeline: list[Happening], rate_hz: float
) -> dict[str, np.ndarray]:
    if not blocks:
        return {}
    trace = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    entries = [(round(h.event.at_s * rate_hz), h.event.fault or h.event.command) for h in timeline]
    frames = len(trace["time_s"])
    return trace | {"injected": _words(entries, frames), "events": _words(events.found, frames)}


def _words(marks: list[tuple[int, str]], frames: int) -> np.ndarray:
    """For each frame, the names that fall on it."""
    names, column = defaultdict(list), np.full(frames, "", object)
    for frame, name in marks:
        names[frame].append(name)
    for frame, words in names.items():
        column[frame : frame + 1] = " ".join(words)
    return column
