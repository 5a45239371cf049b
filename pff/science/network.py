"""Which observations tie which stars to which visits, and which of them can be used."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pff.errors import InputError
from pff.science.observations import baselines_m
from pff.sky import celestial

MIN_STARS_PER_VISIT = 5  # four go to the visit's own unknowns
MIN_BASELINE_SPREAD = np.radians(1.0)
SAME_STAR_RAD = 1e-4  # assumed positions that differ by more belong to two stars
UNDETERMINED = "the data do not determine the solution"


@dataclass(frozen=True)
class Network:
    rows: np.ndarray  # the usable observations
    star: np.ndarray  # for each of them, an index into `stars`
    visit: np.ndarray
    stars: np.ndarray  # names
    visits: np.ndarray
    first_rows: np.ndarray  # each star's first observation, whose assumed position is the reference
    left_out: list[str]


def connect(observations: np.ndarray) -> Network:
    """Leave out stars and visits that carry no information, until all that remain do."""
    every = _network(observations)
    directions = celestial.direction(observations["ra_deg"], observations["dec_deg"])
    apart = np.linalg.norm(directions - directions[every.first_rows][every.star], axis=1)
    if apart.max() > SAME_STAR_RAD:
        name = every.stars[every.star[apart.argmax()]]
        raise InputError(f"two stars {np.degrees(apart.max()):.3g}° apart are both called {str(name)!r}")
    network = every
    while not (usable := _usable(network)).all():
        if not usable.any():
            raise InputError(
                f"{UNDETERMINED}: each star needs two baseline orientations, and each visit "
                f"{MIN_STARS_PER_VISIT} such stars (stars: {len(every.stars)}, visits: {len(every.visits)})"
            )
        network = _network(network.rows[usable])
    size = len(network.stars) + len(network.visits)
    links = coo_array(
        (np.ones(len(network.rows)), (network.star, len(network.stars) + network.visit)), (size, size)
    )
    groups = connected_components(links, directed=False)[0]
    if groups > 1:
        raise InputError(
            f"{UNDETERMINED}: the visits form {groups} groups that share no star; "
            "add overlapping tiles, or solve each group by itself"
        )
    for names, reason in (
        (sorted({*every.stars} - {*network.stars}), "stars without two baseline orientations"),
        (
            sorted({*every.visits} - {*network.visits}),
            f"visits with fewer than {MIN_STARS_PER_VISIT} usable stars",
        ),
    ):
        if names:
            network.left_out.append(f"{reason} ({len(names)}): {some(names)}")
    return network


def some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (" and others" if len(names) > 5 else "")


def _network(rows: np.ndarray) -> Network:
    names = [
        name or f"{round(ra, 6) % 360:.6f}{round(dec, 6) + 0.0:+.6f}"
        for name, ra, dec in rows[["star", "ra_deg", "dec_deg"]].tolist()
    ]
    stars, first_rows, star = np.unique(np.array(names, object), return_index=True, return_inverse=True)
    visits, visit = np.unique(rows["visit"], return_inverse=True)
    return Network(rows, star, visit, stars, visits, first_rows, left_out=[])


def _usable(network: Network) -> np.ndarray:
    rows, star, visit = network.rows, network.star, network.visit
    axes = celestial.east_north(rows["ra_deg"], rows["dec_deg"])[network.first_rows][star]
    east, north = np.einsum("nij,nj->in", axes, baselines_m(rows))
    doubled = 2 * np.arctan2(east, north)  # a baseline and its reverse measure the same thing
    alignment = np.hypot(
        np.bincount(star, np.cos(doubled)), np.bincount(star, np.sin(doubled))
    ) / np.bincount(star)
    stars_seen = np.bincount(np.unique(visit * len(network.stars) + star) // len(network.stars))
    return (alignment < np.cos(MIN_BASELINE_SPREAD))[star] & (stars_seen >= MIN_STARS_PER_VISIT)[visit]
