"""Do an instrument's frames come as the loop expects: numbered, paired, at the rate, on a sound clock?"""

import numpy as np

from hwsim.testbench.verify.findings import Finding, some
from hwsim.testbench.verify.spelling import Fields
from pff.config import Config

RATE_TOLERANCE = 0.01
WORST_DRIFT_PPM = 1000  # a crystal is good to 100
STRETCHES = 10  # the capture is cut into these, and the promptest packet of each stands for it
CLOCK_UNITS = {"microseconds": 1e3, "milliseconds": 1e6, "seconds": 1e9}


def elapsed(packets: list[Fields], key: str) -> np.ndarray:
    """A column counted from its first value. Subtracting as integers keeps every nanosecond."""
    return np.array([packet[key] - packets[0][key] for packet in packets], dtype=float)


def sequence(kind: str, packets: list[Fields]) -> Finding:
    seq = elapsed(packets, "seq")
    steps = np.diff(seq)
    distinct = len(np.unique(seq))
    lost = int(np.ptp(seq)) + 1 - distinct
    if (steps == steps[0]).all() and steps[0] != 1:
        return Finding(
            "sequence", "fail", f"`seq` in `{kind}` goes up by {steps[0]:.0f} each frame; it must be 1"
        )
    faults = {
        f"{lost} missing, in gaps of up to {np.diff(np.unique(seq)).max(initial=1) - 1:.0f}": lost,
        f"{len(seq) - distinct} repeated": len(seq) - distinct,
        f"{(steps < 0).sum()} out of order": (steps < 0).sum(),
    }
    if found := [words for words, count in faults.items() if count]:
        first = packets[int(np.argmax(steps != 1))]["seq"]
        return Finding("sequence", "fail", f"`{kind}` packets: {'; '.join(found)}; first after seq {first}")
    return Finding("sequence", "pass", f"{len(seq)} `{kind}` packets without a gap")


def pairing(metrology: list[Fields], guide: list[Fields], config: Config) -> Finding:
    guide_ns = {packet["seq"]: packet["t_ns"] for packet in guide}
    apart = [
        abs(packet["t_ns"] - guide_ns[packet["seq"]]) for packet in metrology if packet["seq"] in guide_ns
    ]
    if not apart:
        ranges = [f"{packets[0]['seq']} to {packets[-1]['seq']}" for packets in (metrology, guide)]
        message = (
            f"no frame is complete: `metrology` has seq {ranges[0]}, `guide` {ranges[1]}; they must share it"
        )
        return Finding("pairing", "fail", message)
    if worst := max(apart):
        verdict = "fail" if worst * config.loop.rate_hz > 0.5e9 else "warn"
        message = (
            f"a frame's `metrology` and `guide` differ by up to {worst} ns in `t_ns`; sample them together"
        )
        return Finding("pairing", verdict, message)  # type: ignore[arg-type]
    return Finding("pairing", "pass", f"{len(apart)} complete frames")


def timing(packets: list[Fields], config: Config) -> list[Finding]:
    """The rate by the instrument's own stamps, then its clock and its punctuality by ours."""
    seq, t_ns, at_ns = (elapsed(packets, key) for key in ("seq", "t_ns", "at_ns"))
    frames = np.diff(seq)
    if not (frames > 0).any():
        return []
    if t_ns[-1] <= 0:
        return [Finding("rate", "fail", "`t_ns` does not advance; it is the sample time in nanoseconds")]
    period_ns = 1e9 / config.loop.rate_hz
    steps_ns = np.diff(t_ns)[frames > 0] / frames[frames > 0]
    step_ns = float(np.median(steps_ns)) or float(steps_ns.mean())
    slowness = at_ns[-1] / t_ns[-1]
    for name, factor in CLOCK_UNITS.items():
        if 0.3 < slowness / factor < 3:
            return [Finding("rate", "fail", f"`t_ns` goes up by {step_ns:.4g} a frame: it looks like {name}")]
    rate_hz = 1e9 / step_ns
    right = abs(step_ns / period_ns - 1) <= RATE_TOLERANCE
    message = f"frames are stamped at {rate_hz:.6g} Hz, and loop.rate_hz is {config.loop.rate_hz:g}"
    findings = [Finding("rate", "pass" if right else "fail", message, {"rate_hz": rate_hz})]
    if (uneven := np.abs(steps_ns - step_ns) > step_ns / 4).any():
        message = f"{uneven.sum()} frames are stamped over 1/4 period off; stamp the sample, not the send"
        findings.append(Finding("rate", "warn", message))
    return findings + _clock(t_ns, at_ns, step_ns * config.loop.cutoff_periods)


def _clock(t_ns: np.ndarray, at_ns: np.ndarray, cutoff_ns: float) -> list[Finding]:
    # Transport only ever adds delay, so the lower edge of the arrivals shows the clocks alone.
    transit_ns = at_ns - t_ns
    promptest = [
        part[np.argmin(transit_ns[part])] for part in np.array_split(np.arange(len(t_ns)), STRETCHES)
    ]
    if len(set(at_ns[promptest])) < 4:
        return [Finding("clock", "unknown", "the frames came all at once")]
    line, covariance = np.polyfit(at_ns[promptest], transit_ns[promptest], 1, cov=True)
    drift_ppm, doubt_ppm = -line[0] * 1e6, 5 * np.sqrt(covariance[0, 0]) * 1e6
    figures = {"drift_ppm": float(drift_ppm), "doubt_ppm": float(doubt_ppm)}
    seen = f"`t_ns` gains {drift_ppm:+.0f} ± {doubt_ppm:.0f} ppm on this host's clock"
    if abs(drift_ppm) - doubt_ppm > WORST_DRIFT_PPM:
        why = "no crystal drifts so much; are frames paced by sleeping, but stamped by counting?"
        clock = Finding("clock", "fail", f"{seen}: {why}", figures)
    elif abs(drift_ppm) + doubt_ppm > WORST_DRIFT_PPM:
        clock = Finding("clock", "unknown", f"{seen}; capture for longer", figures)
    else:
        clock = Finding("clock", "pass", seen, figures)
    late = transit_ns - np.polyval(line, at_ns) > cutoff_ns
    message = f"{late.mean():.2%} of frames came after the cut-off of {cutoff_ns / 1e3:.0f} µs"
    if late.mean() > 0.01:
        where = some(np.flatnonzero(late))
        return [clock, Finding("punctuality", "warn", f"{message} (frames {where}); the loop would coast")]
    return [clock, Finding("punctuality", "pass", message)]
