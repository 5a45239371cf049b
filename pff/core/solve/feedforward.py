"""From the flexed truss and the guide delays to the science delay."""

from typing import Annotated

from pff.compiled.jit import Floats, Record, entry, inlined, kernel
from pff.compiled.lanes import inner
from pff.compiled.vectors import Vec3, cross, dot, norm, scale, store, sub, vec
from pff.core.solve.attitude import attitude, rotate
from pff.core.solve.truss import Flex, Truss, flexed, invert


class Tile(Record):
    """What the instrument looks at. The three sensors are roll, guide 1 and guide 2, in that order."""

    sights: Annotated[Floats, 3, 3]  # n, g1, g2
    constants_m: Annotated[Floats, 3]  # taken off each sensor's reading
    roll_m: float  # the reading of κ while no packet carries one
    target: Annotated[Floats, 3]
    science_constant_m: float
    baseline: int  # 0 science, 1 auxiliary
    iterates: int


@inlined
def inertial_baseline(truss: Truss, tile: Tile, moved_m: Floats, readings_m: Vec3) -> tuple[Vec3, Vec3]:
    """The science baseline b in the inertial frame, and the truss's rotation."""
    guide = flexed(truss.guide, moved_m)
    sights = vec(tile.sights[0]), vec(tile.sights[1]), vec(tile.sights[2])
    spans = flexed(truss.roll, moved_m), guide, guide
    first, second = attitude(sights, spans, sub(readings_m, vec(tile.constants_m)), tile.iterates)
    return rotate(flexed(truss.baselines[tile.baseline], moved_m), first, second), second


@inlined
def solver_error_m(truss: Truss, tile: Tile, moved_m: Floats, rotation: Vec3) -> float:
    """More than the first terms that are left out: of the rotation's series, and of the flex's."""
    turned = dot(rotation, rotation) * (2.0 * norm(rotation) if tile.iterates > 1 else 1.0)
    bent_m = 2.0 * inner(moved_m, moved_m, truss.width) if truss.steps == 1 else 0.0  # over links of a metre
    return turned * norm(vec(truss.baselines[tile.baseline].rest_m)) + bent_m


@inlined
def science_delay(tile: Tile, baseline_m: Vec3) -> float:
    """d = s · b + k_s"""
    return dot(vec(tile.target), baseline_m) + tile.science_constant_m


@inlined
def dz_ff(truss: Truss, tile: Tile, baseline_m: Vec3, delay_m: float) -> float:
    """Δz_ff, from d = k_s + |b| (n0 · s + Δz_ff)."""
    rest_m = vec(truss.baselines[tile.baseline].rest_m)
    return (delay_m - tile.science_constant_m) / norm(baseline_m) - dot(rest_m, vec(tile.target)) / norm(
        rest_m
    )


@entry
def solve_frames(
    truss: Truss, tile: Tile, flex: Flex, links_m: Floats, sensors_m: Floats, out: Floats
) -> None:
    """Solve unrelated frames. Rows of `links_m` are padded; those of `out` are b, d and Δz_ff."""
    for frame in range(len(links_m)):
        invert(truss, truss.inverse, links_m[frame], flex)
        baseline_m, _ = inertial_baseline(truss, tile, flex.moved_m, vec(sensors_m[frame]))
        delay_m = science_delay(tile, baseline_m)
        store(out[frame], baseline_m)
        out[frame, 3] = delay_m
        out[frame, 4] = dz_ff(truss, tile, baseline_m, delay_m)


@kernel
def sensor_gains(truss: Truss, tile: Tile) -> Vec3:
    """How far the science delay moves with the roll reading and with each guide's: (b × s) · T⁻¹."""
    roll, guide = vec(truss.roll.rest_m), vec(truss.guide.rest_m)
    a, b, c = (
        cross(roll, vec(tile.sights[0])),
        cross(guide, vec(tile.sights[1])),
        cross(guide, vec(tile.sights[2])),
    )
    lever = cross(vec(truss.baselines[tile.baseline].rest_m), vec(tile.target))
    lever = scale(1.0 / dot(a, cross(b, c)), lever)
    return dot(lever, cross(b, c)), dot(lever, cross(c, a)), dot(lever, cross(a, b))
