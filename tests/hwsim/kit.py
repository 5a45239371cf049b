"""What the simulator's tests share."""

import numpy as np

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


def events(outcome):
    return {name: count for name, count in outcome.counts.items() if count and name not in TALLIES}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
