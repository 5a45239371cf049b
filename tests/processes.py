"""Waiting for what other processes do. No wait is shorter than any stall of the host."""

import time

import psutil

PATIENCE_S = 120


def until(condition):
    """The first true value of a condition that is about to hold."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value


def await_end(pids):
    """A process that has been killed takes a moment to go."""

    def is_gone(pid):
        try:
            return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    until(lambda: all(map(is_gone, pids)))
