from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pff import geometry
from pff.configure import parse_config
from pff.errors import InputError
from pff.sky import catalogues, celestial

VEGA = ["18:36:56.34", "+38:47:01.3"]
GUIDES = [[0, 1], [90, 0]]


@pytest.mark.parametrize(
    ("text", "is_ra", "expected"),
    [
        (279.25, True, 279.25),
        ("12", True, 12),
        ("18:30:36", True, 277.65),
        ("18 30 36.0", True, 277.65),
        ("18h30m36s", True, 277.65),
        ("18h 30.6m", True, 277.65),
        ("18.5h", True, 277.5),
        ("277d39m", True, 277.65),
        ("-00:30:00", False, -0.5),
        ("−16° 42′ 36″", False, -16.71),
        ("+16 42 36,0", False, 16.71),
        ("16.5°", False, 16.5),
        ("18H30M36S", True, 277.65),
        ("18:30", True, 277.5),
        ("18 30.6", True, 277.65),
        ("- 0º 30’ 36''", False, -0.51),
        ("-16d42m36s", False, -16.71),
        ("16d42", False, 16.7),
        ("16d", False, 16),
        ("16,5°", False, 16.5),
        ("16d42m36sS", False, -16.71),
        ("38.7 deg", False, 38.7),
        ("1 rad", True, 57.29577951308232),
    ],
)
def test_angles_as_astronomers_write_them(text, is_ra, expected):
    assert celestial.degrees(text, is_ra) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("text", "is_ra"),
    [
        ("25:00:00", True),
        ("1:61:00", True),
        (-1, True),
        (91, False),
        ("2h", False),
        ("", False),
        ("1.5:30", False),
        ("1:60:00", False),
        ("1,5", False),
        ("nan", False),
        ("5 km", False),
    ],
)
def test_impossible_angles_are_refused(text, is_ra):
    with pytest.raises(InputError):
        celestial.degrees(text, is_ra)


@pytest.mark.parametrize(("angle_deg", "north", "east"), [(0, [0, 1], [1, 0]), (90, [-1, 0], [0, 1])])
def test_the_position_angle_runs_from_north_through_east(angle_deg, north, east):
    targets = [{"ra": 0, "dec": 1}, {"ra": 1, "dec": 0}]
    config = parse_config({"sky": {"centre": [0, 0], "position_angle_deg": angle_deg, "targets": targets}})
    found = np.array([entry.target[:2] for entry in config.plan]) / np.sin(np.radians(1))
    assert found == pytest.approx(np.array([north, east]), abs=1e-12)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.tuples(*[st.floats(-3, 3)] * 3))
def test_a_quaternion_gives_the_same_attitude_as_scipy(rotation):
    turn = Rotation.from_rotvec(rotation)
    assert (
        pytest.approx(turn.as_matrix(), abs=1e-12)
        == celestial.truss_axes(celestial.attitude_of(tuple(turn.as_quat()))).T
    )


def test_a_target_list_becomes_the_plan(tmp_path):
    (tmp_path / "t.csv").write_text(
        "Night 1\nName;RA (deg);Dec;Dwell (s)\nA;1,5;0;2,5\nB;23:56:00;-01:00:00;\n"
    )
    config = parse_config(
        {"sky": {"centre": [0, 0], "guide_stars": GUIDES, "targets": "t.csv"}}, "a", tmp_path
    )
    assert [(entry.name, entry.dwell_s) for entry in config.plan] == [("A", 2.5), ("B", 10)]
    on_sky = np.array([entry.target for entry in config.plan]) @ celestial.truss_axes(
        config.tile.attitude_deg
    )
    assert np.array(celestial.ra_dec(on_sky)) == pytest.approx(np.array([[1.5, 359], [0, -1]]))
    assert config.tile.target == config.plan[0].target


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("ra,dec\n1,1\n9,0\n", {}, "t.csv, line 3: the target is outside the field"),
        ("ra,dec\n1,95\n", {}, "t.csv, line 2: .*not a declination"),
        ("x,dec\n1,1\n", {}, "needs a column called ra"),
        ("ra,dec,dwell_frames\n1,1,1\n", {}, "called dwell_s"),
        ("ra,dec\n" + "1,1\n" * 4097, {}, "limit is 4096"),
        ("ra,dec\n1,1\n", {"catalogue": "hipparcos"}, "keep one"),
        ("ra,dec\n1,1\n", {"quaternion": [0, 0, 0, 1]}, "one attitude"),
        ("ra,dec\n1,1\n", {"guide_stars": [[0, 0], [0, 50]]}, "sky.guide_stars: .*degenerate"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_tile_is_refused_with_the_reason(tmp_path, table, change, message):
    (tmp_path / "t.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        parse_config(
            {"sky": {"centre": [0, 0], "guide_stars": GUIDES, "targets": "t.csv"} | change}, "a", tmp_path
        )


def test_hipparcos_gives_vega_and_a_bright_star_across_the_baseline():
    config = parse_config({"sky": {"centre": VEGA, "position_angle_deg": 30}})
    stars = catalogues.hipparcos()
    assert config.tile.guide_names[0] == "HIP 91262"
    assert np.degrees(np.arccos(config.tile.guide_stars[0][2])) * 3600 < 4  # nine years of proper motion
    assert stars.magnitudes[stars.names.index(config.tile.guide_names[1])] < 3
    assert abs(geometry.guide_determinant(config.truss, config.tile.guide_stars)) > 0.5


def test_guides_are_the_best_pair_of_a_users_catalogue(tmp_path):
    random = np.random.default_rng(3)
    ra = np.r_[random.uniform(-7, 7, 6) % 360, random.uniform(0, 360, 60)]
    dec, magnitude = random.uniform(-3, 3, 66), random.uniform(3, 8, 66)
    lines = [f"s{index},{ra[index]},{dec[index]},{magnitude[index]}" for index in range(66)]
    (tmp_path / "c.csv").write_text("\n".join(["Star,RAJ2000,DEJ2000,Vmag", "blank,90,0,", *lines]))

    def merit(pair):
        volume = abs(
            np.cross(*celestial.direction(ra[list(pair)], dec[list(pair)]))[2]
        )  # the baseline points north
        allowed = (
            abs(dec[list(pair)]).max() < 2 and min(ra[pair[0]], 360 - ra[pair[0]]) < 7.5 and volume > 0.5
        )
        return allowed * volume / np.sqrt(np.sum(10 ** (0.4 * magnitude[list(pair)])))

    config = parse_config({"sky": {"centre": [0, 0], "catalogue": "c.csv"}}, "a", tmp_path)
    assert config.tile.guide_names == tuple(
        f"s{index}" for index in max(product(range(66), repeat=2), key=merit)
    )
    with pytest.raises(InputError, match="no star in the field"):
        parse_config({"sky": {"centre": [0, 60], "catalogue": "c.csv"}}, "a", tmp_path)
