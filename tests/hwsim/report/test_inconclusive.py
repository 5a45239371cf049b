"""A run that misses its limit only through missed deadlines, wherever its verdict shows."""

import json
from xml.etree import ElementTree

import pytest
from msgspec.structs import replace

from hwsim import rig
from hwsim.judging.verdict import judged

pytest_plugins = ["pytester"]


def stall_every_run(patch):
    """Each run is in lockstep, and is then given the figures of one on a busy host."""
    outcome_of = rig.Rig.outcome

    def stalled(self, error=None):
        outcome = outcome_of(self, error)
        misses = {"misses": 250, "missed_share": 0.25, "answered_late": 50, "answered_never": 200}
        figures = replace(outcome.figures, residual_rms_m=58e-9, **misses)
        timing = {"misses": {"late_input": 0, "late_wake": 240, "compute": 0}}
        return judged(replace(outcome, lockstep=False, figures=figures, timing=timing), self.scenario.limits)

    patch.setattr(rig.Rig, "outcome", stalled)


@pytest.fixture(autouse=True)
def stalls(monkeypatch, tmp_path):
    stall_every_run(monkeypatch)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text('base = "ideal"\nduration_s = 0.5')


def explains(text):
    words = (
        "25% of the deadlines were missed",
        "200 never answered",
        "240 because the loop was woken late",
        "Try ",
    )
    return all(each in " ".join(text.split()) for each in words)


@pytest.mark.parametrize("command", [["run", "--lockstep"], ["test"]])
def test_commands(hwsim, tmp_path, command):
    done = hwsim(*command, "s.toml", "--json", "out.json", "--report", "out.html")
    assert done.exit_code == 0 and "INCONCLUSIVE" in done.output and "PASS" not in done.output
    assert json.loads((tmp_path / "out.json").read_text())["verdict"] == "inconclusive"
    assert 'class="verdict inconclusive"' in (tmp_path / "out.html").read_text()
    assert all(map(explains, [done.output, *(path.read_text() for path in tmp_path.glob("out.*"))]))
    assert hwsim(*command, "s.toml", "--strict").exit_code == 1


@pytest.mark.parametrize(("options", "tag"), [([], "skipped"), (["--strict"], "failure")])
def test_junit(hwsim, options, tag):
    hwsim("test", "s.toml", "--junit", "out.xml", *options)
    message = ElementTree.parse("out.xml").find(f".//testcase[@name='s']/{tag}").get("message")
    assert message.startswith("inconclusive") and explains(message)


def test_the_plugin(pytester):
    pytester.makepyfile("import pytest\ndef test(rig): rig.wait(6); rig.check()")
    pytester.makeini("[pytest]")
    load = ["-p", "no:hwsim", "-p", "no:benchmark", "-p", "hwsim.testbench.plugin", "-rs", "-W", "default"]
    done = pytester.runpytest_inprocess(*load)
    done.assert_outcomes(skipped=1)
    assert explains(done.stdout.str())
    pytester.runpytest_inprocess(*load, "--hwsim-strict").assert_outcomes(failed=1)
