"""Do an instrument's frames come as the loop expects: numbered, at the rate, on a sound clock?"""

import numpy as np

from hwsim.testbench.verify.findings import Finding, duration, some
from hwsim.testbench.verify.streams import Clock, Stream
from pff.config import Config

RATE_TOLERANCE = 0.01
FEW_SKIPPED = 0.1  # of the samples. The loop coasts through so many
WORST_JITTER = 0.2  # of a period
WORST_DRIFT_PPM = 1000  # a crystal is good to 100
STRETCHES = 10  # the capture is cut into these, and the promptest packet of each stands for it
CLOCK_UNITS = {"microseconds": 1e3, "milliseconds": 1e6, "seconds": 1e9}


def sequence(kind: str, stream: Stream) -> Finding:
    seq, steps = stream.seq, np.diff(stream.seq)
    if (steps == steps[0]).all() and steps[0] != 1:
        message = f"`seq` in `{kind}` goes up by {steps[0]:.0f} with each sample; it must be 1"
        return Finding("sequence", "fail", message)
    if (steps == 1).all():
        wraps = f"; its counter wraps at {stream.bits} bits, which the loop follows" if stream.bits else ""
        return Finding("sequence", "pass", f"{len(seq)} `{kind}` packets without a gap{wraps}")
    where = f"first after seq {stream.packets[int(np.argmax(steps != 1))]['seq']}"
    period_ns = stream.period_ns
    if (np.abs(np.diff(stream.t_ns)[steps != 1] - period_ns) < period_ns / 2).all():
        jumps = some(f"{step - 1:+.0f}" for step in steps[steps != 1])
        message = f"the counter of `{kind}` slips by {jumps} while its stamps run on evenly; {where}"
        return Finding("sequence", "fail", message)
    skipped = np.array([packet.get("skipped", 0) for packet in stream.packets[1:]])
    if (steps == 1 + skipped).all():
        why = "The host or the driver overran them: lower the rate, or give the driver a real-time priority"
        count = f"{skipped.sum()} of {np.ptp(seq) + 1:.0f} samples"
        message = f"the sender of `{kind}` was too late for {count}, and skipped them; {where}"
        return Finding(
            "sequence", "warn" if skipped.sum() <= FEW_SKIPPED * len(seq) else "fail", f"{message}. {why}"
        )
    distinct = len(np.unique(seq))
    lost = max(int(np.ptp(seq)) + 1 - distinct - int(skipped.sum()), 0)
    faults = {
        f"{lost} missing, in gaps of up to {np.diff(np.unique(seq)).max(initial=1) - 1:.0f}": lost,
        f"{skipped.sum()} skipped by a sender that was late": skipped.sum(),
        f"{len(seq) - distinct} repeated": len(seq) - distinct,
        f"{(steps < 0).sum()} out of order": (steps < 0).sum(),
    }
    found = "; ".join(words for words, count in faults.items() if count)
    return Finding("sequence", "fail", f"`{kind}` packets: {found}; {where}")


def jitter(kind: str, stream: Stream, frame_ns: float, config: Config) -> Finding:
    """From the gaps between stamps, each of which has the errors of two."""
    counted = np.diff(stream.seq)
    errors_ns = np.abs(np.diff(stream.t_ns) - stream.period_ns * counted)[counted > 0]
    typical_s = float(np.median(errors_ns)) / 0.6745 / 2**0.5 * 1e-9
    seen = f"the stamps of `{kind}` jitter by {duration(typical_s)} rms"
    if config.loop.stamps == "exact":  # they may be as uneven as the samples are
        return Finding("stamps", "pass", seen, {"jitter_s": typical_s})
    allowed = (
        f"the loop allows {duration(WORST_JITTER * frame_ns * 1e-9)}. Stamp the sample, not the send; "
        'if the stamps are true, set loop.stamps = "exact"'
    )
    if typical_s * 1e9 > WORST_JITTER * frame_ns:
        return Finding("stamps", "fail", f"{seen}, and {allowed}", {"jitter_s": typical_s})
    if uneven := int((errors_ns > 2 * WORST_JITTER * frame_ns).sum()):
        message = f"{seen}, but {uneven} are up to {duration(errors_ns.max() * 1e-9)} off, and {allowed}"
        return Finding("stamps", "warn", message, {"jitter_s": typical_s})
    return Finding("stamps", "pass", seen, {"jitter_s": typical_s})


def timing(metrology: Stream, clock: Clock, config: Config) -> list[Finding]:
    """The rate by the instrument's own stamps, then its clock and its punctuality by ours."""
    t_ns, at_ns, step_ns = metrology.t_ns, metrology.at_ns, metrology.period_ns
    if not (np.diff(metrology.seq) > 0).any():
        return []
    if t_ns[-1] <= 0:
        return [Finding("rate", "fail", "`t_ns` does not advance; it is the sample time in nanoseconds")]
    step_ns = step_ns if step_ns > 0 else float(t_ns[-1]) / len(t_ns)
    slowness = at_ns[-1] / t_ns[-1]
    for name, factor in CLOCK_UNITS.items():
        if 0.3 < slowness / factor < 3:
            return [Finding("rate", "fail", f"`t_ns` goes up by {step_ns:.4g} a frame: it looks like {name}")]
    rate_hz = 1e9 / step_ns
    right = abs(config.loop.rate_hz / rate_hz - 1) <= RATE_TOLERANCE
    message = f"frames are stamped at {rate_hz:.5g} Hz, and loop.rate_hz is {config.loop.rate_hz:g}"
    return [
        Finding("rate", "pass" if right else "fail", message, {"rate_hz": rate_hz}),
        jitter("metrology", metrology, step_ns, config),
        *_steps(clock),
        *_clock(t_ns, at_ns, step_ns, config),
    ]


def _steps(clock: Clock) -> list[Finding]:
    wraps_s, steps_s = (clock.steps_ns[rows] * 1e-9 for rows in (clock.wrapped, ~clock.wrapped))
    if len(steps_s):
        message = (
            f"`t_ns` stepped by {some(map(duration, steps_s))}. The loop follows; your delay line must too"
        )
        return [Finding("clock steps", "warn", message)]
    if len(wraps_s):
        return [
            Finding("clock steps", "pass", f"`t_ns` wraps at {duration(-wraps_s[0])}, which the loop follows")
        ]
    return []


def _batches(at_ns: np.ndarray, period_ns: float, config: Config) -> Finding | None:
    """A stall of either host makes one long batch. A link that gathers frames makes many alike."""
    sizes = np.diff(np.flatnonzero(np.diff(at_ns) > period_ns / 2))
    size = int(np.median(sizes)) if len(sizes) >= STRETCHES else 1
    if size < 2 or np.mean(sizes == size) < 0.5:
        return None
    message = (
        f"frames come in batches of {size}. The loop learns from all, but steers only by the newest of each, "
        f"so the delay line needs a path of {size * period_ns * 1e-9:.3g} s or more: "
        f"predictor.horizon_s is {config.predictor.horizon_s:g}"
    )
    return Finding("punctuality", "warn", message, {"batch_frames": size})


def _clock(t_ns: np.ndarray, at_ns: np.ndarray, period_ns: float, config: Config) -> list[Finding]:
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
    if batches := _batches(at_ns, period_ns, config):
        return [clock, batches]
    cutoff_ns = period_ns * config.loop.cutoff_periods
    late = transit_ns - np.polyval(line, at_ns) > cutoff_ns
    message = f"{late.mean():.2%} of frames came after the cut-off of {cutoff_ns / 1e3:.0f} µs"
    if late.mean() > 0.01:
        where = some(np.flatnonzero(late))
        return [clock, Finding("punctuality", "warn", f"{message} (frames {where}); the loop would coast")]
    return [clock, Finding("punctuality", "pass", message)]
