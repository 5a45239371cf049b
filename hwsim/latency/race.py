"""Give each contender short turns in rotation, so that all meet the same moods of the host."""

import os
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import msgpack
import numpy as np
import zmq
from msgspec.structs import replace

from hwsim.latency.contenders import Contender, Lane, on_cores, open_lane
from hwsim.latency.probe import Probe, keep_time, pace
from pff import geometry
from pff.bus import zmqlib
from pff.config import Config, Host, Security
from pff.ground.client import Client
from pff.realtime import host, startup

TURN_S = 0.5
SETTLE_S = 0.15  # of each turn, at either end, is not measured
PATTERN = 1000  # frames after which the readings repeat
TIMER = "timer"


class Entrant(NamedTuple):
    contender: Contender
    transport: str
    spin: bool = False  # both ends stay awake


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
    ours, theirs = placements()[placement]
    turns, period_ns = count_turns(duration_s), 1e9 / config.loop.rate_hz
    count, settle = (
        max(round(span_s * config.loop.rate_hz), 20) for span_s in (duration_s / turns, SETTLE_S)
    )
    config = replace(config, security=Security(), plan=())
    metrology, guide = sample_packets(config)
    laps: dict[str, list[Laps]] = {
        name: [] for name in (*(entrant.contender.name for entrant in entrants), TIMER)
    }
    with ExitStack() as stack:
        stack.enter_context(on_cores(ours))
        host.tune_thread(Host())
        context, probe, runners = stack.enter_context(zmq.Context()), Probe.new(), []
        for contender, transport, spin in entrants:
            tuned = replace(config, host=replace(config.host, spin_s=1e-9 * period_ns)) if spin else config
            lane = open_lane(stack, context, tuned, transport, theirs, spin)
            runners.append((contender, lane, contender.enter(lane, stack)))
        probe.period_ns = period_ns
        pace(_aim(probe, runners[0][1]), metrology, guide, 0, *np.zeros((2, 0), np.int64))
        keep_time(probe, 0, np.zeros(0, np.int64))
        probe.origin_ns = time.monotonic_ns()
        for turn in range(turns):
            for contender, lane, its_turn in runners[turn % len(runners) :] + runners[: turn % len(runners)]:
                with its_turn():
                    lap = _lap(
                        _aim(probe, lane), metrology, guide, count, settle, lane if contender.is_pff else None
                    )
                laps[contender.name].append(lap)
            laps[TIMER].append(_timer_lap(probe, count))
            progress()
    return {name: _joined(each) for name, each in laps.items()}


def count_turns(duration_s: float) -> int:
    return max(round(duration_s / TURN_S), 1)


def _aim(probe: Probe, lane: Lane) -> Probe:
    zmqlib.attach(probe.sensors, lane.sensors)
    zmqlib.attach(probe.commands, lane.commands)
    probe.spin = lane.spin
    return probe


def _next_ticks(probe: Probe, count: int) -> tuple[int, np.ndarray]:
    first = int((time.monotonic_ns() + 3_000_000 - probe.origin_ns) / probe.period_ns) + 1
    return first, probe.origin_ns + (np.arange(first, first + count) * probe.period_ns).astype(np.int64)


def _lap(
    probe: Probe, metrology: np.ndarray, guide: np.ndarray, count: int, settle: int, loop: Lane | None
) -> Laps:
    sent_ns, answered_ns = np.full((2, count + 2 * settle), 0, np.int64)
    first, tick_ns = _next_ticks(probe, len(sent_ns))
    inside: list[dict[str, Any]] = []
    asker = threading.Thread(target=_ask, args=(loop, tick_ns[settle * 2 // 3], tick_ns[-settle], inside))
    asker.start()
    pace(probe, metrology, guide, first, sent_ns, answered_ns)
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


def _timer_lap(probe: Probe, count: int) -> Laps:
    bare, woke_ns = Probe.new(), np.full(count, 0, np.int64)
    bare.origin_ns, bare.period_ns, bare.spin = probe.origin_ns, probe.period_ns, probe.spin
    first, tick_ns = _next_ticks(bare, count)
    keep_time(bare, first, woke_ns)
    return Laps(tick_ns, tick_ns, woke_ns, [])


def _joined(laps: list[Laps]) -> Laps:
    tick_ns, sent_ns, answered_ns = (np.concatenate([lap[column] for lap in laps]) for column in range(3))
    return Laps(tick_ns, sent_ns, answered_ns, [timing for lap in laps for timing in lap.inside])


def sample_packets(config: Config) -> tuple[np.ndarray, np.ndarray]:
    """Frames of a gently ringing, noisy instrument, so that screening and learning do their usual work."""
    random, phase = np.random.default_rng(0), 2 * np.pi * np.arange(PATTERN)[:, None] / PATTERN
    jacobian = geometry.jacobian(config.truss)
    flex_m = 1e-7 * np.sin(7 * phase + random.uniform(0, 7, jacobian.shape[1]))
    links_m = flex_m @ jacobian.T + random.normal(0, 1e-10, (PATTERN, len(jacobian)))
    rest_m = [
        geometry.unit(star) @ geometry.span(config.truss, config.truss.guide)
        for star in config.tile.guide_stars
    ]
    delays_m = (
        np.add(rest_m, config.tile.guide_constants_m)
        + 1e-5 * np.sin(phase)
        + random.normal(0, 2e-9, (PATTERN, 2))
    )
    return _stack("metrology", "links_m", links_m), _stack("guide", "delays_m", delays_m)


def _stack(kind: str, key: str, readings: np.ndarray) -> np.ndarray:
    wide = -(2**62)  # takes all eight bytes, for the probe to overwrite
    packets = [
        msgpack.packb({"type": kind, key: row, "seq": wide, "t_ns": wide}) for row in readings.tolist()
    ]
    return np.frombuffer(bytearray(b"".join(packets)), np.uint8).reshape(len(packets), -1)
