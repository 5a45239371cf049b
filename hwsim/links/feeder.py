"""In real time, a thread makes frames ahead of the player and grades them behind it."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress

from hwsim.instrument.simulator import BLOCK, LOOKAHEAD_S, Simulator

NICENESS = 5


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
        with suppress(OSError):  # a batch thread never takes the core from one that is running
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), NICENESS)
        try:
            while not self._closing.wait(LOOKAHEAD_S / 3):
                self._feed()
        except Exception as failure:
            self._failures.append(failure)
