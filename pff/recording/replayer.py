"""Run journal blocks through a new cycle, as fast as it goes."""

from typing import Any, NamedTuple

import numpy as np

from pff.compiled.intrinsics import address, copy, move_bytes, size_of
from pff.compiled.jit import Bytes, Record, entry, kernel
from pff.config import Config
from pff.core.actions import Action, apply
from pff.core.build import new_cycle
from pff.core.cycle import accept, adapt, answer
from pff.core.state import Cycle
from pff.errors import InputError
from pff.realtime import snapshots
from pff.realtime.journal import DAMAGED, Entry, count_entries, read_header
from pff.realtime.monitor import Timing
from pff.wire.decode import SCIENCE
from pff.wire.encode import COMMAND_BYTES, Answer, read_back


class Measurement(Record):
    """A `science` packet."""

    seq: int
    t_ns: int
    delay_m: float


class Acted(Record):
    cycle: int  # the first that it affected
    action: Action


class Replayed(NamedTuple):
    """Structured arrays. The first three and the last have a row for each command."""

    recorded: np.ndarray  # of Answer; the fields that are not sent come from the replay
    replayed: np.ndarray
    timing: np.ndarray
    science: np.ndarray  # of Measurement
    actions: np.ndarray  # of Acted
    identical: np.ndarray  # whether the two commands' bytes match


class Replayer:
    def __init__(self, config: Config, lockstep: bool) -> None:
        self._config, self._lockstep = config, lockstep
        self.cycle = new_cycle(config, lockstep)

    def restore(self, fields: dict[str, Any]) -> None:
        self.cycle = new_cycle(self._config, self._lockstep)
        snapshots.restore(self.cycle, fields)

    def run(self, block: bytes) -> Replayed:
        count = count_entries(block)
        commands = count[Entry.COMMAND]
        rows = Replayed(
            Answer.array(commands),
            Answer.array(commands),
            Timing.array(commands),
            Measurement.array(count[Entry.PACKET]),
            Acted.array(count[Entry.ACTION]),
            np.zeros(commands, np.bool_),
        )
        measured = -1
        if count[Entry.TIMING] == commands:
            measured = _replay(self.cycle, np.frombuffer(bytearray(block), np.uint8), *rows)
        if measured < 0:
            raise InputError(DAMAGED)
        return rows._replace(science=rows.science[:measured])


@entry
def _replay(
    cycle: Cycle,
    block: Bytes,
    recorded: np.ndarray,
    replayed: np.ndarray,
    timing: np.ndarray,
    science: np.ndarray,
    actions: np.ndarray,
    identical: np.ndarray,
) -> int:
    """Returns how many science packets there were, or -1 if an entry makes no sense."""
    at = timed = commands = measured = acted = 0
    while at < len(block):
        kind, size, end = read_header(block, at)
        data, packet, at = block[at + 8 :], cycle.packet, end
        if kind == Entry.PACKET:
            accept(cycle, data, size)
            if packet.type == SCIENCE:
                row = science[measured]
                row.seq, row.t_ns, row.delay_m = packet.seq, packet.t_ns, packet.delay_m
                measured += 1
        elif kind == Entry.ACTION and size == size_of(actions[acted].action):
            move_bytes(address(actions[acted].action), address(data), size)
            actions[acted].cycle = cycle.state.command.cycle + 1
            apply(cycle, actions[acted].action)
            acted += 1
        elif kind == Entry.TIMING and size == size_of(timing[timed]):
            move_bytes(address(timing[timed]), address(data), size)
            if not 0 <= timing[timed].overdue < 2**40:
                return -1
            timed += 1
        elif kind == Entry.COMMAND and size == COMMAND_BYTES and timed == commands + 1:
            answer(cycle, timing[commands].overdue)
            identical[commands] = _compare(cycle, data, recorded[commands], replayed[commands])
            adapt(cycle)
            commands += 1
        else:
            return -1
    return measured


@kernel
def _compare(cycle: Cycle, sent: Bytes, recorded: Answer, replayed: Answer) -> bool:
    copy(replayed, cycle.state.command)
    copy(recorded, replayed)
    read_back(recorded, sent)
    same = True
    for at in range(COMMAND_BYTES):
        same &= sent[at] == cycle.state.out[at]
    return same
