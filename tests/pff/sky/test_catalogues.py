"""Star lists as archives export them, and as people type them."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pff import InputError, load_config
from pff.sky import celestial
from pff.sky.catalogues import read_catalogue

TABLES = Path(__file__).parents[2] / "tables"
DATA = Path(__file__).parents[4] / "shared" / "data"
VEGA = (279.23, 38.78)
SIMBAD = """C.D.S.  -  SIMBAD4 rel 1.8  -  2026.01.02CET03:04:05

coord 00 40 00 +20 00 00 (ICRS, J2000, 2000), radius: 2 arcmin
--------------------------------------------------------------

Number of objects : 2

#|dist(asec)|identifier|typ|coord1 (ICRS,J2000/2000)|coord2 (Gal,J2000/2000)|Mag B|Mag V|Mag G|Mag g|#bib
-|----------|----------|---|------------------------|-----------------------|-----|-----|-----|-----|----
1|      0.46|A         |*  |00 40 00.0 +20 00 00    |119.3 -42.8            |~    | 5.0 |~    |~    |  12
2|         ~|B         |?  |No Coord.               |No Coord.              |~    |~    |~    |~    |   1
================================================================================
"""
CDS = """Title: Stars
Byte-by-byte Description of file: t
--------------------------------------------------------------------------------
   Bytes Format Units  Label  Explanations
--------------------------------------------------------------------------------
   1-  1 A1     ---    Name   Name
   3-  4 I2     h      RAh    Hours
   6-  7 I2     min    RAm    Minutes
   9- 12 F4.1   s      RAs    Seconds
      14 A1     ---    DE-    Sign
  15- 16 I2     deg    DEd    Degrees
  18- 19 I2     arcmin DEm    Minutes
  21- 22 I2     arcsec DEs    Seconds
  24- 26 F3.1   mag    Vmag   Magnitude
--------------------------------------------------------------------------------
A 00 40 30.0 -00 30 00 5.0
"""


def first(stars):
    return [float(angle) for angle in celestial.ra_dec(stars.directions[0])]


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "t").write_text(text)
        return tmp_path / "t"

    return write


@pytest.mark.parametrize(
    "name",
    [
        *("hourangle.ecsv", "radian.ecsv", "rad_unitrow.csv", "hours_unitrow.csv", "ra_hr.csv"),
        *("ipac.tbl", "skycoord.ecsv", "stars.fits"),
    ],
)
def test_a_stated_unit_is_honoured(name):
    assert first(read_catalogue(TABLES / name)) == pytest.approx(VEGA, abs=0.01)


@pytest.mark.parametrize(
    ("file", "name"), [("vizier_two.tsv", "1"), ("vizier_gaia.tsv", "123456"), ("simbad.tsv", "Star A")]
)
def test_what_the_archives_export(file, name):
    stars = read_catalogue(TABLES / file)
    assert (first(stars), stars.magnitudes[0], stars.names[0]) == (pytest.approx([10, 20]), 5, name)


def test_what_is_missing_is_left_out_with_a_note(written, caplog):
    assert read_catalogue(written((TABLES / "nopos.csv").read_text())).names == ["A", "C"]
    assert "line 3: left out, since it has no position" in caplog.text
    assert read_catalogue(TABLES / "sentinel.csv").magnitudes.tolist() == [5, np.inf]
    assert read_catalogue(TABLES / "simbad.tsv").magnitudes.tolist() == [5, np.inf]
    assert read_catalogue(TABLES / "note_hash.csv").names == ["A", "B", "C"]


@pytest.mark.parametrize(
    "text",
    [
        SIMBAD,
        SIMBAD.replace("|", "\t"),
        SIMBAD.replace("|", ";"),
        SIMBAD.replace("00 40 00.0 +20 00 00 ", "010.0000 +20.0000"),
        "#Column\tRAJ2000\t(A9)\tAngle\nName\tRAJ2000\tDEJ2000\tplx\tTeff\tq\tVmag\n"
        " \tdeg\tdeg\tmas/a\tK\t[Sun]\tmag\n"
        "---\t---\t---\t---\t---\t-\t---\nA\t10\t20\t\t\t\t5\n#END#\n",
        "name,RAB1950,DEB1950,RA (J2000) [deg],Dec (J2000),mag\nA,9,19,10,20,5\n",
        "name,ra,ra_error,pmra,dec,rarad,decrad,mag\nA,0.6667,1,1,20,0.174532925199433,0.349065850398866,5\n",
        "name,dec,ra,mag\n#,deg,hourangle,\nA,20,0.666666666667,5\n",
        "name ra [hours] dec [deg] mag\nA 0.666666666667 20 5\n",
        "name,ra,dec,mag\n,d:m:s,d:m:s,\nA,10:00:00,20:00:00,5\n",
        'name,coordinates,V mag\nA,"0h40m, 20d",5\n',
        "name,ra_h,ra_min,ra_sec,dec_deg,dec_min,dec_sec,mag\nA,0,40,0,20,0,0,5\n",
        "name,pm_ra,pm_dec,RAJ2000,DEJ2000,mag\nA,1,1,00 40 00,20,5\n",
        "name,ra_mas,dec_mas,mag\nA,36000000,72000000,5\n",
    ],
    ids=range(14),
)
def test_one_star_in_many_forms(written, text):
    stars = read_catalogue(written(text))
    assert (stars.names, first(stars), stars.magnitudes[0]) == (["A"], pytest.approx([10, 20]), 5)


def test_gaias_ecsv_writes_null_for_a_blank(written):
    text = (TABLES / "radian.ecsv").read_text().replace("-1.4", "null")
    assert read_catalogue(written(text)).magnitudes.tolist() == [0.03, np.inf]


def test_a_cds_table_has_a_column_for_each_part(written):
    assert first(read_catalogue(written(CDS))) == pytest.approx([10.125, -0.5])


@pytest.mark.parametrize("form", ["votable", "fits", "ascii.ecsv", "ascii.ipac", "ascii.mrt"])
def test_what_astropy_writes(tmp_path, form):
    table = Table(
        {"name": ["A", "B"], "ra": [1.0, 2.0] * units.rad, "dec": [0.5, 0.0] * units.rad}, masked=True
    )
    table["mag"] = np.ma.masked_array([5.0, 6.0], [False, True])
    table.write(tmp_path / "t", format=form)
    stars = read_catalogue(tmp_path / "t")
    assert (stars.names, stars.magnitudes.tolist()) == (["A", "B"], [5, np.inf])
    assert first(stars) == pytest.approx(np.degrees([1, 0.5]))


@pytest.mark.parametrize("form", ["fits", "ascii.ecsv"])
@pytest.mark.parametrize("frame", ["galactic", "fk4"])
def test_coordinates_in_a_stated_frame_are_turned_into_icrs(tmp_path, form, frame):
    where = SkyCoord([VEGA[0]], [VEGA[1]], unit="deg").transform_to(frame)
    Table({"where": where, "mag": [1]}).write(tmp_path / "t", format=form)
    assert first(read_catalogue(tmp_path / "t")) == pytest.approx(VEGA, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ((TABLES / "hours_plain.csv").read_text(), "under 24, so it may be in hours; set sky.ra_unit"),
        ((TABLES / "open_quote.csv").read_text(), "line 2: a quote"),
        ("ra,dec,mag\n4.87,0.67,1\n1.76,-1.29,1\n0.1,1.5,1\n6.1,-1.5,1\n", "hours or radians"),
        ("ra_deg,dec,mag\nh,deg,mag\n10,20,5\n", "by its name"),
        ("ra,dec,mag\nkm,deg,mag\n10,20,5\n", "in km, which cannot be converted"),
        ("ra_rad,dec,mag\n1,0.5,5\n", "may be in radians too"),
        ("ra,dec_hours,mag\n100,2,5\n", "declination is in degrees"),
        ("RA (B1950),Dec (B1950),mag\n100,20,5\n", "another frame"),
        ("ra,dec,ra,mag\n100,20,101,5\n", "two columns are called ra"),
        ("ra,dec,mag\n,,5\n", "has no position"),
        ("# %ECSV 1.0\n# ---\n# datatype: [\nra\n1\n", "cannot be read as ECSV"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_settled_is_refused(written, text, message):
    with pytest.raises(InputError, match=message):
        read_catalogue(written(text))


def test_the_field_settles_the_unit_of_a_target_list(written, caplog):
    def targets(text, centre, **more):
        guides = [[centre[0], centre[1] + 1], [centre[0] + 90, 0]]
        config = load_config(sky={"centre": centre, "guide_stars": guides, "targets": written(text)} | more)
        axes = celestial.truss_axes(config.tile.attitude_deg)
        return celestial.ra_dec(np.array([entry.target for entry in config.plan]) @ axes)[0]

    assert targets("ra,dec\n10,1\n10.2,2\n", [10, 0]) == pytest.approx([10, 10.2]) and not caplog.text
    assert targets("ra,dec\n10,1\n10.2,2\n", [150, 0]) == pytest.approx([150, 153])
    assert targets("ra,dec\n2,0.01\n", [115, 0]) == pytest.approx([np.degrees(2)])
    assert "is read in hours" in caplog.text and "is read in rad" in caplog.text
    with pytest.raises(InputError, match=r"set sky\.ra_unit"):
        targets("ra,dec\n0.2,2\n", [2, 0])
    assert targets("ra,dec\n0.2,2\n", [2, 0], ra_unit="hours") == pytest.approx([3])
    with pytest.raises(InputError, match=r'is in deg, but sky\.ra_unit is "hours"'):
        targets("ra_deg,dec\n0.2,2\n", [2, 0], ra_unit="hours")


def test_the_option_settles_a_catalogue_in_hours(invoke, written):
    words = [
        "guides",
        "--ra",
        4.5,
        "--dec",
        0,
        "--catalogue",
        written("name,ra,dec,mag\nA,0.3,0,1\nB,6.3,0,2\n"),
    ]
    refused, done = invoke("pff", *words), invoke("pff", *words, "--ra-unit", "hours")
    assert (refused.status, done.status) == (2, 0)
    assert "--ra-unit" in refused.err and "[94.5000" in done.out


def test_dwell_times_may_be_in_any_unit(written):
    sky = {"centre": [30, 0], "guide_stars": [[30, 1], [120, 0]], "dwell_s": 7}
    plan = load_config(sky=sky | {"targets": written("ra,dec,Dwell (min)\n30,1,2\n31,1,\n")}).plan
    assert [entry.dwell_s for entry in plan] == [120, 7]


@pytest.mark.skipif(not DATA.is_dir(), reason="other people's files are not part of the project")
@pytest.mark.parametrize(
    ("file", "form", "name", "magnitude"),
    [
        ("gaia_dr3.vot", "votable", "source_id", "phot_g_mean_mag"),
        ("exocat_ipac.tbl", "ipac", "star_name", "st_vmag"),
    ],
)
def test_published_lists(file, form, name, magnitude):
    stars = read_catalogue(DATA / file)
    row = Table.read(DATA / file, format=form, **({"use_names_over_ids": True} if form == "votable" else {}))[
        0
    ]
    assert (stars.names[0], stars.magnitudes[0]) == (str(row[name]), pytest.approx(row[magnitude]))
    assert first(stars) == pytest.approx([row["ra"], row["dec"]], abs=1e-12)


@settings(max_examples=300, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.sampled_from(sorted(TABLES.glob("[hinrsv]*"))), st.data())
def test_a_damaged_list_is_read_or_refused(tmp_path, path, data):
    content = path.read_bytes()
    start = data.draw(st.integers(0, len(content)))
    patch = data.draw(st.text('09.,;\t "#\n-e|(h', max_size=3)).encode()
    (tmp_path / "t").write_bytes(content[:start] + patch + content[start + data.draw(st.integers(0, 9)) :])
    with suppress(InputError):
        assert np.isfinite(read_catalogue(tmp_path / "t").directions).all()
