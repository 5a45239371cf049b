"""Can an instrument's group delays settle the fringe: do they follow the delays, from the same zero?"""

import numpy as np

from hwsim.testbench.verify.findings import Finding, duration, length, some, unit_of
from hwsim.testbench.verify.streams import Stream
from pff.config import Config

CHECK = "group delays"
FEWEST = 20
SURE = 6.0  # standard errors, as the loop asks of a mean
BIAS = 0.25  # of a fringe: how far apart the protocol allows the two zeros to be
SMOOTHED = 1.5  # the spread of the noise over what its steps suggest, beyond which samples share it
SLOWEST_S = 1.0  # to settle a fringe
GRAVITY = ("pass", "unknown", "warn", "fail")


def check(guide: Stream, config: Config) -> list[Finding]:
    """Nothing, unless the instrument sends them. Otherwise the finding for the guide that fares worse."""
    packets = [p for p in guide.packets if "group_delays_m" in p and len(p["delays_m"]) == 2]
    if not packets:
        return []
    if wrong := sorted({len(p["group_delays_m"]) for p in packets} - {2}):
        return [Finding(CHECK, "fail", f"`group_delays_m` has {some(wrong)} readings; it needs 2")]
    delays_m, groups_m = (
        np.array([p[key] for p in packets], float) for key in ("delays_m", "group_delays_m")
    )
    span_s, findings = 1e-9 * float(np.ptp(guide.t_ns)), []
    for number, (delay_m, group_m) in enumerate(zip(delays_m.T, groups_m.T, strict=True), 1):
        read = (abs(delay_m) < 1e50) & (abs(group_m) < 1e50)
        finding = _judge(delay_m[read], group_m[read], span_s, config.guides.wavelength_m)
        findings.append(
            Finding(CHECK, finding.verdict, f"guide {number}: {finding.message}", finding.figures)
        )
    return [max(findings, key=lambda finding: GRAVITY.index(finding.verdict))]


def _judge(delay_m: np.ndarray, group_m: np.ndarray, span_s: float, wavelength_m: float | None) -> Finding:
    if len(group_m) < FEWEST:
        return Finding(CHECK, "unknown", f"{len(group_m)} group delays came, and the check needs {FEWEST}")
    if (group_m == delay_m).all():
        return Finding(CHECK, "fail", "it is a copy of `delays_m`, so it would confirm any hop")
    if (np.diff(group_m) == 0).mean() > 0.4 and np.ptp(delay_m):
        return Finding(CHECK, "fail", "it repeats; send nil in the packets that have no new one")
    offset_m = delay_m - group_m
    noise_m = _spread_m(np.diff(offset_m)) / 2**0.5
    if why := _other_scale(delay_m, group_m):
        return Finding(CHECK, "fail", f"it does not follow `delays_m`: {why}")
    bias_m, spread_m = float(np.median(offset_m)), _spread_m(offset_m)
    seen = f"{length(noise_m)} of noise, and a zero {length(bias_m)} from that of `delays_m`"
    figures = {"noise_m": noise_m, "bias_m": bias_m}
    if wavelength_m is None:
        return Finding(CHECK, "warn", f"{seen}; set guides.wavelength_m for it to repair hops", figures)
    if abs(bias_m) > BIAS * wavelength_m + SURE * spread_m / np.sqrt(len(offset_m)):
        why = "the guide is on another fringe, or the zeros are over a quarter of one apart"
        return Finding(CHECK, "fail", f"{seen}: {why}", figures)
    if spread_m > SMOOTHED * noise_m + 0.01 * wavelength_m:
        why = f"it wanders by {length(spread_m)}; send each measurement once, unsmoothed"
        return Finding(CHECK, "warn", f"{seen}, but {why}", figures)
    settle_s = max((SURE * noise_m / (0.5 * wavelength_m)) ** 2, 4) * span_s / len(offset_m)
    message = f"{seen}; a fringe takes about {duration(settle_s)} to settle"
    return Finding(CHECK, "pass" if settle_s <= SLOWEST_S else "warn", message, figures)


def _spread_m(values_m: np.ndarray) -> float:
    """The standard deviation, by the median, which a hop or an outlier does not move."""
    return float(np.median(abs(values_m - np.median(values_m))) / 0.6745)


def _other_scale(delay_m: np.ndarray, group_m: np.ndarray) -> str:
    """What is wrong with its scale, if the delays moved enough to show that."""
    moved_m, followed_m = delay_m - delay_m.mean(), group_m - group_m.mean()
    if not (squares_m2 := float(moved_m @ moved_m)):
        return ""
    scale = float(moved_m @ followed_m) / squares_m2
    if abs(scale - 1) <= SURE * np.std(followed_m - scale * moved_m) / np.sqrt(squares_m2) + 0.05:
        return ""
    if abs(scale + 1) < 0.2:
        return "its sign is reversed"
    if unit := unit_of(scale):
        return f"it looks like {unit}"
    return f"it moves {scale:.2g} times as far; send the whole delay, and not the tracker's error"
