"""Why a limit was not met, and what to try about missed deadlines, in words."""

from hwsim.judging.units import show
from hwsim.outcome import Check, Figures, Outcome

MEANINGS = {
    "error_": "`estimate_m` differs from the true delay",
    "prediction_": "`delay_m` differs from the true delay at `for_ns`",
    "off_target": "commands name a target or a baseline that was not asked for",
    "beyond_bound": "commands of status 0 or 1 are wrong by more than their `error_bound_m`, or lack it",
    "bound_median_m": "`error_bound_m` is too wide to be of use",
    "jump_m": "the setpoint stepped",
    "answered_twice": "frames got a second command",
    "answered_never": "frames got no command",
    "answered_late": "commands came after the next frame was due",
    "malformed": "commands lack a key, or hold a value that the protocol does not allow",
    "cycle_breaks": "`cycle` did not rise by 1 from one command to the next",
    "strays": "the `seq` and `t_ns` of commands are those of no frame that was sent",
}
SOLVED = ("solved_share", "good")
LOOP_CAUSES = {
    "late_input": "the packets came late",
    "late_wake": "the loop was woken late",
    "compute": "computing took too long",
}


def cause(check: Check, outcome: Outcome) -> str:
    """What a failed check means. Empty if its name says it all."""
    figures = outcome.figures
    if check.name in ("misses", "missed_share") and check.value is not None:
        return _misses(figures)
    if not (figures.good or figures.degraded) and (check.value is None or check.name in SOLVED):
        return f"no frame was solved: {_unsolved(figures) or 'none was answered'}"
    if check.name in SOLVED and check.value is not None:
        return _unsolved(figures)
    if check.value is None:
        return ""
    return next((words for start, words in MEANINGS.items() if check.name.startswith(start)), "")


def advice(outcome: Outcome) -> list[str]:
    """On the clock: how many deadlines were missed, why, and what to try."""
    figures = outcome.figures
    if outcome.lockstep or not figures.misses:
        return []
    lines = [f"{show('share', figures.missed_share)} of the deadlines were missed: {_misses(figures)}."]
    seen = (outcome.timing or {}).get("misses", {})
    if causes := _listed({f"because {words}": seen.get(name, 0) for name, words in LOOP_CAUSES.items()}):
        lines.append(f"The loop itself missed {causes}.")
    remedies = ["--lockstep, which leaves the host out", "a quieter host"]
    if seen.get("compute", 0) > sum(seen.values()) / 2:
        remedies.append("a lower loop.rate_hz or fewer predictor.taps")
    else:
        remedies.append("host.priority and host.cpu for the loop")
    remedies.append("a longer predictor.horizon_s, so that the delay line follows the path through a stall")
    return [*lines, f"Try {'; '.join(remedies[:-1])}; or {remedies[-1]}."]


def _misses(figures: Figures) -> str:
    late, never = figures.answered_late, figures.answered_never
    cut_off = figures.misses - late - never
    return _listed({"answered late": late, "never answered": never, "coasted at the cut-off": cut_off})


def _unsolved(figures: Figures) -> str:
    answers = {"with status 2": figures.coasting, "with status 3": figures.holding}
    return _listed({"never answered": figures.answered_never} | answers)


def _listed(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {words}" for words, count in counts.items() if count)
