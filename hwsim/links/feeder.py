"""In real time, a thread makes frames ahead of the player and grades them behind it."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress

from hwsim.instrument.simulator import BLOCK, LOOKAHEAD_S, Simulator

NICENESS = 5
HURRIED_HZ = 5000  # from this rate, frames are missed if the player has to wait for the core at all


class Feeder:
    def __init__(self, simulator: Simulator, grade: Callable[[], None]) -> None:
        self.lock = threading.RLock()  # hold it to plan frames or to read the tally
        self._simulator, self._grade = simulator, grade
        self._closing, self._failures = threading.Event(), list[Exception]()
        self._thread = threading.Thread(target=self._keep_feeding, name="hwsim-feeder", daemon=True)

    def start(self) -> None:
        """Returns with the first frames ready, and nothing left to compile."""
        self._simulator.graded(0, 0)
        self._feed()
        self._thread.start()

    def stop(self) -> None:
        self._closing.set()
        self._thread.join()

    def check(self) -> None:
        """Raise what ended the thread, if anything has."""
        if self._failures:
            raise self._failures.pop()

    def _feed(self) -> None:
        simulator, state = self._simulator, self._simulator.state
        with self.lock:
            goal = int(state.played) + max(simulator.frames_in(LOOKAHEAD_S), 2)
            while state.released < goal:
                simulator.release(min(goal, int(state.released) + BLOCK))
            self._grade()

    def _keep_feeding(self) -> None:
        # A batch thread never takes the core from another. An idle one also gives it up at once, but a busy
        # host can starve it, so it is used only where it is needed.
        hurried = self._simulator.rate_hz >= HURRIED_HZ and len(os.sched_getaffinity(0)) > 1
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE if hurried else os.SCHED_BATCH, os.sched_param(0))
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), NICENESS)
        try:
            while not self._closing.wait(LOOKAHEAD_S / 3):
                self._feed()
        except Exception as failure:
            self._failures.append(failure)
