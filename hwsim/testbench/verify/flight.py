"""Mark flight software's answers to the exam."""

from itertools import pairwise

import numpy as np

from hwsim.testbench.verify.exam import FIRST_SEQ, NO_GAUGE, NO_GUIDE, ODDITIES, PLAIN, Exam
from hwsim.testbench.verify.findings import Finding, length, some, unit_of
from hwsim.testbench.verify.spelling import COMMANDS, Captured, Fields, precision, sort_out
from pff.config import Config
from pff.geometry import span, unit
from pff.wire.packets import Status

LONG_PAUSE = 8  # frames, as in the protocol


def check_flight(
    exam: Exam,
    sent_ns: list[int],
    captured: list[Captured],
    config: Config,
    tolerance_m: float,
    lockstep: bool,
) -> list[Finding]:
    """Judge what came on `commands`. `sent_ns` is when each frame left, for as many as did."""
    if not captured:
        message = "no `pong` answered a `ping`; connect a SUB to `sensors`, and bind a PUB on `commands`"
        return [Finding("contact", "fail", message)]
    packets, findings = sort_out(captured, COMMANDS)
    commands = packets["command"]
    answers = [
        c | {"frame": c["seq"] - FIRST_SEQ} for c in commands if 0 <= c["seq"] - FIRST_SEQ < len(sent_ns)
    ]
    if not answers:
        carried = f"; they carry {some(c['seq'] for c in commands)}" if commands else ""
        message = f"no usable command carries the `seq` of a frame sent, from {FIRST_SEQ} on{carried}"
        return [*findings, Finding("answers", "fail", message)]
    floats = {
        key: np.array([c[key] for c in answers], dtype=float) for key in ("estimate_m", "delay_m", "dz_ff")
    }
    findings += [precision(floats), _cycles(commands), *_answered(exam, answers, len(sent_ns), lockstep)]
    findings.append(_honesty(exam, answers))
    if solved := [c for c in answers if c["status"] <= Status.DEGRADED]:
        findings += [_stamps(exam, solved, config), *_values(exam, solved, config, tolerance_m)]
        if not lockstep:
            findings.append(_latency(solved, sent_ns, config))
    return findings


def _cycles(commands: list[Fields]) -> Finding:
    for earlier, later in pairwise(commands):
        if later["cycle"] != earlier["cycle"] + 1:
            message = f"`cycle` went from {earlier['cycle']} to {later['cycle']}; it must rise by 1"
            return Finding("cycle", "fail", message)
    return Finding("cycle", "pass", f"`cycle` rises by 1 through {len(commands)} commands")


def _answered(exam: Exam, answers: list[Fields], sent: int, lockstep: bool) -> list[Finding]:
    answered = {c["frame"] for c in answers}
    solved = {c["frame"] for c in answers if c["status"] <= Status.DEGRADED}
    faults = []
    if twice := _answered_twice(answers, lockstep):
        faults.append(f"{len(twice)} frames were answered twice, first on {exam.kinds[twice[0]]}")
    if (end := max(answered) + 1) <= len(exam.kinds) * 0.95:
        faults.append(f"the commands stopped at frame {end}, on {exam.kinds[end]}")
    for kind in (PLAIN, *ODDITIES):
        frames = {k for k in range(end) if exam.kinds[k] == kind}
        # Coasting is a lawful answer to a missing reading. On the clock, a busy host may cost any frame.
        missed = frames - (answered if kind in (NO_GAUGE, NO_GUIDE) else solved)
        stalled = not lockstep and kind != PLAIN and min(frames, default=0) - 1 not in solved
        if missed and not stalled and (missed == frames or (lockstep and missed - answered)):
            faults.append(f"{len(missed)} of {len(frames)} frames were not solved or not answered, on {kind}")
    message = f"{len(answered)} of {sent} frames answered and {len(solved)} solved"
    return [Finding("answers", "fail", fault) for fault in faults] or [Finding("answers", "pass", message)]


def _answered_twice(answers: list[Fields], lockstep: bool) -> list[int]:
    """On the clock, a frame that was coasted in a long pause may be answered again."""
    answered: set[int] = set()
    twice, newest, newest_solved, newest_repeatable = set(), -1, -1, -1
    for command in answers:
        frame = command["frame"]
        if not lockstep and newest - newest_solved >= LONG_PAUSE:
            newest_repeatable = newest
        if frame in answered and not newest_solved < frame <= newest_repeatable:
            twice.add(frame)
        answered.add(frame)
        newest = max(newest, frame)
        if command["status"] <= Status.DEGRADED:
            newest_solved = max(newest_solved, frame)
    return sorted(twice)


def _honesty(exam: Exam, answers: list[Fields]) -> Finding:
    lacking = [c for c in answers if exam.kinds[c["frame"]] in (NO_GAUGE, NO_GUIDE)]
    if not lacking:
        return Finding("status", "unknown", "no frame that lacked a reading was answered")
    if proud := {exam.kinds[c["frame"]] for c in lacking if c["status"] == Status.GOOD}:
        return Finding(
            "status", "fail", f"status 0 in answer to {' and '.join(sorted(proud))}; use 1, 2 or 3"
        )
    return Finding("status", "pass", "no frame that lacked a reading was called good")


def _stamps(exam: Exam, solved: list[Fields], config: Config) -> Finding:
    if wrong := [c for c in solved if c["t_ns"] != exam.t_ns[c["frame"]]]:
        off_ns = wrong[0]["t_ns"] - int(exam.t_ns[wrong[0]["frame"]])
        message = (
            f"`t_ns` must repeat the frame's own; {len(wrong)} commands differ, the first by {off_ns} ns"
        )
        return Finding("stamps", "fail", message)
    leads_ns = [c["for_ns"] - c["t_ns"] for c in solved]
    if min(leads_ns) < 0 or max(leads_ns) - min(leads_ns) > 1:
        message = (
            f"`for_ns` must be `t_ns` plus a fixed lead; the lead is {min(leads_ns)} to {max(leads_ns)} ns"
        )
        return Finding("stamps", "fail", message)
    message = f"the lead is {leads_ns[0] * 1e-9:g} s, and predictor.lead_s is {config.predictor.lead_s:g}"
    return Finding(
        "stamps", "pass" if abs(leads_ns[0] - config.predictor.lead_s * 1e9) <= 1 else "warn", message
    )


def _values(exam: Exam, solved: list[Fields], config: Config, tolerance_m: float) -> list[Finding]:
    frames = np.array([c["frame"] for c in solved])
    estimate_m, dz_ff, delay_m = np.array(
        [[c["estimate_m"], c["dz_ff"], c["delay_m"]] for c in solved], float
    ).T
    # An observing plan moves the target, and only the command can say where to.
    targets = np.array([_target(c, config) for c in solved])

    def truth_m(at: np.ndarray) -> np.ndarray:
        baseline_m = np.transpose(
            [np.interp(at, np.arange(len(exam.t_ns)), axis) for axis in exam.baseline_m.T]
        )
        return (targets * baseline_m).sum(axis=1) + config.tile.science_constant_m

    true_m = truth_m(frames)
    error_m = float(np.abs(estimate_m - true_m).max())
    message = (
        f"`estimate_m` is up to {length(error_m)} from the truth, where {length(tolerance_m)} is allowed"
    )
    if error_m > tolerance_m:
        why = _diagnose(estimate_m, true_m, truth_m(frames - 1), error_m)
        worst = exam.kinds[frames[np.argmax(np.abs(estimate_m - true_m) > tolerance_m)]]
        return [Finding("estimate", "fail", f"{message}, first on {worst}{why}", {"error_m": error_m})]
    findings = [Finding("estimate", "pass", message, {"error_m": error_m})]

    size_m = np.linalg.norm(exam.baseline_m[frames], axis=1)
    along = targets @ unit(span(config.truss, config.truss.science))
    off_m = float(np.abs(config.tile.science_constant_m + size_m * (along + dz_ff) - true_m).max())
    message = f"k + |b| (n0 · s + `dz_ff`) is up to {length(off_m)} from the delay"
    findings.append(Finding("dz_ff", "pass" if off_m <= tolerance_m else "fail", message))

    ahead = np.array([c["for_ns"] - c["t_ns"] for c in solved], float) * 1e-9 * config.loop.rate_hz
    wanted_m = truth_m(frames + ahead)
    miss_m, idle_m = (float(np.median(np.abs(values - wanted_m))) for values in (delay_m, true_m))
    message = f"`delay_m` is typically {length(miss_m)} off at `for_ns`, and `estimate_m` {length(idle_m)}"
    findings.append(Finding("setpoint", "pass" if miss_m <= 1.5 * idle_m + 1e-9 else "fail", message))

    speed_m_s = (truth_m(frames + ahead + 0.5) - truth_m(frames + ahead - 0.5)) * config.loop.rate_hz
    rate_m_s = np.array([c["rate_m_s"] for c in solved], float)
    if not speed_m_s.any():  # the lead reaches beyond the exam
        return findings
    ratio = float(np.median(rate_m_s[speed_m_s != 0] / speed_m_s[speed_m_s != 0]))
    message = f"`rate_m_s` is typically {ratio:.2g} times the delay's true rate in metres a second"
    findings.append(
        Finding("rate_m_s", "pass" if abs(ratio - 1) < 0.2 else "fail" if ratio else "warn", message)
    )
    return findings


def _target(command: Fields, config: Config) -> np.ndarray:
    try:
        return unit(
            np.array(command["target"], dtype=float).reshape(3) if config.plan else config.tile.target
        )
    except (KeyError, TypeError, ValueError):
        return unit(config.plan[0].target)


def _diagnose(estimate_m: np.ndarray, true_m: np.ndarray, previous_m: np.ndarray, error_m: float) -> str:
    if np.median(np.abs(estimate_m - previous_m)) < 0.01 * np.median(np.abs(estimate_m - true_m)):
        return ": it is the previous frame's delay"
    if np.ptp(estimate_m - true_m) < 0.01 * error_m and np.ptp(estimate_m - true_m) < 0.01 * np.ptp(true_m):
        return (
            f": it is off by a constant {length(float(np.mean(estimate_m - true_m)))}; check the target and k"
        )
    gain = float(np.ptp(estimate_m) / np.ptp(true_m)) if np.ptp(true_m) else 1.0
    if found := unit_of(gain):
        return f": it looks like {found}"
    if np.ptp(estimate_m + true_m) < 0.2 * np.ptp(true_m):
        return ": it moves the wrong way; a sign is flipped"
    if error_m < 1e-3 * np.ptp(true_m) and np.median(np.abs(estimate_m - true_m)) > 0.01 * error_m:
        return ": that is of second order in the motion; take two metrology steps and two attitude iterates"
    return ""


def _latency(solved: list[Fields], sent_ns: list[int], config: Config) -> Finding:
    trips_s = np.array([c["at_ns"] - sent_ns[c["frame"]] for c in solved]) * 1e-9
    p50_s, p99_s = map(float, np.percentile(trips_s, [50, 99]))
    message = f"round trip {p50_s * 1e6:.0f} µs at the median and {p99_s * 1e6:.0f} µs at p99"
    slow = p50_s * config.loop.rate_hz > 1
    message += ", more than a period" if slow else ""
    return Finding("latency", "warn" if slow else "pass", message, {"p50_s": p50_s, "p99_s": p99_s})
