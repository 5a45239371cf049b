"""A scenario's limits, and the verdict."""

from msgspec import Struct
from msgspec.structs import asdict

from hwsim.outcome import Outcome
from pff.config import Section


class Limits(Section, frozen=True, omit_defaults=True):
    """Each is the most that the figure of the same name may be."""

    residual_rms_m: float | None = None
    residual_on_time_rms_m: float | None = None
    error_max_m: float | None = None
    prediction_rms_m: float | None = None


class Check(Struct):
    name: str
    limit: float
    value: float | None
    passed: bool


def judge(limits: Limits, outcome: Outcome) -> list[Check]:
    """A figure that could not be taken fails its limit."""
    pairs = ((name, limit, getattr(outcome.figures, name)) for name, limit in asdict(limits).items())
    return [
        Check(name, limit, value, value is not None and value <= limit)
        for name, limit, value in pairs
        if limit is not None
    ]
