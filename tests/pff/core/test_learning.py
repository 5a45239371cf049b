import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from pff.compiled.jit import entry
from pff.core.predict.learning import Learner, end_run, learn, memory_size, solve_some


@entry
def teach(learner, memory, steps_m, usable):
    for at in range(len(usable)):
        if usable[at]:
            learn(learner, memory, steps_m[at:], 0.0)
        else:
            end_run(learner, memory)
    return solve_some(learner, memory, learner.taps)


@pytest.mark.parametrize("taps", [1, 7, 8, 27, 128])
def test_the_weights_are_those_of_least_squares_on_broken_runs(taps):
    random, learner = np.random.default_rng(taps), Learner.new()
    steps_m = np.convolve(random.normal(0, 1e-8, 1200), [1, 0.7, -0.3])
    usable = random.random(1000) < 0.9
    learner.taps, learner.width, learner.period = taps, taps + 8 - taps % 8, usable.sum()
    assert teach(learner, np.zeros(memory_size(taps)), steps_m, usable)
    examples = sliding_window_view(steps_m[1:], taps + 1)[:1000][usable]
    assert learner.weights[:taps] == pytest.approx(
        np.linalg.lstsq(examples[:, :-1], examples[:, -1])[0], abs=1e-7
    )
