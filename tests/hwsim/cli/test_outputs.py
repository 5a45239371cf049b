"""No command of hwsim destroys a user's file, and each writes its files whoever reads its words."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from pff.errors import InputError

RUN, TEST = ["run", "s.toml", "--lockstep"], ["test", "s.toml"]
CAMPAIGN = ["campaign", "s.toml", "--runs", 1, "--out", "out"]
MINE = {
    "mine.json": '{"verdict": "mine"}',
    "mine.xml": '<?xml version="1.0"?><VOTABLE version="1.4"></VOTABLE>',
    "mine.html": "<!doctype html><title>My notes on hwsim</title>",
    "mine.csv": "time_s,x\n0,1\n",
    "mine.mcap": "a recording",
    "mine.toml": "seed = 2",
    "mine.svg": "<svg/>",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("flight.json").write_text("{}")
    Path("turns.csv").write_text("time_s,x\n" + "".join(f"{second},0\n" for second in range(9)))
    series = [{"file": "turns.csv", "unit": "urad", "axes": ["x"]}]
    Path("base.json").write_text(json.dumps({"duration_s": 0.02, "motion": {"series": series}}))
    Path("s.toml").write_text('base = "base.json"\nflight = "flight.json"')
    for name, text in MINE.items():
        Path(name).write_text(text)


@pytest.mark.parametrize(
    "words",
    [
        ["test", "base.json", "--json", "base.json"],
        [*TEST, "--json", "flight.json"],
        ["test", "ideal", "--config", "flight.json", "--json", "flight.json"],
        [*TEST, "--software", "sh mine.json", "--json", "mine.json"],
        [*RUN, "--json", "base.json"],
        [*RUN, "--report", "flight.json"],
        [*RUN, "--trace", "turns.csv"],
        [*RUN, "--record", "s.toml"],
        ["serve", "s.toml", "--json", "base.json"],
        ["verify", "--config", "flight.json", "--json", "flight.json"],
    ],
)
def test_an_input_is_never_replaced(hwsim, words):
    before = Path(words[-1]).read_bytes()
    with pytest.raises(InputError, match="is an input"):
        hwsim(*words, "--overwrite")
    assert Path(words[-1]).read_bytes() == before


@pytest.mark.parametrize(
    ("words", "again"),
    [
        ([*RUN, "--json", "mine.json"], True),
        ([*RUN, "--report", "mine.html"], True),
        ([*RUN, "--trace", "mine.csv"], True),
        ([*RUN, "--trace", "mine.mcap"], True),
        ([*RUN, "--record", "mine.mcap"], False),
        ([*TEST, "--json", "mine.json"], True),
        ([*TEST, "--junit", "mine.xml"], True),
        ([*TEST, "--report", "mine.html"], True),
        (["verify", "--timeout", 0.01, "--json", "mine.json"], True),
        (["init", "mine.toml"], False),
    ],
)
def test_a_users_file_needs_overwrite_and_our_own_does_not(hwsim, words, again):
    path = Path(words[-1])
    with pytest.raises(InputError, match="--overwrite"):
        hwsim(*words)
    assert path.read_text() == MINE[path.name]
    hwsim(*words, "--overwrite")
    assert path.read_bytes() != MINE[path.name].encode()
    if again:
        hwsim(*words)
    else:
        with pytest.raises(InputError, match="exists"):
            hwsim(*words)


@pytest.mark.parametrize(
    "words", [["reproduce", "--plot", "mine.svg"], ["survey", "."], ["serve", "--report", "mine.html"]]
)
def test_the_slow_commands_refuse_before_they_begin(hwsim, words):
    with pytest.raises(InputError, match="--overwrite"):
        hwsim(*words)


def test_a_campaign_keeps_an_edited_case_and_a_users_page(hwsim):
    rerun = ["campaign", "--out", "out", "--case", 0]
    assert [hwsim(*words).exit_code for words in (CAMPAIGN, rerun, rerun)] == [0, 0, 0]
    for words, path in ((rerun, Path("out/case-0.json")), (CAMPAIGN, Path("out/report.html"))):
        path.write_text(edited := path.read_text().replace('"seed": 1', '"seed": 5').replace("Made by", "By"))
        with pytest.raises(InputError, match="--overwrite"):
            hwsim(*words)
        assert path.read_text() == edited
        assert hwsim(*words, "--overwrite").exit_code == 0 and path.read_text() != edited
    with pytest.raises(InputError, match="differs in its scenario"):
        hwsim(*CAMPAIGN, "--seed", 9)
    hwsim(*CAMPAIGN, "--seed", 9, "--overwrite")
    assert json.loads(Path("out/cases.jsonl").read_text())["settings"] == {"seed": 9}


def test_a_reader_that_leaves_costs_no_file_and_no_status():
    reading, writing = os.pipe()
    os.close(reading)
    words = [sys.executable, "-m", "hwsim", *RUN, "--json", "a.json", "--report", "b.html"]
    done = subprocess.run(words, stdout=writing, stderr=subprocess.PIPE, text=True, timeout=600)
    os.close(writing)
    assert done.returncode == 0 and "Error" not in done.stderr
    assert json.loads(Path("a.json").read_text())["verdict"] and "</html>" in Path("b.html").read_text()
