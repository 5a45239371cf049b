"""Each kind of stage against scipy.signal, and its limits."""

import numpy as np
import pytest
from scipy import signal

from hwsim import settings
from hwsim.instrument.delay_line import Stage, follow
from hwsim.instrument.stages import fill_stage
from pff.errors import InputError
from tests.hwsim.kit import figures, frames, scenario

STEP_S = 1 / 4000
TURN = 2 * np.pi


def resonance(hz, damping):
    return [1, 2 * damping * TURN * hz, (TURN * hz) ** 2]


BUTTERWORTH = signal.butter(8, TURN * 300, analog=True)
NOTCH = resonance(90, 0.02), resonance(90, 0.7)
KINDS = {
    "first order": ({"bandwidth_hz": 150}, ([TURN * 150], [1, TURN * 150])),
    "resonant": ({"resonance_hz": 400, "damping": 0.05}, ([(TURN * 400) ** 2], resonance(400, 0.05))),
    "overdamped": ({"resonance_hz": 2, "damping": 3}, ([(TURN * 2) ** 2], resonance(2, 3))),
    "beyond the grid": ({"resonance_hz": 9000, "damping": 0.3}, ([(TURN * 9000) ** 2], resonance(9000, 0.3))),
    "eighth order": (dict(zip(("numerator", "denominator"), BUTTERWORTH, strict=True)), BUTTERWORTH),
    "as many zeros as poles": ({"numerator": NOTCH[0], "denominator": NOTCH[1]}, NOTCH),
    "short of its demand": ({"numerator": [0, -90], "denominator": [-1, -100]}, ([90], [1, 100])),
    "all in series": (
        {"bandwidth_hz": 50, "resonance_hz": 200, "numerator": NOTCH[0], "denominator": NOTCH[1]},
        (
            np.multiply(NOTCH[0], TURN * 50 * (TURN * 200) ** 2),
            np.polymul(np.polymul(NOTCH[1], [1, TURN * 50]), resonance(200, 0.7)),
        ),
    ),
}


def positions_m(demands_m, **keys):
    stage = Stage.new()
    fill_stage(stage, settings.Stage(**{k: tuple(v) if np.ndim(v) else v for k, v in keys.items()}), STEP_S)
    return np.array([follow(stage, stage.servo, demand_m) for demand_m in demands_m])


@pytest.mark.parametrize("kind", KINDS)
def test_a_stage_moves_as_scipy_says(kind):
    keys, system = KINDS[kind]
    demands_m = np.r_[0, np.ones(60), np.random.default_rng(1).standard_normal(100)]
    wanted_m = signal.lsim(system, demands_m, STEP_S * np.arange(len(demands_m)))[1]
    assert positions_m(demands_m, **keys) == pytest.approx(wanted_m, abs=1e-7 * abs(wanted_m).max())


@pytest.mark.parametrize("kind", ["first order", "resonant", "eighth order", "as many zeros as poles"])
def test_slew_and_stroke_hold_and_nothing_winds_up(kind):
    moved_m = positions_m([1e-3] * 150 + [0.0] * 450, **KINDS[kind][0], slew_m_s=4e-3, stroke_m=1e-4)
    assert abs(np.diff(moved_m)).max() <= 1.000001e-6 and moved_m.max() == 1e-4
    assert np.diff(moved_m[20:90]) == pytest.approx(1e-6)
    assert moved_m[180] < 8e-5 and abs(moved_m[-20:]).max() < 1e-8


@pytest.mark.parametrize("kinds", [["resonant"], ["overdamped", "first order", "all in series", "resonant"]])
def test_a_whole_line_leaves_what_its_transfer_functions_say(kinds):
    stages = [{key: np.asarray(value).tolist() for key, value in KINDS[kind][0].items()} for kind in kinds]
    found = figures(
        duration_s=4,
        motion={"lines": [{"frequency_hz": 30, "path_m": 1e-7}]},
        delay_line={"stages": stages},
        flight={"loop": {"rate_hz": 4000}, "predictor": {"lead_s": 0.00025}},
    )
    left = np.prod([1 - signal.freqs(*KINDS[kind][1], [TURN * 30])[1][0] for kind in kinds])
    assert found.residual_rms_m == pytest.approx(abs(left) * 1e-7 / 2**0.5, rel=0.03, abs=0)


def test_the_released_names_are_three_first_order_stages():
    listed = [
        {"bandwidth_hz": 2, "stroke_m": 2, "slew_m_s": 1, "delay_s": 0.005},
        {"bandwidth_hz": 150, "stroke_m": 5e-3, "slew_m_s": 0.05, "delay_s": 0.001},
        {"bandwidth_hz": 1000, "stroke_m": 15e-6, "slew_m_s": 0.01, "delay_s": 0.0004},
    ]
    runs = [frames(base="nominal", duration_s=0.3, delay_line=line) for line in ({}, {"stages": listed})]
    assert runs[0]["position_m"][5:].tolist() == runs[1]["position_m"][5:].tolist()


def test_a_stages_noise_reaches_the_fringe_unless_a_later_stage_takes_it_up():
    noisy, fast = {"bandwidth_hz": 100, "noise_m": 3e-9}, {"bandwidth_hz": 1e6}
    last, first = (figures(duration_s=1, delay_line={"stages": s}) for s in ([fast, noisy], [noisy, fast]))
    assert last.residual_rms_m / 3e-9 == pytest.approx(1, rel=0.05)
    assert first.residual_rms_m < 1e-11


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ({"stages": [{}, {"denominator": [-1, 1]}]}, r"stages\[1\] is unstable"),
        ({"stages": [{"numerator": [1, 1]}]}, "more zeros than poles"),
        ({"stages": [{"denominator": [1, 0]}]}, "closed loop"),
        ({"stages": [{"numerator": [0]}]}, "closed loop"),
        ({"stages": [{"denominator": [1, 1000]}]}, "steady gain of 0.001"),
        ({"stages": [{"denominator": [1e-30, 1]}]}, "pole outside"),
        ({"piezo": {"damping": 0.1}}, "piezo has a damping but no resonance_hz"),
        ({"stages": [{}], "piezo": {"delay_s": 0}}, "piezo has no effect"),
    ],
)
def test_a_stage_that_cannot_be_is_refused(line, words):
    with pytest.raises(InputError, match=words):
        scenario(delay_line=line)
