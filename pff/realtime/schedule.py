"""When the next frame is due: a fixed rate, phase-locked to the instrument. A pure function of times."""

from pff.compiled.jit import Record, kernel

PHASE_GAIN = 1 / 8
RATE_GAIN = 1 / 512
OUTLIER = 1 / 8  # of a period: no one arrival counts for more
PULL = 0.25  # how far the period may be drawn from the frames' own spacing


class Schedule(Record):
    """Times are on the host's monotonic clock."""

    locked: bool
    due_ns: int
    spacing_ns: float  # of the frames, by the instrument's clock
    period_ns: float  # the same, by ours
    cutoff_periods: float
    early: int  # frames in a row that came over half a period early


@kernel
def cutoff_ns(schedule: Schedule) -> int:
    """When to stop waiting for the next frame."""
    return schedule.due_ns + int(schedule.cutoff_periods * schedule.period_ns)


@kernel
def overdue(schedule: Schedule, now_ns: int) -> int:
    """How many more cut-offs have passed since the next frame's."""
    return max(int((now_ns - cutoff_ns(schedule)) / schedule.period_ns), 0)


@kernel
def lock(schedule: Schedule, due_ns: int, spacing_ns: float) -> None:
    if spacing_ns != schedule.spacing_ns:
        schedule.spacing_ns = schedule.period_ns = spacing_ns
    schedule.locked, schedule.due_ns, schedule.early = True, due_ns, 0


@kernel
def pass_frames(schedule: Schedule, frames: int) -> None:
    schedule.due_ns += int(frames * schedule.period_ns + 0.5)


@kernel
def arrived(schedule: Schedule, arrival_ns: int) -> None:
    """The frame that was due came. Frames can be held up but not hurried, so early ones set the phase."""
    period_ns, error_ns = schedule.period_ns, float(arrival_ns - schedule.due_ns)
    schedule.early = schedule.early + 1 if error_ns < -0.5 * period_ns else 0
    if schedule.early > 1 or error_ns < -2.0 * period_ns:
        schedule.due_ns, schedule.early = arrival_ns, 0
        return
    error_ns = min(max(error_ns, -OUTLIER * period_ns), OUTLIER * period_ns)
    schedule.due_ns += int(PHASE_GAIN * error_ns)
    period_ns += RATE_GAIN * error_ns
    schedule.period_ns = min(
        max(period_ns, (1 - PULL) * schedule.spacing_ns), (1 + PULL) * schedule.spacing_ns
    )
