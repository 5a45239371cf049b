"""What a check found, in the words of the peer's author."""

from collections.abc import Iterable
from typing import Literal

from msgspec import Struct, field


class Finding(Struct, frozen=True):
    check: str
    verdict: Literal["pass", "warn", "fail", "unknown"]  # unknown: these data cannot tell
    message: str
    figures: dict[str, float] = field(default_factory=dict)


def length(metres: float) -> str:
    """Three digits, in the unit that suits them."""
    for unit, size in (("m", 1.0), ("mm", 1e-3), ("µm", 1e-6), ("nm", 1e-9)):
        if abs(metres) >= 0.9995 * size:
            return f"{metres / size:.3g} {unit}"
    return f"{round(metres / 1e-12, 3):.3g} pm"


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if abs(seconds) >= 0.9995 * size:
            return f"{seconds / size:.4g} {unit}"
    return f"{round(seconds / 1e-6, 3):.3g} µs"


def some(items: Iterable[object], most: int = 4) -> str:
    """The first few of a list that may be long."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


# What a number would be in, if it is this many times too large for metres.
UNITS = {"millimetres": 1e3, "micrometres": 1e6, "nanometres": 1e9, "picometres": 1e12}


def unit_of(ratio: float) -> str | None:
    return next((name for name, factor in UNITS.items() if 0.9 < ratio / factor < 1.1), None)
