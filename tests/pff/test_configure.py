import json
import re
import tomllib
from contextlib import suppress
from itertools import combinations
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pff import geometry
from pff.config import REFERENCE_FIDUCIALS_M, REFERENCE_LINKS, Config, Truss
from pff.configure import RANGES, Written, load_config, parse_config, validate
from pff.errors import InputError
from pff.science import gains

MANUAL = Path(__file__).parents[2] / "docs" / "configuration.md"
TRIANGLE = "[truss]\nfiducials_m = [[0,0,0], [1,0.5,0], [0,4,0]]\n"
KEYS = [
    (section, key)
    for section, table in msgspec.to_builtins(Config()).items()
    if section != "plan"
    for key in table
]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[loop]\n\nrate_hs = 1", "line 3: unknown key `loop.rate_hs`; did you mean `rate_hz`"),
        ("[solvr]", "line 1: .*did you mean `solver`"),
        ("lead_s = 0.1", r"belongs under \[predictor\]"),
        ("[loop]\nrate_hz = '1 kHz'", "line 2: loop.rate_hz: expected a number"),
        ("[loop]\nrate_hz = nan", "line 2: .*finite"),
        ("[loop]\nrate_hz = 1e6", "line 2: .*to 100000"),
        ("[predictor]\nlead_s = 2", "limit is 1000"),
        ("[tile]\ntarget = [0, 0, 0]", "line 2: tile.target.*not a direction"),
        ("[tile]\ntarget = [0.2, 0, 1]", "outside the field: 11.31°"),
        ("[tile]\ntarget = [0, 0, -1]", "outside the field: 180"),
        ("[field]\nstroke_m = 0.5", "stroke: it needs -0.990 m"),
        ("[tile]\nguide_stars = [[0, 0, 1], [0, 0, 2]]", "line 2: .*degenerate"),
        ("[tile]\nguide_stars = [[0, 0, 1], [0, 1, 1]]", "degenerate"),
        ("[truss]\nroll = [1, 6]", "unobservable"),
        ("[truss]\nlinks = [[1, 2], [1, 3]]", "line 2: .*not rigid"),
        ("[truss]\nfiducials_m = [[0,0,0], [1,1,0], [2,0,0], [2,9,0], [1,8,0], [0,9,0]]", "not rigid"),
        ("[truss]\nlinks = [[0, 1]]", "numbered 1 to 6"),
        ("[truss]\nlinks = [[1, 2], [2, 1]]", "twice"),
        ("[truss]\nscience = [3, 3]", "same place"),
        (TRIANGLE, "3 fiducials, but the default links"),
        (f"[truss]\nlinks = []\nfiducials_m = {[[0, 0, 0]] * 65}", "3 and 64"),
        (f"[truss]\nlinks = {[[1, 2]] * 513}", "limit is 512"),
        ("[[plan]]\ntarget = [0,0,1]\ndwell_s = 1\n[[plan]]\ntarget = [0,0,1]\ndwell_s = 0", "line 6: plan"),
        ("[[plan]]\ntarget = [0,0,1]", "needs `dwell_s`"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_configuration_gets_one_clear_message(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=f"a.toml.*{message}"):
        load_config(tmp_path / "a.toml")


def test_every_number_has_a_range():
    defaults = msgspec.to_builtins(Config())
    assert {
        f"{section}.{key}" for section, key in KEYS if type(defaults[section][key]) in (int, float)
    } <= set(RANGES)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.sampled_from(KEYS),
    st.recursive(
        st.floats() | st.integers() | st.text(max_size=3),
        lambda inner: st.lists(inner, max_size=3),
        max_leaves=6,
    ),
)
def test_any_value_is_flown_or_refused(key, value):
    with suppress(InputError):
        assert np.isfinite(gains.delay_gains(parse_config({key[0]: {key[1]: value}}))).all()


def test_a_resolved_configuration_survives_json(tmp_path):
    config = parse_config({"sky": {"centre": [10, 20]}, "security": {"key": "keys/a"}}, "a", tmp_path)
    assert config.security.key == str(tmp_path / "keys/a")
    (tmp_path / "a.json").write_text(json.dumps(msgspec.to_builtins(config)))
    assert load_config(tmp_path / "a.json") == config


def test_a_small_truss_needs_no_auxiliary_baseline(tmp_path):
    (tmp_path / "a.toml").write_text(
        TRIANGLE + "links = [[1,2], [2,3], [3,1]]\nscience = [1,3]\nguide = [1,3]"
    )
    config = load_config(tmp_path / "a.toml")
    assert config.truss.auxiliary == (1, 3)
    assert np.isinf(gains.redundancy(config).smallest_fault_m).all()


def test_a_turned_and_enlarged_instrument_is_as_good_as_the_reference():
    def turned(vectors):
        return np.roll(vectors, 1, axis=-1).tolist()

    tile = Config().tile
    config = parse_config(
        {
            "truss": {
                "fiducials_m": turned(3 * np.array(REFERENCE_FIDUCIALS_M)),
                "links": [link[::-1] for link in REFERENCE_LINKS[::-1]],
            },
            "tile": {"guide_stars": turned(tile.guide_stars), "target": turned(tile.target)},
        }
    )
    assert gains.delay_gains(config)[:14] == pytest.approx(gains.delay_gains(Config())[13::-1])


def test_poor_guides_are_a_warning():
    assert validate(Config()) == []
    (warning,) = validate(parse_config({"tile": {"guide_stars": [[0, 0, 1], [0.34, 0, 1]]}}))
    assert "poor guide stars" in warning


def test_the_reference_instrument_has_its_known_gains_and_redundancy():
    gain = gains.delay_gains(Config())
    assert np.linalg.norm(gain[:14]) == pytest.approx(5.18, abs=0.005)
    assert gain[14:] == pytest.approx([1.113, 0.111, 0], abs=0.0005)
    fatal = 0
    for lost in combinations(REFERENCE_LINKS, 2):
        try:
            geometry.pseudoinverse(Truss(links=tuple(set(REFERENCE_LINKS) - set(lost))))
        except InputError:
            fatal += 1
    assert fatal == 34


def test_the_smallest_fault_just_reaches_the_residual_threshold():
    rows = geometry.jacobian(Truss())
    faults = np.diag(gains.redundancy(Config()).smallest_fault_m)
    residuals = faults - rows @ np.linalg.lstsq(rows, faults, rcond=1e-9)[0]
    assert np.linalg.norm(residuals, axis=0) / Config().screen.residual_m == pytest.approx(1)


def test_the_manual_has_every_key():
    manual = MANUAL.read_text(encoding="utf-8")
    keys = {key for _, key in KEYS} | set(Written.__annotations__["sky"].__args__[0].__struct_fields__)
    assert keys <= set(re.findall(r"`(\w+)[` ]", manual))


def test_the_manuals_examples_load():
    examples = re.findall(r"```toml\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.S)
    assert examples and all(parse_config(tomllib.loads(text)).plan for text in examples)


def test_the_starting_file_sets_only_defaults():
    starter = load_config(Path(geometry.__file__).with_name("starter.toml"))
    assert starter == Config(guides={"wavelength_m": 600e-9})


def test_the_manuals_python_runs():
    (example,) = re.findall(r"```python\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.S)
    made = {}
    exec(example, made)
    assert (made["config"].loop.rate_hz, made["scenario"].flight.predictor.taps) == (500, 64)
