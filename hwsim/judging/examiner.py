"""Grades frames once no command can change them, and sums up the run at any point."""

import copy
from collections.abc import Callable

import numpy as np

from hwsim.instrument.simulator import BLOCK, Simulator
from hwsim.judging.tally import Tally
from hwsim.judging.trace import MAX_FRAMES, columns_of

OnFrames = Callable[[np.ndarray], object]
Blocks = list[dict[str, np.ndarray]]


class Examiner:
    def __init__(self, simulator: Simulator, lockstep: bool, on_frames: OnFrames | None, trace: bool) -> None:
        self._simulator, self._on_frames = simulator, on_frames
        self.tally = Tally(simulator.scenario, lockstep, simulator.steps)
        self._done, self._traced, self._blocks = 0, MAX_FRAMES if trace else 0, Blocks()

    def keep_up(self, last: float) -> None:
        """Blocks are always the same, so the figures do not depend on how the run was stepped."""
        simulator = self._simulator
        while (end := self._done + BLOCK) <= min(simulator.state.played - simulator.patience, last):
            simulator.state.graded = end
            self._take(end)

    def finish(self, end: int) -> None:
        while self._done < end:
            self._take(min(self._done + BLOCK, end))

    def so_far(self, end: int) -> tuple[Tally, Blocks]:
        """The tally and the trace as they would be if the run ended here."""
        scenario = self._simulator.scenario  # it never changes, and is slow to copy
        tally, blocks = copy.deepcopy(self.tally, {id(scenario): scenario}), self._blocks.copy()
        for first in range(self._done, end, BLOCK):
            self._grade(first, min(first + BLOCK, end), tally, blocks)
        return tally, blocks

    def _take(self, end: int) -> None:
        frames = self._grade(self._done, end, self.tally, self._blocks)
        self._done = end
        if self._on_frames is not None:
            self._on_frames(frames)

    def _grade(self, first: int, end: int, tally: Tally, blocks: Blocks) -> np.ndarray:
        frames, paths_m = self._simulator.graded(first, end)
        marks = tally.add(frames, paths_m)
        if first < self._traced:
            blocks.append(columns_of(frames, paths_m) | marks)
        return frames
