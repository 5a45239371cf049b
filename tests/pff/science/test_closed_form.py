import numpy as np
import pytest

from pff.configure import parse_config
from pff.errors import InputError
from pff.science import closed_form

# Guides well off normal and a target well off their plane, so that no term vanishes.
SKEWED = parse_config(
    {
        "tile": {"guide_stars": [[0.1, 0.3, 1], [1, -0.2, 0.4]], "target": [0.3, -0.2, 1]},
        "field": {"width_deg": 60, "stroke_m": 5},
    }
)
NORMAL = parse_config({"tile": {"guide_stars": [[0.1, 0, 1], [1, 0, 0.4]]}})


def rms(values):
    return np.sqrt(np.mean(values**2))


def error(case):
    return case.terms.sum(axis=1) - case.exact


def test_in_its_own_kinematics_the_error_is_of_third_order():
    large, small = (rms(error(closed_form.in_own_kinematics(NORMAL, size, size))) for size in (1e-3, 1e-4))
    assert large / small == pytest.approx(1000, rel=0.05)
    assert small < 1e-11


@pytest.mark.parametrize("term", range(5))
def test_each_term_has_the_right_size_and_sign(term):
    """Fit the exact value with the terms and the stated ε_g² remainder: every coefficient must be 1."""
    case = closed_form.in_own_kinematics(SKEWED, 1e-5, 1e-5)
    coefficients = np.linalg.lstsq(np.column_stack([case.terms, case.strain**2]), case.exact)[0]
    assert coefficients[term] == pytest.approx(1, abs=1e-3)


def test_on_a_flexing_truss_it_misses_the_bending():
    case = closed_form.on_truss(parse_config({}), 1e-5, 1e-6)
    assert 1e-6 < 10 * rms(error(case)) < 3e-6
    assert 10 * rms(error(case) + case.bending) < 50e-12
    assert 10 * rms(error(closed_form.on_truss(parse_config({}), 1e-5, 0))) < 0.1e-12


def test_baselines_that_are_not_parallel_are_refused():
    with pytest.raises(InputError, match="parallel"):
        closed_form.explain(parse_config({"truss": {"guide": [2, 4]}}), 1e-5, 1e-6)
