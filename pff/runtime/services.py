"""What runs beside the loop, on one Python thread that wakes rarely: control and telemetry."""

import logging
import time
import traceback
from collections import Counter
from pathlib import Path
from typing import Any

import msgpack
import msgspec
import zmq

from pff.bus import security
from pff.bus.connections import Connections
from pff.config import Bus
from pff.core.events import Counts
from pff.errors import InputError
from pff.realtime.handle import LoopHandle
from pff.realtime.host import Setting
from pff.recording.container import MAGIC
from pff.recording.parts import Split
from pff.recording.recorder import Recorder
from pff.runtime import control
from pff.runtime.chronicle import Chronicle
from pff.runtime.state_file import StateFile
from pff.runtime.telemetry import EVENTS, Publisher, slow_topics
from pff.writing.lines import postman, say

SAMPLES_S = 0.1
STATUS_S = 0.5
CLOSING_S = 2.0  # how long `stop_recording` waits for the disk before it answers


class Services:
    def __init__(self, handle: LoopHandle, bus: Bus, telemetry: zmq.Socket, connections: Connections) -> None:
        self.recorder: Recorder | None = None
        self.state_file: StateFile | None = None
        self.settings: list[Setting] = []
        self._handle, self._bus, self._publisher = handle, bus, Publisher(telemetry)
        self._counts = Counter(dict.fromkeys(EVENTS, 0))  # its keys never change, so any thread may read it
        self._connections, self._forgotten = connections, Counter(log_loss=postman.dropped)
        self._chronicle = Chronicle(self._publisher, self.status)

    def run(self, requests: zmq.Socket) -> None:
        """Serve until the loop stops."""
        poller = zmq.Poller()
        poller.register(requests, zmq.POLLIN)
        samples_s = status_s = time.monotonic()
        while not self._handle.stopped:
            ready = dict(poller.poll(max(0, 1 + int(1000 * (samples_s - time.monotonic())))))
            if requests in ready:
                self._answer(requests)
            now_s = time.monotonic()
            if now_s >= samples_s:
                try:
                    self._publish(now_s >= status_s)
                except Exception:  # a bug in the reporting must not stop the loop
                    say(logging.ERROR, f"telemetry failed\n{traceback.format_exc()}".rstrip())
                samples_s, status_s = now_s + SAMPLES_S, now_s + STATUS_S if now_s >= status_s else status_s
        self._publish(with_status=True, last=True)

    def record(self, path: Path, overwrite: bool, split: Split) -> Recorder:
        self.recorder = Recorder(self._handle, path, overwrite, split, lambda: slow_topics(self.status()))
        return self.recorder.start()

    def _publish(self, with_status: bool, last: bool = False) -> None:
        watched = self._publisher.is_watched()
        if watched:
            self._publisher.samples(self._handle.samples())
        else:
            self._handle.skip_samples()
        risen = self._chronicle.look(self._all_counts(), self._handle.holding, time.monotonic(), last)
        for name in risen.keys() - Counts.meanings.keys():  # the journal has the cycle's own
            if self.recorder is not None:
                self.recorder.note(name, risen[name], EVENTS[name])
        if with_status and watched:
            self._publisher.status(self.status())

    def _all_counts(self) -> dict[str, int]:
        bound, counts = (self._bus.commands, self._bus.telemetry, self._bus.control), self._handle.counts()
        own = self._counts + Counter(key_refused=sum(security.refusals[endpoint] for endpoint in bound))
        own += self._connections.counts.copy()
        own += self._mishaps() - self._forgotten
        return counts | {name: own[name] for name in EVENTS if name not in counts}

    def _mishaps(self) -> Counter[str]:
        """Counted elsewhere, where they cannot be reset."""
        kept = self.state_file
        refused, unsaved = (bool(kept.refusal), kept.failures) if kept else (0, 0)
        return Counter(log_loss=postman.dropped, state_refused=int(refused), state_unsaved=unsaved)

    def status(self) -> dict[str, Any]:
        counts, status = self._all_counts(), self._handle.status()
        return status | {
            "reasons": (self.state_file.reasons() if self.state_file else []) + status["reasons"],
            "state_file": self.state_file and self.state_file.status(),
            "last_event": self._chronicle.times_s,
            "counts": counts,
            "events": {name: meaning for name, meaning in EVENTS.items() if counts[name]},
            "timing": self._handle.timing(),
            "lockstep": self._handle.lockstep,
            "links": [f"{start}-{end}" for start, end in self._handle.config.truss.links],
            "bus": msgspec.to_builtins(self._bus),
            "wire": self._connections.wire,
            "host": [setting._asdict() for setting in self.settings],
            "recorder": self.recorder and self.recorder.status(),
        }

    def _answer(self, requests: zmq.Socket) -> None:
        """As a REP socket would. That one loses its next reply if a peer sends no envelope and leaves."""
        frames = requests.recv_multipart()
        if b"" in frames:
            start = frames.index(b"") + 1
            reply = msgpack.packb(self._reply(frames[start:]), unicode_errors="replace")
            requests.send_multipart([*frames[:start], reply])

    def _reply(self, frames: list[bytes]) -> dict[str, Any]:
        try:
            return {"ok": True} | self._carry_out(*control.decode(frames))
        except (InputError, OSError) as error:
            reason = str(error)[:1000]
        except Exception as error:  # a bug here must not cost the operator control of the loop
            say(logging.ERROR, f"a control request failed\n{traceback.format_exc()}".rstrip())
            reason = f"internal error: {type(error).__name__}"
        self._counts["request_refused"] += 1
        return {"ok": False, "reason": reason}

    def _carry_out(self, name: str, arguments: dict[str, Any]) -> dict[str, Any]:
        request = control.parse(name, arguments)
        if name == "status":
            status = self.status()
            return {"cycle": status["command"]["cycle"], "status": status}
        if isinstance(request, control.StartRecording):
            return self._start_recording(request)
        if name == "stop_recording":
            if self.recorder is None or not self._handle.status()["recording"]:
                raise InputError("nothing is being recorded")
            return {"cycle": self.recorder.close(CLOSING_S)}
        cycle = control.carry_out(self._handle, name, arguments)
        if name == "reset_statistics":
            self._counts.subtract(self._counts.copy())
            self._connections.counts.clear()
            security.refusals.clear()
            self._chronicle, self._forgotten = Chronicle(self._publisher, self.status), self._mishaps()
        return {"cycle": cycle}

    def _start_recording(self, request: control.StartRecording) -> dict[str, Any]:
        path, split = Path(request.path), Split(request.split_s, request.split_mb)
        if self.recorder is not None and not self.recorder.closed:
            raise InputError(f"already recording to {self.recorder.path}")
        if request.overwrite and not split and path.exists() and not _is_recording(path):
            raise InputError(f"{path} is not a recording, and a request may overwrite nothing else")
        recorder = self.record(path, request.overwrite, split)
        return {"cycle": recorder.first_cycle, "path": recorder.status()["path"]}


def _is_recording(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(MAGIC)) in (MAGIC, b"")
