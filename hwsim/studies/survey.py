"""A small astrometric survey: visits to one field of real stars whose assumed positions are wrong."""

from dataclasses import dataclass

import msgspec
import numpy as np

from hwsim.scenario import Scenario, amend
from pff.config import Config
from pff.configure import parse_config
from pff.errors import InputError
from pff.sky import catalogues, celestial


@dataclass(frozen=True)
class Survey:
    visits: list[Scenario]
    names: list[str]
    true: np.ndarray  # the targets' real directions on the sky


def plan_survey(
    base: Scenario, centre: tuple[float, float], stars: int, visits: int, dwell_s: float, error_mas: float
) -> Survey:
    """The brightest Hipparcos stars about `centre`, at baseline angles spread over half a turn.

    Every star, guides included, is off by `error_mas` rms per axis, and by the same in each visit.
    """
    catalogue, random = catalogues.hipparcos(), np.random.default_rng(base.seed)
    true = catalogue.directions + random.normal(
        0, error_mas * celestial.MILLIARCSECOND, catalogue.directions.shape
    )
    true /= np.linalg.norm(true, axis=1, keepdims=True)
    reach = np.cos(np.radians(base.flight.field.width_deg / 2))  # what is in the square at every angle
    near = np.flatnonzero(catalogue.directions @ celestial.direction(*centre) > reach)
    if len(near) < stars:
        raise InputError(f"Hipparcos has only {len(near)} stars in this field")
    chosen = near[np.argsort(catalogue.magnitudes[near], kind="stable")[:stars]]
    names = [catalogue.names[index] for index in chosen]
    positions = np.column_stack(celestial.ra_dec(catalogue.directions[chosen])).tolist()
    targets = [{"name": name, "ra": ra, "dec": dec} for name, (ra, dec) in zip(names, positions, strict=True)]
    scenarios = []
    for visit in range(visits):
        tile = {
            "centre": centre,
            "position_angle_deg": 180 * visit / visits,
            "targets": targets,
            "dwell_s": dwell_s,
        }
        flight = _on_sky(base.flight, tile)
        assert flight.tile.attitude_deg is not None
        axes = celestial.truss_axes(flight.tile.attitude_deg)
        seen = {*chosen, *map(catalogue.names.index, flight.tile.guide_names)}
        errors = [
            {"believed": (axes @ catalogue.directions[i]).tolist(), "true": (axes @ true[i]).tolist()}
            for i in sorted(seen)
        ]
        changes = {
            "seed": base.seed * visits + visit,
            "duration_s": stars * dwell_s,
            "flight": msgspec.to_builtins(flight),
            "science": {"publish": True},
            "errors": {"stars": errors, "targets_rad": 0, "guide_stars_rad": 0},
        }
        scenarios.append(amend(base, changes))
    return Survey(scenarios, names, true[chosen])


def _on_sky(flight: Config, tile: dict[str, object]) -> Config:
    """The same loop, with this [sky] table in place of its own stars."""
    settings = msgspec.to_builtins(flight)
    del settings["plan"]
    for key in ("guide_stars", "target", "attitude_deg"):
        del settings["tile"][key]
    return parse_config(settings | {"sky": tile}, "the survey")
