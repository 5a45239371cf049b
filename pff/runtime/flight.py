"""The whole flight loop on threads of this process: what `pff run` runs, and the way to embed it."""

import logging
import os
import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Self

import zmq
from msgspec.structs import replace

from pff.bus import binding, endpoints, security, sockets
from pff.bus.connections import Connections
from pff.config import Config
from pff.configure import validate
from pff.core.actions import Do, action
from pff.errors import InputError
from pff.realtime import host, startup
from pff.realtime.handle import LoopHandle
from pff.recording.parts import Split
from pff.runtime.services import Services
from pff.runtime.state_file import StateFile
from pff.writing.kinds import KEPT
from pff.writing.lines import postman, say
from pff.writing.outputs import check_outputs

LINGER_MS = 100  # for the answer to `stop`
TELEMETRY_QUEUE = 10_000
warn = partial(say, logging.WARNING)


def check_access(config: Config) -> None:
    """Refuse endpoints or keys that no second try would mend."""
    bus, keys = endpoints.resolve(config.bus), config.security
    security.check(keys)
    if len(keys.instrument_keys) not in (0, 1, len(bus.sensors)):
        raise InputError("security.instrument_keys takes one key, or one for each sensors endpoint")
    if not (endpoints.is_local(bus.control) or keys.key or keys.allow_open_control):
        raise InputError(
            f"control on {bus.control} would obey anyone who can reach this host: set security.key "
            "(see `pff keys`), or allow it with security.allow_open_control = true"
        )


class FlightLoop:
    """Runs from `start()` to `close()`, or inside a `with` block.

    Peers in this process make their sockets on `context` and use the inproc:// endpoints in `bus`.
    A context that is passed in stays open; one that the loop made ends with it, and so do its sockets.
    """

    def __init__(
        self,
        config: Config,
        lockstep: bool = False,
        record: str | Path | None = None,
        context: zmq.Context | None = None,
        overwrite: bool = False,
        split_s: float | None = None,
        split_mb: float | None = None,
    ) -> None:
        """Checks and binds, which is quick. Compiling waits for `start`."""
        for warning in validate(config):
            warn(warning)
        self.config, self.bus = config, endpoints.resolve(config.bus)
        self._lockstep, self._record, self._overwrite = lockstep, record, overwrite
        self._split = Split(split_s, split_mb)
        check_access(config)
        self._check_recording()
        self._ended, self._failure, self._patience_s = threading.Event(), list[BaseException](), 10.0
        self._services: Services | None = None
        with ExitStack() as stack:
            self._stack = stack
            stack.callback(postman.flush)
            self._settings: list[host.Setting] = []
            self._state_file = kept = (
                StateFile(Path(path), config) if (path := config.loop.state_file) else None
            )
            if kept:
                stack.callback(lambda: kept.close(min(self._patience_s, 2.0)))
            if context is None:
                context, self._settings = host.tuned_context(config.host)
                self._stack.callback(context.destroy, 0)
            self.context = context
            # An I/O thread of its own, so that no viewer or key exchange comes before a command.
            self._ground = self._stack.enter_context(zmq.Context())
            bus, keys, direct = self.bus, config.security, self.bus.direct and startup.is_native()
            self._connections = Connections(
                context, bus.commands, bus.sensors, keys, keys.instrument_keys, direct
            )
            self._stack.callback(self._connections.close)
            self._telemetry = self._bind_ground("telemetry", zmq.XPUB)
            self._control = self._bind_ground("control", zmq.ROUTER)
            self._stack = stack.pop_all()

    def start(self) -> Self:
        """Returns once the loop is running."""
        try:
            startup.prepare()
            self.handle = LoopHandle(self.config, self._lockstep)
            self._services = services = Services(self.handle, self.bus, self._telemetry, self._connections)
            services.settings, services.state_file = self._settings, self._state_file
            if self._state_file:
                self._state_file.resume(self.handle)
                self._state_file.start(self.handle)
            self._stack.callback(lambda: services.recorder and services.recorder.close(self._patience_s))
            if self._record is not None:
                services.record(Path(self._record), self._overwrite, self._split)
            self._connections.start(self._relink, warn)  # only now, or a backlog would have grown
            tuned = threading.Event()
            self._spawn("pff-loop", lambda: self._fly(tuned))
            self._spawn("pff-services", lambda: services.run(self._control))
            tuned.wait()
        except BaseException:
            self._stack.close()
            raise
        if advice := host.advice(self._settings):
            warn(advice)
        return self

    def wait(self, timeout_s: float | None = None) -> bool:
        """True once the loop has stopped, as an operator may have asked it to."""
        return self._ended.wait(timeout_s)

    def status(self) -> dict[str, Any]:
        """What `pff ctl status --json` shows. It stays readable after `close`."""
        if self._services is None:
            raise InputError("the loop has not been started")
        return self._services.status()

    def close(self, patience_s: float = 10.0) -> None:
        """Stop, waiting at most this long for a recording's disk."""
        self._patience_s = patience_s
        self._stack.close()
        if self._failure:
            raise self._failure.pop()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _check_recording(self) -> None:
        if self._record is not None:
            check_outputs([(self._split.first_path(Path(self._record)), KEPT)], overwrite=self._overwrite)
        elif self._split:
            raise InputError("there is no recording to split; name one with --record")

    def _bind(self, context: zmq.Context, kind: int, endpoint: str, queue: int = 1000) -> zmq.Socket:
        socket = sockets.bind(context, kind, endpoint, self.config.security, queue)
        self._stack.callback(sockets.release, socket, LINGER_MS)
        return socket

    def _bind_ground(self, name: str, kind: int) -> zmq.Socket:
        """A default path that another loop has is no reason not to fly."""
        endpoint = getattr(self.bus, name)
        context = self.context if endpoint.startswith("inproc://") else self._ground
        queue = TELEMETRY_QUEUE if kind == zmq.XPUB else 1000
        try:
            return self._bind(context, kind, endpoint, queue)
        except binding.InUseError:
            if getattr(self.config.bus, name):
                raise
        own = f"{endpoint}-{os.getpid()}-{id(self) >> 4 & 0xFFFF:x}"
        warn(f"another loop has the default {name} endpoint, so this one's is {own}")
        self.bus = replace(self.bus, **{name: own})
        return self._bind(context, kind, own, queue)

    def _relink(self) -> None:
        """Tell the cycle when an instrument goes, so that it believes a restart at once."""
        if not self.handle.stopped:
            self.handle.act(action(Do.RELINK))

    def _fly(self, tuned: threading.Event) -> None:
        try:
            self._settings += host.tune_thread(self.config.host)
        finally:
            tuned.set()
        startup.drive(self.handle, self._connections)

    def _spawn(self, name: str, job: Callable[[], None]) -> None:
        """Either thread's end ends the other, so that a loop never flies without its operator."""

        def run() -> None:
            try:
                job()
            except BaseException as error:
                self._failure.append(error)
            finally:
                self.handle.stop()
                self._ended.set()

        thread = threading.Thread(target=run, name=name, daemon=True)
        thread.start()
        self._stack.callback(thread.join)
        self._stack.callback(self.handle.stop)
