"""Load a configuration, and refuse one that the loop could not fly."""

import os
import re
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import asdict, replace

from pff import geometry, limits
from pff.config import REFERENCE_FIDUCIALS_M, Config, Truss
from pff.errors import InputError, about
from pff.reading.files import read_toml
from pff.reading.schema import as_settings, convert, locate, overlay
from pff.sky import tiles

MAX_SIZE_M = 1e4
MIN_SPACING_M = 1e-6
MAX_DWELL_S = 1e7

RANGES: dict[str, tuple[float, float]] = {
    "loop.rate_hz": (0.1, limits.MAX_RATE_HZ),
    "loop.cutoff_periods": (0.01, 1),
    "loop.coast_s": (0, 3600),
    "loop.recovery_m_s": (1e-9, 1000),
    "tile.roll_m": (-MAX_SIZE_M, MAX_SIZE_M),
    "tile.guide_constants_m": (-MAX_SIZE_M, MAX_SIZE_M),
    "tile.science_constant_m": (-MAX_SIZE_M, MAX_SIZE_M),
    "tile.attitude_deg": (-360, 360),
    "field.width_deg": (0.001, 360),
    "field.stroke_m": (1e-6, MAX_SIZE_M),
    "truss.fiducials_m": (-MAX_SIZE_M, MAX_SIZE_M),
    "solver.metrology_steps": (1, 10),
    "solver.attitude_iterates": (1, 10),
    "predictor.lead_s": (0, 10),
    "predictor.taps": (1, limits.MAX_TAPS),
    "predictor.memory_s": (0.001, 1e6),
    "predictor.horizon_s": (0, 10),
    "guides.max_age_s": (0, 3600),
    "guides.wavelength_m": (1e-8, 1),
    "guides.lock_s": (0, 3600),
    "screen.hop_s": (0, 10),
    "screen.reacquire_s": (0, 3600),
    "screen.drift_m_s": (0, 1),
    "screen.slip_m": (1e-9, 1),
    "screen.residual_m": (1e-15, 1),
    "screen.gauge_jump_m": (1e-15, 1),
    "screen.guide_jump_m": (1e-15, 1),
    "screen.max_rotation_rad": (1e-9, 1),
    "screen.max_flex_m": (1e-12, 1),
    "trim.noise_m": (1e-12, 1e-3),
    "trim.search_m": (0, limits.MAX_SEARCH_M),
    "trim.step_m": (1e-9, 1e-2),
    "telemetry.decimation": (1, 1_000_000),
    "host.cpu": (0, 1023),
    "host.io_cpu": (0, 1023),
    "host.priority": (0, 99),
    "host.io_priority": (0, 99),
    "host.timer_slack_ns": (0, 1_000_000_000),
    "host.spin_s": (0, 1),
}


ALTERNATIVES = (  # pairs of keys that say the same thing in two ways
    ("sky.guide_stars", "sky.catalogue"),
    ("sky.guide_stars", "tile.guide_stars"),
    ("sky.catalogue", "tile.guide_stars"),
    ("sky.target", "tile.target"),
    ("sky.targets", "plan"),
    ("sky", "tile.attitude_deg"),
)

FILE_KEYS = (  # each names a file, or a list of them
    "loop.state_file",
    "sky.catalogue",
    "sky.targets",
    "security.key",
    "security.loop_key",
    "security.authorized",
    "security.instrument_keys",
)


class Written(Config, frozen=True):
    """A configuration as people write it, before positions on the sky are resolved."""

    sky: tiles.Sky | None = None


def load_config(path: str | Path | None = None, **changes: Any) -> Config:
    """The checked configuration in a TOML or JSON file; with no path, the reference instrument.

    Each keyword is a table whose keys replace the file's: `load_config(path, loop={"rate_hz": 500})`.
    """
    if path is None:
        return parse_config(as_settings(changes)) if changes else Config()
    data = overlay(anchored(read_toml(path), Path(path).parent), as_settings(changes))
    return parse_config(data, f"{path} with changes" if changes else str(path))


def parse_config(data: dict[str, Any], source: str = "configuration", folder: Path = Path()) -> Config:
    """Check settings that came from `source`. Files that they name are looked for in `folder`."""
    sections = asdict(convert(anchored(data, folder), Written, source))
    sky = sections.pop("sky")
    given = {
        *data,
        *(f"{name}.{key}" for name, table in data.items() if isinstance(table, dict) for key in table),
    }
    try:
        config = Config(**sections)
        config = replace(config, truss=_own_truss(config.truss, given))
        if sky is not None:
            config = _on_sky(config, sky, given)
        validate(config)
    except InputError as error:
        key = re.match(r"[\w.\[\]]*", str(error))
        raise InputError(f"{locate(source, key[0] if key else '')}: {error}") from None
    return config


def validate(config: Config) -> list[str]:
    """Raise InputError for the first thing that is wrong. Returns warnings."""
    if not isinstance(config, Config):
        raise InputError(
            f"expected a Config, not {type(config).__name__}; `load_config` reads one from a file"
        )
    _check_instrument(config)
    tile = config.tile
    with about("tile.guide_stars"):
        warnings = geometry.check_guides(config, tile.guide_stars, tile.roll_axis)
    with about("tile.target"):
        geometry.check_target(config, tile.target)
    if len(config.plan) > limits.MAX_PLAN_TARGETS:
        raise InputError(f"plan has {len(config.plan)} targets; the limit is {limits.MAX_PLAN_TARGETS}")
    for index, observation in enumerate(config.plan):
        _check_range(f"plan[{index}].dwell_s", observation.dwell_s, 1 / config.loop.rate_hz, MAX_DWELL_S)
        with about(f"plan[{index}].target {observation.name}".strip()):
            geometry.check_target(config, observation.target)
    return warnings


def _on_sky(config: Config, sky: tiles.Sky, given: set[str]) -> Config:
    for first, second in ALTERNATIVES:
        if {first, second} <= given:
            raise InputError(f"{first} and {second} are both set; keep one")
    _check_instrument(config)
    if "tile.target" not in given:
        config = replace(config, tile=replace(config.tile, target=config.field.centre or (0.0, 0.0, 1.0)))
    config = tiles.place(config, sky)
    return config if "tile.guide_stars" in given else tiles.guide(config, sky)


def anchored(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The settings with each file named in full, so that it is found wherever the program is started."""

    def full(name: Any) -> Any:
        if isinstance(name, list | tuple):
            return [full(item) for item in name]
        if not isinstance(name, str) or not name:
            return name
        return str((folder / os.path.expanduser(name)).absolute())  # noqa: PTH111 (Path's raises)

    for section, key in (dotted.split(".") for dotted in FILE_KEYS):
        table = data.get(section)
        if isinstance(table, dict) and key in table and str(table[key]).lower() != "hipparcos":
            data = data | {section: table | {key: full(table[key])}}
    return data


def _check_instrument(config: Config) -> None:
    _check_ranges(config)
    _check_truss(config.truss)
    for key in ("tile.target", "tile.roll_axis", "field.centre"):
        if (direction := attrgetter(key)(config)) is not None:
            with about(key):
                geometry.unit(direction)


def _check_range(key: str, value: Any, low: float, high: float) -> None:
    for number in np.ravel(() if value is None else value):
        if not low <= number <= high:
            raise InputError(f"{key} must be from {low:g} to {high:g}, not {number:g}")


def _check_ranges(config: Config) -> None:
    for key, (low, high) in RANGES.items():
        _check_range(key, attrgetter(key)(config), low, high)
    frames = config.predictor.lead_s * config.loop.rate_hz
    if frames > limits.MAX_LEAD_FRAMES:
        raise InputError(f"predictor.lead_s is {frames:g} frames; the limit is {limits.MAX_LEAD_FRAMES}")
    if config.path_points > limits.MAX_PATH_POINTS or config.predictor.horizon_s * config.loop.rate_hz > 3000:
        most_s = min(limits.MAX_PATH_POINTS * config.path_step_s, 3000 / config.loop.rate_hz)
        raise InputError(f"predictor.horizon_s may be at most {most_s:g} at this loop.rate_hz")
    slowest_hz = config.loop.rate_hz / limits.MAX_GUIDE_FRAMES
    _check_range("guides.rate_hz", config.guides.rate_hz, slowest_hz, config.loop.rate_hz)
    if config.bus.sensors == ():
        raise InputError("bus.sensors is an empty list; name an endpoint, or leave the key out")


def _own_truss(truss: Truss, given: set[str]) -> Truss:
    """Keep the reference instrument's links and auxiliary baseline off a truss that they do not describe."""
    if "truss.links" not in given and len(truss.fiducials_m) != len(REFERENCE_FIDUCIALS_M):
        raise InputError(
            f"truss.fiducials_m has {len(truss.fiducials_m)} fiducials, but the default links are for the "
            "reference instrument's 6; list yours in truss.links, and set science, guide and roll"
        )
    if "truss.auxiliary" not in given and truss.fiducials_m[:6] != REFERENCE_FIDUCIALS_M:
        return replace(truss, auxiliary=truss.science)
    return truss


def _check_truss(truss: Truss) -> None:
    count = len(truss.fiducials_m)
    if not 3 <= count <= limits.MAX_FIDUCIALS:
        raise InputError(
            f"truss.fiducials_m has {count} fiducials; the limits are 3 and {limits.MAX_FIDUCIALS}"
        )
    if len(truss.links) > limits.MAX_LINKS:
        raise InputError(f"truss.links has {len(truss.links)} links; the limit is {limits.MAX_LINKS}")
    pairs = [("links", link) for link in truss.links]
    pairs += [(name, getattr(truss, name)) for name in ("science", "guide", "roll", "auxiliary")]
    for name, pair in pairs:
        if not all(1 <= number <= count for number in pair):
            raise InputError(f"truss.{name} has {list(pair)}, but the fiducials are numbered 1 to {count}")
        if np.linalg.norm(geometry.span(truss, pair)) < MIN_SPACING_M:
            raise InputError(f"truss.{name} has {list(pair)}, whose two ends are at the same place")
    unordered = [sorted(link) for link in truss.links]
    for index, link in enumerate(unordered):
        if link in unordered[:index]:
            raise InputError(f"truss.links has {link} twice")
    with about("truss.links"):
        geometry.pseudoinverse(truss)
