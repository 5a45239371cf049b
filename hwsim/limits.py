"""A scenario's limits, as it writes them."""

import re
from typing import Annotated, Any

from msgspec import Meta
from msgspec.structs import asdict, force_setattr

from pff.config import Section
from pff.errors import InputError
from pff.reading.schema import nearest

UNITS = {
    "m": {"m": 0, "mm": -3, "um": -6, "µm": -6, "μm": -6, "nm": -9, "pm": -12},  # as powers of ten
    "s": {"s": 0, "ms": -3, "us": -6, "µs": -6, "μs": -6, "ns": -9},
}
AT_LEAST = ("visibility", "visibility_min", "good", "solved_share")
# The events that each later set adds. A scenario was written for one set, and no later event may fail it.
LATER_EVENTS = (
    ("guide_hop", "guide_unsure", "guide_rate", "gauge_unsure"),
    (
        *("search_begun", "search_failed", "fringe_found", "fringe_lost", "fringe_moved"),
        *("science_rejected", "science_unused"),
    ),
)
VARIED: dict[str, Any] = {"judging": {}}  # a change to a scenario that only leaves its `limits.as_is` behind

Natural = Annotated[int, Meta(ge=0)]
Fraction = Annotated[float, Meta(ge=0, le=1)]


class Range(Section, frozen=True, omit_defaults=True):
    least: Natural | None = None
    most: Natural | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.most is not None and self.most < (self.least or 0):
            raise InputError("`least` is above `most`")


Quantity = float | str | None  # 5e-9 or "5 nm"; "none" lifts a limit that the base scenario set
Count = Natural | Range | None


class Bounds(Section, frozen=True, omit_defaults=True):
    """Each is the most that the figure of the same name may be, or for those in AT_LEAST the least."""

    residual_rms_m: Quantity = None
    residual_max_m: Quantity = None
    residual_on_time_rms_m: Quantity = None
    visibility: Fraction | None = None
    visibility_min: Fraction | None = None
    error_rms_m: Quantity = None
    error_max_m: Quantity = None
    prediction_rms_m: Quantity = None
    prediction_max_m: Quantity = None
    beyond_bound: Count = None
    bound_median_m: Quantity = None
    jump_m: Quantity = None
    recovery_s: Quantity = None
    fringe_found_s: Quantity = None
    latency_p50_s: Quantity = None
    latency_p99_s: Quantity = None
    latency_p999_s: Quantity = None
    latency_max_s: Quantity = None
    good: Count = None
    degraded: Count = None
    coasting: Count = None
    holding: Count = None
    solved_share: Fraction | None = None
    off_target: Count = None
    missed_share: Fraction | None = None
    misses: Count = None
    answered_late: Count = None
    answered_twice: Count = None
    answered_never: Count = None
    malformed: Count = None
    cycle_breaks: Count = None
    strays: Count = None
    refused: Count = None
    events: dict[str, Natural | Range] = {}  # noqa: RUF012 (msgspec copies it); a number means exactly that
    other_events: Count = None  # those not named in `events`: 0 forbids false alarms

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in asdict(self).items():
            if name.endswith(("_m", "_s")) and value is not None:
                force_setattr(self, name, _in_base_units(name, value))
        for name in self.events:
            if name not in event_names():
                raise InputError(f"unknown event {name[:60]!r}; {nearest(name, event_names())}")


class Limits(Bounds, frozen=True, omit_defaults=True):
    """The limits of every run, and those that replace or join them in one mode."""

    lockstep: Bounds = Bounds()
    real_time: Bounds = Bounds()
    event_set: Annotated[int, Meta(ge=1, le=len(LATER_EVENTS) + 1)] = 1  # what `other_events` knows of


def _in_base_units(name: str, value: float | str) -> float | None:
    if value == "none":
        return None
    if isinstance(value, str):
        units = UNITS[name[-1]]
        match = re.fullmatch(
            r"\s*([0-9]{1,20}(?:\.[0-9]{1,20})?)(?:[eE]([-+]?[0-9]{1,2}))?\s*(\S+)\s*", value
        )
        if match is None or match[3] not in units:
            names = ", ".join(unit for unit in units if unit.isascii())
            raise InputError(f"{name} is {value[:40]!r}; write a number and one of {names}")
        value = float(f"{match[1]}e{int(match[2] or 0) + units[match[3]]}")
    if value < 0:
        raise InputError(f"{name} cannot be negative")
    return value


def event_names(event_set: int = len(LATER_EVENTS) + 1) -> list[str]:
    from pff.core.events import TALLIES, Counts  # it imports numba, which only a limit on events need pay for

    later = [name for added in LATER_EVENTS[event_set - 1 :] for name in added]
    return [name for name in Counts.meanings if name not in (*TALLIES, *later)]
