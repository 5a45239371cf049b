"""Healthy sensors whose stamps and packets go wrong in several ways at once, in lockstep and on a clock.

python -m tests.pff.core.upsets RUNS [FIRST]
"""

import sys
from collections import Counter
from types import SimpleNamespace

import numpy as np

from pff.compiled.intrinsics import copy
from pff.compiled.jit import entry
from pff.core.intake.frames import Heard
from pff.realtime.handle import LoopHandle
from pff.realtime.pacing import Pace, alarm_ns, must_answer
from pff.realtime.timed_cycle import finish, respond, take
from pff.wire.encode import Answer
from tests import flights
from tests.truth import configured

RUN_S, FIRST_S, LAST_S = 1.6, 0.6, 1.1


def fast_pointing(seed=0):
    """The usual drift and lines, and 100 µm at 1 Hz: 0.6 µm in a millisecond."""
    return flights.pointing((*flights.THREE_LINES, (100e-6, 1)), seed=seed)


def _streams(flight):
    return flight.gauges, flight.guides, flight.ticks


def wrap(flight, random, at_s):
    size = int(random.choice([16, 256, 300, 1024]))
    for stream in _streams(flight):
        stream.seq %= size


def step(flight, random, at_s):
    step_ns = int(random.choice([-1, 1])) * round(
        10 ** random.choice([random.uniform(5, 7.5), random.uniform(7, 13)])
    )
    for stream in _streams(flight):
        stream.t_ns[stream.t_s >= at_s] += step_ns


def pause(flight, random, at_s):
    for_s = 10 ** random.uniform(-3, -0.8)
    for stream in _streams(flight):
        paused = (stream.t_s >= at_s) & (stream.t_s < at_s + for_s)
        stream.sent_s[paused] = np.nan
        stream.seq -= np.cumsum(paused)


def slip(flight, random, at_s):
    by = int(random.choice([-1, 1]))
    for stream in [[flight.gauges, flight.ticks], [flight.guides], _streams(flight)][random.integers(3)]:
        stream.seq[stream.t_s >= at_s] += by


def loss(flight, random, at_s):
    for stream in (flight.gauges, flight.guides):
        stream.sent_s[(abs(stream.t_s - at_s) < 0.1) & (random.random(len(stream.t_s)) < 0.05)] = np.nan


def reordering(flight, random, at_s):
    for stream in (flight.gauges, flight.guides):
        late = (abs(stream.t_s - at_s) < 0.1) & (random.random(len(stream.t_s)) < 0.05)
        stream.sent_s[late] += random.uniform(0, 0.003, late.sum())


def duplicates(flight, random, at_s):
    flight.repeated_s.append(at_s)


UPSETS = (step, step, pause, pause, slip, loss, reordering, duplicates, wrap)


def draw(seed):
    """A flight, and its packets as `Flight.packets` gives them."""
    random = np.random.default_rng([5, seed])
    stamps, guide_hz = ("jittered", "exact")[seed % 2], random.choice([None, None, 500, 250])
    guides = {"wavelength_m": 600e-9} | ({"rate_hz": guide_hz} if guide_hz else {})
    sensors = (
        {"phase_s": random.uniform(0, 1 / guide_hz), "latency_s": random.uniform(0, 3e-3)} if guide_hz else {}
    )
    spacing = random.choice(["even", "sleep", "ragged", "long periods"] + ["jitter"] * (stamps == "jittered"))
    count = round(RUN_S * 1000)
    if spacing == "jitter":
        sensors["jitter_s"] = random.choice([2e-6, 50e-6])
    elif spacing != "even":
        sensors["periods_s"] = {
            "sleep": 1.05e-3 + random.exponential(9e-6, count),
            "ragged": 0.95e-3 + random.exponential(50e-6, count),
            "long periods": 1e-3
            + random.uniform(0, 2e-3, count) * (random.random(count) < 0.002) * (np.arange(count) > 600),
        }[spacing]
    rotation = (fast_pointing if random.random() < 0.6 else flights.pointing)(seed=seed)
    flight = flights.Flight(
        configured(loop={"stamps": stamps}, guides=guides), RUN_S + 0.2, rotation, None, seed, **sensors
    )
    flight.drawn, flight.repeated_s = [f"{stamps} {spacing} guides {guide_hz}"], []
    centre_s = random.uniform(FIRST_S, LAST_S)
    for index in np.sort(random.choice(len(UPSETS), random.integers(1, 5), replace=False)):
        at_s = (
            centre_s + random.uniform(-0.01, 0.01)
            if random.random() < 0.5
            else random.uniform(FIRST_S, LAST_S)
        )
        UPSETS[index](flight, random, at_s)
        flight.drawn.append(f"{UPSETS[index].__name__}@{at_s:.4f}")
    rows, sizes, sent_s, frames = flight.packets(until_s=RUN_S - 0.1)
    near = np.any([abs(sent_s - at_s) < 0.1 for at_s in flight.repeated_s], axis=0)
    again = np.flatnonzero(near & (random.random(len(sent_s)) < 0.1))
    sent_s = np.r_[sent_s, sent_s[again] + random.uniform(0, 0.003, len(again))]
    order = np.argsort(sent_s, kind="stable")
    chosen = np.r_[np.arange(len(rows)), again][order]
    return flight, (rows[chosen], sizes[chosen], sent_s[order], frames[chosen])


@entry
def _drive(loop, pace, rows, sizes, sent_ns, commands, causes, placed):
    """The drivers' loop, on a clock that jumps to each arrival or alarm."""
    row, count, now_ns, cause = 0, 0, sent_ns[0], 0
    while row < len(rows):
        drained, heard = sent_ns[row] > now_ns, Heard.NOTHING
        if not drained:
            heard = take(loop, rows[row], sizes[row], now_ns)
            cause = row if heard == Heard.FRAME else cause
            for index in range(2):
                clock = loop.cycle.state.frames.line.streams[index].clock
                placed[row, index, 0], placed[row, index, 1] = clock.t_ns, round(clock.at_ns)
            row += 1
        if must_answer(loop, pace, heard.value, drained, now_ns):
            respond(loop)
            copy(commands[count], loop.cycle.state.command)
            causes[count], count = cause, count + 1
            finish(loop, now_ns)
        elif drained:
            now_ns = min(alarm_ns(loop, pace, now_ns), sent_ns[row])
    return count


def fly(flight, packets, lockstep):
    """The commands, and for the gauges and the guides each stamp's time on the timeline."""
    (rows, sizes, sent_s, frames), handle, pace = (
        packets,
        LoopHandle(flight.config, lockstep=lockstep),
        Pace.new(),
    )
    commands, causes = Answer.array(2 * len(rows)), np.zeros(2 * len(rows), np.int64)
    pace.lockstep, placed = lockstep, np.zeros((len(rows), 2, 2), np.int64)
    count = _drive(
        handle.loop, pace, rows, sizes, np.rint(1e9 + 1e9 * sent_s).astype(np.int64), commands, causes, placed
    )
    flown = SimpleNamespace(**{key: commands[key][:count] for key in Answer.dtype.names})
    frame, flown.solved, flown.handle = frames[causes[:count]], flown.status <= 1, handle
    flown.solved &= flown.t_ns == flight.gauges.t_ns[frame]
    flown.t_s, flown.error_m = flight.gauges.t_s[frame], flown.delay_m - flight.gauges.lead_m[frame]
    flown.beyond = flown.solved & (abs(flown.error_m) > flown.error_bound_m)
    flown.placed = [dict(placed[::-1, index].tolist()) for index in range(2)]
    return flown


def faults(seed):
    """What went wrong in this run."""
    flight, packets = draw(seed)
    found, both = [], [fly(flight, packets, lockstep) for lockstep in (True, False)]
    for name, flown in zip(("lockstep", "clock"), both, strict=True):
        found += [f"{name}: hop"] * bool(flown.handle.status()["counts"]["guide_hop"])
        found += [f"{name}: hold"] * bool(flown.solved[-100:].mean() < 0.8)
        found += [f"{name}: beyond"] * bool(flown.beyond.any())
    for first, second in zip(both[0].placed, both[1].placed, strict=True):
        shared = first.keys() & second.keys()
        found += ["placed apart"] * (
            len(shared) < 0.99 * len(first) or any(first[k] != second[k] for k in shared)
        )
    return found, flight.drawn


if __name__ == "__main__":
    first, totals = int(sys.argv[2]) if len(sys.argv) > 2 else 0, Counter()
    for seed in range(first, first + int(sys.argv[1])):
        found, drawn = faults(seed)
        totals.update({*found, "failed"} if found else ())
        if found:
            print(f"run {seed}: {', '.join(found)}: {' '.join(drawn)}")
    print(dict(totals))
