"""The astrometric solution: star corrections from regularized delays at several baseline orientations.

    d − s0 · b = (s − s0) · b + s · δb + k

Each star has two unknowns in s, and each visit has δb and k. Aberration, parallax, proper motion and
light bending are not modelled: every star is taken to be in the same place at every visit.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pff.errors import InputError
from pff.reading.tables import Table
from pff.science.least_squares import WEAK, Blocks, System
from pff.science.network import UNDETERMINED, Network, connect, some
from pff.science.observations import baselines_m
from pff.sky import catalogues, celestial
from pff.sky.positions import Clues, RaUnit, read_positions

SAME_STAR_RAD = 1e-4
FLOOR_M = 1e-12  # the solver's own error, so that noise-free rows do not get wild weights
ITERATIONS = 3
SINGLE_FIELD_RAD = np.radians(30)
NOT_MODELLED = "aberration, parallax, proper motion and light bending"

STAR = np.dtype(
    [("star", object)]
    + [
        (name, float)
        for name in ("ra_deg", "dec_deg", "east_uas", "north_uas", "sigma_east_uas", "sigma_north_uas")
    ]
    + [("observations", int)]
)
VISIT = np.dtype([("visit", object)] + [(name, float) for name in ("dx_m", "dy_m", "dz_m", "constant_m")])


@dataclass(frozen=True)
class Astrometry:
    stars: np.ndarray  # of STAR: corrected positions, and the corrections
    visits: np.ndarray  # of VISIT
    modes: np.ndarray  # the free ones: orthonormal columns of east and north offsets, star by star
    free_modes: str
    weak_modes: str  # empty if there are none
    left_out: list[str]
    residuals_m: np.ndarray
    chi_square: float
    degrees_of_freedom: int

    def summary(self) -> str:
        def rms_uas(*names: str) -> float:
            return float(np.sqrt(np.mean([self.stars[name] ** 2 for name in names])))

        fit = f"χ² {self.chi_square:.5g} for {self.degrees_of_freedom} degrees of freedom"
        if self.chi_square > self.degrees_of_freedom + 5 * np.sqrt(2 * self.degrees_of_freedom + 1):
            fit += ": a poor fit, so the uncertainties are too small"
        return "\n".join(
            [
                f"Solved {len(self.stars)} stars, {len(self.visits)} visits, {len(self.residuals_m)} delays",
                f"  corrections    {rms_uas('east_uas', 'north_uas'):,.2f} µas rms per axis",
                f"  uncertainty    {rms_uas('sigma_east_uas', 'sigma_north_uas'):,.2f} µas rms per axis",
                f"  residuals      {np.sqrt(np.mean(self.residuals_m**2)) * 1e12:,.2f} pm rms; {fit}",
                f"  free modes     {self.free_modes}",
                "                 the corrections have no part along these",
                *([f"  weak modes     {self.weak_modes}"] if self.weak_modes else []),
                f"  not modelled   {NOT_MODELLED}",
                *(f"  left out       {line}" for line in self.left_out),
            ]
        )

    def comparison(self, catalogue: Table, ra_unit: RaUnit | None = None) -> str:
        """How far the stars are from those of the same name in another catalogue, but for the free modes."""
        solved = KDTree(celestial.direction(self.stars["ra_deg"], self.stars["dec_deg"]))
        clues = Clues("--ra-unit", ra_unit, lambda found: solved.query(found)[0] < SAME_STAR_RAD, True)
        catalogue, ra_deg, dec_deg = read_positions(catalogue, clues)
        known = dict(zip(catalogues.star_names(catalogue), celestial.direction(ra_deg, dec_deg), strict=True))
        shared = np.array([name in known for name in self.stars["star"]])
        stars, modes = self.stars[shared], self.modes[np.repeat(shared, 2)]
        if len(modes) <= modes.shape[1]:
            raise InputError(f"{catalogue.source} names {len(stars)} of the solved stars, too few to compare")
        axes = celestial.east_north(stars["ra_deg"], stars["dec_deg"])
        apart = np.einsum("nij,nj->ni", axes, [known[name] for name in stars["star"]]).ravel()
        apart_uas = (apart - modes @ np.linalg.lstsq(modes, apart)[0]) / celestial.MICROARCSECOND
        return (
            f"  compared       {np.sqrt(np.mean(apart_uas**2)):,.2f} µas rms per axis "
            f"from {catalogue.source}, over {len(stars)} stars and without the free modes"
        )


def solve(observations: np.ndarray, floor_m: float = FLOOR_M) -> Astrometry:
    """Weighted least squares, in which `floor_m` is added in quadrature to each row's uncertainty."""
    network = connect(observations)
    rows, star, visit = network.rows, network.star, network.visit
    assumed, baseline_m = celestial.direction(rows["ra_deg"], rows["dec_deg"]), baselines_m(rows)
    axes = celestial.east_north(rows["ra_deg"], rows["dec_deg"])[network.first_rows]
    reference, weights = assumed[network.first_rows], 1 / np.hypot(rows["sigma_m"], floor_m)
    system = System(
        Blocks(weights[:, None] * np.einsum("nij,nj->ni", axes[star], baseline_m), star),
        Blocks(weights[:, None] * np.column_stack([assumed, np.ones(len(rows))]), visit),
    )
    free_modes = _settle_free_modes(system, reference, axes, network)
    offsets, terms = np.zeros((len(network.stars), 2)), np.zeros((len(network.visits), 4))

    def positions() -> np.ndarray:
        moved = reference + np.einsum("ni,nij->nj", offsets, axes)
        return moved / np.linalg.norm(moved, axis=1, keepdims=True)

    def residuals_m() -> np.ndarray:
        s, own = positions()[star], terms[visit]
        return rows["regularized_m"] - np.sum((s - assumed) * baseline_m + s * own[:, :3], axis=1) - own[:, 3]

    terms += system.solve_visits(weights * residuals_m()).reshape(-1, 4)
    for _ in range(ITERATIONS):
        offsets += system.solve(weights * residuals_m()).reshape(-1, 2)
        terms += system.solve_visits(weights * residuals_m()).reshape(-1, 4)
    in_uas = np.hstack([offsets, system.deviations().reshape(-1, 2)]) / celestial.MICROARCSECOND
    return Astrometry(
        stars=np.rec.fromarrays(
            [network.stars, *celestial.ra_dec(positions()), *in_uas.T, np.bincount(star)], dtype=STAR
        ),
        visits=np.rec.fromarrays([network.visits, *terms.T], dtype=VISIT),
        modes=system.free_modes,
        free_modes=free_modes,
        weak_modes=_weak_modes(system),
        left_out=network.left_out,
        residuals_m=residuals_m(),
        chi_square=float(np.sum((weights * residuals_m()) ** 2)),
        degrees_of_freedom=len(rows) - offsets.size - terms.size + system.free_modes.shape[1],
    )


def _settle_free_modes(system: System, directions: np.ndarray, axes: np.ndarray, network: Network) -> str:
    """Hold the modes that the geometry must leave free, and name them. Refuse data that leave more."""
    count = system.free_modes.shape[1]
    if count > 3 and _are_of_one_field(system.free_modes, directions, axes):
        which = "the" if count == 8 else f"{count - 3} of the"
        return f"{count}: frame rotation (3), and {which} scale (1), shear (2) and bending (2) of one field"
    count = max(3, int(np.sum(system.eigenvalues < _zero_level(network))))
    system.hold(count)
    if count > 3:
        shares = np.sum(system.free_modes.reshape(len(directions), -1) ** 2, axis=1)
        raise InputError(
            f"{UNDETERMINED}: besides the frame's rotation, at least {count - 3} modes are free, "
            f"most of all in {some(network.stars[np.argsort(-shares)].tolist())}; "
            "add baseline orientations, stars, or overlap between tiles"
        )
    return "3: frame rotation"


def _zero_level(network: Network) -> float:
    """Below this an eigenvalue comes from rounding, or from the baseline's wander within each visit."""
    baseline_m = baselines_m(network.rows)
    first = np.unique(network.visit, return_index=True)[1]
    wander = np.sum((baseline_m - baseline_m[first][network.visit]) ** 2) / np.sum(baseline_m**2)
    return float(np.clip(2 * wander, 1e-11, WEAK))


def _are_of_one_field(modes: np.ndarray, directions: np.ndarray, axes: np.ndarray) -> bool:
    """Baselines in one plane see only motion in that plane, and δb and k absorb any that is linear in s."""
    centre = np.linalg.svd(directions, full_matrices=False)[2][0]
    heights = (directions @ centre)[:, None]
    if abs(heights).min() < np.cos(SINGLE_FIELD_RAD):
        return False
    shapes = np.column_stack([np.ones(len(directions)), directions]).T
    plane = np.linalg.svd(centre[None])[2][1:]
    slides = [side - (directions @ side)[:, None] / heights * centre for side in plane]
    patterns = [shape[:, None] * slide for shape in shapes for slide in slides]
    known = np.einsum("nij,pnj->nip", axes, patterns).reshape(len(modes), -1)
    return bool(np.linalg.norm(modes - known @ np.linalg.lstsq(known, modes, rcond=1e-9)[0], 2) < 0.1)


def _weak_modes(system: System) -> str:
    solved = system.eigenvalues[system.free_modes.shape[1] :]
    if not np.any(solved < WEAK):
        return ""
    return f"they amplify noise up to {solved[0] ** -0.5:,.0f}-fold, which the uncertainties include"
