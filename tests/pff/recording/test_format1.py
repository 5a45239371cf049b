"""Recordings that release 0.1.0 made, beside what its own `export` and `reduce` gave for them.

`start` runs from the first cycle, through a plan with a repeated target, a standby and the other baseline.
`midrun` begins after a new tile, a repaired slip, an operator's target and a mask, and has more of them.
"""

import csv
import io
import shutil
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).with_name("format1")
SOLVED = ("baseline_x_m", "baseline_y_m", "baseline_z_m")  # not stored, so today's cycle solves for them


@pytest.fixture(params=["start", "midrun"])
def name(request, tmp_path, monkeypatch):
    shutil.copy(FOLDER / f"{request.param}.mcap", tmp_path)
    monkeypatch.chdir(tmp_path)
    return request.param


def test_every_table_is_exported_as_it_was(name, pff):
    for table, released in np.load(FOLDER / f"{name}.exported.npz").items():
        result = pff("export", f"{name}.mcap", "--table", table, "--format", "npy")
        assert result.status == 0 and "format 1" not in result.err
        today = np.load(f"{name}.{table}.npy")
        assert today.dtype == released.dtype and len(today) == len(released) > 0
        for column in released.dtype.names:
            if column in SOLVED:
                np.testing.assert_allclose(today[column], released[column], rtol=0, atol=1e-12)
            else:
                np.testing.assert_array_equal(today[column], released[column], column)
    assert "holds no events" in pff("export", f"{name}.mcap", "--table", "events").err
    assert pff("export", f"{name}.mcap", "--format", "mcap").status == 0


def test_it_is_reduced_as_it_was(name, pff):
    released = list(csv.DictReader(io.StringIO((FOLDER / f"{name}.reduced.csv").read_text())))
    today = list(csv.DictReader(io.StringIO(pff("reduce", f"{name}.mcap").out)))
    assert len(today) == len(released) > 0
    for row, expected in zip(today, released, strict=True):
        for column, text in expected.items():
            assert row[column] == text or abs(float(row[column]) - float(text)) < 1e-12, column
        assert row["regularized_m"] == expected["regularized_m"]


@pytest.mark.parametrize("sample", ["start", "midrun", "plain"])
def test_todays_cycle_agrees_with_it(sample, pff):
    result = pff("replay", FOLDER / f"{sample}.mcap")
    assert result.status == 0 and "revision 1 " in result.out and "estimates agree" in result.out


def test_what_follows_damage_is_still_read(name, pff):
    path, released = Path(f"{name}.mcap"), np.load(FOLDER / f"{name}.exported.npz")["commands"]
    data = bytearray(path.read_bytes())
    data[-9000] ^= 1
    path.write_bytes(data)
    result = pff("export", path, "-o", "out.npy")
    assert result.status == 2 and "20 commands are missing" in result.err
    today = np.load("out.npy")
    kept = released[np.isin(released["cycle"], today["cycle"])]
    assert len(today) == len(released) - 20 and today["cycle"][-1] == released["cycle"][-1]
    assert today["delay_m"].tolist() == kept["delay_m"].tolist()
    assert f"compared {len(today)} commands" in pff("replay", path).out
