"""What the simulator's tests share."""

import numpy as np

from hwsim.instrument.simulator import BLOCK, Simulator
from hwsim.rig import run_scenario
from hwsim.scenario import parse_scenario
from pff.core.events import TALLIES

TARGET = np.array([0.1, -0.1, 1]) / np.sqrt(1.02)
MAX_COMPILE_S = 600


def scenario(**settings):
    return parse_scenario(settings)


def figures(**settings):
    return run_scenario(scenario(**settings)).figures


def frames(**settings):
    blocks = []
    run_scenario(scenario(**settings), on_frames=blocks.append)
    return np.concatenate(blocks)


def simulated(count, lockstep=True, stride=BLOCK, **settings):
    """An instrument with this many frames made, and none played."""
    simulator = Simulator(scenario(**settings), lockstep)
    for event in simulator.scenario.timeline:
        first = simulator.frames_in(event.at_s)
        simulator.add_fault(event, first, first + max(simulator.frames_in(event.for_s or 0), 1))
    for first in range(0, count, stride):
        simulator.release(min(first + stride, count))
    return simulator


def packets(simulator):
    return simulator.rings.posts[: simulator.state.posted]


def events(outcome):
    return {name: count for name, count in outcome.counts.items() if count and name not in TALLIES}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
