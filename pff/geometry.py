"""The fixed geometry of a truss and its stars, and whether the loop can work with it."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pff.config import REFERENCE_FIDUCIALS_M, Config, Field, Pair, Truss, Vec3
from pff.errors import InputError

RIGID_RATIO = 1e-6  # a singular value this far below the largest stands for a motion that no gauge sees
DEGENERATE = 0.02  # noise and errors grow as one over these triple products
POOR_GUIDES = 0.5
POOR_ROLL = 0.1
REFERENCE_STROKE_M = 1.5  # 10 m of baseline needs 1.31 m at the edge of a 15° field


def unit(vector: ArrayLike) -> np.ndarray:
    array = np.asarray(vector, dtype=float)
    length = math.hypot(*array) if array.shape == (3,) else math.nan
    if not 0 < length < math.inf:
        raise InputError(f"{array.tolist()} is not a direction: it takes three finite numbers, not all zero")
    return array / length


def as_vec3(array: np.ndarray) -> Vec3:
    return float(array[0]), float(array[1]), float(array[2])


def span(truss: Truss, pair: Pair) -> np.ndarray:
    """The vector from the first fiducial of a pair to the second."""
    return np.subtract(truss.fiducials_m[pair[1] - 1], truss.fiducials_m[pair[0] - 1], dtype=float)


def jacobian(truss: Truss) -> np.ndarray:
    """F′, of shape (links, 3N): each link's change in length with each fiducial coordinate."""
    rows = np.zeros((len(truss.links), len(truss.fiducials_m), 3))
    for row, (start, end) in zip(rows, truss.links, strict=True):
        row[end - 1] = unit(span(truss, (start, end)))
        row[start - 1] = -row[end - 1]
    return rows.reshape(len(truss.links), 3 * len(truss.fiducials_m))


def pseudoinverse(truss: Truss) -> np.ndarray:
    """P, of shape (3N, links), truncated at the 3N − 6 motions that change a rigid truss's shape."""
    needed = 3 * len(truss.fiducials_m) - 6
    left, values, right = np.linalg.svd(jacobian(truss), full_matrices=False)
    rank = int(np.sum(values > RIGID_RATIO * values.max(initial=0)))
    if rank < needed:
        numbers = range(1, len(truss.fiducials_m) + 1)
        loose = [n for n in numbers if sum(n in link for link in truss.links) < min(3, len(numbers) - 1)]
        cause = (
            f"fiducial {loose[0]} has too few links" if loose else "add links, or move fiducials out of plane"
        )
        raise InputError(
            f"the truss is not rigid: its links have rank {rank}, "
            f"and {len(numbers)} fiducials need {needed}; {cause}"
        )
    return np.ascontiguousarray((right[:needed].T / values[:needed]) @ left[:, :needed].T)


def guide_determinant(truss: Truss, guide_stars: Sequence[ArrayLike]) -> float:
    """n0 · (g1 × g2), with n0 along the guide baseline: ±1 at best, 0 if the guides miss a rotation."""
    return float(unit(span(truss, truss.guide)) @ np.cross(unit(guide_stars[0]), unit(guide_stars[1])))


def roll_determinant(truss: Truss, roll_axis: ArrayLike) -> float:
    """n0 · (τ × n) for unit vectors: how well the roll sensor sees the one turn that the guides cannot."""
    return float(unit(span(truss, truss.guide)) @ np.cross(unit(span(truss, truss.roll)), unit(roll_axis)))


def check_guides(
    config: Config, guide_stars: Sequence[ArrayLike], roll_axis: ArrayLike | None = None
) -> list[str]:
    """Refuse stars that leave the attitude undetermined. Returns warnings about a poor choice."""
    guides = abs(guide_determinant(config.truss, guide_stars))
    roll = abs(roll_determinant(config.truss, guide_stars[0] if roll_axis is None else roll_axis))
    if guides < DEGENERATE:
        raise InputError(
            f"the guide stars are degenerate: |n0 · (g1 × g2)| is {guides:.2g}, below {DEGENERATE}; "
            "choose stars about 90° apart and normal to the baseline"
        )
    if roll < DEGENERATE:
        raise InputError(
            "roll about the guide baseline is unobservable: the baseline, the roll vector and the roll axis "
            f"lie in one plane (triple product {roll:.2g}); change truss.roll or tile.roll_axis"
        )
    warnings = []
    if guides < POOR_GUIDES:
        warnings.append(
            f"poor guide stars: |n0 · (g1 × g2)| is {guides:.2g}, so errors grow up to {1 / guides:.0f}-fold"
        )
    if roll < POOR_ROLL:
        warnings.append(f"poor roll geometry: |n0 · (τ × n)| is {roll:.2g}")
    return warnings


def field_of(config: Config) -> Field:
    """The field, with the defaults that depend on the truss filled in."""
    field = config.field
    is_reference = config.truss.fiducials_m == REFERENCE_FIDUCIALS_M
    on_z = is_reference or config.tile.attitude_deg is not None
    return Field(
        centre=field.centre or ((0.0, 0.0, 1.0) if on_z else config.tile.target),
        width_deg=field.width_deg,
        stroke_m=field.stroke_m or (REFERENCE_STROKE_M if is_reference else None),
    )


def field_axes(config: Config) -> np.ndarray:
    """Rows: across the science baseline, along it, and towards the centre of the field."""
    centre = unit(field_of(config).centre or ())
    across = np.cross(unit(span(config.truss, config.truss.science)), centre)
    if np.linalg.norm(across) < 1e-9:  # a field that looks along the baseline has no preferred sides
        across = np.cross(np.eye(3)[np.argmin(abs(centre))], centre)
    return np.array([unit(across), np.cross(centre, unit(across)), centre])


def field_offset_deg(config: Config, directions: np.ndarray) -> np.ndarray:
    """How far each direction is from the centre of the square field, along whichever side is farther."""
    across, along, ahead = field_axes(config) @ directions.T
    return np.degrees(np.arctan2(np.maximum(abs(across), abs(along)), ahead))


def check_target(config: Config, target: ArrayLike) -> None:
    """Refuse a direction that the collectors or the delay line cannot reach."""
    field, direction = field_of(config), unit(target)
    offset_deg = field_offset_deg(config, direction)
    if offset_deg > field.width_deg / 2 + 1e-9:
        raise InputError(
            f"the target is outside the field: {offset_deg:.2f}° from its centre, "
            f"where field.width_deg = {field.width_deg:g} allows {field.width_deg / 2:g}°"
        )
    delay_m = direction @ span(config.truss, config.truss.science) + config.tile.science_constant_m
    if field.stroke_m is not None and abs(delay_m) > field.stroke_m:
        raise InputError(
            f"the target is beyond the delay line's stroke: it needs {delay_m:+.3f} m, "
            f"and field.stroke_m allows ±{field.stroke_m:g} m"
        )
