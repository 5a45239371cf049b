"""No row vanishes without a word, and a table past a limit is refused before it is taken apart."""

import csv
import gzip
import io
import tracemalloc
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pff.errors import InputError
from pff.reading.delimited import parse_table
from pff.reading.files import read_table

TABLES = Path(__file__).parents[2] / "tables"


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    st.lists(st.text('ab 1#%/,;"\n-', max_size=12), min_size=1, max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_a_valid_csv_keeps_every_row_whatever_its_notes_hold(notes, separator, quoting):
    file = io.StringIO()
    rows = [(f"s{index}", index + 0.5, 2.5, text) for index, text in enumerate(notes)]
    csv.writer(file, delimiter=separator, quoting=quoting, lineterminator="\n").writerows(
        [("name", "ra", "dec", "notes"), *rows]
    )
    assert parse_table(file.getvalue(), "t.csv").numbers("ra").tolist() == [row[1] for row in rows]


@pytest.mark.parametrize(
    ("text", "names", "said"),
    [
        ('name,ra,dec\nA,1,2\n"#2",3,4\n', ["A", "#2"], ""),
        ('"# by hand, in a hurry",,\nname,ra,dec\nA,1,2\n', ["A"], ""),
        ("name,ra,dec\nA,1,2\n#2,3,4\n", ["A"], "line 3: left out as a comment"),
        ("name,ra,dec\nB,~,~\nA,1,2\n", ["A"], "line 2: left out"),
        ("name,ra,dec\nB,,\nA,1,2\n", ["A"], "line 2: left out"),
        ("name,ra,dec\nA,1,2\nEnd of list\n", ["A"], "line 3: left out"),
        ('name,ra,dec,note\nA,1,2,"12 inch\nB,3,4,6"\n', ["A"], "looks like a row"),
        ("| name | ra | dec |\n|:---|---:|---|\n| A | 1 | 2 |\n", ["A"], ""),
        ("name   ra dec\n------ -- ---\nA star  1   2\n", ["A star"], ""),
    ],
)
def test_what_is_left_out_is_mentioned(tmp_path, caplog, text, names, said):
    (tmp_path / "t.csv").write_text(text)
    assert read_table(tmp_path / "t.csv").texts("name") == names
    assert said in caplog.text if said else not caplog.text


@pytest.mark.parametrize("second", ["B,3,4,", 'B,3,4,"6 inch'])
def test_a_quote_left_open_is_refused_with_its_line(second):
    with pytest.raises(InputError, match="line 2: a quote is opened and not closed"):
        parse_table(f'name,ra,dec,note\nA,1,2,"12 inch\n{second}\nC,5,6,\n', "t.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (("1," * 29 + "1\n") * 700_000, "20,000,000 cells"),
        ("1,2\n" * 300 + ("1," * 29 + "1\n") * 700_000, "line 301: has 30 columns"),
        ("1," * 21_000_000, "1,000,000 characters"),
        ("# %ECSV 1.0\n" + ("1 " * 29 + "1\n") * 700_000, "20,000,000 cells"),
        ('<VOTABLE><TABLE nrows="999999999"><FIELD name="a"/></TABLE></VOTABLE>', "limit"),
    ],
    ids=["cells", "ragged", "one line", "ECSV", "VOTable"],
)
def test_a_table_past_a_limit_is_refused_in_little_more_memory_than_its_text(tmp_path, text, message):
    (tmp_path / "t").write_text(text)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_table(tmp_path / "t")
        assert tracemalloc.get_traced_memory()[1] < 110e6  # reading reserves the limit of 100 MB
    finally:
        tracemalloc.stop()


def test_a_gzipped_table_is_read_and_a_damaged_one_refused(tmp_path):
    packed = gzip.compress((TABLES / "stars.fits").read_bytes())
    (tmp_path / "t").write_bytes(packed)
    assert len(read_table(tmp_path / "t")) == 2
    (tmp_path / "t").write_bytes(packed[:-30])
    with pytest.raises(InputError, match="cannot be read"):
        read_table(tmp_path / "t")


def test_a_votable_is_never_followed_to_another_place(tmp_path):
    stream = f'<DATA><BINARY><STREAM href="file://{tmp_path}/other"/></BINARY></DATA>'
    (tmp_path / "t").write_text(f"<VOTABLE><RESOURCE><TABLE>{stream}</TABLE></RESOURCE></VOTABLE>")
    with pytest.raises(InputError, match="in another file"):
        read_table(tmp_path / "t")
