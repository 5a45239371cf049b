"""Run journal blocks through today's cycle, as fast as it goes."""

import sys
from functools import cache
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numba.core import event

from pff.compiled.intrinsics import address, copy, move_bytes, size_of
from pff.compiled.jit import Bytes, entry, kernel
from pff.config import Config
from pff.core import REVISION
from pff.core.actions import Action, apply
from pff.core.build import new_cycle
from pff.core.cycle import accept, adapt, answer
from pff.core.operating import Operating, resume
from pff.core.state import Cycle, State
from pff.errors import InputError, about
from pff.realtime import snapshots
from pff.realtime.journal import DAMAGED, Entry, count_entries, read_header
from pff.realtime.monitor import Timing
from pff.wire.encode import Answer


class Replayed(NamedTuple):
    """A row for each command of a block."""

    commands: np.ndarray  # of Answer
    identical: np.ndarray  # whether its bytes match those that were recorded
    in_step: bool = True  # the cycle has missed nothing since its snapshot, so its commands can match


class Replayer:
    def __init__(self, config: Config, lockstep: bool, revision: int = REVISION) -> None:
        """`revision` is that of the cycle that made the recording."""
        self._config, self._lockstep, self._revision = config, lockstep, revision
        self.cycle = new_cycle(config, lockstep)
        _load()

    def restore(self, fields: dict[str, Any]) -> None:
        """Start from a snapshot: from all of it if this cycle can, and else from its operating state."""
        self.cycle = cycle = new_cycle(self._config, self._lockstep)
        try:
            if self._revision == REVISION and snapshots.fits(cycle, fields):
                snapshots.restore(cycle, fields)
            elif fields["operating"] is not None:  # or the cycle had not begun
                with about("this recording starts in mid-run, and its state does not fit these settings"):
                    resume(cycle, msgspec.convert(fields["operating"], Operating), unseen=False)
                cycle.state.command.cycle = fields["cycle"]
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, OverflowError, msgspec.ValidationError):
            raise InputError("the recording is damaged: a snapshot cannot be read") from None

    def run(self, block: bytes) -> Replayed:
        return _run(self.cycle, block)


def _run(cycle: Cycle, block: bytes) -> Replayed:
    count = count_entries(block)[Entry.COMMAND]
    rows = Replayed(Answer.array(count), np.zeros(count, np.bool_))
    if not _replay(cycle, np.frombuffer(bytearray(block), np.uint8), Timing.new(), Action.new(), *rows[:2]):
        raise InputError(DAMAGED)
    return rows


@cache
def _load() -> None:
    """Say so if the replay has to be compiled first."""

    class Notice(event.Listener):
        told = False

        def on_start(self, _: object) -> None:
            if not self.told:
                print("pff: compiling the replay; this takes some seconds, once", file=sys.stderr, flush=True)
            self.told = True

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Notice()):
        _run(Cycle.new(), b"")


@entry
def _replay(
    cycle: Cycle, block: Bytes, timing: Timing, action: Action, commands: np.ndarray, identical: np.ndarray
) -> bool:
    """False if an entry makes no sense."""
    at = row = 0
    while at < len(block):
        kind, size, end = read_header(block, at)
        data, at = block[at + 8 :], end
        if kind == Entry.PACKET:
            accept(cycle, data, size)
        elif kind == Entry.ACTION and size == size_of(action):
            move_bytes(address(action), address(data), size)
            apply(cycle, action)
        elif kind == Entry.TIMING and size == size_of(timing):
            move_bytes(address(timing), address(data), size)
        elif kind == Entry.COMMAND and 0 <= timing.overdue < 2**40:
            answer(cycle, timing.overdue)
            copy(commands[row], cycle.state.command)
            commands[row].cycle = timing.cycle  # after a loss, this cycle has counted fewer
            identical[row] = _matches(cycle.state, data, size)
            adapt(cycle)
            row += 1
        elif kind != Entry.CONTEXT and kind != Entry.EVENT:
            return False
    return True


@kernel
def _matches(state: State, sent: Bytes, size: int) -> bool:
    same = size == state.out_size
    for at in range(min(size, state.out_size)):
        same &= sent[at] == state.out[at]
    return same
