"""What format 1 did not store, worked out again, so that it exports and reduces as it always did.

Its journal has no context beside each command. The observation, the tile and the place in the plan follow
from the actions and the commands alone. The inertial baseline has to be solved for, which today's cycle does.
"""

import math
from functools import partial
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from pff import geometry
from pff.config import Config
from pff.core.actions import Do
from pff.core.build import new_cycle
from pff.core.operating import GaugeState, Operating, SensorState, operating_state
from pff.recording.block import Block
from pff.recording.replayer import Replayer
from pff.wire.packets import Status

REVISION = 1  # of the only cycle that wrote this format
REACQUIRE_S = 0.01  # today's cycle is here to follow the recorded one, not to hold where that one went on
ROUNDING = {"estimate_m": 1e-13, "dz_ff": 1e-14}
CLOSE_M = 1e-9  # estimates further apart than this come from different solutions
HEALTHS: tuple[Any, ...] = ("good", "lost", "faulty", "masked")
DOUBTS: tuple[Any, ...] = ("none", "shared", "own")

Fields = dict[str, Any]


def upgrade(config: Config, lockstep: bool, snapshot: Fields) -> Fields:
    """A snapshot as format 2 has it. It stored, by name, each field of the state that had changed."""
    state, first = snapshot["state"], operating_state(new_cycle(config, lockstep))
    operating = msgspec.to_builtins(_operating(state, first)) if state else None
    return snapshot | {"cycle": _field(state, "command.cycle", 0), "operating": operating}


def _operating(state: dict[str, bytes], first: Operating) -> Operating:
    """`first` is how the configuration starts a cycle, and so has what the snapshot left out."""
    read, links = partial(_field, state), len(first.gauges)
    gauges = [
        GaugeState(HEALTHS[health], DOUBTS[doubt], reference_m if math.isfinite(reference_m) else None, slips)
        for health, doubt, reference_m, slips in zip(
            read("gauges.each.health", [0] * links),
            read("gauges.each.doubt", [0] * links),
            read("gauges.each.reference_m", [0.0] * links),
            read("gauges.each.slips", [0] * links),
            strict=True,
        )
    ]
    roll, guide_1, guide_2 = (
        SensorState(tuple(sight), constant_m, step_m=step_m, frozen_m=(heard_m, 0.0) if stuck else None)
        for sight, constant_m, step_m, stuck, heard_m in zip(
            read("tile.sights", [sensor.sight for sensor in first.sensors]),
            read("tile.constants_m", [sensor.constant_m for sensor in first.sensors]),
            read("guides.offset_m", [0.0] * 3),
            read("guides.stuck", [False] * 3),
            read("guides.heard.value_m", [0.0] * 3),
            strict=True,
        )
    )
    return replace(
        first,
        **{
            name: read(name, getattr(first, name))
            for name in ("tracking", "wants_reference", "planning", "dwelt_ns")
        },
        **{name: read(f"tile.{name}", getattr(first, name)) for name in ("target", "baseline", "roll_m")},
        **{
            name: read(f"command.{name}", getattr(first, name))
            for name in ("delay_m", "observation", "tile", "plan_index")
        },
        sensors=(roll, guide_1, guide_2),
        gauges=tuple(gauges),
    )


def _field(state: dict[str, bytes], name: str, first: Any) -> Any:
    """A field, which had the value `first` at the start. Its bytes are little-endian, less final zeros."""
    if name not in state:
        return first
    like = np.asarray(first)
    stored = np.frombuffer(state[name].ljust(like.nbytes, b"\0"), like.dtype.newbyteorder("<"), like.size)
    return stored.reshape(like.shape).tolist()


class Restorer:
    """Fills in the context of each block in turn."""

    def __init__(self, config: Config, lockstep: bool) -> None:
        following = replace(config, screen=replace(config.screen, reacquire_s=REACQUIRE_S))
        self._config, self._replayer = config, Replayer(following, lockstep, REVISION)
        self._labels, self._astray = _Labels(config, {}), 0
        self._baseline_m = geometry.span(config.truss, config.truss.science).tolist()

    def complete(self, block: Block, snapshot: Fields | None) -> None:
        if snapshot is not None:
            self._replayer.restore(snapshot)
            self._labels = _Labels(self._config, snapshot["state"])
            self._baseline_m = _field(snapshot["state"], "command.baseline_m", self._baseline_m)
        rows, replayed = block.commands, self._replayer.run(block.data).commands
        self._labels.write(block)
        rows["attitude_deg"][rows["tile"] == 0] = self._config.tile.attitude_deg or np.nan
        # A command carried the baseline of the last solved frame. In standby or in a recovery, a frame was
        # solved whatever its status, and then both its estimate and its dz_ff are what today's cycle finds.
        solved = rows["status"] <= Status.DEGRADED
        alike = [abs(rows[key] - replayed[key]) <= rounding for key, rounding in ROUNDING.items()]
        fresh = solved | np.all(alike, axis=0)
        baselines_m = np.vstack([self._baseline_m, replayed["baseline_m"]])
        rows["baseline_m"] = baselines_m[np.maximum.accumulate(fresh * np.arange(1, 1 + len(rows)))]
        self._baseline_m = rows["baseline_m"][-1].tolist() if len(rows) else self._baseline_m
        constant_m = self._config.tile.science_constant_m
        implied_m = np.einsum("ij,ij->i", rows["target"], rows["baseline_m"]) + constant_m
        self._astray += int((solved & ~(abs(implied_m - rows["estimate_m"]) <= CLOSE_M)).sum())

    def notes(self) -> list[str]:
        note = f"format 1 holds no baseline, and in {self._astray} frames today's cycle finds another one"
        return [note] * bool(self._astray)


class _Labels:
    """The observation, the tile and the place in the plan, as revision 1 counted them."""

    def __init__(self, config: Config, state: dict[str, bytes]) -> None:
        self._targets = [geometry.unit(step.target).tolist() for step in config.plan]
        self._dwells_ns = [round(step.dwell_s * 1e9) for step in config.plan]
        self._period_ns = _field(state, "frames.period_ns", 1e9 / config.loop.rate_hz)
        self._observation = _field(state, "command.observation", 0)
        self._tile = _field(state, "command.tile", 0)
        self._step = _field(state, "command.plan_index", 0 if config.plan else -1)
        self._dwelt_ns = _field(state, "dwelt_ns", 0.0)
        self._tracking = _field(state, "tracking", config.loop.start == "track")
        self._baseline = _field(state, "tile.baseline", 0)
        first = self._targets[0] if config.plan else geometry.unit(config.tile.target).tolist()
        self._target: list[float] | None = _field(
            state, "tile.target", first
        )  # None: an action has changed it

    def write(self, block: Block) -> None:
        rows, actions, labels = block.commands, block.actions.tolist()[::-1], []
        columns = (rows[name].tolist() for name in ("cycle", "skipped", "target", "baseline"))
        for cycle, skipped, target, baseline in zip(*columns, strict=True):
            while actions and actions[-1][0] <= cycle:
                self._act(*actions.pop()[1:])
            self._dwelt_ns += (1 + skipped) * self._period_ns * (self._tracking and cycle > 1)
            moved = self._target is not None and not _alike(target, self._target)
            if moved or self._is_repeat_due():
                self._move_to(target)
            self._observation += baseline != self._baseline  # its action was lost to damage
            self._target, self._baseline = target, baseline
            labels.append((self._observation, self._tile, self._step))
        while actions:
            self._act(*actions.pop()[1:])
        rows["observation"], rows["tile"], rows["plan_index"] = np.reshape(labels, (-1, 3)).T

    def _act(self, kind: int, index: int, vectors: np.ndarray) -> None:
        if kind in (Do.STANDBY, Do.TRACK):
            self._tracking = kind == Do.TRACK
        if kind == Do.TARGET or (kind == Do.TILE and np.any(vectors[2])):
            self._step, self._target = -1, None
        self._tile += kind == Do.TILE
        self._observation += kind in (Do.TARGET, Do.TILE) or (kind == Do.BASELINE and index != self._baseline)
        self._baseline = index if kind == Do.BASELINE else self._baseline

    def _is_repeat_due(self) -> bool:
        """A step of the plan shows in the commands, unless it has the same target as the one before."""
        step = self._step
        if not (0 <= step < len(self._targets) - 1 and self._dwelt_ns + 0.5 >= self._dwells_ns[step]):
            return False
        return _alike(self._targets[step], self._targets[step + 1])

    def _move_to(self, target: list[float]) -> None:
        """The plan has moved on, or damage has taken the action that left it."""
        later = range(self._step + 1, len(self._targets)) if self._step >= 0 else ()
        self._step = next((step for step in later if _alike(self._targets[step], target)), -1)
        self._observation, self._dwelt_ns = self._observation + 1, 0.0


def _alike(target: list[float], other: list[float]) -> bool:
    """Another host may have rounded a unit vector otherwise."""
    return math.dist(target, other) < 1e-14
