"""Mark flight software's answers to the exam: first how it answered, and then with what values."""

from itertools import pairwise

import numpy as np

from hwsim.testbench.verify.exam import FIRST_SEQ, NO_GAUGE, NO_GUIDE, ODDITIES, Exam
from hwsim.testbench.verify.findings import Finding, some
from hwsim.testbench.verify.spelling import COMMANDS, Captured, Fields, precision, sort_out
from hwsim.testbench.verify.values import LONG_PAUSE, check_values
from pff.config import Config
from pff.wire.packets import Status

LACKING = (NO_GAUGE, NO_GUIDE)
GRACE = 30  # frames in which to lock on at the start, and to come back after a reading was lacking
PROMPT_PERIODS = 0.5
# Shares of the frames that could be solved. On the clock, a busy host may cost many.
MOST_UNSOLVED, MOST_UNEXPLAINED, MOST_ON_THE_CLOCK = 0.01, 0.05, 0.75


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
        return [*findings, Finding("answers", "fail", _silence(commands, len(sent_ns), findings))]
    ticks_ns = exam.t_ns + (sent_ns - exam.t_ns[: len(sent_ns)]).min()  # when the frames were meant to leave
    for command in answers:
        command["trip_s"] = (command["at_ns"] - sent_ns[command["frame"]]) * 1e-9
        command["age"] = (command["at_ns"] - ticks_ns[command["frame"]]) * 1e-9 * config.loop.rate_hz
    floats = {
        key: np.array([c[key] for c in answers], dtype=float) for key in ("estimate_m", "delay_m", "dz_ff")
    }
    findings += [precision(floats), _cycles(commands), *_answered(exam, answers, sent_ns, lockstep)]
    findings.append(_honesty(exam, answers))
    if solved := [c for c in answers if c["status"] <= Status.DEGRADED]:
        findings += [_stamps(exam, solved, config), *check_values(exam, answers, config, tolerance_m)]
        if not lockstep:
            findings.append(_latency(solved, config))
    return findings


def _silence(commands: list[Fields], sent: int, findings: list[Finding]) -> str:
    if commands:
        carried = some(command["seq"] for command in commands)
        return (
            f"no usable command carries the `seq` of a frame sent, from {FIRST_SEQ} on; they carry {carried}"
        )
    if any(finding.verdict == "fail" for finding in findings):
        return "no command was well formed"
    return f"it answers a ping, but no command came for {sent} frames: its answers are late, or never sent"


def _cycles(commands: list[Fields]) -> Finding:
    for earlier, later in pairwise(commands):
        if later["cycle"] != earlier["cycle"] + 1:
            message = f"`cycle` went from {earlier['cycle']} to {later['cycle']}; it must rise by 1"
            return Finding("cycle", "fail", message)
    return Finding("cycle", "pass", f"`cycle` rises by 1 through {len(commands)} commands")


def _answered(exam: Exam, answers: list[Fields], sent_ns: list[int], lockstep: bool) -> list[Finding]:
    answered = {c["frame"] for c in answers}
    solved = {c["frame"] for c in answers if c["status"] <= Status.DEGRADED}
    end, faults = max(answered) + 1, []
    if twice := _answered_twice(answers, lockstep):
        faults.append(f"{len(twice)} frames were answered twice, first on {exam.kinds[twice[0]]}")
    late = [c for c in answers if c["frame"] + 1 < len(sent_ns) and c["at_ns"] > sent_ns[c["frame"] + 1]]
    if lockstep and not twice and late:
        faults.append(f"{len(late)} commands were late: each came only after a later frame had been sent")
    elif lockstep and (lost := sorted(set(range(end)) - answered)):
        faults.append(f"{len(lost)} frames got no command, first frame {lost[0]}, on {exam.kinds[lost[0]]}")
    elif end <= len(exam.kinds) * 0.95:
        faults.append(f"the commands stopped at frame {end}, on {exam.kinds[end]}")

    # Coasting is a lawful answer to a missing reading.
    due = [k for k in range(GRACE, end) if not set(exam.kinds[k - GRACE : k + 1]) & set(LACKING)]
    unsolved = [k for k in due if k not in solved]
    for kind in ODDITIES:
        frames = [k for k in due if exam.kinds[k] == kind]
        if (
            frames
            and frames[0] - 1 in solved
            and not solved.intersection(frames)
            and (lockstep or frames[-1] + GRACE in solved)
        ):
            faults.append(f"none of {len(frames)} frames was solved, on {kind}")
    blamed = unsolved if lockstep else _unexplained(unsolved, answers)
    if len(unsolved) > MOST_ON_THE_CLOCK * len(due):
        blamed = unsolved
    if len(blamed) > (MOST_UNSOLVED if lockstep else MOST_UNEXPLAINED) * len(due):
        held = len(answered.intersection(blamed))
        how = f"{held} had status 2 or 3, and {len(blamed) - held} got no command"
        first = exam.kinds[blamed[0]]
        faults.append(f"{len(blamed)} of {len(due)} sound frames were not solved, first on {first}: {how}")
    message = f"{len(answered)} of {len(sent_ns)} frames answered and {len(solved)} solved"
    if not faults and len(unsolved) > MOST_UNEXPLAINED * len(due):
        return [
            Finding("answers", "warn", f"{message}; the host may be too busy, which --lockstep leaves out")
        ]
    return [Finding("answers", "fail", fault) for fault in faults] or [Finding("answers", "pass", message)]


def _unexplained(unsolved: list[int], answers: list[Fields]) -> list[int]:
    """Stretches that no stall explains: promptly declined, or one frame between prompt answers."""
    prompt = {c["frame"] for c in answers if c["trip_s"] > 0 and c["age"] < PROMPT_PERIODS}
    stretches = np.split(unsolved, np.flatnonzero(np.diff(unsolved) > 1) + 1) if unsolved else []
    return [
        int(k)
        for frames in stretches
        if prompt >= {frames[0] - 1, frames[-1] + 1} and (prompt >= set(frames) or len(frames) == 1)
        for k in frames
    ]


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
    lacking = [c for c in answers if exam.kinds[c["frame"]] in LACKING]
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


def _latency(solved: list[Fields], config: Config) -> Finding:
    """A busy host makes some answers late. If even the quickest are, it is the software."""
    quick_s, p50_s, p99_s = map(float, np.percentile([c["trip_s"] for c in solved], [2, 50, 99]))
    message = f"round trip {p50_s * 1e6:.0f} µs at the median and {p99_s * 1e6:.0f} µs at p99"
    figures, period_s = {"p50_s": p50_s, "p99_s": p99_s}, 1 / config.loop.rate_hz
    if quick_s > period_s:
        return Finding("latency", "fail", f"{message}; even the quickest commands are a period late", figures)
    if p50_s > period_s:
        return Finding("latency", "warn", f"{message}, more than a period", figures)
    return Finding("latency", "pass", message, figures)
