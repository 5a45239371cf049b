import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pff.errors import InputError
from pff.reading.delimited import parse_table
from pff.reading.files import MAX_SETTINGS_BYTES, read_table, read_toml
from pff.reading.tables import write_table

SHARED = Path(__file__).parents[4] / "shared" / "data"
CLEAN = "name,ra,dec\nVéga,279.25,38.5\nHIP 7,0.125,-1.5e-3\n"


def array(table):
    return np.column_stack([table.numbers(column) for column in range(table.width)])


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_make_no_difference(tmp_path, encoding, line_end):
    path = tmp_path / "file"
    path.write_bytes('[a]\nname = "Véga" # 15°\n'.replace("\n", line_end).encode(encoding))
    assert read_toml(path) == {"a": {"name": "Véga"}}
    path.write_bytes(CLEAN.replace("\n", line_end).encode(encoding))
    assert read_table(path).texts("name") == ["Véga", "HIP 7"]


def test_a_guessed_code_page_is_mentioned_and_spoils_no_utf8(tmp_path, caplog):
    (tmp_path / "file").write_bytes(CLEAN.encode() + b"\xb5 Cep,1,2\n")
    assert read_table(tmp_path / "file").texts("name") == ["Véga", "HIP 7", "µ Cep"]
    assert "line 4: not UTF-8" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", " | "),
        CLEAN.replace("-1", "−1").replace("name,ra,dec", " NAME , Ra , DEC "),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Targets for 2024,,\n\n,,\n" + CLEAN + ",,\n\n",
        "Exported,2024\n" + CLEAN,
        "Exported,2024,by me\n" + CLEAN,
        "# by hand, in a hurry\n" + CLEAN.replace("HIP", "# skip, 1, 2\nHIP"),
        "# " + CLEAN,
        CLEAN.replace("dec\n", "dec\n,deg,deg\n"),
        CLEAN.replace("HIP", "name,ra,dec\nHIP"),
        'name ra dec\nVéga   279.25 38.5\n "HIP 7" 0.125  -1.5D-3\n',
        '"name","ra","dec"\n"Véga","279,25","38,5"\n"HIP 7","0,125","-1,5e-3"\n',
        "".join(f",{line},\n" for line in CLEAN.splitlines()),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(text):
    table = parse_table(text, "stars.csv")
    assert table.texts("name") == ["Véga", "HIP 7"]
    assert table.numbers("ra").tolist() == [279.25, 0.125]
    assert table.numbers("dec").tolist() == [38.5, -1.5e-3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3,x\n", "line 3: 'x' in column b is not a number"),
        ("a,b\n1,2\n\n3,\n", "line 4: column b is empty"),
        ("a,b\n1,2\n3,nan\n", "line 3.*not a number"),
        ("a,b\n1,2\n3,1e999\n", "line 3.*too large"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "line 4: has 3 columns"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 2: has 4 columns"),
        ("a\tb\n1,234\t2\n", "line 2.*decimals or thousands"),
        ("a;b\n1.234;2,5\n", "line 2.*decimals or thousands"),
        ("1,x\n2,3\n", "line 1.*not a number"),
        ("a,b\n", "no rows"),
        ("", "no rows"),
        ("1,2\n" * 2_000_001, "limit of 2,000,000 lines"),
        ("a,b\n1,2\n3," + "1" * 100_000 + "x", "line 3.*not a number"),
    ],
    ids=lambda value: value[:24],
)
def test_a_bad_table_names_the_line_and_the_cause(text, message):
    with pytest.raises(InputError, match=f"^t.csv.*{message}"):
        array(parse_table(text, "t.csv"))


@pytest.mark.skipif(not SHARED.is_dir(), reason="the outside data files are absent")
@pytest.mark.parametrize("name", ["pointing_model_psd.csv", "radial_force_harmonics_coefficients.csv"])
def test_outside_tables_read_as_they_are(name):
    assert np.array_equal(array(read_table(SHARED / name)), np.loadtxt(SHARED / name, delimiter=","))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"#" * (MAX_SETTINGS_BYTES + 1), "limit of 2 MB"),
        (b"a = " + b"[" * 40 + b"]" * 40, "limit of 32 levels"),
        (b"a = " + b"[" * 100_000, "limit of 32 levels"),
        (b"a." * 500_000 + b"a = 1", "limit of 32 levels"),
        (b"a = " + b"9" * 10_000, "digits"),
        (b"\n\nlead_s = 0,002\n", "line 3.*decimal point"),
        ("name = “x”".encode(), "straight quotes"),
        (b"PK\x03\x04", "workbook"),
        (bytes(range(256)), "not a text file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_settings_are_refused_with_the_cause(tmp_path, data, message):
    (tmp_path / "a.toml").write_bytes(data)
    with pytest.raises(InputError, match=f"a.toml.*{message}"):
        read_toml(tmp_path / "a.toml")


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.text('ab12.,;\t "#\n-e=', max_size=60))
def test_any_text_is_a_table_or_an_input_error(text):
    try:
        values = array(parse_table(text, "t.csv"))
    except InputError as error:
        assert str(error).startswith("t.csv")
    else:
        assert values.size and np.isfinite(values).all()


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(
            st.text('a =@+-,;"#%', min_size=1).map(lambda name: name.strip() + "z"), st.floats(-1e9, 1e9)
        ),
        min_size=1,
    )
)
def test_what_is_written_is_read_back(rows):
    file = io.StringIO()
    write_table(file, ["name", "value"], rows)
    table = parse_table(file.getvalue(), "t.csv")
    assert list(zip(table.texts("name"), table.numbers("value"), strict=True)) == rows
