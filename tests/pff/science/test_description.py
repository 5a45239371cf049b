"""What `pff check` says of the guides and the commands."""

import pytest

from pff.configure import parse_config
from pff.science.description import describe


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "set guides.rate_hz"),
        ({"guides": {"rate_hz": 250}}, "up to 9 ms later than the metrology"),
        ({"guides": {"rate_hz": 250}}, "below 125 Hz"),
        ({"guides": {"rate_hz": 250, "max_age_s": 0.003}}, "would coast between samples"),
        ({"guides": {"wavelength_m": 7e-7}}, "whole fringes of 700 nm"),
        ({"screen": {"reacquire_s": 0.5}}, "accepted after 0.5 s"),
        ({"predictor": {"horizon_s": 0.03}}, "30 ms beyond the lead"),
        ({"loop": {"rate_hz": 4000}}, "up to 50 µs is allowed"),
    ],
)
def test_it_says_what_follows_from_the_keys(settings, words):
    assert words in describe(parse_config(settings))
