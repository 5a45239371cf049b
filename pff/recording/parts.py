"""A long recording in parts: when the next one begins, and what it is called."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pff.errors import InputError


@dataclass(frozen=True)
class Split:
    """How long, or how large, a part may be."""

    seconds: float | None = None
    megabytes: float | None = None

    def __post_init__(self) -> None:
        for name, limit in (("split_s", self.seconds), ("split_mb", self.megabytes)):
            if limit is not None and not 0 < limit < math.inf:
                raise InputError(f"{name} must be a number above 0, not {limit:g}")

    def __bool__(self) -> bool:
        return bool(self.seconds or self.megabytes)

    def first_path(self, path: Path) -> Path:
        return part_path(path, last_part(path) + 1) if self else path

    def is_due(self, lasted_s: float, next_size: float) -> bool:
        """Should a part end here? `next_size` is how large it would be, in bytes, by its next chance."""
        return lasted_s >= (self.seconds or math.inf) or next_size > 1e6 * (self.megabytes or math.inf)


def part_path(path: Path, number: int) -> Path:
    """night.mcap gives night-00001.mcap and so on, which sort in their order."""
    if not path.name:
        raise InputError(f"cannot record to {path}: it is a folder")
    return path.with_name(f"{path.stem}-{number:05}{path.suffix}")


def last_part(path: Path) -> int:
    """The highest number in use, so that a restarted loop adds to its parts and replaces none."""
    pattern, numbers = re.compile(rf"{re.escape(path.stem)}-([0-9]{{5,12}}){re.escape(path.suffix)}"), [0]
    with suppress(OSError, ValueError):
        numbers += [
            int(found[1]) for other in path.parent.iterdir() if (found := pattern.fullmatch(other.name))
        ]
    return max(numbers)
