import os
import threading

import pytest
from matplotlib.figure import Figure

from pff.errors import InputError
from pff.writing.kinds import KEPT, exactly, json_with, picture, text_with
from pff.writing.outputs import check_outputs, files_read
from pff.writing.whole import save_picture, whole, write_whole


def test_checking_an_output_leaves_the_folder_as_it_was(tmp_path):
    old = tmp_path / "old"
    old.write_text("kept")
    check_outputs([(tmp_path / "new", KEPT), (None, KEPT)])
    check_outputs([(old, KEPT)], overwrite=True)
    for path in (old, tmp_path, tmp_path / "no" / "folder"):
        with pytest.raises(InputError, match=r"exists|cannot be written"):
            check_outputs([(path, KEPT)])
    assert list(tmp_path.iterdir()) == [old] and old.read_text() == "kept"


@pytest.mark.parametrize(
    ("kind", "ours", "others"),
    [
        (
            json_with("run", "a", "b"),
            '{"b": 1, "a": 2, "c": 3}',
            ['{"a": 1}', '["a", "b"]', "{", "[" * 10**5],
        ),
        (text_with("page", "<x>", "<y>"), "<x>" + " " * 10**6 + "<y>", ["<x>", "<html>"]),
        (exactly("case", b"seed = 1"), "seed = 1", ["seed = 2", "seed = 1 "]),
    ],
    ids=["json", "text", "exactly"],
)
def test_only_an_earlier_output_of_the_kind_is_replaced_unasked(tmp_path, kind, ours, others):
    path = tmp_path / "out"
    for text in (ours, ""):
        path.write_text(text)
        check_outputs([(path, kind)])
    for text in others:
        path.write_text(text)
        with pytest.raises(InputError, match="--overwrite"):
            check_outputs([(path, kind)])
        check_outputs([(path, kind)], overwrite=True)


@pytest.mark.parametrize("suffix", [".png", ".svg", ".PDF"])
def test_a_picture_is_known_by_its_mark(tmp_path, suffix):
    path, kind = tmp_path / f"a{suffix}", picture("map")
    save_picture(Figure(figsize=(1, 1)), path, kind)
    check_outputs([(path, kind)])
    with pytest.raises(InputError, match="--overwrite"):
        check_outputs([(path, picture("histogram"))])
    with pytest.raises(InputError, match=r"\.png, \.svg or \.pdf"):
        check_outputs([(tmp_path / "a.jpg", kind)])


def test_no_name_of_an_input_or_of_another_output_is_written(tmp_path):
    (source := tmp_path / "in").write_text("mine")
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    with files_read() as inputs:
        source.read_text()
    for name in ("in", "soft", "hard"):
        with pytest.raises(InputError, match="an input of this command"):
            check_outputs([(tmp_path / name, KEPT)], inputs, overwrite=True)
    with pytest.raises(InputError, match="named twice"):
        check_outputs([(tmp_path / "new", KEPT), (tmp_path / ".." / tmp_path.name / "new", KEPT)])


def test_a_file_is_written_whole_or_not_at_all(tmp_path):
    path, link = tmp_path / "out", tmp_path / "link"
    path.write_text("old")
    path.chmod(0o640)
    link.symlink_to(path)
    with pytest.raises(KeyboardInterrupt), whole(link) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    write_whole(link, "new")
    assert (path.read_text(), path.stat().st_mode & 0o777, link.is_symlink()) == ("new", 0o640, True)
    assert sorted(tmp_path.iterdir()) == [link, path]


def test_a_pipe_is_written_through(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    check_outputs([(pipe, KEPT)])
    writer = threading.Thread(target=write_whole, args=(pipe, "text"))
    writer.start()
    assert pipe.read_text() == "text" and pipe.is_fifo()
    writer.join()


def test_a_budget_replaces_a_budget_and_never_settings(pff, tmp_path):
    mine, out = tmp_path / "flight.json", tmp_path / "budget.json"
    mine.write_text('{"loop": {"rate_hz": 500}}')
    assert "--overwrite" in pff("budget", "--json", mine).err
    assert "an input" in pff("budget", mine, "--json", mine, "--overwrite").err
    assert mine.read_text() == '{"loop": {"rate_hz": 500}}'
    assert [pff("budget", mine, "--json", out).status for _ in range(2)] == [0, 0]


@pytest.mark.parametrize("precious", [b"[loop]\nrate_hz = 500\n", b"\x89MCAP0\r\n"])
@pytest.mark.parametrize(
    "command",
    [
        "pff run --json",
        "pff budget --json",
        "hwsim run --json",
        "hwsim run --report",
        "hwsim serve --report",
        "hwsim test --junit",
        "hwsim test --report",
        "hwsim verify flight --json",
        "hwsim latency --json",
    ],
)
def test_an_option_taken_for_a_flag_destroys_nothing(invoke, tmp_path, command, precious):
    (tmp_path / "mine").write_bytes(precious)
    done = invoke(*command.split(), tmp_path / "mine")
    assert (done.status, (tmp_path / "mine").read_bytes()) == (2, precious)
    assert "holds something else" in done.err
