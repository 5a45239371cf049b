"""Which flight software the instrument is joined to."""

import re
import shlex
import sys
from pathlib import Path

from msgspec.structs import replace

from pff.bus.endpoints import NAMES
from pff.config import Bus, Section
from pff.errors import InputError

PLACEHOLDER = re.compile(r"\{(config|sensors|commands|telemetry|control|lockstep)\}")


class Software(Section, frozen=True):
    """By default pff: in this process for lockstep, and as `pff run` for real time."""

    bus: bool = False  # use `pff run` and sockets for lockstep too
    command: str = ""  # a command line, which may hold any PLACEHOLDER
    running: bool = False  # it is already on the endpoints in the scenario's [flight.bus]
    timeout_s: float = 5.0  # the longest that it may go without a command
    start_timeout_s: float = 120.0  # and without answering its first ping
    optional: bool = False  # with `running`: it may come and go

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.command and self.running:
            raise InputError("give a command line for the software, or say that it is running, not both")
        if not (self.timeout_s > 0 and self.start_timeout_s > 0):
            raise InputError("the software's timeouts must be above 0 s")
        if self.command and not self._split():
            raise InputError("the software's command line is empty")

    @property
    def is_pff(self) -> bool:
        return not self.command and not self.running

    def describe(self, lockstep: bool) -> str:
        if self.is_pff:
            return "pff, in one process" if lockstep and not self.bus else "pff, over ZeroMQ"
        return self.command or "software that was already running"

    def bus_for(self, bus: Bus, folder: Path) -> Bus:
        """Software that can be told where the bus is gets one of its own, so that runs never meet."""
        told = set(PLACEHOLDER.findall(self.command))
        names = [name for name in NAMES if self.is_pff or told & {"config", name}]
        if names:  # a loop on the default endpoints is someone else's, and must not be commanded
            names += ["control", "telemetry"]
        own = {name: f"ipc://{folder}/{name}" for name in names}
        return replace(bus, **{name: getattr(bus, name) or own.get(name, "") for name in NAMES})

    def words(self, config: Path, bus: Bus, lockstep: bool, record: Path | None) -> list[str]:
        values = {name: getattr(bus, name) for name in NAMES}
        values |= {"sensors": bus.sensors[0], "config": str(config), "lockstep": "--lockstep" * lockstep}
        words = self._split() or [sys.executable, "-m", "pff", "run", "{config}", "{lockstep}"]
        words = [word for word in words if lockstep or word != "{lockstep}"]
        words = [PLACEHOLDER.sub(lambda found: values[found[1]], word) for word in words]
        return [*words, "--record", str(record.absolute())] if record else words

    def _split(self) -> list[str]:
        try:
            return shlex.split(self.command)
        except ValueError as error:
            raise InputError(f"the software's command line cannot be read: {error}") from None


def recording_of(path: Path, life: int) -> Path:
    """A loop that is restarted records to run-2.mcap, and so on."""
    return path if life == 1 else path.with_stem(f"{path.stem}-{life}")
