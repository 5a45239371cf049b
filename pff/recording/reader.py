"""Read a recording as a stream, in constant memory, and past any damage."""

import json
from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import msgspec

from pff.config import Config
from pff.configure import parse_config
from pff.errors import InputError
from pff.recording import format1
from pff.recording.block import Block
from pff.recording.ledger import Ledger, Loss, Stretch
from pff.recording.recorder import FORMAT
from pff.recording.replayer import Replayed, Replayer
from pff.recording.scanner import begins_as_recording, scan

HEADER_BYTES = 1 << 24  # how far a header is looked for in a file that does not begin as a recording
MOST_NOTES = 10


class Header(msgspec.Struct):
    format: int
    version: str
    lockstep: bool
    unix_minus_monotonic_ns: int
    config: dict[str, Any]
    revision: int = format1.REVISION
    started_ns: int = 0  # the same in every part of a split recording
    part: int = 1


class Recording:
    """Its header is read at once. What it lacks is known once it has been gone through."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.header, self.started_ns = self._read_header()
        self.config = parse_config(self.header.config, f"the configuration in {path}")
        self._ledger, self._remarks = self._new_ledger(), list[str]()

    def stretches(self) -> Iterator[Stretch]:
        """All that can be read. Each command has its context, which for format 1 has to be worked out."""
        if self.header.format > 1:
            yield from self._stretches()
            return
        restorer = format1.Restorer(self.config, self.header.lockstep)
        for stretch in self._stretches():
            restorer.complete(stretch.block, stretch.snapshot)
            yield stretch
        self._remarks += restorer.notes()

    def blocks(self) -> Iterator[Block]:
        return (stretch.block for stretch in self.stretches())

    def replays(self, config: Config | None = None) -> Iterator[tuple[Block, Replayed]]:
        """Each block, and its replay with the recorded settings or these.

        After commands have been lost the cycle runs on, but is not in step until the next snapshot.
        """
        replayer = Replayer(config or self.config, self.header.lockstep, self.header.revision)
        in_step = False
        for block, follows, snapshot, _ in self._stretches():
            in_step &= follows
            if snapshot and not in_step:
                replayer.restore(snapshot)
                in_step = snapshot["cycle"] == block.first_cycle - 1
            yield block, replayer.run(block.data)._replace(in_step=in_step)

    @cached_property
    def has_group_delays(self) -> bool:
        """Found by a reading of its own, which leaves the account of this one alone."""
        return any(b"group_delays_m" in stretch.block.data for stretch in Recording(self.path)._stretches())

    @property
    def losses(self) -> list[Loss]:
        return self._ledger.losses

    @property
    def cut_short(self) -> bool:
        return self._ledger.cut_short

    @property
    def damaged(self) -> bool:
        """Has damage to the file cost commands, or may it have?"""
        return self._ledger.damaged

    def notes(self) -> list[str]:
        """What a reader should know is missing."""
        notes = [loss.describe() for loss in self.losses]
        if len(notes) > MOST_NOTES:
            commands = sum(loss.commands or 0 for loss in self.losses)
            notes[MOST_NOTES:] = [f"in all {commands} commands, in {len(notes)} gaps"]
        notes += [f"{damage}, which cost no command" for damage in self._ledger.harmless[:MOST_NOTES]]
        unclosed = ["the recording was not closed, so its last moments may be missing"] * self.cut_short
        return notes + self._remarks + unclosed

    def _read_header(self) -> tuple[Header, int]:
        path = self.path
        ours = path.is_file() and begins_as_recording(path)
        chunks = (item for item in scan(path, None if ours else HEADER_BYTES) if isinstance(item, list))
        message = next((chunk[0] for chunk in chunks if chunk[0].topic == "header"), None)
        try:
            fields = json.loads(message.data if message else b"")
            found = fields["format"]
            header = msgspec.convert(fields, Header) if found in range(1, FORMAT + 1) else None
        except (ValueError, TypeError, KeyError, RecursionError, msgspec.ValidationError):
            what = (
                "damaged: its header cannot be read" if ours else "not a recording made by `pff run --record`"
            )
            raise InputError(f"{path} is {what}") from None
        if header is None:
            raise InputError(
                f"{path} has format {found!r}, and this version of pff reads up to format {FORMAT}"
            )
        return header, message.time_ns if message else 0

    def _stretches(self) -> Iterator[Stretch]:
        self._ledger, self._remarks = self._new_ledger(), []
        return self._ledger.follow(scan(self.path))

    def _new_ledger(self) -> Ledger:
        if self.header.format == 1:
            return Ledger(partial(format1.upgrade, self.config, self.header.lockstep), one_sequence=True)
        return Ledger(dict, one_sequence=False)
