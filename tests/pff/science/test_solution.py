import numpy as np
import pytest

from pff.errors import InputError
from pff.science import least_squares
from pff.science.observations import baselines_m, read_observations, without_regularization, write_rows
from pff.science.solution import solve
from tests.pff.science.survey import UAS, errors_uas, observe, spiral, survey, units, vectors_of

POLE = np.array([0.0, 0.0, 1.0])


def field(noise_m=0.0, angles_deg=(0, 45, 90, 135), seed=0):
    return observe(spiral(20, 0.004), [POLE], angles_deg, noise_m, seed=seed)


def sigmas_uas(stars):
    return np.hypot(stars["sigma_east_uas"], stars["sigma_north_uas"])


def test_one_field_is_recovered_but_for_its_free_modes():
    rows, true = field()
    result = solve(rows)
    assert result.free_modes.startswith("8: ") and "shear" in result.free_modes
    assert errors_uas(vectors_of(result.stars), true, POLE).max() < 0.05
    assert errors_uas(vectors_of(result.stars), true).max() > 100  # those modes really are free
    assert errors_uas(spiral(20, 0.004), true, POLE).max() > 3000


@pytest.mark.parametrize(("stars", "tiles", "width_deg"), [(400, 40, 70), (150, 60, 80)])
def test_overlapping_tiles_leave_only_the_rotation_free(stars, tiles, width_deg):
    rows, true = observe(spiral(stars), spiral(tiles), width_deg=width_deg)
    result = solve(rows)
    assert result.free_modes.startswith("3: ")
    assert errors_uas(vectors_of(result.stars), true).max() < 0.01
    net_turn = np.cross(spiral(stars), vectors_of(result.stars)).mean(axis=0)
    assert np.linalg.norm(net_turn) < 0.01 * UAS


def test_without_regularization_the_same_rows_fail():
    rows, true = field()
    result = solve(without_regularization(rows))
    assert errors_uas(vectors_of(result.stars), true, POLE).max() > 1e5
    assert "poor fit" in result.summary() and "poor fit" not in solve(rows).summary()


def test_each_visit_gets_its_baseline_correction_and_constant():
    rows, _ = field()
    before = solve(rows)
    shifted = rows["visit"] == "visit 2"
    rows["regularized_m"][shifted] += vectors_of(rows[shifted]) @ [1e-6, -2e-6, 3e-6] + 4e-6
    change = np.subtract(
        [row[1:] for row in solve(rows).visits.tolist()], [r[1:] for r in before.visits.tolist()]
    )
    assert change[2] == pytest.approx([1e-6, -2e-6, 3e-6, 4e-6], abs=1e-10)
    assert abs(change[[0, 1, 3]]).max() < 1e-10


def test_scatter_over_many_draws_is_the_predicted_uncertainty():
    squares, chi = [], []
    for seed in range(60):
        rows, true = field(200e-12, seed=seed)
        result = solve(rows)
        squares.append(errors_uas(vectors_of(result.stars), true, POLE) ** 2)
        chi.append(result.chi_square / result.degrees_of_freedom)
    assert np.mean(squares) ** 0.5 == pytest.approx(np.mean(sigmas_uas(result.stars) ** 2) ** 0.5, rel=0.05)
    assert np.mean(squares, axis=0) ** 0.5 == pytest.approx(sigmas_uas(result.stars), rel=0.25)
    assert np.mean(chi) == pytest.approx(1, abs=0.1)


def test_a_noisy_row_counts_for_little():
    rows, true = field(1e-12)
    rows["regularized_m"][7] += 1e-8
    rows["sigma_m"][7] = 1e-8
    assert errors_uas(vectors_of(solve(rows).stars), true, POLE).max() < 0.2


def test_sampled_uncertainties_agree_with_exact_ones(monkeypatch):
    rows, _ = field(200e-12)
    exact = sigmas_uas(solve(rows).stars)
    monkeypatch.setattr(least_squares, "EXACT_ROWS", 0)
    assert sigmas_uas(solve(rows).stars) == pytest.approx(exact, rel=0.12)


def test_a_thousand_stars_in_real_tiles():
    rows, true = survey(1000)
    result = solve(rows)
    assert len(result.stars) > 990
    assert errors_uas(vectors_of(result.stars), true[result.stars["star"].astype(int)]).max() < 1


def test_a_star_seen_at_one_angle_is_left_out_and_named():
    rows, _ = field()
    result = solve(rows[(rows["star"] != "00003") | (rows["visit"] == "visit 0")])
    assert len(result.stars) == 19 and "00003" in result.summary()


def test_unnamed_stars_are_matched_by_position():
    rows, _ = field()
    rows["star"] = ""
    assert len(solve(rows).stars) == 20


def two_fields(apart):
    other = units(np.array([apart, 0, 1]))
    stars = np.vstack([spiral(20, 0.001), units(spiral(20, 0.001) + other - POLE), units(other + POLE)])
    return observe(stars, [POLE, other])[0]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (field(angles_deg=[30])[0], "two baseline orientations"),
        (field(angles_deg=[30, 210])[0], "two baseline orientations"),
        (observe(spiral(4, 0.004), [POLE])[0], "5 such stars"),
        (two_fields(0.6), "2 groups"),
        (two_fields(0.22), "modes are free"),
    ],
)
def test_data_that_do_not_determine_the_solution_are_refused(rows, cause):
    with pytest.raises(InputError, match=f"do not determine.*{cause}"):
        solve(rows)


def test_two_stars_cannot_share_a_name():
    rows, _ = field()
    rows["star"][rows["star"] == "00001"] = "00002"
    with pytest.raises(InputError, match="both called '00002'"):
        solve(rows)


def test_the_table_keeps_every_digit_and_no_formula(tmp_path):
    rows, _ = field()
    rows["star"][0] = "=cmd()"
    with (tmp_path / "rows.csv").open("w") as file:
        write_rows(file, rows)
    assert ",'=cmd()," in (tmp_path / "rows.csv").read_text()
    read = read_observations([tmp_path / "rows.csv"])
    assert (
        read[["star", "ra_deg", "regularized_m"]].tolist()
        == rows[["star", "ra_deg", "regularized_m"]].tolist()
    )
    assert np.array_equal(baselines_m(read), baselines_m(rows))
