"""Telemetry as PlotJuggler takes it, [topic, map of numbers]."""

import re
import time
from typing import Any

import msgpack
import numpy as np
import zmq

from pff.core.events import TALLIES, Counts
from pff.realtime.readout import COMMAND_KEYS, CONTEXT_KEYS, TIMING_KEYS

MODES = ("waiting", "standby", "tracking", "degraded", "coasting", "holding", "recovering")
TRIM_MODES = ("off", "unlocked", "searching", "locked")
HEALTH = ("good", "lost", "faulty", "masked", "stuck", "doubted", "nominal")
EVENTS = {name: meaning for name, meaning in Counts.meanings.items() if name not in TALLIES} | {
    "request_refused": "a control request was refused",
    "key_refused": "a peer's key is not authorised",
    "handshake_failed": "a connection to an instrument failed in its handshake; the loop's log says why",
    "peer_dropped": "a peer broke ZeroMQ's protocol, stalled in its handshake or was one too many",
    "log_loss": "a line of the log was dropped, because nothing was reading it",
    "state_refused": "the state file could not be used, so the loop started in standby",
    "state_unsaved": "the state file could not be written",
}
REWORD_S = 60.0  # how long a reason keeps its figures, since a viewer makes a series of each new key
MOST_CHANGES = 1000  # of subscriptions at one look, so that a flood of them cannot shut out control


class Publisher:
    """On an XPUB socket, which tells who subscribes, so that nothing is made for nobody."""

    def __init__(self, socket: zmq.Socket) -> None:
        self._socket, self._topics, self._reasons, self._reasons_s = socket, set[bytes](), list[str](), 0.0
        self._epoch_s = time.time() - time.monotonic()  # fixed, so that a clock step cannot fold a plot

    def is_watched(self) -> bool:
        """A topic's first subscription comes as 1 and the topic, and the end of its last as 0."""
        for _ in range(MOST_CHANGES):
            if not self._socket.poll(0):
                break
            change = self._socket.recv()
            if change.startswith(b"\x01"):
                self._topics.add(change[1:])
            elif change.startswith(b"\x00"):
                self._topics.discard(change[1:])
        return bool(self._topics)

    def unix_s(self, monotonic_s: float) -> float:
        return self._epoch_s + monotonic_s

    def event(self, name: str, new: int, total: int) -> None:
        self._send(
            f"event/{name}", {"timestamp": self.unix_s(time.monotonic()), "count": new, "total": total}
        )

    def samples(self, samples: np.ndarray) -> None:
        columns = {"timestamp": self._epoch_s + 1e-9 * samples["timing"]["sent_ns"]}
        columns |= {key: samples["command"][key] for key in COMMAND_KEYS}
        columns |= {key: samples["timing"][key] for key in TIMING_KEYS}
        columns |= {key: np.nan_to_num(samples["context"][key]) for key in CONTEXT_KEYS}
        for key in ("innovation_m", "test_ratio"):
            columns |= {
                f"guide/{guide + 1}/{key}": np.nan_to_num(samples[key][:, guide]) for guide in range(2)
            }
        for row in zip(*(column.tolist() for column in columns.values()), strict=True):
            self._send("command", dict(zip(columns, row, strict=True)))

    def status(self, status: dict[str, Any]) -> None:
        """Telemetry holds only numbers, so each of the loop's reasons is a key, whose value is its place."""
        now_s, reasons = time.monotonic(), status["reasons"]
        if list(map(gist, reasons)) != list(map(gist, self._reasons)) or now_s > self._reasons_s + REWORD_S:
            self._reasons, self._reasons_s = reasons, now_s
        stamp = {"timestamp": self.unix_s(now_s)}
        self._send("why", stamp | {reason: place for place, reason in enumerate(self._reasons, 1)})
        self._send("last_event", stamp | status["last_event"])
        for topic, numbers in slow_topics(status).items():
            self._send(topic, stamp | numbers)

    def _send(self, topic: str, numbers: dict[str, float]) -> None:
        self._socket.send(topic.encode(), zmq.SNDMORE)
        self._socket.send(msgpack.packb(numbers, unicode_errors="replace"))


def gist(reason: str) -> str:
    """A reason without its measurements, which may change from one frame to the next."""
    return re.sub(r"[-+]?[\d.]+(e[-+]?\d+)? (?:[pnµm]?m|Hz)\b", "", reason)


def slow_topics(status: dict[str, Any]) -> dict[str, dict[str, float]]:
    """What is sent twice a second. `status` goes last, so that a viewer may take it as the end of a set."""
    return {
        "counts": status["counts"],
        "timing": _timing(status["timing"]),
        "health": _health(status),
        "screen": _screen(status),
        "status": _overview(status),
    }


def _timing(timing: dict[str, Any]) -> dict[str, float]:
    groups = {name: group for name, group in timing.items() if isinstance(group, dict)}
    return {f"{name}/{key}": value for name, group in groups.items() for key, value in group.items()}


def _health(status: dict[str, Any]) -> dict[str, float]:
    sensors = dict(zip(("guide/1", "guide/2", "roll"), [*status["guides"], status["roll"]], strict=True))
    sensors |= {f"gauge/{link}": state for link, state in zip(status["links"], status["gauges"], strict=True)}
    slips = {f"slips/{link}": count for link, count in zip(status["links"], status["slips"], strict=True)}
    return {name: HEALTH.index(state) for name, state in sensors.items()} | slips


def _screen(status: dict[str, Any]) -> dict[str, float]:
    guides = enumerate(status["screen"], 1)
    return {f"guide/{number}/{key}": value for number, figures in guides for key, value in figures.items()}


def _overview(status: dict[str, Any]) -> dict[str, float]:
    return {
        "mode": MODES.index(status["mode"]),
        **{
            key: status["command"][key]
            for key in ("cycle", "delay_m", "rate_m_s", "error_bound_m", "trim_m", "tile", "plan_index")
        },
        **{f"target/{axis}": value for axis, value in zip("xyz", status["target"], strict=True)},
        "baseline": status["baseline"],
        "trim": TRIM_MODES.index(status["trim"]["mode"]),
        "residual_m": status["residual_m"],
        "rate_hz": 1e9 / status["timing"]["period_ns"],
        "lockstep": int(status["lockstep"]),
        "recording": int(status["recording"]),
        "unrecorded": status["recorder"]["lost_commands"] if status["recorder"] else 0,
    }
