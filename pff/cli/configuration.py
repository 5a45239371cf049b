"""Commands that write and check a configuration."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

ConfigPath = Annotated[
    Path | None, Argument(metavar="[CONFIG]", help="A configuration; by default the reference instrument.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace a file that exists.")]


class RaUnit(StrEnum):
    deg = "deg"
    hours = "hours"
    rad = "rad"


RaOption = Annotated[RaUnit | None, Option(help="The unit of a table's right ascensions, if it states none.")]


def check(path: ConfigPath = None) -> None:
    """Validate a configuration, and describe its geometry.

    \b
    Example: pff check flight.toml
    """
    from pff.bus import endpoints, security
    from pff.configure import load_config, validate
    from pff.errors import about
    from pff.science.description import describe

    config = load_config(path)
    with about(str(path or "the default configuration")):
        endpoints.resolve(config.bus)
        security.check(config.security)
    print(describe(config))
    for warning in validate(config):
        print(f"warning: {warning}", file=sys.stderr)
    print(f"\nThe configuration is valid, at {config.loop.rate_hz:g} Hz.")


def init(
    path: Annotated[Path, Argument(help="The file to write, or - to print it.")] = Path("flight.toml"),
    overwrite: Overwrite = False,
) -> None:
    """Write a commented configuration to start from.

    \b
    Example: pff init flight.toml
    """
    from importlib.resources import files

    from pff.writing.kinds import KEPT
    from pff.writing.outputs import check_outputs
    from pff.writing.whole import write_whole

    text = files("pff").joinpath("starter.toml").read_text(encoding="utf-8")
    if str(path) == "-":
        print(text, end="")
        return
    check_outputs([(path, KEPT)], overwrite=overwrite)
    write_whole(path, text)
    print(f"Wrote {path}. Edit it, then run: pff check {path}")


def guides(
    ra: Annotated[str, Option(help="Right ascension of the tile's centre: degrees, or h:m:s.")],
    dec: Annotated[str, Option(help="Its declination: degrees, or d:m:s.")],
    position_angle: Annotated[float, Option(help="Of the truss's +y, in degrees east of north.")] = 0.0,
    catalogue: Annotated[str, Option(help="A table of name, ra, dec and magnitude.")] = "hipparcos",
    band: Annotated[
        float, Option(help="How far a guide may be from normal to the baseline, in degrees.")
    ] = 2.0,
    ra_unit: RaOption = None,
    path: ConfigPath = None,
) -> None:
    """Choose the best guide stars for a tile, and print its [sky] table.

    \b
    Example: pff guides --ra 18:36:56 --dec +38:47:01 --position-angle 30
    """
    from msgspec.structs import replace

    from pff import geometry
    from pff.configure import load_config
    from pff.reading.schema import convert
    from pff.science.description import printable
    from pff.sky import celestial, tiles

    asked = {"centre": (ra, dec), "position_angle_deg": position_angle, "guide_band_deg": band}
    asked |= {"catalogue": catalogue, "ra_unit": ra_unit and ra_unit.value}
    settings = convert(asked, tiles.Sky, "options")
    config = tiles.place(replace(load_config(path), plan=()), settings)
    assert config.tile.attitude_deg is not None
    stars = tiles.read_catalogue(config, settings, "--ra-unit")
    pair = list(tiles.choose_guides(config, stars, band))
    in_truss = list(stars.directions[pair] @ celestial.truss_axes(config.tile.attitude_deg).T)
    for warning in geometry.check_guides(config, in_truss, config.tile.roll_axis):
        print(f"warning: {warning}", file=sys.stderr)
    print("[sky]\ncentre = [{!r}, {!r}]\nposition_angle_deg = {!r}".format(*config.tile.attitude_deg))
    print(f"guide_stars = [  # n0 · (g1 × g2) = {geometry.guide_determinant(config.truss, in_truss):+.3f}")
    for index in pair:
        position = "[{:.12f}, {:.12f}]".format(*celestial.ra_dec(stars.directions[index]))
        print(f"    {position},  # {printable(stars.names[index])}, magnitude {stars.magnitudes[index]:.2f}")
    print("]")
