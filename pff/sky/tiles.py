"""Tiles on the sky: turn a configuration's [sky] table into directions in the truss frame."""

import math
from functools import partial
from typing import Annotated

import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from pff import geometry
from pff.config import Config, Observation, Section, Vec3
from pff.errors import InputError, about
from pff.limits import MAX_PLAN_TARGETS
from pff.reading.files import read_table
from pff.reading.tables import Table
from pff.sky import catalogues, celestial, positions

Position = tuple[float | str, float | str]  # right ascension and declination

DWELL_COLUMNS = ("dwell_s", "dwell", "dwell_time", "exposure_s", "exposure", "exposure_time", "exptime")
FIRST_GUIDE_CANDIDATES = 100


class Target(Section, frozen=True):
    ra: float | str
    dec: float | str
    name: str = ""
    dwell_s: float | None = None


class Sky(Section, frozen=True):
    centre: Position | None = None  # where the truss's +z points
    position_angle_deg: float | None = None  # of the truss's +y, from north through east; 0 by default
    quaternion: tuple[float, float, float, float] | None = None  # the attitude, in place of those two
    guide_stars: tuple[Position, Position] | None = None
    catalogue: str | None = None  # where to choose the guides from otherwise; Hipparcos by default
    guide_band_deg: Annotated[float, Meta(gt=0, le=90)] = 2.0  # how far from normal to the baseline
    target: Position | None = None
    targets: str | tuple[Target, ...] = ()
    dwell_s: float = 10.0
    ra_unit: positions.RaUnit | None = None  # of plain numbers in the tables, where they do not say


def place(config: Config, settings: Sky) -> Config:
    """The configuration with the attitude, targets and plan of `settings`."""
    config = replace(config, tile=replace(config.tile, attitude_deg=_attitude(settings)))
    with about("sky.targets"):
        plan = _plan(config, settings)
    target = plan[0].target if plan else None
    if settings.target:
        with about("sky.target"):
            target = _in_truss(config, _direction(settings.target))
            geometry.check_target(config, target)
    return replace(
        config, tile=replace(config.tile, target=target or config.tile.target), plan=plan or config.plan
    )


def guide(config: Config, settings: Sky) -> Config:
    """A placed configuration with the guide stars that `settings` names, or else the best of a catalogue."""
    names = ("", "")
    with about("sky.guide_stars" if settings.guide_stars else "sky.catalogue"):
        if settings.guide_stars:
            directions = [_direction(star) for star in settings.guide_stars]
        else:
            stars = read_catalogue(config, settings)
            first, second = choose_guides(config, stars, settings.guide_band_deg)
            directions = [stars.directions[first], stars.directions[second]]
            names = stars.names[first], stars.names[second]
        pair = _in_truss(config, directions[0]), _in_truss(config, directions[1])
        geometry.check_guides(config, pair, config.tile.roll_axis)
    return replace(config, tile=replace(config.tile, guide_stars=pair, guide_names=names))


def read_catalogue(config: Config, settings: Sky, setting: str = "sky.ra_unit") -> catalogues.Stars:
    """The stars to choose a placed configuration's guides from. `setting` is where `ra_unit` came from."""
    return catalogues.read_catalogue(settings.catalogue or "hipparcos", _clues(config, settings, setting))


def choose_guides(config: Config, stars: catalogues.Stars, band_deg: float) -> tuple[int, int]:
    """The pair with the least attitude noise, √(σ1² + σ2²) / |n0 · (g1 × g2)|, where σ ∝ 10^(m/5).

    Both lie within `band_deg` of normal to the guide baseline, and the first lies in the field.
    """
    directions = stars.directions @ _axes(config).T
    baseline = geometry.unit(geometry.span(config.truss, config.truss.guide))
    in_band = abs(directions @ baseline) <= math.sin(math.radians(band_deg))
    seconds = np.flatnonzero(in_band & np.isfinite(stars.magnitudes))
    seconds = seconds[np.argsort(stars.magnitudes[seconds], kind="stable")]
    firsts = seconds[_in_field(config, stars.directions[seconds])][:FIRST_GUIDE_CANDIDATES]
    band = f"within {band_deg:g}° of normal to the baseline"
    remedy = "widen the band, turn the baseline, or use a fuller catalogue"
    if not len(firsts):
        raise InputError(f"no star in the field is {band}; {remedy}")
    determinants = abs(np.cross(baseline, directions[firsts]) @ directions[seconds].T)
    if determinants.max() < geometry.DEGENERATE:
        raise InputError(f"no second guide star, well away from the first, is {band}; {remedy}")
    usable = determinants >= min(geometry.POOR_GUIDES, determinants.max())  # brightness excuses no poor pair
    noise = 10 ** (stars.magnitudes.clip(-30, 100) / 5)
    merit = usable * determinants / np.hypot.outer(noise[firsts], noise[seconds])
    row, column = np.unravel_index(merit.argmax(), merit.shape)
    return int(firsts[row]), int(seconds[column])


def _attitude(settings: Sky) -> Vec3:
    if settings.quaternion and settings.centre is None and settings.position_angle_deg is None:
        with about("sky.quaternion"):
            return celestial.attitude_of(settings.quaternion)
    if settings.quaternion or settings.centre is None:
        raise InputError("sky needs one attitude: either centre with position_angle_deg, or quaternion")
    with about("sky.centre"):
        ra_deg, dec_deg = (
            celestial.degrees(settings.centre[0], True),
            celestial.degrees(settings.centre[1], False),
        )
    return ra_deg, dec_deg, (settings.position_angle_deg or 0.0) % 360


def _plan(config: Config, settings: Sky) -> tuple[Observation, ...]:
    if settings.targets == "":
        raise InputError("the file's name is empty")
    if not isinstance(settings.targets, str):
        return tuple(
            Observation(
                _in_truss(config, _direction((target.ra, target.dec))),
                settings.dwell_s if target.dwell_s is None else target.dwell_s,
                target.name,
            )
            for target in settings.targets
        )
    table = read_table(settings.targets)
    if len(table) > MAX_PLAN_TARGETS:
        raise InputError(f"{table.source} has {len(table)} targets; the limit is {MAX_PLAN_TARGETS}")
    clues = _clues(config, settings, "sky.ra_unit")._replace(of_all=True)
    table, ra_deg, dec_deg = positions.read_positions(table, clues)
    names, dwells_s = catalogues.star_names(table), _dwells_s(table, settings.dwell_s)
    plan = []
    for row, direction in enumerate(celestial.direction(ra_deg, dec_deg)):
        plan.append(Observation(_in_truss(config, direction), dwells_s[row], names[row]))
        with about(table.place(row)):
            geometry.check_target(config, plan[-1].target)
            if dwells_s[row] * config.loop.rate_hz < 1:
                raise InputError(f"a dwell of {dwells_s[row]:g} s is shorter than one frame")
    return tuple(plan)


def _dwells_s(table: Table, default_s: float) -> list[float]:
    column = table.find(*DWELL_COLUMNS)
    if column is None:
        if any(name.startswith(("dwell", "expos")) for name in table.names):
            raise InputError(f"{table.source}: give dwell times in a column called dwell_s, or dwell_min")
        return [default_s] * len(table)
    dwells_s = table.numbers(column, blank=math.nan) * (table.scale(column, "s") or 1)
    return np.where(np.isnan(dwells_s), default_s, dwells_s).tolist()


def _direction(position: Position) -> np.ndarray:
    return celestial.direction(
        celestial.degrees(position[0], is_ra=True), celestial.degrees(position[1], is_ra=False)
    )


def _clues(config: Config, settings: Sky, setting: str) -> positions.Clues:
    """A field of half the sky or more says nothing of where a table's stars should be."""
    expected = partial(_in_field, config) if config.field.width_deg < 180 else None
    return positions.Clues(setting, settings.ra_unit, expected)


def _in_field(config: Config, directions: np.ndarray) -> np.ndarray:
    return geometry.field_offset_deg(config, directions @ _axes(config).T) <= config.field.width_deg / 2


def _axes(config: Config) -> np.ndarray:
    assert config.tile.attitude_deg is not None
    return celestial.truss_axes(config.tile.attitude_deg)


def _in_truss(config: Config, direction: np.ndarray) -> Vec3:
    return geometry.as_vec3(_axes(config) @ direction)
