"""From a stage's transfer function to the matrices that step it."""

import numpy as np
from scipy.linalg import expm

from hwsim import settings
from hwsim.instrument.delay_line import Stage


def fill_stage(stage: Stage, given: settings.Stage, step_s: float) -> None:
    stage.stroke_m, stage.slew_m = given.stroke_m, given.slew_m_s * step_s
    numerator, denominator = given.transfer_function
    stage.poles = poles = len(denominator) - 1
    stage.gain = numerator[-1] / denominator[-1]
    if not poles:
        return
    # In units of the poles' mean frequency the coefficients are near 1, whatever the order.
    mean_rad_s = (denominator[-1] / denominator[0]) ** (1 / poles)
    scale = mean_rad_s ** -np.arange(poles + 1.0) / denominator[0]
    above, below = np.pad(numerator, (poles + 1 - len(numerator), 0)) * scale, denominator * scale
    # The controllable form, per step. At rest only its last state is not zero, and it equals the demand.
    system = np.eye(poles, k=-1)
    system[0] = -below[1:]
    system *= mean_rad_s * step_s
    output, rest = above[1:] - above[0] * below[1:], np.eye(poles)[-1]
    stepped = expm(np.block([[system, -rest[:, None]], [np.zeros(poles + 1)]]))
    stage.transition[:poles, :poles], stage.drive[:poles] = stepped[:-1, :-1], stepped[:-1, -1]
    stage.output[:poles], stage.displaced[:poles] = output, rest / stage.gain
    trailing = np.linalg.solve(system, rest) / stage.gain  # the state on a steady ramp
    stage.moving[:poles] = trailing - rest / stage.gain * (output @ trailing)
