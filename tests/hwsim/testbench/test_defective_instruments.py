"""Every defective instrument fails with its cause named, and sound ones pass, however unusual."""

import numpy as np
import pytest

from hwsim.testbench.verify.instrument import check_instrument
from hwsim.testbench.verify.scales import CHECKS
from tests.hwsim.testbench.defective_instruments import DEFECTS, TOLD, captured, gauges, recorded


def judged(spoil=lambda sent: None, **settings):
    sent, config = recorded(**settings)
    spoil(sent)
    return check_instrument(captured(sent), config)


def said(findings, *verdicts):
    return {finding.check: finding.message for finding in findings if finding.verdict in verdicts}


@pytest.mark.parametrize("name", DEFECTS)
def test_it_fails_and_the_cause_is_named(name):
    check, words, spoil, settings = DEFECTS[name]
    findings = judged(spoil, **settings)
    assert words in said(findings, "fail").get(check, ""), said(findings, "fail", "warn", "unknown")


def test_a_sound_instrument_passes_every_check():
    findings = judged()
    assert said(findings, "fail", "warn", "unknown") == {}
    assert {*CHECKS, "guide time"} <= said(findings, "pass").keys()


def test_without_a_science_delay_a_negated_truss_is_unknown_and_not_passed():
    assert {*CHECKS} <= said(judged(gauges(np.negative), science={"publish": False}), "unknown").keys()


def test_real_sensors_pass_and_are_described():
    findings = judged(
        guides={"phase_s": 0.0013, "exposure_s": 0.002, "latency_s": 0.003, "first_seq": 77},
        clock={"jitter_s": 2e-6, "seq_bits": 8, "wrap_s": 1000.3},
        timeline=[{"fault": "packets_batched"}, {"at_s": 0.7, "fault": "clock_step", "size_s": 5}],
        **TOLD,
    )
    assert said(findings, "fail") == {} and {*CHECKS, "guide time"} <= said(findings, "pass").keys()
    figures = {key: value for finding in findings for key, value in finding.figures.items()}
    assert (figures["phase_s"], figures["jitter_s"]) == pytest.approx((0.0003, 2e-6), rel=0.15)
    assert (figures["batch_frames"], figures["youngest_s"]) == pytest.approx((4, 0.0027), rel=0.01)
    assert "wraps at 8 bits" in said(findings, "pass")["sequence"]
    assert "stepped by 5 s" in said(findings, "warn")["clock steps"]


@pytest.mark.parametrize("seed", range(16))
def test_no_sound_instrument_fails(seed):
    draw = np.random.default_rng(seed)

    def pick(*choices):
        return choices[draw.integers(len(choices))]

    rate_hz = pick(1000, 500, 333, 250, 127.3, 50)
    guides = {
        "magnitudes": pick([7, 7], [10, 6]),
        "latency_s": pick(0.003, 0.004),
        "repeat": pick("never", "packet"),
    }
    guides |= {
        "phase_s": draw.uniform(0, 1 / rate_hz),
        "exposure_s": draw.uniform(0, min(1 / rate_hz, 0.004)),
    }
    findings = judged(
        seed=seed,
        flight={"guides": {"rate_hz": rate_hz}, "tile": {"zero_on_start": pick(True, False)}},
        guides=guides,
        roll={"kind": pick("rigid", "measured")},
        clock={"jitter_s": pick(0, 2e-6, 5e-5), "seq_bits": pick(None, 4, 10), "wrap_s": pick(None, 0.5)},
        science={"publish": True, "noise_m": pick(0, 1e-9, 3e-8)},
        errors={"constants_m_s": [pick(0, 1e-8), 0, 0], "guide_stars_rad": 1e-7, "fiducials_m": 5e-6},
        **pick({}, {"motion": {}}, {"motion": {}, "base": "ideal"}, {"motion": {"lines": []}}),
    )
    assert said(findings, "fail") == {}
