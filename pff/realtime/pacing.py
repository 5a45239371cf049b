"""What every driver decides alike: when to answer, and how long to sleep."""

from pff.compiled.jit import Record, entry
from pff.core.intake.frames import Heard
from pff.realtime.schedule import cutoff_ns
from pff.realtime.timed_cycle import Loop, give_up, is_late, is_ready, is_stale, serve
from pff.wire.packets import Status

LONGEST_SLEEP_NS = 10_000_000  # so that an idle loop still takes actions, and stops
FRUITLESS_PACKETS = 64  # a flood may delay a command by this many packets
BACKLOG_PACKETS = 4096  # and a backlog of frames by this many
CROWDED_NS = 500_000  # a yield that takes longer gave the core to a task with real work
CALM_NS = 30_000_000  # two such yields within this time mean a wanted core; our own services wake less often
LONGEST_PAUSE_NS = 10_000_000_000


class Pace(Record):
    lockstep: bool
    spin_ns: int  # either side of when a frame is due, the loop stays awake
    pause_ns: int  # for how long it last gave that up
    resume_ns: int
    fruitless: int  # packets since the last frame
    backlog: int  # packets since a command could have left


@entry
def must_answer(loop: Loop, pace: Pace, heard: int, drained: bool, now_ns: int) -> bool:
    """Read on to the newest frame first, so that a batch or a backlog gets one answer. Not in lockstep."""
    pace.fruitless = 0 if drained or heard == Heard.FRAME else pace.fruitless + 1
    late = is_late(loop, now_ns)
    if not (late or is_ready(loop)):
        if pace.fruitless % FRUITLESS_PACKETS == FRUITLESS_PACKETS - 1:
            serve(loop)  # a flood must not shut the operator out
        return False
    pace.backlog += 1
    if not (
        pace.lockstep or drained or pace.fruitless >= FRUITLESS_PACKETS or pace.backlog >= BACKLOG_PACKETS
    ):
        return False
    if late and (not is_ready(loop) or is_stale(loop, now_ns)):
        give_up(loop, now_ns)
    pace.backlog = 0
    return True


@entry
def alarm_ns(loop: Loop, pace: Pace, now_ns: int) -> int:
    """When to look again if no packet comes. `now_ns` itself means: spin."""
    schedule = loop.schedule
    if not schedule.locked:
        return now_ns + LONGEST_SLEEP_NS
    until_ns = cutoff_ns(schedule)
    silent = loop.cycle.state.frames.coasted and loop.cycle.state.command.status == Status.HOLDING
    if pace.spin_ns and pace.resume_ns <= now_ns < schedule.due_ns + pace.spin_ns and not silent:
        until_ns = max(schedule.due_ns - pace.spin_ns, now_ns)
    return min(until_ns, now_ns + LONGEST_SLEEP_NS)


@entry
def yielded(pace: Pace, began_ns: int, now_ns: int) -> None:
    """On a busy core each yield loses a time slice, whereas a sleeper is woken at once. So back off."""
    if now_ns - began_ns > CROWDED_NS:
        again = began_ns - pace.resume_ns < CALM_NS
        pace.pause_ns = min(4 * pace.pause_ns + 2 * CROWDED_NS, LONGEST_PAUSE_NS) if again else 0
        pace.resume_ns = now_ns + pace.pause_ns


@entry
def woke(loop: Loop, until_ns: int, now_ns: int) -> None:
    loop.woke_late_ns = max(loop.woke_late_ns, now_ns - until_ns)
