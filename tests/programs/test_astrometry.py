"""Real stars through the simulator, the cycle, a recording, the reduction and the solution."""

import json
import re

import numpy as np
import pytest

from hwsim.rig import run_scenario
from hwsim.scenario import amend, load_scenario
from hwsim.studies import paper
from hwsim.studies.survey import plan_survey
from pff.science.observations import without_regularization
from pff.science.reduction import reduce_recordings
from pff.science.solution import solve
from pff.sky import celestial
from tests.pff.science.survey import errors_uas, vectors_of

CENTRE = (83.8, -5.4)  # Orion


def observed(folder, stars, **changes):
    """Nominal motion, and an instrument whose constant terms are not what the loop believes."""
    changes |= {"delay_line": {"ideal": True}, "errors": {"constants_m": [1e-7, -2e-7, 3e-7]}}
    survey = plan_survey(amend(load_scenario("nominal"), changes), CENTRE, stars, 4, dwell_s=0.2, error_mas=3)
    paths = [folder / f"{number}.mcap" for number in range(4)]
    for visit, path in zip(survey.visits, paths, strict=True):
        assert run_scenario(visit, record=path).error is None
    rows, notes = reduce_recordings(paths)
    assert len(rows) == 4 * stars and not notes
    return rows, survey.true[np.argsort(survey.names)]


def distances_uas(rows, true):
    return errors_uas(vectors_of(rows), true, celestial.direction(*CENTRE))


def test_without_noise_milliarcseconds_become_less_than_a_microarcsecond(tmp_path):
    rows, true = observed(tmp_path, 20, gauges={"noise_m": 0, "cyclic_m": 0}, guides={"magnitudes": None})
    assumed = rows[:20][np.argsort(rows["star"][:20])]
    found = [
        distances_uas(stars, true)
        for stars in (assumed, solve(rows).stars, solve(without_regularization(rows)).stars)
    ]
    assert found[0].max() > 3000
    assert found[1].max() < 1
    assert found[2].max() > 10_000


def test_with_noise_the_error_is_the_predicted_uncertainty(tmp_path):
    rows, true = observed(tmp_path, 100, science={"noise_m": 5e-9})
    result = solve(rows)
    error_uas = np.sqrt(np.mean(distances_uas(result.stars, true) ** 2))
    predicted_uas = np.sqrt(
        np.mean(result.stars["sigma_east_uas"] ** 2 + result.stars["sigma_north_uas"] ** 2)
    )
    assert error_uas == pytest.approx(predicted_uas, rel=0.15)  # three standard errors of 192 coordinates
    assert result.chi_square / result.degrees_of_freedom == pytest.approx(1, abs=0.3)


@pytest.fixture
def run(invoke, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        done = invoke(*line.split())
        assert done.status == status, done.err
        return done.out + done.err

    return run


def test_the_commands_recover_stars_through_real_slews(run, tmp_path):
    run("hwsim survey vega --stars 10 --visits 3")
    run("pff reduce vega/visit-1.mcap vega/visit-2.mcap vega/visit-3.mcap -o delays.csv")
    said = run("pff solve delays.csv --compare vega/truth.csv --visits visits.csv")
    assert "HIP 91262" in said and "aberration" in said
    predicted, compared = (
        float(re.search(rf"{word} +([\d.]+)", said)[1]) for word in ("uncertainty", "compared")
    )
    assert predicted / 3 < compared < 3 * predicted < 10
    assert "exists" in run("pff solve delays.csv -o visits.csv", status=2)
    assert "an input" in run("pff solve delays.csv -o delays.csv --overwrite", status=2)
    assert "delays.csv" in run("pff reduce delays.csv", status=2)


def test_the_starting_configuration_is_checked_budgeted_and_never_overwritten(run, tmp_path):
    run("pff init")
    assert "5.18 from the gauges" in run("pff check flight.toml")
    (tmp_path / "flight.toml").write_text(run("pff guides --ra 5:35:00 --dec -5:24:00"), encoding="utf-8")
    assert "exists" in run("pff init", status=2)
    assert "RA 83.75000°, Dec -5.40000°" in run("pff check flight.toml")
    assert "No integration" in run("pff budget --accuracy-uas 1 --map field.svg --json budget.json", status=1)
    assert json.loads((tmp_path / "budget.json").read_text())["gains"]["guide 1"]["target"] == pytest.approx(
        1.113, abs=1e-3
    )
    assert "gain: gauge 2-4" in (tmp_path / "field.svg").read_text()
    assert "bending" in run("pff terms")


def test_the_papers_figures_are_reproduced(run, tmp_path):
    said = run("hwsim reproduce")
    assert said.count(" ok\n") == 8
    assert (tmp_path / "reproduce.png").stat().st_size > 20_000


@pytest.mark.parametrize("solver", [{"metrology_steps": 1}, {"attitude_iterates": 1}])
def test_a_cruder_solver_does_not_reproduce_them(monkeypatch, solver):
    monkeypatch.setattr(paper, "GUIDE_DRAWS", 1)
    monkeypatch.setattr(paper, "GAUGE_DRAWS", 3)
    assert not paper.reproduce(solver)[2].results[0].passed


def test_flex_and_gauge_errors_that_are_a_tenth_off_are_not_accepted(monkeypatch):
    def magnified(*arguments, fly=paper._fly, **settings):
        trace = fly(*arguments, **settings)
        return paper.Trace(trace.time_s, 1.1 * trace.moved_m, trace.error_m, 1.1 * trace.delay_error_m)

    monkeypatch.setattr(paper, "GUIDE_DRAWS", 1)
    monkeypatch.setattr(paper, "GAUGE_DRAWS", 3)
    monkeypatch.setattr(paper, "_fly", magnified)
    panels = paper.reproduce({})
    assert not panels[1].results[0].passed and not panels[4].results[1].passed
