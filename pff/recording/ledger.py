"""Follow the run of cycles through a recording's chunks, and account for every break in it."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import msgpack
import msgspec

from pff.recording.block import Block
from pff.recording.container import SEQUENCES, Message
from pff.recording.scanner import CutShort, Damage
from pff.recording.topics import Happened

Fields = dict[str, Any]
NONSENSE = (ValueError, TypeError, LookupError, OverflowError, RecursionError, msgpack.UnpackException)
OUT_OF_PLACE = "a chunk is missing or out of place"


class Loss(msgspec.Struct):
    """Commands that are not in the file."""

    commands: int | None  # None if nothing tells how many
    cause: str
    after_cycle: int | None = None  # None at the start

    def describe(self) -> str:
        what = "commands may be missing" if self.commands is None else f"{self.commands} commands are missing"
        where = "at the start" if self.after_cycle is None else f"after cycle {self.after_cycle}"
        return f"{what} {where}: {self.cause}"


class Stretch(NamedTuple):
    """A block of the journal, and what came with it."""

    block: Block
    follows: bool  # nothing is missing between the last block and this one
    snapshot: Fields | None  # if there has been one since the last block
    events: list[Happened]


class Ledger:
    def __init__(self, upgrade: Callable[[Fields], Fields], one_sequence: bool) -> None:
        """Format 1 has snapshots to upgrade, and numbers the messages of all its topics as one sequence."""
        self.losses: list[Loss] = []
        self.harmless: list[str] = []
        self.damaged = self.cut_short = False
        self._upgrade, self._one_sequence = upgrade, one_sequence
        self._sequence: int | None = 0  # the next one, if it is known
        self._cycle: int | None = None  # the last that is accounted for
        self._snapshot: Fields | None = None
        self._follows = True
        self._damage, self._costly = "", False  # damage whose cost is not yet counted

    def follow(self, items: Iterable[list[Message] | Damage | CutShort]) -> Iterator[Stretch]:
        for item in items:
            if isinstance(item, CutShort):
                self.cut_short = True
            elif isinstance(item, Damage):
                damage = f"bytes {item.start} to {item.end} are damaged"
                self.harmless += [damage] * item.mended
                self._damage = self._damage or damage * (not item.mended)
            else:
                try:
                    stretch = self._read(item)
                except (*NONSENSE, msgspec.DecodeError):
                    self._break("a chunk is damaged, although its checksum holds")
                    continue
                if stretch:
                    yield stretch
        if self._damage:
            self._lose(None)

    def _read(self, chunk: list[Message]) -> Stretch | None:
        first, named = chunk[0], {message.topic: message.data for message in chunk}
        if self._one_sequence or first.topic == "journal":
            if self._sequence not in (None, first.sequence):
                self._break(OUT_OF_PLACE)
            self._sequence = (first.sequence + 1) % SEQUENCES
        if "gap" in named:
            self._mark(msgspec.json.decode(named["gap"], type=Loss))
        if "snapshot" in named:
            snapshot = self._upgrade(msgpack.unpackb(named["snapshot"]))
            self._reach(msgspec.convert(snapshot["cycle"], int))
            self._snapshot = snapshot
        events = [
            msgspec.json.decode(message.data, type=Happened) for message in chunk if message.topic == "event"
        ]
        if "journal" not in named:
            return Stretch(Block(b"", self._cycle or 0), True, None, events) if events else None
        block = Block(named["journal"], self._cycle or 0)
        if len(block.commands):
            self._reach(block.first_cycle - 1)
            self._settle()
            self._cycle = block.last_cycle
        stretch = Stretch(block, self._follows, self._snapshot, events)
        self._follows, self._snapshot = True, None
        return stretch

    def _mark(self, loss: Loss) -> None:
        """The recorder's own word of a gap."""
        self.losses.append(Loss(loss.commands, loss.cause, self._cycle))
        self._cycle = None if self._cycle is None else self._cycle + (loss.commands or 0)
        self._follows, self._snapshot = False, None

    def _reach(self, cycle: int) -> None:
        """What comes next follows this cycle."""
        trusted = self._follows or self._damage  # a mark in format 1 may count a command too few
        if self._cycle is not None and cycle < self._cycle and trusted:
            raise ValueError("these cycles have been before")
        if self._cycle is not None and cycle > self._cycle and trusted:
            self._break(OUT_OF_PLACE)
            self._lose(cycle - self._cycle)
            self._sequence = None
        elif self._cycle is None and self._costly:
            self._lose(None)
        self._cycle = cycle

    def _settle(self) -> None:
        """Commands have come, and none is missing before them."""
        if self._costly:
            self._lose(0)
        elif self._damage:
            self.harmless.append(self._damage)
            self._damage = ""

    def _break(self, cause: str) -> None:
        self._damage, self._costly, self._follows = self._damage or cause, True, False

    def _lose(self, commands: int | None) -> None:
        self.losses.append(Loss(commands, self._damage, self._cycle))
        self._damage, self._costly, self.damaged = "", False, True
