"""Settings given from Python: as keywords of the loaders, and to the classes themselves."""

from contextlib import suppress
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hwsim import Rig, Scenario, Software, load_scenario
from hwsim.limits import Limits
from hwsim.scenario import SUITE, checked, files_in
from pff import Bus, Client, Config, InputError, load_config
from pff.config import Loop, Tile
from pff.configure import validate


def test_a_suite_name_works_as_a_name_and_as_a_base(tmp_path):
    assert load_scenario("Gauge slip") == load_scenario(SUITE / "gauge-slip.toml")
    (tmp_path / "mine.toml").write_text('base = "gauge-slip"\nseed = 9')
    mine = load_scenario(tmp_path / "mine.toml")
    assert (mine.seed, mine.timeline) == (9, load_scenario("gauge-slip").timeline)
    assert all(load_scenario(path.stem).name == path.stem for path in files_in(SUITE))
    with pytest.raises(InputError, match="did you mean `gauge-slip`"):
        load_scenario("gauge-slips")


def test_keywords_change_a_scenario_key_by_key():
    nominal = load_scenario("nominal")
    changed = load_scenario("nominal", seed=np.int64(4), gauges={"noise_m": 1e-9}, flight={"loop": Loop(500)})
    assert (changed.seed, changed.gauges.noise_m, changed.flight.loop.rate_hz) == (4, 1e-9, 500)
    assert (changed.gauges.cyclic_m, changed.motion) == (nominal.gauges.cyclic_m, nominal.motion)
    with pytest.raises(
        InputError, match=r"with changes: unknown key `gauges\.noise`; did you mean `noise_m`"
    ):
        load_scenario("nominal", gauges={"noise": 1})


def test_keywords_change_a_configuration_before_the_sky_is_resolved(tmp_path):
    text = "[loop]\ncoast_s = 1\n[sky]\ncentre = [30, 0]\nguide_stars = [[30, 1], [120, 0]]\n"
    (tmp_path / "a.toml").write_text(text)
    config = load_config(tmp_path / "a.toml", loop={"rate_hz": 500}, sky={"position_angle_deg": 5})
    assert (config.loop.rate_hz, config.loop.coast_s, config.tile.attitude_deg) == (500, 1, (30, 0, 5))
    assert load_config(tile={"target": np.array([0, 0, 1])}).tile.target == (0, 0, 1)
    with pytest.raises(InputError, match="rate_hz must be from"):
        load_config(loop={"rate_hz": 0})


def test_a_file_is_found_from_the_place_that_names_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lab").mkdir()
    Path("lab/t.csv").write_text("name,ra,dec\nlab,30,1\n")
    Path("t.csv").write_text("name,ra,dec\nhere,30,1\n")
    sky = 'sky = { centre = [30, 0], guide_stars = [[30, 1], [120, 0]], targets = "t.csv" }'
    Path("lab/loop.toml").write_text(sky)
    Path("lab/base.toml").write_text(f"flight.{sky}")
    Path("mine.toml").write_text('base = "lab/base.toml"')
    here = {"targets": Path("t.csv")}
    configs = [load_config("lab/loop.toml"), load_scenario("mine.toml").flight]
    configs += [
        load_config("lab/loop.toml", sky=here),
        load_scenario("lab/base.toml", flight={"sky": here}).flight,
    ]
    assert [config.plan[0].name for config in configs] == ["lab", "lab", "here", "here"]


def test_the_classes_take_dictionaries_lists_and_arrays():
    config = Config(tile={"target": np.array([0, 0, 1])}, plan=[{"target": [0, 0, 1], "dwell_s": 1}])
    assert config.tile == Tile(target=(0, 0, 1)) and config.plan[0].dwell_s == 1 and hash(config)
    made = Scenario(flight={"loop": {"rate_hz": 500}}, timeline=[{"fault": "gauge_slip", "gauge": "1-3"}])
    assert (made.flight.loop.rate_hz, checked(made).timeline[0].gauge) == (500, 2)
    assert Limits(lockstep={"jump_m": "2 um"}).lockstep.jump_m == 2e-6


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: Config(tile={"targt": [0, 0, 1]}),
            "Config: unknown key `tile.targt`; did you mean `target`",
        ),
        (lambda: Config(tile=Loop()), "Config: tile: expected a table"),
        (lambda: Config(loop=None), "loop: expected a table"),
        (lambda: Tile(target=[0, 1]), "Tile: target: expected a list of length 3"),
        (lambda: Loop(rate_hz="fast"), "rate_hz: expected a number"),
        (lambda: Loop(start="trak"), "did you mean `track`"),
        (lambda: Bus(commands=7702), "commands: expected text"),
        (lambda: Scenario(duration_s=-1), "duration_s"),
        (lambda: Limits(jump_m="2 feet"), "write a number and one of"),
        (lambda: checked(Scenario(flight={"loop": {"rate_hz": 0}})), "rate_hz must be from"),
        (lambda: checked(Scenario(timeline=[{"fault": "gauge_slips"}])), "did you mean `gauge_slip`"),
        (lambda: Software(command=["my-loop"]), "Software: command: expected text"),
        (lambda: Rig(Scenario(), "my-loop"), "expected Software"),
        (lambda: Client(Config()), "config.bus.control"),
        (lambda: load_config({"loop": {}}), "give settings as keywords"),
        (lambda: load_scenario({"seed": 1}), "give settings as keywords"),
    ],
)
def test_a_wrong_setting_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.sampled_from(
        [(name, key) for name, table in msgspec.to_builtins(Config()).items() for key in table or ["target"]]
    ),
    st.recursive(
        st.none()
        | st.floats()
        | st.integers()
        | st.text(max_size=2)
        | st.binary(max_size=2)
        | st.just(print),
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.integers() | st.just("a"), inner),
        max_leaves=4,
    ),
)
def test_any_value_gives_a_sound_configuration_or_an_input_error(key, value):
    for table in ({key[1]: value}, value):
        with suppress(InputError):
            config = Config(**{key[0]: table})
            validate(config)
            assert msgspec.json.decode(msgspec.json.encode(config), type=Config) == config
