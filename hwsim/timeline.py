"""What can happen during a run: faults, and the operator's commands."""

from typing import Annotated, Any, Literal

from msgspec import Meta
from msgspec.structs import asdict, replace

from hwsim.settings import Frequency, Roll, Small
from pff.config import Config, Section
from pff.errors import InputError
from pff.reading.schema import nearest

FOREVER = 1e9  # seconds
FRAME = 0.0  # a fault lasts at least one frame

# Each fault's keys, with their defaults. None stands for every gauge or guide.
FAULTS: dict[str, dict[str, Any]] = {
    "gauge_lost": {"for_s": FOREVER, "gauge": 1},
    "gauge_slip": {"gauge": 1, "count": 1},
    "gauge_stuck": {"for_s": FOREVER, "gauge": 1, "noise_m": 0.0},
    "gauge_noise": {"for_s": 0.2, "gauge": None, "noise_m": 1e-9},
    "gauge_drift": {"for_s": FOREVER, "gauge": 1, "rate_m_s": 1e-8},
    "guide_glitch": {"for_s": FRAME, "guide": 1, "size_m": 1e-3},
    "guide_lost": {"for_s": 0.02, "guide": 1},
    "guide_stuck": {"for_s": 0.1, "guide": 1, "noise_m": 0.0},
    "guide_hop": {"for_s": FRAME, "guide": 1, "count": 1, "size_m": 0.0},
    "guide_noise": {"for_s": 0.2, "guide": None, "noise_m": 20e-9},
    "roll_lost": {"for_s": 0.02},
    "excess_motion": {"for_s": 1.0, "size_rad": 2e-3},
    "slew": {"for_s": 1.0, "size_rad": 3e-4},
    "ring_down": {"size_m": 1e-6, "frequency_hz": 80.0, "damping": 0.02},
    "vibration_grows": {"for_s": FOREVER, "factor": 10.0, "over_s": 0.05},
    "packets_lost": {"for_s": FRAME, "packets": "both", "fraction": 1.0},
    "packets_late": {"for_s": FRAME, "packets": "both", "fraction": 1.0, "frames": 1.5},
    "packets_duplicated": {"for_s": FRAME, "packets": "both", "fraction": 1.0},
    "packets_reordered": {"for_s": FRAME, "packets": "both", "fraction": 1.0},
    "packets_batched": {"for_s": FOREVER, "packets": "both", "count": 4},
    "counter_slip": {"packets": "guide", "count": 1},
    "clock_step": {"size_s": 1.0},
    "stray_seq": {"packets": "metrology", "count": 1_000_000},
    "stray_time": {"packets": "metrology", "size_s": 3600.0},
    "flood": {"for_s": 0.1, "count": 100},
    "instrument_pause": {"for_s": 0.2},
    "instrument_restart": {"for_s": 0.2},
    "link_down": {"for_s": 0.2},
    "delay_line_saturation": {"for_s": 0.1, "size_m": 1e-7},
    "loop_stall": {"for_s": 0.02},
    "loop_restart": {"for_s": 0.2},
}
COMMANDS = (
    "standby",
    "track",
    "set_target",
    "begin_tile",
    "use_baseline",
    "mask",
    "unmask",
    "offset",
    "search",
    "reset_statistics",
)


class Event(Section, frozen=True, omit_defaults=True):
    """One entry of the timeline: a `fault` with its keys, or a `command` with its `arguments`."""

    at_s: Annotated[float, Meta(ge=0, le=FOREVER)] = 0.0
    fault: str = ""
    command: str = ""
    arguments: dict[str, Any] = {}  # noqa: RUF012 (msgspec copies it)
    for_s: Annotated[float, Meta(ge=0, le=FOREVER)] | None = None
    gauge: int | str | None = None  # from 1 in packet order, or as "2-5"
    guide: Literal[1, 2] | None = None
    packets: Literal["metrology", "guide", "both"] | None = None
    fraction: Annotated[float, Meta(ge=0, le=1)] | None = None  # of the frames, drawn from the seed
    frames: Annotated[float, Meta(ge=0, le=1000)] | None = None
    count: Annotated[int, Meta(ge=-(2**60), le=2**60)] | None = None
    size_m: Annotated[float, Meta(ge=-1e3, le=1e3)] | None = None
    size_rad: Annotated[float, Meta(ge=-0.1, le=0.1)] | None = None
    size_s: Annotated[float, Meta(ge=-4e9, le=4e9)] | None = None
    rate_m_s: Annotated[float, Meta(ge=-1, le=1)] | None = None
    noise_m: Small | None = None
    frequency_hz: Frequency | None = None
    damping: Annotated[float, Meta(ge=1e-5, le=0.9)] | None = None
    factor: Annotated[float, Meta(ge=0, le=1e4)] | None = None
    over_s: Annotated[float, Meta(ge=0, le=FOREVER)] | None = None

    @property
    def keys(self) -> dict[str, Any]:
        """The fault's keys that are set."""
        fields = asdict(self).items()
        return {
            k: v for k, v in fields if v is not None and k not in ("at_s", "fault", "command", "arguments")
        }


def complete(event: Event, config: Config, roll: Roll) -> Event:
    """The event with its defaults filled in, or InputError."""
    if bool(event.fault) == bool(event.command):
        raise InputError("needs either `fault` or `command`")
    if event.command:
        if event.command not in COMMANDS:
            raise InputError(f"unknown command {event.command[:60]!r}; {nearest(event.command, [*COMMANDS])}")
        if event.keys:
            raise InputError(
                f"a command's keys go in a table: arguments = {{ {next(iter(event.keys))} = ... }}"
            )
        from pff.runtime.control import parse  # it imports numba, which a scenario seldom needs

        parse(event.command, event.arguments)
        return event
    if event.fault not in FAULTS:
        raise InputError(f"unknown fault {event.fault[:60]!r}; {nearest(event.fault, [*FAULTS])}")
    defaults = FAULTS[event.fault]
    for key in [*event.keys, *(["arguments"] if event.arguments else [])]:
        if key not in defaults:
            raise InputError(f"{event.fault} has no `{key}`; its keys are {', '.join(defaults)}")
    keys = defaults | event.keys
    if keys.get("gauge") is not None:
        keys["gauge"] = _gauge_number(keys["gauge"], config)
    if event.fault == "roll_lost" and roll.kind == "rigid":
        raise InputError('roll_lost needs a roll sensor: set roll.kind = "measured"')
    if event.fault == "flood" and not 1 <= keys["count"] <= 10_000:
        raise InputError("a flood's count is from 1 to 10000 packets a frame")
    if event.fault == "packets_batched" and not 2 <= keys["count"] <= 1000:
        raise InputError("a batch's count is from 2 to 1000 frames")
    if event.fault == "delay_line_saturation" and keys["size_m"] < 0:
        raise InputError("size_m is the travel that is left, and cannot be negative")
    return replace(event, **keys)


def _gauge_number(gauge: int | str, config: Config) -> int:
    for number, (start, end) in enumerate(config.truss.links, 1):
        if gauge in (number, f"{start}-{end}", f"{end}-{start}"):
            return number
    raise InputError(f'no gauge {gauge!r}: give 1 to {len(config.truss.links)}, or a link such as "1-2"')
