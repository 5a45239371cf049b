import csv
import json

import numpy as np
import pytest
from mcap.reader import make_reader

from hwsim import Rig, load_scenario, run_scenario
from hwsim.report.trace import write_trace

TIMELINE = [{"at_s": 1.1, "fault": "gauge_slip"}, {"at_s": 1.2, "fault": "packets_lost", "for_s": 0.003}]


@pytest.fixture(scope="module")
def outcome():
    line = {"frequency_hz": 5, "path_m": 1e-7, "phase_deg": 0}
    return run_scenario(
        load_scenario("ideal", duration_s=1.3, motion={"lines": [line]}, timeline=TIMELINE), trace=True
    )


def test_it_has_every_frame(outcome):
    trace = outcome.trace
    assert {len(column) for column in trace.values()} == {1300}
    wanted_m = -1 / 1.02**0.5 + 1e-7 * np.sin(10 * np.pi * trace["time_s"])
    assert abs(trace["truth_m"] - wanted_m).max() < 1e-13
    assert np.nanmax(abs(trace["position_m"] + trace["residual_m"] - wanted_m)) < 1e-13
    assert np.nanmax(abs(trace["setpoint_m"][:-2] - wanted_m[2:] - trace["setpoint_error_m"][:-2])) < 1e-13
    assert (trace["status"] == 0).sum() == outcome.figures.good
    assert trace["injected"][[1099, 1100, 1200]].tolist() == ["", "gauge_slip", "packets_lost"]
    assert [k for k, names in enumerate(trace["events"]) if "gauge_slip" in names] == [1100]


def test_tracing_changes_no_figure_and_is_off_unless_asked_for():
    with Rig(load_scenario(), trace=True) as traced, Rig(load_scenario()) as plain:
        for rig in (traced, plain):
            rig.step(2500)
        assert len(traced.outcome().trace["seq"]) == 2500 and plain.outcome().trace == {}
        assert traced.outcome().figures == plain.outcome().figures


def read_csv(path):
    rows = list(csv.DictReader(path.read_text().splitlines()))
    return {name: [row[name] for row in rows] for name in rows[0]}


def read_mcap(path):
    with path.open("rb") as file:
        rows = [
            json.loads(message.data) for *_, message in make_reader(file, validate_crcs=True).iter_messages()
        ]
    return {name: [row.get(name, "") for row in rows] for name in {name for row in rows for name in row}}


@pytest.mark.parametrize(
    ("suffix", "read"), [("csv", read_csv), ("npz", np.load), ("npy", np.load), ("mcap", read_mcap)]
)
def test_each_format_holds_every_digit(outcome, tmp_path, suffix, read):
    write_trace(outcome.trace, path := tmp_path / f"trace.{suffix}")
    found = read(path)
    for name in ("truth_m", "setpoint_m", "residual_m", "status", "t_ns", "judged"):
        values = [np.nan if isinstance(value, str) and not value else float(value) for value in found[name]]
        np.testing.assert_array_equal(values, outcome.trace[name])
    assert list(found["events"]) == list(outcome.trace["events"])
