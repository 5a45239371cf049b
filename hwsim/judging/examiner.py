"""Grades frames once no command can change them, and sums up the run at any point."""

import copy
from collections.abc import Callable

import numpy as np

from hwsim.instrument.simulator import BLOCK, Simulator
from hwsim.judging.tally import Tally

OnFrames = Callable[[np.ndarray], object]


class Examiner:
    def __init__(self, simulator: Simulator, lockstep: bool, on_frames: OnFrames | None) -> None:
        self._simulator, self._on_frames = simulator, on_frames
        self.tally = Tally(simulator.scenario, lockstep, simulator.steps)
        self._done = 0

    def keep_up(self, last: float) -> None:
        """Blocks are always the same, so the figures do not depend on how the run was stepped."""
        simulator = self._simulator
        while (end := self._done + BLOCK) <= min(simulator.state.played - simulator.patience, last):
            simulator.state.graded = end
            self._take(end)

    def finish(self, end: int) -> None:
        while self._done < end:
            self._take(min(self._done + BLOCK, end))

    def so_far(self, end: int) -> Tally:
        """The tally as it would be if the run ended here."""
        tally = copy.deepcopy(self.tally)
        for first in range(self._done, end, BLOCK):
            tally.add(*self._simulator.graded(first, min(first + BLOCK, end)))
        return tally

    def _take(self, end: int) -> None:
        frames, paths_m = self._simulator.graded(self._done, end)
        self.tally.add(frames, paths_m)
        self._done = end
        if self._on_frames is not None:
            self._on_frames(frames)
