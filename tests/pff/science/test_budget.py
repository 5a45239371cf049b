"""The budget against Monte Carlo runs of the loop's solver, on a truth that is worked out here."""

import math
from dataclasses import fields, replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hwsim.rig import run_scenario
from hwsim.scenario import parse_scenario
from pff import Solver
from pff.configure import parse_config
from pff.science.budget import Assumptions, make_budget, total
from tests.pff.science.survey import UAS, units

REFERENCE = parse_config({})
CROOKED = parse_config(
    {"truss": {"guide": [2, 4]}, "tile": {"target": [-0.12, 0.05, 1], "roll_axis": [0.2, 0, 1]}}
)
NOTHING = Assumptions(**{field.name: 0.0 for field in fields(Assumptions)} | {"survey": "coordinate"})
MOVING = replace(NOTHING, rotation_rad=1e-5, flex_m=1e-6)
DRAWS = 20_000


def delay_errors(config, assumed):
    """Each draw is an instrument with errors of its own: its delay error at rest, and what motion adds."""
    random, truss, solver = np.random.default_rng(5), config.truss, Solver(config)

    def draw(sigma, *shape):
        return random.normal(0, sigma, (DRAWS, *shape))

    def between(positions, pair):
        return positions[:, pair[1] - 1] - positions[:, pair[0] - 1]

    def lengths(positions):
        return np.column_stack([np.linalg.norm(between(positions, link), axis=1) for link in truss.links])

    start = truss.fiducials_m + draw(assumed.fiducial_error_m, 6, 3)
    believed = units(np.array([*config.tile.guide_stars, config.tile.target]))
    stars = units(believed + draw(assumed.star_error_mas * 1000 * UAS, 3, 3))
    axis = units(np.array(config.tile.roll_axis)) if config.tile.roll_axis else stars[:, 0]
    constants = draw(assumed.constant_error_m, 4)

    def error(positions, gauges, others):
        delays = np.einsum("nij,nj->ni", stars[:, :2], between(positions, truss.guide)) + others[:, :2]
        roll = np.sum(axis * between(positions, truss.roll), axis=1) + others[:, 2]
        solved = solver.solve(lengths(positions) - lengths(start) + gauges, delays, roll)
        return (
            np.sum(stars[:, 2] * between(positions, truss.science), axis=1) + others[:, 3] - solved.estimate_m
        )

    turns = Rotation.from_rotvec(draw(assumed.rotation_rad, 3)).as_matrix()
    moved = np.einsum("nij,nfj->nfi", turns, start + draw(assumed.flex_m, 6, 3))
    noise = draw(1, 4) * [
        assumed.guide_noise_m,
        assumed.guide_noise_m,
        assumed.roll_noise_m,
        assumed.science_noise_m,
    ]
    at_rest = error(start, 0, constants)
    drifted = constants + noise + draw(assumed.constant_drift_m, 4)
    return at_rest, error(moved, draw(assumed.gauge_noise_m, 14), drifted) - at_rest


@pytest.mark.parametrize("config", [REFERENCE, CROOKED], ids=["reference", "crooked"])
@pytest.mark.parametrize(
    "change",
    [
        {"gauge_noise_m": 1e-10},
        {"guide_noise_m": 3e-9},
        {"roll_noise_m": 1e-9, "science_noise_m": 1e-10},
        {"star_error_mas": 20},
        {"fiducial_error_m": 5e-6},
        {"constant_error_m": 1e-5},
        {"constant_drift_m": 1e-11},
    ],
    ids=lambda change: next(iter(change)),
)
def test_the_budget_agrees_with_monte_carlo(config, change):
    assumed = replace(MOVING, **change)
    budget = make_budget(config, assumed)
    predicted_m = total(budget.noise + budget.systematic).at(budget.target)
    assert predicted_m > 1e-12
    assert np.std(delay_errors(config, assumed)[1]) == pytest.approx(predicted_m, rel=0.05, abs=0)


@pytest.mark.parametrize(("sensor", "noise_m"), [("gauges", 1e-10), ("guides", 3e-9)])
def test_noise_through_the_simulator_and_the_whole_cycle_is_as_budgeted(sensor, noise_m):
    errors_m = []
    scenario = parse_scenario({"duration_s": 10, sensor: {"noise_m": noise_m}})
    run_scenario(scenario, on_frames=lambda frames: errors_m.extend(frames["error_m"]))
    budget = make_budget(REFERENCE, replace(NOTHING, **{f"{sensor[:-1]}_noise_m": noise_m}))
    assert np.std(errors_m) == pytest.approx(total(budget.noise).at(budget.target), rel=0.05, abs=0)


def test_the_constant_error_agrees_too():
    assumed = replace(NOTHING, fiducial_error_m=5e-6)
    budget = make_budget(REFERENCE, assumed)
    assert np.std(delay_errors(REFERENCE, assumed)[0]) == pytest.approx(
        total(budget.offsets).at(budget.target), rel=0.05
    )


def test_integrating_for_the_stated_time_gives_the_wanted_accuracy():
    assumed = replace(NOTHING, guide_noise_m=3e-9, science_noise_m=2e-9)
    frames = round(make_budget(REFERENCE, assumed).integration_s(40) * 1000)
    means_m = delay_errors(REFERENCE, assumed)[1][: DRAWS // frames * frames].reshape(-1, frames).mean(axis=1)
    assert frames > 1 and np.std(means_m) / 9.95 / UAS == pytest.approx(40, rel=0.05)


def test_no_time_beats_the_systematic_floor():
    assert make_budget(REFERENCE, replace(NOTHING, constant_drift_m=1e-10)).integration_s(1) == math.inf


def test_a_survey_error_in_each_gauge_gives_the_papers_134_pm():
    turning = replace(NOTHING, rotation_rad=1e-5 / np.sqrt(3), fiducial_error_m=5e-6)
    budgets = [make_budget(REFERENCE, replace(turning, survey=kind)) for kind in ("gauge", "coordinate")]
    per_gauge_m, per_coordinate_m = (total(budget.systematic).at(budget.target) for budget in budgets)
    assert per_gauge_m == pytest.approx(134e-12, rel=0.05) and per_coordinate_m < 0.8 * per_gauge_m
