import math

import pytest

from hwsim.judging.verdict import judge, verdict
from hwsim.limits import Bounds, Limits, event_names
from hwsim.outcome import Figures, Outcome
from pff.errors import InputError
from pff.reading.schema import convert


def judged(limits, lockstep=True, counts=None, **figures):
    run = {"scenario": "", "seed": 0, "software": "", "duration_s": 1}
    outcome = Outcome(**run, lockstep=lockstep, counts=counts, figures=Figures(**figures))
    checks = judge(convert(limits, Limits, "limits"), outcome)
    return verdict(outcome, checks), {check.name for check in checks if check.passed is False}


@pytest.mark.parametrize("name", sorted(set(Bounds.__struct_fields__) - {"events", "other_events"}))
def test_every_limit_can_pass_and_fail(name):
    inside, outside = (1, 0) if name in ("visibility", "visibility_min", "good", "solved_share") else (1, 2)
    assert judged({name: 1}, lockstep=False, **{name: inside}) == ("pass", set())
    for value in (outside, math.nan, None):
        assert judged({name: 1}, lockstep=False, **{name: value}) == ("fail", {name})


@pytest.mark.parametrize("text", ["5 nm", "5nm", "0.005 µm", "5e3 pm", "5e-9 m", 5e-9])
def test_units(text):
    assert convert({"jump_m": text}, Limits, "limits").jump_m == 5e-9


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"jump_m": "5 ms"}, "m, mm, um, nm, pm"),
        ({"recovery_s": "5"}, "s, ms, us, ns"),
        ({"jump_m": -1}, "negative"),
        ({"events": {"gauge_slips": 1}}, "gauge_slip"),
        ({"misses": {"least": 2, "most": 1}}, "above"),
        ({"real_time": {"latency_p99": 1}}, "latency_p99_s"),
    ],
)
def test_bad_limits_are_refused(limits, message):
    with pytest.raises(InputError, match=message):
        convert(limits, Limits, "limits")


def test_events_are_exact_or_in_a_range_and_others_can_be_forbidden():
    limits = {"events": {"gauge_slip": 2, "late": {"least": 1}}, "other_events": 0}
    counts = {"gauge_slip": 2, "late": 9, "good": 1000, "hold": 0}
    assert judged(limits, counts=counts) == ("pass", set())
    for change, name in (
        ({"gauge_slip": 3}, "events.gauge_slip"),
        ({"late": 0}, "events.late"),
        ({"hold": 1}, "other_events"),
    ):
        assert judged(limits, counts=counts | change) == ("fail", {name})
    assert judged(limits, counts=None) == ("unjudged", set())


def test_a_mode_replaces_the_common_limit():
    limits = {"misses": 0, "real_time": {"misses": 5}}
    assert judged(limits, misses=3) == ("fail", {"misses"})
    assert judged(limits, lockstep=False, misses=3) == ("pass", set())


def test_an_event_that_the_software_does_not_count_is_not_judged():
    assert judged({"events": {"gauge_slip": 1}}, counts={"good": 5}) == ("unjudged", set())
    for bound in (0, {"most": 1}):
        assert judged({"events": {"gauge_slip": bound}}, counts={"good": 5}) == ("unjudged", set())
    assert judged({"other_events": 0}, counts={"good": 5}) == ("unjudged", set())


def test_an_event_of_a_later_set_fails_no_earlier_scenario():
    counts = {"hold": 0, "guide_unsure": 1}
    assert judged({"other_events": 0}, counts=counts) == ("pass", set())
    assert judged({"other_events": 0, "event_set": 2}, counts=counts) == ("fail", {"other_events"})
    assert judged({"events": {"guide_unsure": 0}}, counts=counts) == ("fail", {"events.guide_unsure"})
    assert [len(event_names(number)) for number in (1, 2)] == [36, 40]  # a new event needs a new set


@pytest.mark.parametrize(
    ("whole_nm", "on_time_nm", "lockstep", "wanted"),
    [
        (4, 2, False, "pass"),
        (4, 6, False, "pass"),
        (4, None, False, "pass"),
        (6, 2, False, "inconclusive"),
        (135, 2, False, "inconclusive"),
        (6, 2, True, "fail"),
        (7, 6, False, "fail"),
        (6, None, False, "fail"),
    ],
)
def test_a_run_passes_on_its_whole_residual(whole_nm, on_time_nm, lockstep, wanted):
    figures = {"residual_rms_m": whole_nm * 1e-9, "residual_on_time_rms_m": on_time_nm and on_time_nm * 1e-9}
    found, _ = judged({"residual_on_time_rms_m": "5 nm"}, lockstep, misses=250, missed_share=0.25, **figures)
    assert found == wanted


@pytest.mark.parametrize(
    ("setpoint_m", "missed", "wanted"), [(2e-9, 0.4, "inconclusive"), (6e-9, 0.4, "fail"), (2e-9, 1, "fail")]
)
def test_without_an_on_time_frame_the_setpoints_decide(setpoint_m, missed, wanted):
    figures = {"residual_rms_m": 9e-9, "prediction_rms_m": setpoint_m, "misses": 400, "missed_share": missed}
    assert judged({"residual_on_time_rms_m": "5 nm"}, lockstep=False, **figures)[0] == wanted
