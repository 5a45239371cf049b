"""Do the guides' packets come as the loop is told: in each frame, or as a stream at their own rate?"""

from itertools import pairwise

import numpy as np

from hwsim.testbench.verify import cadence
from hwsim.testbench.verify.findings import Finding, duration
from hwsim.testbench.verify.streams import Stream
from pff.config import Config

FEWEST_SAMPLES = 5
MOST_APART_NS = 1e9  # guides whose stamps are further than this from the metrology's have another clock


def check_guides(metrology: Stream, guide: Stream, config: Config) -> tuple[list[Finding], Stream]:
    """The findings, and the guides' samples without their repeats."""
    packets = guide.only(_changes(guide, "seq", "t_ns", "delays_m"))
    samples, frame_ns = packets.only(_changes(packets, "delays_m")), metrology.period_ns
    restamped = FEWEST_SAMPLES <= len(samples.packets) < 0.9 * len(packets.packets)
    restamped = restamped and np.diff(samples.seq).max() <= 3 * np.median(np.diff(samples.seq)) + 1
    if not restamped:  # the guides of a quiet simulation, or one that stuck, may read the same again
        samples = packets
    if len(samples.packets) < FEWEST_SAMPLES:
        return [Finding("sequence", "fail", "the same `guide` packet is repeated throughout")], samples
    period_ns = float(np.diff(samples.t_ns).mean()) if restamped else samples.period_ns
    slower = period_ns > 1.1 * frame_ns
    findings = [cadence.sequence("guide", packets if slower else guide)]
    if min(period_ns, frame_ns) <= 0:
        stuck = Finding("guide rate", "fail", "`seq` or `t_ns` in `guide` does not advance")
        return findings + [stuck] * (frame_ns > 0), samples
    rate_hz, told_hz = 1e9 / period_ns, config.guides.rate_hz
    seen = f"the guides sample at {rate_hz:.4g} Hz"
    if len(samples.packets) < 0.9 * len(guide.packets):
        seen += " and repeat their last reading in between"
    if told_hz is None and not slower:
        return [*findings, _pairing(metrology, packets, rate_hz)], samples
    if told_hz is None or abs(rate_hz / told_hz - 1) > cadence.RATE_TOLERANCE:
        told = "the loop expects a new sample in each frame" if told_hz is None else f"it is {told_hz:g}"
        message = f"{seen}: set guides.rate_hz = {rate_hz:.4g}; {told}"
        return [*findings, Finding("guide rate", "fail", message, {"rate_hz": rate_hz})], samples
    figures = {"rate_hz": rate_hz}
    if abs(period_ns / frame_ns - round(period_ns / frame_ns)) < 1e-3:
        turn = np.exp(2j * np.pi * (samples.t_ns - _frame_before(metrology, samples.t_ns)) / frame_ns).mean()
        figures["phase_s"] = float(np.round(np.angle(turn) / (2 * np.pi), 2) % 1 * frame_ns * 1e-9)
        seen += f", {duration(figures['phase_s'])} after a frame"
    findings += [Finding("guide rate", "pass", f"{seen}, and guides.rate_hz is {told_hz:g}", figures)]
    if not restamped:
        findings += [cadence.jitter("guide", samples, frame_ns, config)]
    return [*findings, _age(metrology, samples, config)], samples


def _changes(stream: Stream, *keys: str) -> np.ndarray:
    """Which packets differ from the one before. By their spelling, so that NaN equals NaN."""
    spelt = [repr([packet[key] for key in keys]) for packet in stream.packets]
    return np.array([True, *(earlier != later for earlier, later in pairwise(spelt))])


def _frame_before(metrology: Stream, t_ns: np.ndarray) -> np.ndarray:
    return metrology.t_ns[np.maximum(np.searchsorted(metrology.t_ns, t_ns) - 1, 0)]


def _pairing(metrology: Stream, guide: Stream, rate_hz: float) -> Finding:
    """Packets of one `seq` are of one time. Where a counter wraps, the nearest of that `seq` counts."""
    guide_ns: dict[int, list[float]] = {}
    for packet, t_ns in zip(guide.packets, guide.t_ns.tolist(), strict=True):
        guide_ns.setdefault(packet["seq"], []).append(t_ns)
    pairs = [
        (np.array(guide_ns.get(p["seq"], ())), t)
        for p, t in zip(metrology.packets, metrology.t_ns, strict=True)
    ]
    apart_ns = np.array([times[np.abs(times - t).argmin()] - t for times, t in pairs if len(times)])
    advice = f"or set guides.rate_hz = {rate_hz:.4g}, so that the loop matches them by time"
    if not len(apart_ns):
        ranges = [f"{s.packets[0]['seq']} to {s.packets[-1]['seq']}" for s in (metrology, guide)]
        message = f"no frame is complete: `metrology` has seq {ranges[0]}, `guide` {ranges[1]}"
        return Finding("pairing", "fail", f"{message}. Give both the same counter, {advice}")
    frames, typical_s = apart_ns / metrology.period_ns, float(np.median(apart_ns)) * 1e-9
    if (wrong := np.abs(frames) > 0.5).mean() > 0.05:
        message = (
            f"in {wrong.sum()} frames the `metrology` and `guide` of one `seq` are stamped "
            f"{duration(np.median(np.abs(apart_ns[wrong])) * 1e-9)} apart"
        )
        return Finding("pairing", "fail", f"{message}. Give both one counter and clock, {advice}")
    if abs(np.median(frames)) > 0.1:
        message = f"a frame's `guide` is stamped {duration(abs(typical_s))} from its `metrology`"
        return Finding("pairing", "warn", f"{message}. Sample them together, {advice}")
    return Finding("pairing", "pass", f"{len(apart_ns)} complete frames")


def _age(metrology: Stream, samples: Stream, config: Config) -> Finding:
    """How old the newest guide sample is when each frame comes. Medians leave out the host's stalls."""
    newest = np.searchsorted(samples.at_ns, metrology.at_ns, side="right") - 1
    ages_ns = (metrology.t_ns - samples.t_ns[newest])[newest >= 0]
    renewed = np.flatnonzero(np.diff(newest[newest >= 0]))
    if len(renewed) < 2:
        return Finding("guide latency", "unknown", "the guides and the metrology did not come side by side")
    youngest_s, oldest_s = (float(np.median(ages_ns[rows])) * 1e-9 for rows in (renewed + 1, renewed))
    figures = {"youngest_s": youngest_s, "oldest_s": oldest_s}
    if not -2 * metrology.period_ns < youngest_s * 1e9 < MOST_APART_NS + 2e9 / config.guide_rate_hz:
        side = "behind" if youngest_s > 0 else "ahead of"
        message = f"the guides' stamps are {duration(abs(youngest_s))} {side} the metrology's; use one clock"
        return Finding("guide latency", "fail", message, figures)
    seen = (
        f"a guide sample is {duration(max(youngest_s, 0))} old when the first frame can use it, and "
        f"{duration(max(oldest_s, 0))} at the last; guides.max_age_s is {config.guide_max_age_s:.3g}"
    )
    if oldest_s > config.guide_max_age_s:
        message = f"{seen}, so the loop would coast: raise it to {oldest_s + 1 / config.guide_rate_hz:.3g}"
        return Finding("guide latency", "fail", message, figures)
    return Finding("guide latency", "pass", seen, figures)
