"""The five-term closed form of Δz_ff. It explains the command, and must not be used as one.

Its kinematics let the guide baseline differ from the science baseline only through ω_g = ω_s + θ × ω_s,
so it misses the first-order bending of one against the other that any flexing truss has.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from pff import geometry
from pff.config import Config
from pff.errors import InputError
from pff.science.motion import move

TERMS = (
    "first-order feed-forward",
    "second-order feed-forward",
    "guide strain × misalignment",
    "feed-forward × misalignment and drift",
    "roll × misalignment and drift",
)
MAX_MISALIGNMENT_RAD = 1e-3


@dataclass(frozen=True)
class Directions:
    baseline: np.ndarray  # n0
    guides: np.ndarray  # g1 and g2
    target: np.ndarray  # s


@dataclass(frozen=True)
class State:
    """The closed form's small quantities, with one row for each frame."""

    delay_changes: np.ndarray  # (Δd − Δk) / b_g(t0), for each guide
    strain: np.ndarray  # ε_g
    misalignment: np.ndarray  # ω_0g: the guide baseline's initial turn from the science baseline
    drift: np.ndarray  # θ_g: its turn since then
    roll: np.ndarray  # α_s


@dataclass(frozen=True)
class Comparison:
    """Parts of Δz_ff for each frame."""

    terms: np.ndarray  # (frames, 5)
    exact: np.ndarray
    bending: np.ndarray  # the first-order term that the closed form lacks
    strain: np.ndarray  # ε_g, whose square it also drops


def terms(directions: Directions, state: State) -> np.ndarray:
    """The five terms, in the order of TERMS, with the shape (frames, 5)."""
    n, guides = directions.baseline, directions.guides
    g1, g2 = guides
    volume = n @ np.cross(g1, g2)
    weights = _weights(directions)
    across = np.cross(n, guides)  # n0 × g, for each guide
    strain = state.strain[:, None]
    p = (1 - strain) * state.delay_changes - strain * (guides @ n)
    tilt = (p[:, :1] * across[1] - p[:, 1:] * across[0]) / volume
    skew = np.cross(n, state.misalignment)
    coupling = np.sum(tilt * skew, axis=1)[:, None] * (guides @ n) - (state.drift @ n)[:, None] * (
        tilt @ across.T
    )
    return np.column_stack(
        [
            p @ weights,
            -0.5 * np.sum(tilt**2, axis=1) * (directions.target @ np.cross(g1, g2)) / volume,
            -(strain * (state.misalignment @ across.T)) @ weights,
            coupling @ weights,
            -state.roll * (np.cross(n, state.misalignment - state.drift) @ across.T @ weights),
        ]
    )


def _weights(directions: Directions) -> np.ndarray:
    """How much of each guide's signal the target takes."""
    n, (g1, g2), s = directions.baseline, directions.guides, directions.target
    return np.array([-n @ np.cross(g2, s), n @ np.cross(g1, s)]) / (n @ np.cross(g1, g2))


def directions_of(config: Config) -> Directions:
    baseline = geometry.unit(geometry.span(config.truss, config.truss.science))
    guide = geometry.unit(geometry.span(config.truss, config.truss.guide))
    if np.linalg.norm(np.cross(baseline, guide)) > MAX_MISALIGNMENT_RAD:
        raise InputError("the closed form holds only where the guide and science baselines are parallel")
    guides = np.array([geometry.unit(star) for star in config.tile.guide_stars])
    return Directions(baseline, guides, geometry.unit(config.tile.target))


def in_own_kinematics(config: Config, rotation_rad: float, strain: float, count: int = 2000) -> Comparison:
    """Random frames in which ω_s has `rotation_rad` rms per axis, and ε_g, ω_0g and θ_g have `strain`."""
    directions, random = directions_of(config), np.random.default_rng(0)
    n = directions.baseline
    turn = random.normal(0, rotation_rad, (count, 3))
    misalignment, drift = random.normal(0, strain, (2, count, 3))
    strains = random.normal(0, strain, count)
    start = Rotation.from_rotvec(misalignment).apply(n)
    guide = (1 + strains[:, None]) * Rotation.from_rotvec(turn + np.cross(drift, turn)).apply(start)
    state = State((guide - start) @ directions.guides.T, strains, misalignment, drift, turn @ n)
    exact = (Rotation.from_rotvec(turn).apply(n) - n) @ directions.target
    return Comparison(terms(directions, state), exact, np.zeros(count), strains)


def on_truss(config: Config, rotation_rad: float, flex_m: float, count: int = 2000) -> Comparison:
    """Random frames of the real truss, with these rms values per axis and per fiducial coordinate."""
    truss, directions, random = config.truss, directions_of(config), np.random.default_rng(0)
    n, fiducials_m = directions.baseline, np.array(truss.fiducials_m)
    turn = random.normal(0, rotation_rad, (count, 3))
    flexes_m = random.normal(0, flex_m, (count, *fiducials_m.shape))
    inertial, local = move(fiducials_m, turn, flexes_m), move(fiducials_m, 0 * turn, flexes_m)
    pair = truss.guide if geometry.span(truss, truss.guide) @ n > 0 else (truss.guide[1], truss.guide[0])
    start_m, guide_m = geometry.span(truss, pair), inertial.span(pair)
    length_m = np.linalg.norm(start_m)
    bend = _units(local.span(pair)) - _units(local.span(truss.science)) - (start_m / length_m - n)
    state = State(
        delay_changes=(guide_m - start_m) @ directions.guides.T / length_m,
        strain=np.linalg.norm(guide_m, axis=1) / length_m - 1,
        misalignment=np.tile(np.cross(n, start_m / length_m), (count, 1)),
        drift=np.cross(n, bend),
        roll=turn @ n,
    )
    exact = (_units(inertial.span(truss.science)) - n) @ directions.target
    return Comparison(
        terms(directions, state), exact, -bend @ directions.guides.T @ _weights(directions), state.strain
    )


def explain(config: Config, rotation_rad: float, flex_m: float) -> str:
    """A table of each term's rms in science delay, in both kinematics."""
    length_m = float(np.linalg.norm(geometry.span(config.truss, config.truss.science)))
    columns = []
    for case in (
        in_own_kinematics(config, rotation_rad, flex_m / length_m),
        on_truss(config, rotation_rad, flex_m),
    ):
        error = case.terms.sum(axis=1) - case.exact
        parts = np.column_stack([case.terms, case.exact, error, case.bending, error + case.bending])
        columns.append(1e12 * length_m * np.sqrt(np.mean(parts**2, axis=0)))
    names = [f"{number}. {name}" for number, name in enumerate(TERMS, 1)]
    names += [
        "exact Δz_ff",
        "error of the five terms",
        "bending, which they leave out",
        "error with bending added",
    ]
    return "\n".join(
        [
            f"b0 · Δz_ff in pm rms, for {rotation_rad * 1e6:g} µrad of turn and {flex_m * 1e6:g} µm of flex",
            f"{'':42}{'own kinematics':>18}{'flexing truss':>18}",
            *(f"{name:42}{own:18,.4f}{real:18,.4f}" for name, own, real in zip(names, *columns, strict=True)),
        ]
    )


def _units(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
