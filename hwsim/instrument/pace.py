"""Frames that are sampled unevenly, as by a driver that sleeps. Time is in frames."""

import numpy as np

from hwsim.instrument.camera import NODES, lagrange
from hwsim.instrument.randomness import stream
from hwsim.scenario import Scenario

EARLIEST = 0.45  # before its frame, so that a sample is still nearer to that than to any other


class Pace:
    """Each sample is early for its frame, by an amount that walks at random between 0 and EARLIEST."""

    def __init__(self, scenario: Scenario, steps: int) -> None:
        self._period_ns, self._steps = 1e9 / scenario.flight.loop.rate_hz, steps
        self._stride = 1e9 * scenario.clock.uneven_s / self._period_ns
        self._random, self._walked = stream(scenario.seed, "pace"), 0.0
        self._recent = np.zeros((NODES + steps, 3 + 3 * len(scenario.flight.truss.fiducials_m)))

    def sample(self, poses: np.ndarray, since_tile: int) -> tuple[np.ndarray, np.ndarray]:
        """How early each frame's sample is, in whole nanoseconds, and the pose then. Calls come in order."""
        frames = np.arange(len(poses) // self._steps)
        # The motion breaks off where a tile begins, so the first samples are not taken between its steps.
        is_smooth = since_tile + frames > NODES
        walk = np.cumsum(
            [self._walked, *self._stride * self._random.standard_normal(len(frames)) * is_smooth]
        )
        early = abs((walk[1:] + EARLIEST) % (2 * EARLIEST) - EARLIEST) * is_smooth
        early_ns, known = (
            np.rint(early * self._period_ns).astype(np.int64),
            np.concatenate([self._recent, poses]),
        )
        places = (frames - early_ns / self._period_ns) * self._steps
        bases = np.minimum(np.floor(places) - NODES // 2 + 1, (frames + 1) * self._steps - NODES)
        nodes = known[bases.astype(int)[:, None] + np.arange(NODES) + len(self._recent)]
        self._walked, self._recent = walk[-1], known[len(poses) :]
        sampled = np.einsum("fn,fnp->fp", lagrange(places - bases), nodes)
        return early_ns, np.where(is_smooth[:, None], sampled, poses[:: self._steps])
