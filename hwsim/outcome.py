"""What a run comes to, as plain data."""

from typing import Any, Literal

from msgspec import Struct, field

from hwsim.timeline import Event

Relation = Literal["≤", "≥", "="]
Verdict = Literal["pass", "inconclusive", "fail", "error", "unjudged"]


class SoftwareError(RuntimeError):
    """The software under test crashed, hung or never answered."""


class Figures(Struct, kw_only=True):
    """A figure is None where there is nothing to take it from. The manual defines each."""

    # At the science fringe, after settling and outside commanded slews.
    residual_rms_m: float | None = None
    residual_max_m: float | None = None
    residual_on_time_rms_m: float | None = None  # leaving out what follows a missed deadline
    late_share: float | None = None  # of the mean square residual
    unpredicted_rms_m: float | None = None  # of a second delay line, which follows estimate_m
    disturbance_rms_m: float | None = None
    visibility: float | None = None
    visibility_min: float | None = None
    # Of commands marked 0 or 1, against the truth.
    error_rms_m: float | None = None  # estimate_m, over the whole run
    error_max_m: float | None = None
    prediction_rms_m: float | None = None  # delay_m against the truth at for_ns, after settling
    prediction_max_m: float | None = None
    beyond_bound: int | None = None  # commands further from that truth than their own error bound
    bound_median_m: float | None = None
    jump_m: float | None = None  # the largest step of the setpoint that nobody commanded
    recovery_s: float | None = None  # the longest; infinite if the loop never recovered
    fringe_found_s: float | None = None  # with the trim: the longest wait for it; infinite if one never ended
    # From a frame's intended tick to its command, on the instrument's clock. Real time only.
    latency_p50_s: float | None = None
    latency_p99_s: float | None = None
    latency_p999_s: float | None = None
    latency_max_s: float | None = None
    # Frames.
    frames: int = 0
    good: int = 0
    degraded: int = 0
    coasting: int = 0
    holding: int = 0
    solved_share: float | None = None  # of the settled frames that nothing kept from being solved
    off_target: int = 0  # answered for a target or a baseline that was not asked for
    missed_share: float | None = None
    misses: int = 0  # sent whole and on time, but answered late, never, or by the cut-off
    answered_late: int = 0
    answered_twice: int = 0
    answered_never: int = 0
    # Packets on `commands`.
    malformed: int = 0
    cycle_breaks: int = 0  # `cycle` was not one higher than before
    strays: int = 0  # for no frame that the instrument knows
    refused: int = 0  # operator's commands


class Check(Struct):
    """One limit against one figure."""

    name: str
    limit: float
    value: float | None
    passed: bool | None  # None where this run cannot tell; `note` says why
    relation: Relation = "≤"
    note: str = ""
    inconclusive: bool = False  # not met, but met while the commands were on time

    @property
    def verdict(self) -> Verdict:
        if self.passed is None:
            return "inconclusive" if self.inconclusive else "unjudged"
        return "pass" if self.passed else "fail"


class Happening(Struct):
    """An entry of the timeline, as it went."""

    event: Event
    recovery_s: float | None = None
    cycle: int | None = None  # at which a command took effect
    refusal: str | None = None


class Curves(Struct):
    """What the report draws. None of it grows with the length of the run."""

    trace: dict[str, list[float]] = {}  # time_s, residual_rms_m, residual_max_m, unpredicted_rms_m, ...
    spectra: dict[str, list[float]] = {}  # frequency_hz, and densities in m²/Hz
    latency: dict[str, list[float]] = {}  # latency_s, and the fraction of frames that took longer


class Outcome(Struct, kw_only=True):
    verdict: Verdict = "unjudged"  # by the scenario's own limits
    checks: list[Check] = []
    advice: list[str] = []  # where missed deadlines cost a limit: their share, their causes and what to try
    scenario: str
    seed: int
    lockstep: bool
    software: str
    duration_s: float  # of instrument time, as far as the run got
    wall_s: float = 0.0
    error: str | None = None  # why the run ended early
    figures: Figures
    unknown: dict[str, str] = {}  # figures by which this run cannot be judged, and why
    counts: dict[str, int] | None = None  # the loop's events, summed over restarts; None without `control`
    timing: dict[str, Any] | None = None  # the loop's own
    timeline: list[Happening] = []
    output: str = ""  # all that the software printed, if the rig started it as a program
    curves: Curves = field(default_factory=Curves)
    trace: dict[str, Any] = {}  # if asked for: a NumPy array for each column, with a value for each frame
