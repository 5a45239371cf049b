import json
from pathlib import Path

import numpy as np
import pytest

from pff import InputError, Solver
from tests.truth import Flown, braced_truss, configured, packets, unrelated

VECTORS = json.loads((Path(__file__).with_name("vectors.json")).read_text())


def baseline_error_m(config, rotation_rad=1e-4, flex_m=1e-5):
    frames = unrelated(config, 300, rotation_rad, flex_m)
    solution = Solver(config).solve(frames.links_m, frames.delays_m, frames.roll_m)
    return np.linalg.norm(solution.baseline_m - frames.baseline_m, axis=1).max()


def test_the_solver_and_the_cycle_agree_with_fifty_digit_vectors():
    config = configured(tile={key: VECTORS[key] for key in ("guide_stars", "target")})
    flown = Flown(config)
    for seq, case in enumerate(VECTORS["cases"]):
        solution = Solver(config).solve(case["links_m"], case["delays_m"], case["roll_m"])
        head = {"seq": seq, "t_ns": seq * 10**6}
        (command,) = flown.send(case | head | {"type": "guide"}, case | head | {"type": "metrology"})
        assert solution.baseline_m == pytest.approx(case["baseline_m"], abs=2e-13)
        assert solution.estimate_m == pytest.approx(case["estimate_m"], abs=2e-14)
        assert solution.dz_ff == pytest.approx(case["dz_ff"], abs=2e-15)
        assert (command["status"], command["estimate_m"], command["dz_ff"]) == (0, *solution[1:])


@pytest.mark.parametrize(
    ("solver", "least_m", "most_m"),
    [
        ({}, 0.05e-12, 0.5e-12),
        ({"attitude_iterates": 3}, 0, 0.02e-12),
        ({"attitude_iterates": 1}, 20e-9, 200e-9),
        ({"metrology_steps": 1}, 50e-12, 500e-12),
    ],
)
def test_each_step_and_iterate_buys_its_accuracy(solver, least_m, most_m):
    assert least_m <= baseline_error_m(configured(solver=solver)) <= most_m


@pytest.mark.parametrize(("fiducials", "links"), [(7, 19), (18, 140), (64, 512)])
def test_any_rigid_truss_with_shuffled_links(fiducials, links):
    config = configured(truss=braced_truss(fiducials, links), solver={"attitude_iterates": 3})
    assert baseline_error_m(config) < 0.05e-12


def test_unrelated_frames_pass_the_screen():
    frames = unrelated(configured(), 500, 1e-4, 1e-5)
    flown = Flown().fly(frames)
    assert not flown["status"].any()
    assert flown.worst_good_m(frames) < 1e-12


def test_constant_terms_come_off_the_guides_and_go_on_the_command():
    frames = unrelated(configured(), 1, 1e-5, 1e-6)
    plain = Flown().send(*packets(frames, 0))[0]
    frames.delays_m[0] += [0.25, -0.5]
    config = configured(tile={"guide_constants_m": [0.25, -0.5], "science_constant_m": 0.125})
    shifted = Flown(config).send(*packets(frames, 0))[0]
    assert shifted["estimate_m"] == pytest.approx(frames.delay_m[0] + 0.125, abs=1e-14)
    assert shifted["dz_ff"] == pytest.approx(plain["dz_ff"], abs=1e-15)


def test_readings_far_beyond_the_range_give_nan():
    delays_m = [[0.178, -0.267], [178, -267], [-0.267, 0.178], [1e200, 0]]
    assert np.isnan(Solver().solve([0] * 14, delays_m).estimate_m).tolist() == [False, True, True, True]
    with pytest.raises(InputError, match="load_config"):
        Solver("flight.toml")


def test_shapes_follow_the_input_and_wrong_ones_are_named():
    solver = Solver()
    assert solver.solve(np.zeros((2, 5, 14)), [0.178, -0.267]).baseline_m.shape == (2, 5, 3)
    assert solver.solve(np.zeros((0, 14)), np.zeros((0, 2))).dz_ff.shape == (0,)
    assert isinstance(solver.solve([0] * 14, [0.178, -0.267]).estimate_m, float)
    for arguments, cause in [
        (([0] * 13, [0, 0]), "links_m needs 14"),
        ((np.zeros((3, 14)), np.zeros((2, 2))), "same number of frames"),
        (([0] * 14, "ab"), "delays_m is not an array"),
    ]:
        with pytest.raises(InputError, match=cause):
            solver.solve(*arguments)
