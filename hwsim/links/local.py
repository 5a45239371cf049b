"""pff's loop in this process, in lockstep."""

from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hwsim.instrument.simulator import Simulator
from hwsim.links.codec import Codec, fill_codec
from hwsim.links.in_process import play_directly
from hwsim.software import recording_of
from pff.core.actions import Do, action
from pff.realtime import startup
from pff.realtime.handle import LoopHandle
from pff.recording.recorder import Recorder
from pff.runtime.control import carry_out
from pff.runtime.state_file import StateFile


class LocalLink:
    owns_software = True

    def __init__(self, simulator: Simulator, record: Path | None) -> None:
        self._simulator, self._config, self._record = simulator, simulator.scenario.flight, record
        self._codec, self._lives = Codec.new(), 0
        self._recorder: Recorder | None = None
        self._folder: TemporaryDirectory[str] | None = None
        fill_codec(self._codec, simulator.scenario)

    def open(self) -> None:
        startup.prepare()
        self.launch()
        self.play(0)

    def launch(self) -> None:
        self._handle, self._lives = LoopHandle(self._config, lockstep=True), self._lives + 1
        if self._folder is not None:
            with closing(self._state_file(self._folder)) as state_file:
                state_file.resume(self._handle)
        if self._record is not None:
            self._recorder = Recorder(self._handle, recording_of(self._record, self._lives))

    def play(self, end: int) -> None:
        play_directly(self._simulator.state, self._simulator.rings, self._codec, self._handle.loop, end)
        if self._recorder is not None:
            self._recorder.flush()

    def confirm(self) -> None:
        """A loop in this process cannot have hung unnoticed."""

    def request(self, name: str, arguments: dict[str, Any]) -> int:
        return carry_out(self._handle, name, arguments)

    def status(self) -> dict[str, Any] | None:
        return self._handle.status()

    def counts(self) -> dict[str, int]:
        """Quicker than `status`."""
        return self._handle.counts()

    def reconnect(self) -> None:
        self._handle.act(action(Do.RELINK))

    def kill(self) -> None:
        """As if the loop had been writing its state file all along."""
        if self._folder is None:
            self._folder = TemporaryDirectory(prefix="hwsim-")
        with closing(self._state_file(self._folder)) as state_file:
            state_file.save(self._handle)
        self._stop_recording()

    def close(self) -> None:
        self._stop_recording()
        if self._folder is not None:
            self._folder.cleanup()

    def _state_file(self, folder: "TemporaryDirectory[str]") -> StateFile:
        """The rig's own. One that the configuration names belongs to a real loop."""
        return StateFile(Path(folder.name, "pff.state"), self._config)

    def _stop_recording(self) -> None:
        if self._recorder is not None:
            self._recorder.close()
            self._recorder = None
