"""Attitude as it is logged."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from astropy.time import Time
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hwsim.reading.attitude import read_history
from hwsim.settings import Series
from pff import InputError

TABLES = Path(__file__).parents[2] / "tables"
DATA = Path(__file__).parents[4] / "shared" / "data"
YAW = {"unit": "arcsec", "axes": ["x"]}


@pytest.fixture
def read(tmp_path):
    def history(text, **keys):
        (tmp_path / "t").write_text(text)
        return read_history(Series(tmp_path / "t", **keys))

    return history


def case(name, **keys):
    return read_history(Series(TABLES / name, **keys))


def last_turn(history):
    return history.angles_rad[-1] @ history.shapes


@pytest.mark.parametrize("axes", [["x"], {"yaw": "x"}])
@pytest.mark.parametrize("name", ["epoch_ns", "usec", "unitrow_ms", "iso", "iso_xy"])
def test_time_in_any_unit_gives_the_same_motion(name, axes):
    found, wanted = case(f"time_{name}.csv", unit="arcsec", axes=axes), case("time_s.csv", **YAW)
    assert found.times_s == pytest.approx(np.arange(21)) and np.array_equal(
        found.angles_rad, wanted.angles_rad
    )


@pytest.mark.parametrize(
    ("header", "times", "elapsed_s"),
    [
        ("MJD", ["60000", "60001"], 86400),
        ("BJD_TDB", ["2460000.5", "2460000.50001"], 0.864),
        ("t [min]", ["1", "2"], 60),
        ("millis", ["1", "3"], 0.002),
        ("timestamp [ns]", ["1700000000000000001", "1700000000000000004"], 3e-9),
        ("timestamp", ["1700000000000", "1700000000010"], 0.01),
        ("timestamp", ["1700000000.001", "1700000000.002"], 0.001),
        ("stamp.sec,stamp.nanosec", ["7,900000000", "8,100000000"], 0.2),
        ("time_sec,time_nsec", ["7,7000000000", "8,8000000000"], 1),
        ("utc", ["2016-12-31T23:59:59Z", "2017-01-01T00:00:00Z"], 2),
        ("utc", ["2016-12-31T23:59:59", "2016-12-31T23:59:60.5"], 1.5),
        ("time (TAI)", ["2016-12-31T23:59:59", "2017-01-01T00:00:00"], 1),
        ("when", ["2026-03-29 01:59:59+01:00", "2026-03-29 03:00:00+02:00"], 1),
        ("epoch", ["2026-031T23:59:59.5", "2026-032T00:00:00"], 0.5),
        ("epoch", ["2026:031:23:59:59", "2026:032:00:00:01"], 2),
        ("Time (UTCG)", ["31 Jan 2026 23:59:59.000", "1 Feb 2026 00:00:01.000"], 2),
        ("time", ["2026-01-31", "2026-01-31 00:00:02"], 2),
        ("time", ["1/2/2026 11:59:59 AM", "1/2/2026 12:00:01 PM"], 2),
        ("time", ["1/31/2026 23:59:59", "2/1/2026 0:00:01"], 2),
        ("time (0.1 ms)", ["0", "20"], 0.002),
        ("", ["0.5", "0.75"], 0.25),
        ("time", ["12:00:00.5", "12:01:00"], 59.5),
        ("Date,Time", ["2026-01-31,23:59:59", "2026-02-01,00:00:01"], 2),
    ],
)
def test_times_as_loggers_write_them(read, header, times, elapsed_s):
    history = read(f"{header},yaw\n{times[0]},0.0\n{times[1]},1.0\n", unit="urad", axes={"yaw": "x"})
    assert history.times_s == pytest.approx([0, elapsed_s], rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("time,z_urad,y_mrad,x_nrad\n0,0,0,0\n1,3,0.002,1000\n", {}),
        ("# t a b c\n# s urad urad urad\n0,0,0,0\n1,1,2,3\n", {}),
        ("time,a,b,c\nms,urad,urad,urad\nlong,float,float,float\n0,0,0,0\n1000,1,2,3\n", {}),
        ("time [ms] a [urad] b [urad] c [urad]\n0 0 0 0\n1000 1 2 3\n", {"unit": "urad"}),
        (",roll,pitch,yaw,time\n0,0,0,0,5.0\n1,1,2,3,6.0\n", {"unit": "urad"}),
        ("time,x,y,z\n0,0,0,0\n1,3,1,2\n", {"unit": "urad", "axes": ["z", "x", "y"]}),
        ("time a b c\n2026-01-01 00:00:00 0 0 0\n2026-01-01 00:00:01 1 2 3\n", {"unit": "urad"}),
        ("a,b,c,d\n0,0,0,0\n1,2,3,1000\n", {"unit": "urad", "time_column": "d", "time_unit": "ms"}),
        ("t,qz,qw,qx,qy\n0,0,1,0,0\n1,-1.5e-6,-1,-0.5e-6,-1e-6\n", {}),
        (
            "t,p_x,p_y,p_z,q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []\n"
            "0,9,9,9,1,0,0,0\n1,9,9,9,1,.5e-6,1e-6,1.5e-6\n",
            {},
        ),
        ("%time,seq,o.x,o.y,o.z,o.w\n0,1,0,0,0,1\n1,2,.5e-6,1e-6,1.5e-6,1\n", {"unit": "quaternion_xyzw"}),
        ("t,v,q[0],q[1],q[2],q[3]\n0,9,1,0,0,0\n1,9,1,.5e-6,1e-6,1.5e-6\n", {"unit": "quaternion_wxyz"}),
        ("t,Q1,Q2,Q3,Q4\n0,1,0,0,0\n1,1,.5e-6,1e-6,1.5e-6\n", {"unit": "quaternion_wxyz"}),
        ("t,Q1,Q2,Q3,QC\n0,0,0,0,1\n1,.5e-6,1e-6,1.5e-6,1\n", {}),
        (
            "t,a,b,c,d,e\n0,9,0,0,0,1\n1,9,1.5e-6,1e-6,.5e-6,1\n",
            {"unit": "quaternion_xyzw", "quaternion_columns": ["d", "c", "b", "e"]},
        ),
    ],
    ids=range(15),
)
def test_one_turn_in_many_forms(read, text, keys):
    history = read(text, **keys)
    assert history.times_s.tolist() == [0, 1] and last_turn(history) == pytest.approx([1e-6, 2e-6, 3e-6])


@pytest.mark.parametrize("name", ["quat_wfirst.csv", "quat_extra.csv", "tiny.aem", "stk.a"])
def test_two_microradians_a_second_about_x(name):
    for unit in (None, "quaternion_wxyz" if "wfirst" in name else "quaternion_xyzw"):
        history = case(name, unit=unit)
        assert history.angles_rad == pytest.approx(np.outer(history.times_s, [2e-6, 0, 0]), abs=1e-13)
        assert history.times_s[-1] == 20


def test_angles_that_wrap():
    history = case("wrap.csv", unit="deg", axes=["z"])
    assert np.degrees(history.angles_rad[:, 0]) == pytest.approx(1e-5 * np.arange(21), abs=1e-11)


def test_a_fits_table_with_times_and_a_column_of_quaternions(tmp_path):
    table = Table({"TIME": [5.0, 6.0], "QPARAM": [[0, 0, 0, 1], [1e-6, 0, 0, 1]]}, units={"TIME": "min"})
    table.write(tmp_path / "t.fits")
    table["TIME"] = Time(["2026-01-01T00:00:00", "2026-01-01T00:01:00"])
    table.write(tmp_path / "t.ecsv")
    for name in ("t.fits", "t.ecsv"):
        history = read_history(Series(tmp_path / name, "quaternion_xyzw"))
        assert history.times_s == pytest.approx([0, 60]) and last_turn(history) == pytest.approx([2e-6, 0, 0])


def aem(keywords, *rows):
    data = "\n".join(f"2026-001T00:00:0{second} {row}" for second, row in enumerate(rows))
    return (
        f"CCSDS_AEM_VERS = 1.0\nMETA_START\n{keywords}\nMETA_STOP\nDATA_START\nCOMMENT x\n{data}\nDATA_STOP\n"
    )


def stk(keywords, *rows):
    data = "\n".join(f"{second} {row}" for second, row in enumerate(rows))
    return f"stk.v.12.0\n# WrittenBy x\nBEGIN Attitude\n{keywords}\n{data}\nEND Attitude\n"


def aem_xml(*rows):
    states = "".join(
        f"<attitudeState><quaternionEphemeris><EPOCH>2026-01-01T00:00:0{second}</EPOCH><quaternion>"
        "<Q1>{}</Q1><Q2>{}</Q2><Q3>{}</Q3><QC>{}</QC></quaternion></quaternionEphemeris></attitudeState>".format(
            *row.split()
        )
        for second, row in enumerate(rows)
    )
    metadata = "<metadata><ATTITUDE_TYPE>QUATERNION</ATTITUDE_TYPE></metadata>"
    return (
        f'<?xml version="1.0"?>\n<aem><body><segment>{metadata}<data>{states}</data></segment></body></aem>'
    )


# The body starts a quarter turn about z from the reference frame, and then turns 1° about its own x.
A, B = np.sqrt(0.5) * np.cos(np.radians(0.5)), np.sqrt(0.5) * np.sin(np.radians(0.5))
C, S, H = np.cos(np.radians(1)), np.sin(np.radians(1)), np.sqrt(0.5)
FORWARD, BACK = (f"0 0 {H} {H}", f"{B} {B} {A} {A}"), (f"0 0 {-H} {H}", f"{-B} {-B} {-A} {A}")
QUATERNION = "ATTITUDE_TYPE = QUATERNION"
BODY_FIRST = f"{QUATERNION}\nREF_FRAME_A = SC_BODY_1\nREF_FRAME_B = ICRF"


@pytest.mark.parametrize(
    "text",
    [
        aem(QUATERNION, *FORWARD),
        aem(f"{QUATERNION}/RATE\nQUATERNION_TYPE = FIRST", f"{H} 0 0 {H} 9 9 9", f"{A} {B} {B} {A} 9 9 9"),
        aem(f"{QUATERNION}\nATTITUDE_DIR = B2A", *BACK),
        aem(BODY_FIRST, *BACK),
        aem(f"{BODY_FIRST}\nATTITUDE_DIR = B2A", *FORWARD),
        aem("ATTITUDE_TYPE = EULER_ANGLE\nEULER_ROT_SEQ = 312", "90 0 0", "90 1 0"),
        aem("attitude_type = euler_angle\nEULER_ROT_SEQ = ZYX", "90 0 0", "90 0 1"),
        aem(QUATERNION, FORWARD[0]) + aem(QUATERNION, *FORWARD),
        aem_xml(*FORWARD),
        stk("AttitudeTimeQuaternions", *FORWARD),
        stk("AttitudeTimeQuatScalarFirst", f"{H} 0 0 {H}", f"{A} {B} {B} {A}"),
        stk("AttitudeTimeEulerAngles", "90 0 0", "90 1 0"),
        stk("Sequence 123\nAttitudeTimeYPRAngles", "90 0 0", "90 0 1"),
        stk("AttitudeTimeDCM", "0 1 0 -1 0 0 0 0 1", f"0 1 0 {-C} 0 {S} {S} 0 {C}"),
        stk("TimeFormat UTCG\nAttitudeTimeQuaternions", *FORWARD)
        .replace("\n0 ", "\n1 Jan 2026 00:00:00.0 ")
        .replace(f"\n1 {B}", f"\n1 Jan 2026 00:00:01.0 {B}"),
    ],
    ids=range(15),
)
def test_each_ephemeris_turns_in_the_sense_that_it_defines(read, text):
    history = read(text)
    assert history.times_s.tolist() == [0, 1] and np.degrees(last_turn(history)) == pytest.approx([1, 0, 0])


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("unit_conflict.csv", YAW, 'yaw_urad is in urad, but the scenario has unit = "arcsec"'),
        ("quat_wfirst.csv", {"unit": "quaternion_xyzw"}, "qw, qx, qy, qz, but the scenario has"),
        ("quat_wfirst.csv", {"unit": "deg"}, "holds a quaternion"),
        ("tiny.aem", {"unit": "quaternion_wxyz"}, "holds quaternion_xyzw"),
        ("time_usec.csv", YAW | {"time_unit": "ms"}, 'is in us, but time_unit is "ms"'),
        ("time_s.csv", {"axes": ["x"]}, "states no unit; set `unit`"),
        ("time_s.csv", {"unit": "deg"}, "no `axes`"),
        ("t,yaw\n" + "".join(f"{4000 * n},0\n" for n in range(20)), YAW, "4000 apart; set time_unit"),
        ("t,yaw\n1700000000000000,0\n1700000001000000,0\n", YAW, "too large to be seconds; set time_unit"),
        ("t,yaw\n1/2/2026 23:00,0\n1/3/2026 1:00,0\n", YAW, "line 2.*the day or the month first"),
        ("t,yaw\n2026-01-01T00:00,0\nsoon,0\n", YAW, "line 3.*not a time"),
        ("t,yaw (deg/s)\n0,0\n1,0\n", YAW, "deg/s, which is not an angle"),
        ("t (Hz),yaw\n0,0\n1,0\n", YAW, "cannot be converted to s"),
        ("frame,yaw\n0,0\n1,0\n", YAW, "time_column"),
        ("t,z,y,x\n0,0,0,0\n1,0,0,0\n", {"unit": "deg", "axes": ["x", "y", "z"]}, "columns are z, y, x"),
        ("t,q1,q2,q3,q4\n0,0,0,0,1\n1,0,0,0,1\n", {}, "which of q1, q2, q3, q4 is the scalar"),
        (
            "t,a.x,a.y,a.z,a.w,qx,qy,qz,qw\n" + "0,0,0,0,1,0,0,0,1\n1,0,0,0,1,0,0,0,1\n",
            {},
            "quaternion_columns",
        ),
        (aem("ATTITUDE_TYPE = SPIN", "1 2 3 4"), {}, "export QUATERNION or EULER_ANGLE"),
        (aem(QUATERNION, "0 0 0 1", "0 0 1"), {}, "line 8: needs a time and 4 numbers"),
        (stk("AttitudeTimeAngVels", "0 0 0"), {}, "export AttitudeTimeQuaternions"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_contradiction_or_a_doubt_is_refused(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text if "\n" in text else (TABLES / text).read_text(), **keys)


@pytest.mark.skipif(not DATA.is_dir(), reason="other people's files are not part of the project")
def test_published_histories():
    mars = read_history(Series(DATA / "aem_mgs.txt"))
    assert mars.times_s == pytest.approx([0, 2336.3, 2337.3, 100735.3])
    for file, columns in (("aem_mgs.txt", None), ("tum_trajectory.txt", slice(4, 8))):
        ends = (
            np.loadtxt(DATA / file)[[0, -1], columns]
            if columns
            else np.array([[0.56748, 0.03146, 0.45689, 0.68427], [0.74563, -0.45375, 0.36875, 0.31964]])
        )
        cosine = abs(ends[0] @ ends[1]) / np.prod(np.linalg.norm(ends, axis=1))
        turn = last_turn(read_history(Series(DATA / file)))
        assert np.linalg.norm(turn) == pytest.approx(2 * np.arccos(cosine))
    keck = read_history(Series(DATA / "keck_tilt.csv", axes=["x"]))
    assert (keck.times_s[1], keck.angles_rad[1, 0]) == pytest.approx((1e-3, 3.942e-9), rel=1e-6, abs=0)


@settings(max_examples=300, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from(sorted([*TABLES.glob("[qtu]*"), TABLES / "stk.a"])), st.sampled_from([{}, YAW]), st.data()
)
def test_a_damaged_history_is_read_or_refused(read, path, keys, data):
    text = path.read_text()[:400]
    start = data.draw(st.integers(0, len(text)))
    patch = data.draw(st.text('09.,;\t "#\n-e:(T', max_size=3))
    with suppress(InputError):
        history = read(text[:start] + patch + text[start + data.draw(st.integers(0, 9)) :], **keys)
        assert np.isfinite(history.angles_rad).all() and (np.diff(history.times_s) > 0).all()
