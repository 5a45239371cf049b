"""`loop.state_file`: the operating state on disk, from which a restarted loop carries on."""

import errno
import fcntl
import hashlib
import json
import logging
import os
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
from msgspec.structs import replace

from pff.config import Config, Vec3
from pff.core.actions import Do, action
from pff.core.operating import Operating
from pff.errors import InputError
from pff.realtime.handle import LoopHandle, steady_part
from pff.writing.lines import say
from pff.writing.whole import drafts_of, sync_folder, write_whole

VERSION = 3  # each adds only keys that have defaults, so the earlier ones are read as they are
MAX_BYTES = 1 << 20
LOOK_S = 0.1  # how often a change is looked for
REFRESH_S = 0.3  # after which the setpoint and the time in the plan, which never rest, are written again
ADVICE = "Begin a tile or check the target, then command `pff ctl track`."
# The settings that give the state its meaning. Any other may change across a restart.
BINDING = ("truss", "tile", "field", "plan", "screen.slip_m", "guides.wavelength_m")


class Kept(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    saved: str  # when, for people
    configuration: dict[str, str]  # a digest of each binding setting
    attitude_deg: Vec3 | None
    operating: Operating


class StateFile:
    """Call `resume` before the first cycle. Then `save` when you like, or `start` a thread that does."""

    def __init__(self, path: Path, config: Config) -> None:
        self.path, self.resumed, self.refusal, self.failure, self.failures = path, False, "", "", 0
        self._digests, self._ending, self._saved_s = _digests(config), threading.Event(), 0.0
        self._has_tracked = False
        self._last: Kept | None = None
        self._thread: threading.Thread | None = None
        self._lock = _lock(path)
        for draft in drafts_of(path):  # left by a loop that was killed as it wrote
            with suppress(OSError):
                draft.unlink()

    def resume(self, handle: LoopHandle) -> None:
        """Carry on from the file if there is one. If it cannot be used, keep it aside and go to standby."""
        if not self.path.exists():
            return
        try:
            kept = self._read()
            handle.resume(kept.operating, kept.attitude_deg)
        except InputError as error:
            self.refusal = f"The state file {self.path} was not used: {error}.{self._keep_aside()}"
            handle.act(action(Do.STANDBY))
            self.save(handle)  # at once, or a restart just now would find no file, and track
        else:
            self.resumed = True
            say(logging.INFO, f"carrying on from {self.path}, saved at {kept.saved[:40]}")

    def start(self, handle: LoopHandle) -> None:
        self._thread = threading.Thread(target=self._run, args=(handle,), name="pff-state", daemon=True)
        self._thread.start()

    def save(self, handle: LoopHandle, refresh: bool = True) -> None:
        """Write the state if it has changed. What changes with every frame counts only with `refresh`."""
        operating, attitude_deg = handle.operating()
        self._has_tracked |= operating.tracking
        kept, last = Kept("", self._digests, attitude_deg, operating), self._last
        if kept == last or (last and not refresh and _steady(kept) == _steady(last)):
            return
        self._saved_s = time.monotonic()
        body = msgspec.to_builtins(replace(kept, saved=datetime.now(UTC).isoformat(timespec="milliseconds")))
        try:
            write_whole(
                self.path, json.dumps({"pff_state": VERSION, "checksum": _digest(body)} | body) + "\n"
            )
            if last is None or _steady(kept) != _steady(last):
                sync_folder(self.path)
            self._last, self.failure = kept, ""
        except OSError as error:
            self.failure, self.failures = error.strerror or str(error), self.failures + 1

    def close(self, patience_s: float | None = None) -> None:
        """A thread saves once more first. If it is stuck on its disk, it is left to finish alone."""
        self._ending.set()
        if self._thread is not None:
            self._thread.join(patience_s)
        self._lock.close()

    def reasons(self) -> list[str]:
        """What the operator should know: why the loop began in standby, until it tracks, and any failure."""
        refused = self.refusal and not self._has_tracked
        failure = (
            f"The state file {self.path} cannot be written: {self.failure}. A restart would use an old state."
        )
        return [f"{self.refusal} {ADVICE}"] * bool(refused) + [failure] * bool(self.failure)

    def status(self) -> dict[str, Any]:
        path = str(self.path).encode(errors="replace").decode()
        return {"path": path, "resumed": self.resumed, "refusal": self.refusal, "failure": self.failure}

    def _run(self, handle: LoopHandle) -> None:
        while not self._ending.wait(LOOK_S):
            self.save(handle, refresh=time.monotonic() - self._saved_s >= REFRESH_S)
        self.save(handle)

    def _read(self) -> Kept:
        try:
            with self.path.open("rb") as file:
                body = json.loads(file.read(MAX_BYTES))
            version, checksum = body.pop("pff_state"), body.pop("checksum")
            if version not in range(1, VERSION + 1):
                raise InputError(
                    f"it has version {version!r:.20}, and this version of pff reads up to {VERSION}"
                )
            if checksum != _digest(body):
                raise InputError("it is damaged or has been edited, for its checksum fails")
            kept = msgspec.convert(body, Kept)
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"it cannot be read ({error.strerror})") from None
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError, msgspec.ValidationError):
            raise InputError("it is damaged, or is not a state file") from None
        if other := [
            key for key, digest in self._digests.items() if kept.configuration.get(key, digest) != digest
        ]:
            raise InputError(f"it is of another configuration, with another {' and '.join(other)}")
        return kept

    def _keep_aside(self) -> str:
        """It may be wanted again, or be some other file that was named by mistake."""
        path = self.path.resolve()
        names = (path.with_name(f"{path.name}.refused-{number}") for number in count(1))
        aside = next(name for name in names if not os.path.lexists(name))
        try:
            path.rename(aside)
        except OSError as error:
            raise InputError(f"{self.path} cannot be used, or moved aside: {error.strerror}") from None
        return f" It is kept as {aside.name}."


def _steady(kept: Kept) -> Kept:
    return replace(kept, operating=steady_part(kept.operating))


def _digests(config: Config) -> dict[str, str]:
    """By key, so that a message can name what differs, and a key that a later version adds spoils nothing."""
    settings: dict[str, Any] = {}
    for section, table in msgspec.to_builtins(config).items():
        keys = {f"{section}.{key}": value for key, value in table.items()} if isinstance(table, dict) else {}
        settings |= keys or {section: table}
    return {
        key: _digest(value) for key, value in settings.items() if {key, key.partition(".")[0]} & {*BINDING}
    }


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _lock(path: Path) -> BinaryIO:
    """Of a file beside it, since the state file itself is replaced at each change."""
    if path.exists() and not path.is_file():
        raise InputError(f"loop.state_file: {path} is not a file")
    try:
        lock = path.resolve().with_name(f".{path.resolve().name}.lock").open("ab")
    except OSError as error:
        raise InputError(f"loop.state_file: {path} cannot be written: {error.strerror}") from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno == errno.EWOULDBLOCK:  # anything else is a file system without locks
            lock.close()
            raise InputError(f"loop.state_file: another loop keeps its state in {path}") from None
    return lock
