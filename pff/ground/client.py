"""Command a running loop."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import msgpack
import numpy as np
import zmq

from pff.bus import endpoints, sockets
from pff.config import Security
from pff.errors import InputError

Vector = Sequence[float] | np.ndarray


class RefusedError(InputError):
    """The loop refused the request, and carries on as before."""


class NoAnswerError(InputError):
    """No loop answered in time."""


class Client:
    """Each command returns the cycle at which it took effect, or raises RefusedError with the reason."""

    def __init__(
        self,
        endpoint: str = "",
        security: Security = sockets.OPEN,
        timeout_s: float = 5.0,
        context: zmq.Context | None = None,
    ) -> None:
        if not isinstance(endpoint or "", str) or not isinstance(security, Security):
            raise InputError(
                "a Client takes two parts of a configuration: config.bus.control, config.security"
            )
        if not 0 < timeout_s <= 86_400:
            raise InputError(f"the timeout must be above 0 s and at most a day, not {timeout_s}")
        self.endpoint = endpoints.check(endpoint or endpoints.default("control"))
        self.security, self.timeout_s = security, timeout_s
        self._context = context or zmq.Context.instance()
        self._socket: zmq.Socket | None = None

    def status(self) -> dict[str, Any]:
        """Mode, last command, gauges, `counts`, `timing`, and the recording."""
        return self.request("status")["status"]

    def standby(self) -> int:
        return self.request("standby")["cycle"]

    def track(self) -> int:
        return self.request("track")["cycle"]

    def set_target(self, target: Vector) -> int:
        return self.request("set_target", target=target)["cycle"]

    def begin_tile(
        self,
        guide_stars: Sequence[Vector],
        target: Vector | None = None,
        roll_axis: Vector | None = None,
        attitude_deg: Vector | None = None,
    ) -> int:
        """Take new guide stars, with the current readings as the reference.

        `attitude_deg` puts the tile on the sky: right ascension and declination of +z, position angle of +y.
        """
        given = _given(target=target, roll_axis=roll_axis, attitude_deg=attitude_deg)
        return self.request("begin_tile", guide_stars=guide_stars, **given)["cycle"]

    def use_baseline(self, baseline: str) -> int:
        """Switch to the "science" or the "auxiliary" baseline."""
        return self.request("use_baseline", baseline=baseline)["cycle"]

    def mask(self, gauge: int | str) -> int:
        """Solve without a gauge, given by its number from 1 in packet order, or as "2-5"."""
        return self.request("mask", gauge=gauge)["cycle"]

    def unmask(self, gauge: int | str) -> int:
        return self.request("unmask", gauge=gauge)["cycle"]

    def offset(self, offset_m: float) -> int:
        """Add this much to the setpoint, in place of any earlier offset."""
        return self.request("offset", offset_m=offset_m)["cycle"]

    def search(self, search_m: float | None = None) -> int:
        """Begin to look for the science fringe, this far to each side. `status()["trim"]` follows it."""
        return self.request("search", **_given(search_m=search_m))["cycle"]

    def start_recording(
        self,
        path: str | Path,
        overwrite: bool = False,
        split_s: float | None = None,
        split_mb: float | None = None,
    ) -> int:
        """Record to a file on the loop's host, or to numbered files of at most this length or size."""
        given = _given(split_s=split_s, split_mb=split_mb)
        return self.request("start_recording", path=str(path), overwrite=overwrite, **given)["cycle"]

    def stop_recording(self) -> int:
        return self.request("stop_recording")["cycle"]

    def reset_statistics(self) -> int:
        return self.request("reset_statistics")["cycle"]

    def stop(self) -> int:
        return self.request("stop")["cycle"]

    def request(self, name: str, /, **arguments: Any) -> dict[str, Any]:
        """Send any request, and return the loop's reply."""
        packet = msgpack.packb({"type": name, **arguments}, default=lambda value: np.asarray(value).tolist())
        if self._socket is None:
            self._socket = sockets.connect(self._context, zmq.REQ, self.endpoint, self.security)
        deadline = time.monotonic() + self.timeout_s
        try:
            self._wait(self._socket, zmq.POLLOUT, deadline).send(packet)
            data = self._wait(self._socket, zmq.POLLIN, deadline).recv()
        except BaseException:
            self.close()  # or the request would wait in the queue, and command a loop that starts later
            raise
        try:
            reply = msgpack.unpackb(data, strict_map_key=False)
            reason = None if reply["ok"] else reply["reason"]
        except (ValueError, TypeError, KeyError, msgpack.UnpackException):
            raise InputError(f"what answers at {self.endpoint} is not a loop") from None
        if reason is not None:
            raise RefusedError(f"refused: {reason}")
        return reply

    def _wait(self, socket: zmq.Socket, event: int, deadline: float) -> zmq.Socket:
        if not socket.poll(max(0, round(1000 * (deadline - time.monotonic()))), event):
            raise NoAnswerError(
                f"no answer from {self.endpoint} within {self.timeout_s:g} s: "
                "is the loop running there, and do the keys match?"
            )
        return socket

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _given(**arguments: Any) -> dict[str, Any]:
    """A loop refuses keys that it does not know, so those that are not used are not sent."""
    return {name: value for name, value in arguments.items() if value is not None}
