"""A cycle's state as named fields, so that a recording outlives changes to the layout."""

from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from pff.config import Config
from pff.core.build import new_cycle
from pff.core.operating import operating_state
from pff.core.predict.track import NODES
from pff.core.state import Cycle
from pff.core.trim.camera import WAITING
from pff.errors import InputError
from pff.limits import MAX_AHEAD


class Camera:
    """Makes snapshots for one configuration."""

    def __init__(self, config: Config, lockstep: bool) -> None:
        self._cycle = new_cycle(config, lockstep)  # each state is copied in here
        self._state = _array(self._cycle)["state"]
        self._fields = [(name, array, array.tobytes()) for name, array in _leaves(self._state)]
        self._first = operating_state(self._cycle)
        self._standing = {
            "sizes": _sizes(self._cycle),
            "constants": {name: _packed(array) for name, array in _constants(self._cycle)},
        }

    def capture(self, state: np.ndarray) -> dict[str, Any]:
        """The fields that have changed, and the constants that another host might round otherwise."""
        self._state.view(np.uint8)[...] = state.view(np.uint8)
        changed = {name: now for name, array, first in self._fields if (now := array.tobytes()) != first}
        fields = {name: data.rstrip(b"\0") for name, data in changed.items()}
        operating = operating_state(self._cycle)
        return self._standing | {
            "cycle": int(self._cycle.state.command.cycle),
            "operating": None if operating == self._first else msgspec.to_builtins(operating),
            "state": fields,
        }


def fits(cycle: Cycle, fields: dict[str, Any]) -> bool:
    """Can this cycle take the whole state? Other settings may have given its arrays other sizes."""
    return bool(fields["sizes"] == _sizes(cycle))


def restore(cycle: Cycle, fields: dict[str, Any]) -> None:
    """Put captured fields into a new cycle. A constant that differs beyond rounding was meant to."""
    fixed = int(cycle.state.out_size), int(cycle.state.setpoint.points)
    try:
        for name, array in _constants(cycle):
            recorded = _unpacked(fields["constants"].get(name, b""), array)
            if np.allclose(
                recorded, array, rtol=0, atol=1e-11 * abs(array[np.isfinite(array)]).max(initial=0)
            ):
                array[...] = recorded
        for name, array in _leaves(_array(cycle)["state"]):
            if name in fields["state"]:
                array[...] = _unpacked(fields["state"][name], array)
        _check(cycle, *fixed)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError("the recording is damaged: a snapshot cannot be read") from None


def _check(cycle: Cycle, size: int, points: int) -> None:
    """Compiled code indexes by these without checking."""
    state = cycle.state
    ranges = [
        (state.frames.period_ns, 1, 1e11),
        (state.out_size, size, size),
        (state.setpoint.points, points, points),
        (state.tile.baseline, 0, 1),
        (state.tile.iterates, 1, 100),
        (state.command.plan_index, 0 if state.planning else -1, len(cycle.setup.plan_dwells_ns) - 2),
        *((guide.departure.count, 0, 2**41) for guide in state.guides),
        *((age, 0, 2**41) for guide in state.guides for age in (guide.age, guide.age + guide.late)),
        *((time, 0, 2**41) for guide in state.guides for time in guide.departure.times),
        *(
            (count, 0, 2**62)
            for count in (state.trim.targets, state.trim.past.count, state.trim.camera.taken)
        ),
        (state.trim.camera.filed - state.trim.camera.taken, 0, WAITING),
        (state.flex_gap, 0, 2**62),
        *((guide.departure.age, 0, guide.age) for guide in state.guides),
    ]
    for track in (state.flex, *(guide.track for guide in state.guides)):
        ranges += [(track.best, 0, 3), (track.filled, -1, MAX_AHEAD), (track.responded, 0, MAX_AHEAD)]
        ranges += [(track.nodes, 0, NODES), (track.places[0], -1, 1)]
        ranges += [(learner.pivot, 0, learner.taps) for learner in track.learners]
    if not all(least <= value <= most for value, least, most in ranges):
        raise ValueError


def _sizes(cycle: Cycle) -> list[int]:
    state = cycle.state
    taps = (track.learners[1].taps for track in (state.flex, state.guides[1].track))
    sizes = cycle.setup.truss.link_count, *taps, state.setpoint.points, state.frames.line.paired
    return [int(size) for size in sizes]


def _constants(cycle: Cycle) -> Iterator[tuple[str, np.ndarray]]:
    for name, array in _leaves(_array(cycle)):
        if name.startswith(("setup.", "state.tile.", "state.command.")) and array.dtype == np.float64:
            yield name, array


def _array(cycle: Any) -> np.ndarray:
    """The one-element array that a new record is a view of."""
    return cycle.base


def _leaves(array: np.ndarray, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Each field's dotted name, and a view through which it can be written."""
    for name in array.dtype.names or ():
        field = array[name]
        yield from _leaves(field, f"{prefix}{name}.") if field.dtype.names else [(prefix + name, field)]


def _packed(array: np.ndarray) -> bytes:
    return array.tobytes().rstrip(b"\0")


def _unpacked(data: bytes, like: np.ndarray) -> np.ndarray:
    return np.frombuffer(data.ljust(like.nbytes, b"\0"), like.dtype).reshape(like.shape)
