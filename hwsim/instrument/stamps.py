"""The instrument's clock and counters, and the `seq` and `t_ns` that they put on packets."""

from typing import Any

import numpy as np

from hwsim.instrument.camera import Camera
from hwsim.instrument.faults import Acting
from hwsim.instrument.randomness import stream
from hwsim.scenario import Scenario

MAX_JITTER = 0.4  # of a period, so that a stamp still names its frame
COUNTERS = {"metrology": [0], "guide": [1], "both": [0, 1]}


class Stamper:
    def __init__(self, scenario: Scenario, camera: Camera) -> None:
        self._clock, self._guides, self._camera = scenario.clock, scenario.guides, camera
        self._period_ns = 1e9 / scenario.flight.loop.rate_hz
        self._random = stream(scenario.seed, "stamps")
        self.wrap_ns = round((scenario.clock.wrap_s or 0) * 1e9)
        self.restart(0)

    def restart(self, first: int) -> None:
        """The counters and the clock go back to where they began."""
        clock, guides = self._clock, self._guides
        self._next_seqs = np.array(
            [clock.first_seq, clock.first_seq if guides.first_seq is None else guides.first_seq]
        )
        self.started = first

    def stamp(self, frames: Any, first: int, acting: list[Acting]) -> None:
        """A pause stops the counters, but not the clock."""
        index = first + np.arange(len(frames))
        sampled, times = self._camera.samples(first, first + len(frames))
        counted, slipped = np.zeros((2, 2, len(frames)), np.int64)
        counted[0], counted[1, sampled - first] = 1, 1
        clock_ns = np.rint((index - self.started) * self._period_ns).astype(np.int64)
        clock_ns += round(self._clock.offset_s * 1e9)
        stepped = np.full(len(frames), -1)
        for fault, rows, _ in acting:
            match fault.event.fault:
                case "instrument_pause":
                    counted[:, rows] = 0
                case "counter_slip":
                    slipped[COUNTERS[fault.keys["packets"]], rows[:, None]] += fault.keys["count"]
                case "clock_step":
                    clock_ns[rows] += round(fault.keys["size_s"] * 1e9)
                    stepped[rows] = np.maximum(stepped[rows], fault.first - 1)
        seqs = self._next_seqs[:, None] + np.cumsum(counted, axis=1) - counted + slipped
        self._next_seqs += counted.sum(axis=1)
        stamps_ns = clock_ns + self._jitter_ns(len(frames))
        stamps_ns[: 1 + self._camera.is_framed] -= frames["early_ns"]
        stamps_ns[1, sampled - first] += np.rint((times - sampled) * self._period_ns).astype(np.int64)
        if self._clock.seq_bits:
            seqs &= (1 << self._clock.seq_bits) - 1
        if self.wrap_ns:
            clock_ns, stamps_ns = clock_ns % self.wrap_ns, stamps_ns % self.wrap_ns
        frames["t_ns"], frames["stepped"] = clock_ns, stepped
        (frames["seq"], frames["guide_seq"]), (frames["stamp_ns"], frames["guide_stamp_ns"]) = seqs, stamps_ns
        frames["guide_time"][sampled - first] = np.where(self._camera.is_whole(times), times, np.nan)

    def _jitter_ns(self, count: int) -> np.ndarray:
        """For metrology and for the guides, each of which reads the clock for itself."""
        if not self._clock.jitter_s:
            return np.zeros((2, count), np.int64)
        drawn_ns = 1e9 * self._clock.jitter_s * self._random.standard_normal((count, 2)).T
        most_ns = MAX_JITTER * self._period_ns
        return np.rint(np.clip(drawn_ns, -most_ns, most_ns)).astype(np.int64)
