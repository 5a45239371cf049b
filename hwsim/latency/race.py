"""Give each contender short turns in rotation, so that all meet the same moods of the host."""

import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import zmq
from msgspec.structs import replace

from hwsim.latency.contenders import Contender, Lane, on_cores, open_lane
from hwsim.latency.frames import sample_frames
from hwsim.latency.probe import Frames, Probe, keep_time, pace
from hwsim.links import cable
from pff.bus.port import Port
from pff.config import Bus, Config, Host, Loop
from pff.ground.client import Client
from pff.realtime import host, startup

TURN_S = 0.5
SETTLE_S = 0.15  # of each turn, at either end, is not measured
ALWAYS = math.inf
TIMER = "timer"


class Entrant(NamedTuple):
    contender: Contender
    transport: str
    spin_s: float = 0.0  # as host.spin_s. With ALWAYS, the probe never sleeps either
    direct: bool = True  # the contender's wire
    direct_peer: bool = True  # the probe's


class Laps(NamedTuple):
    """Each frame's times, from all turns. An unanswered frame has 0."""

    tick_ns: np.ndarray
    sent_ns: np.ndarray
    answered_ns: np.ndarray
    inside: list[dict[str, Any]]  # the loop's own timing, for each turn


def placements() -> dict[str, tuple[set[int], set[int]]]:
    """The cores of the probe and of its contender."""
    cores = sorted(os.sched_getaffinity(0))
    return {
        "free": ({*cores}, {*cores}),
        "shared": ({cores[-1]}, {cores[-1]}),
        "apart": ({cores[0]}, {cores[-1]}),
    }


def race(
    config: Config,
    entrants: Sequence[Entrant],
    duration_s: float,
    placement: str = "free",
    progress: Callable[[], None] = lambda: None,
) -> dict[str, Laps]:
    """Measure each entrant, and the empty timer loop, for `duration_s` at the configured rate."""
    startup.prepare()
    cable.prepare()
    ours, theirs = placements()[placement]
    turns, period_ns = count_turns(duration_s), 1e9 / config.loop.rate_hz
    count, settle = (
        max(round(span_s * config.loop.rate_hz), 20) for span_s in (duration_s / turns, SETTLE_S)
    )
    config = fit_to_race(config)
    frames, probe, idle = sample_frames(config), Probe.new(), Port.new()
    pace(probe, idle, frames, 0, *np.zeros((2, 0), np.int64))  # to compile
    keep_time(probe, idle, 0, np.zeros(0, np.int64))
    laps: dict[str, list[Laps]] = {entrant.contender.name: [] for entrant in entrants} | {TIMER: []}
    with ExitStack() as stack:
        stack.enter_context(on_cores(ours))
        host.tune_thread(Host())
        context, runners = stack.enter_context(zmq.Context()), []
        for entrant in entrants:
            own = replace(
                config,
                bus=Bus(direct=entrant.direct),
                host=replace(config.host, spin_s=min(entrant.spin_s, 1.0)),
            )
            lane = open_lane(stack, context, own, entrant.transport, theirs, entrant.direct_peer)
            runners.append((entrant, lane, entrant.contender.enter(lane, stack)))
        probe.period_ns, probe.origin_ns = period_ns, time.monotonic_ns()
        for turn in range(turns):
            for entrant, lane, its_turn in runners[turn % len(runners) :] + runners[: turn % len(runners)]:
                probe.spin, probe.solving = entrant.spin_s == ALWAYS, entrant.contender.solving
                with its_turn():
                    lap = _lap(probe, lane, frames, count, settle, entrant.contender.is_pff)
                laps[entrant.contender.name].append(lap)
            laps[TIMER].append(_timer_lap(probe, idle, count))
            progress()
    return {name: _joined(each) for name, each in laps.items()}


def fit_to_race(config: Config) -> Config:
    """Keep what bears on the time of a cycle. Leave out what would stop the probe's frames being solved."""
    return Config(
        loop=Loop(config.loop.rate_hz, config.loop.cutoff_periods),
        tile=replace(config.tile, zero_on_start=False),
        field=config.field,
        truss=config.truss,
        solver=config.solver,
        predictor=config.predictor,
        screen=config.screen,
        telemetry=config.telemetry,
        host=config.host,
    )


def count_turns(duration_s: float) -> int:
    return max(round(duration_s / TURN_S), 1)


def _next_ticks(probe: Probe, count: int) -> tuple[int, np.ndarray]:
    first = int((time.monotonic_ns() + 3_000_000 - probe.origin_ns) / probe.period_ns) + 1
    return first, probe.origin_ns + (np.arange(first, first + count) * probe.period_ns).astype(np.int64)


def _lap(probe: Probe, lane: Lane, frames: Frames, count: int, settle: int, is_pff: bool) -> Laps:
    sent_ns, answered_ns = np.full((2, count + 2 * settle), 0, np.int64)
    first, tick_ns = _next_ticks(probe, len(sent_ns))
    inside: list[dict[str, Any]] = []
    loop = lane if is_pff else None
    asker = threading.Thread(target=_ask, args=(loop, tick_ns[settle * 2 // 3], tick_ns[-settle], inside))
    asker.start()
    with lane.cable.driven() as port:
        pace(probe, port, frames, first, sent_ns, answered_ns)
    asker.join()
    return Laps(tick_ns[settle:-settle], sent_ns[settle:-settle], answered_ns[settle:-settle], inside)


def _ask(loop: Lane | None, start_ns: int, end_ns: int, inside: list[dict[str, Any]]) -> None:
    """Reset the loop's statistics just before the measured frames, and read them just after."""
    if loop is not None:
        with Client(loop.config.bus.control, timeout_s=60) as client:
            time.sleep(max(start_ns - time.monotonic_ns(), 0) / 1e9)
            client.reset_statistics()
            time.sleep(max(end_ns - time.monotonic_ns(), 0) / 1e9)
            inside.append(client.status()["timing"])


def _timer_lap(probe: Probe, idle: Port, count: int) -> Laps:
    woke_ns = np.full(count, 0, np.int64)
    first, tick_ns = _next_ticks(probe, count)
    keep_time(probe, idle, first, woke_ns)
    return Laps(tick_ns, tick_ns, woke_ns, [])


def _joined(laps: list[Laps]) -> Laps:
    tick_ns, sent_ns, answered_ns = (np.concatenate([lap[column] for lap in laps]) for column in range(3))
    return Laps(tick_ns, sent_ns, answered_ns, [timing for lap in laps for timing in lap.inside])
