"""Control requests: what they look like, and how each becomes a checked action for the cycle."""

import re
from typing import TYPE_CHECKING, Any, Literal

import msgpack

from pff import geometry
from pff.config import Config, Section, Vec3
from pff.core.actions import Action, Do, action
from pff.errors import InputError
from pff.limits import MAX_OFFSET_M, MAX_PACKET_BYTES, MAX_SEARCH_M
from pff.reading.schema import convert, nearest

if TYPE_CHECKING:
    from pff.realtime.handle import LoopHandle

USUAL_SEARCH_M = 50e-6


class Plain(Section, frozen=True):
    """A request with no arguments."""


class SetTarget(Section, frozen=True):
    target: Vec3


class BeginTile(Section, frozen=True):
    guide_stars: tuple[Vec3, Vec3]
    target: Vec3 | None = None
    roll_axis: Vec3 | None = None
    attitude_deg: Vec3 | None = None  # as `tile.attitude_deg` in a configuration


class UseBaseline(Section, frozen=True):
    baseline: Literal["science", "auxiliary"]


class Mask(Section, frozen=True):
    gauge: int | str


class Offset(Section, frozen=True):
    offset_m: float


class Search(Section, frozen=True):
    search_m: float | None = None  # to each side; by default trim.search_m, or else USUAL_SEARCH_M


class StartRecording(Section, frozen=True):
    path: str
    overwrite: bool = False
    split_s: float | None = None
    split_mb: float | None = None


REQUESTS: dict[str, tuple[type[Section], Do | None]] = {
    "status": (Plain, None),
    "standby": (Plain, Do.STANDBY),
    "track": (Plain, Do.TRACK),
    "set_target": (SetTarget, Do.TARGET),
    "begin_tile": (BeginTile, Do.TILE),
    "use_baseline": (UseBaseline, Do.BASELINE),
    "mask": (Mask, Do.MASK),
    "unmask": (Mask, Do.UNMASK),
    "offset": (Offset, Do.OFFSET),
    "search": (Search, Do.SEARCH),
    "start_recording": (StartRecording, Do.RECORD),
    "stop_recording": (Plain, Do.STOP_RECORDING),
    "reset_statistics": (Plain, Do.RESET),
    "stop": (Plain, Do.STOP),
}


def decode(frames: list[bytes]) -> tuple[str, dict[str, Any]]:
    """The name and arguments of a request as it came off the wire."""
    if len(frames) != 1 or len(frames[0]) > MAX_PACKET_BYTES:
        raise InputError(f"a request is one frame of at most {MAX_PACKET_BYTES} bytes")
    try:
        fields = msgpack.unpackb(frames[0], max_array_len=16, max_map_len=16)
    except (ValueError, TypeError, msgpack.UnpackException):
        fields = None
    if not isinstance(fields, dict) or not all(isinstance(key, str) for key in [*fields, fields.get("type")]):
        raise InputError("a request is a small MessagePack map with string keys, whose `type` names it")
    if fields.pop("v", 1) != 1:
        raise InputError("this loop speaks protocol version 1")
    return fields.pop("type"), fields


def parse(name: str, arguments: dict[str, Any]) -> Section:
    if name not in REQUESTS:
        raise InputError(f"unknown request {name[:40]!r}; {nearest(name, list(REQUESTS))}")
    try:
        return convert(arguments, REQUESTS[name][0], name)
    except RecursionError:
        raise InputError(f"{name}: the arguments are nested too deeply") from None


def carry_out(handle: "LoopHandle", name: str, arguments: dict[str, Any]) -> int:
    """Do what a request asks of the cycle. Returns the first cycle that it affects."""
    attitude_deg = getattr(parse(name, arguments), "attitude_deg", None)
    return handle.act(to_action(handle.config, name, arguments), attitude_deg)


def to_action(config: Config, name: str, arguments: dict[str, Any]) -> Action:
    """The action that a request asks for. Raises InputError with the reason if the loop could not fly it."""
    request, kind = parse(name, arguments), REQUESTS[name][1]
    if kind is None:
        raise InputError(f"`{name}` asks a question and changes nothing")
    match request:
        case SetTarget(target):
            geometry.check_target(config, target)
            return action(kind, vectors=[geometry.unit(target).tolist()])
        case BeginTile(guide_stars, target, roll_axis, attitude_deg):
            if attitude_deg and not (abs(attitude_deg[1]) <= 90 and all(abs(x) <= 360 for x in attitude_deg)):
                raise InputError(
                    "attitude_deg is a right ascension, a declination from -90 to 90 and a position angle, "
                    "in degrees from -360 to 360"
                )
            geometry.check_guides(config, guide_stars, roll_axis)
            if target is not None:
                geometry.check_target(config, target)
            directions = [*guide_stars, target, roll_axis or guide_stars[0]]
            return action(kind, vectors=[geometry.unit(v).tolist() if v else [0.0] * 3 for v in directions])
        case UseBaseline(baseline):
            if baseline == "auxiliary" and config.truss.auxiliary == config.truss.science:
                raise InputError("this truss has no auxiliary baseline; set truss.auxiliary")
            return action(kind, index=int(baseline == "auxiliary"))
        case Mask(gauge):
            return action(kind, index=gauge_index(config, gauge))
        case Offset(offset_m):
            if not abs(offset_m) <= MAX_OFFSET_M:
                raise InputError(f"an offset is in metres, and at most {MAX_OFFSET_M:g} to either side")
            return action(kind, vectors=[(offset_m, 0.0, 0.0)])
        case Search(search_m):
            search_m = config.trim.search_m or USUAL_SEARCH_M if search_m is None else search_m
            if not 0 < search_m <= MAX_SEARCH_M:
                raise InputError(f"a search reaches more than 0 and at most {MAX_SEARCH_M:g} m to each side")
            return action(kind, vectors=[(search_m, 0.0, 0.0)])
    return action(kind)


def gauge_index(config: Config, gauge: int | str) -> int:
    """Where a gauge is in a packet, from its number (from 1) or its fiducials ("2-5")."""
    links = [set(link) for link in config.truss.links]
    named = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", str(gauge).strip())
    if named and named[2] and (ends := {int(named[1]), int(named[2])}) in links:
        return links.index(ends)
    if named and not named[2] and 1 <= int(named[1]) <= len(links):
        return int(named[1]) - 1
    first = "-".join(map(str, config.truss.links[0]))
    raise InputError(
        f"no gauge {str(gauge)[:40]!r}: give a number from 1 to {len(links)}, or a link like {first}"
    )
