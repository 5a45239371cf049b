"""Read a recording as a stream, in constant memory."""

import json
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
import msgspec
from numba.core import event

from pff.config import Config
from pff.configure import parse_config
from pff.errors import InputError
from pff.recording.container import CutShortError, messages
from pff.recording.recorder import FORMAT
from pff.recording.replayer import Replayed, Replayer


class Header(msgspec.Struct):
    version: str
    lockstep: bool
    unix_minus_monotonic_ns: int
    config: dict[str, Any]


class Loss(msgspec.Struct):
    """A marked gap."""

    commands: int
    cause: str
    after_cycle: int = 0


class Block(NamedTuple):
    data: bytes  # journal entries
    first_cycle: int
    rows: Replayed


class Recording:
    """Its header is read at once. `losses` and `cut_short` are known once `blocks` has been gone through."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.losses: list[Loss] = []
        self.cut_short = False
        topic, message = next(messages(self.path), ("", None))
        try:
            fields = json.loads(message.data) if message and topic == "header" else {}
            found = fields["format"]
            header = msgspec.convert(fields, Header) if found == FORMAT else None
        except (ValueError, TypeError, KeyError, RecursionError, msgspec.ValidationError):
            raise InputError(f"{path} is damaged: its header cannot be read") from None
        if header is None:
            raise InputError(f"{path} has format {found!r}, and this version of pff reads format {FORMAT}")
        self.started_ns = message.log_time if message else 0
        self.header, self.config = header, parse_config(header.config, f"the configuration in {path}")
        _load_replayer()

    def blocks(self, config: Config | None = None) -> Iterator[Block]:
        """Each block, and its replay with the recorded settings or these. Damage raises InputError."""
        replayer = Replayer(config or self.config, self.header.lockstep)
        self.losses, restored, cycle = [], False, 0
        try:
            for topic, message in messages(self.path):
                if topic == "snapshot":
                    replayer.restore(msgpack.unpackb(message.data))
                    restored = True
                elif topic == "gap":
                    loss = msgspec.json.decode(message.data, type=Loss)
                    self.losses.append(Loss(loss.commands, loss.cause, cycle))
                    restored = False
                elif topic == "journal":
                    if not restored:
                        raise ValueError("a block has no snapshot before it")
                    first = int(replayer.cycle.state.command.cycle) + 1
                    rows = replayer.run(message.data)
                    cycle = first - 1 + len(rows.recorded)
                    yield Block(message.data, first, rows)
        except CutShortError:
            self.cut_short = True
        except InputError:
            raise
        except (ValueError, msgpack.UnpackException, msgspec.DecodeError) as error:
            raise InputError(f"{self.path} is damaged after cycle {cycle}: {error}") from None

    def notes(self) -> list[str]:
        """What a reader should know is missing."""
        notes = [
            f"{n.commands} commands are missing after cycle {n.after_cycle}: {n.cause}" for n in self.losses
        ]
        if len(notes) > 10:
            notes[10:] = [f"in all {sum(n.commands for n in self.losses)} commands, in {len(notes)} gaps"]
        return notes + ["the recording was not closed, so its last moments may be missing"] * self.cut_short


@cache
def _load_replayer() -> None:
    """Say so if it has to be compiled first."""

    class Notice(event.Listener):
        told = False

        def on_start(self, _: object) -> None:
            if not self.told:
                print("pff: compiling the replay; this takes some seconds, once", file=sys.stderr, flush=True)
            self.told = True

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Notice()):
        Replayer(Config(), lockstep=True).run(b"")


def replay_blocks(path: str | Path, config: Config | None = None) -> Iterator[Replayed]:
    return (block.rows for block in Recording(path).blocks(config))
