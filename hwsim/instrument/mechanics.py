"""Exact rotations and distances. Everything is kept as a change, so no digit is lost to cancellation."""

from math import sin, sqrt
from typing import NamedTuple

from pff.compiled.jit import Floats, Ints, entry, kernel
from pff.compiled.vectors import Vec3, add, cross, dot, norm, scale, store, sub, vec

SCIENCE, AUXILIARY, GUIDE, ROLL, LINKS = range(5)  # rows of `Structure.ends`


class Structure(NamedTuple):
    ends: Ints  # the two fiducials, from 0, of each baseline and then of each link
    spans_m: Floats  # the vector between them, at rest
    sights: Floats  # the true directions of the roll telescope, guide 1 and guide 2
    rigid_roll: bool
    roll_bias_m: float  # how far a rigid κ is held from n · τ


@kernel
def turned(rotation: Vec3, v: Vec3) -> Vec3:
    """U v − v = (sin θ / θ) ω × v + ((1 − cos θ) / θ²) ω × (ω × v)."""
    squared = dot(rotation, rotation)
    if squared < 1e-5:  # the series is exact to rounding here
        first = 1.0 - squared * (1 / 6 - squared * (1 / 120))
        second = 0.5 - squared * (1 / 24 - squared * (1 / 720))
    else:
        angle = sqrt(squared)
        first, second = sin(angle) / angle, 2.0 * sin(0.5 * angle) ** 2 / squared
    once = cross(rotation, v)
    return add(scale(first, once), scale(second, cross(rotation, once)))


@kernel
def _flex(structure: Structure, pose: Floats, row: int) -> Vec3:
    start, end = 3 + 3 * structure.ends[row, 0], 3 + 3 * structure.ends[row, 1]
    return pose[end] - pose[start], pose[end + 1] - pose[start + 1], pose[end + 2] - pose[start + 2]


@kernel
def _moved(structure: Structure, pose: Floats, rotation: Vec3, row: int) -> Vec3:
    """U (b + δb) − b."""
    flex = _flex(structure, pose, row)
    return add(flex, turned(rotation, add(vec(structure.spans_m[row]), flex)))


@kernel
def _hold_roll(structure: Structure, pose: Floats, rotation: Vec3) -> Vec3:
    """Turn about the guide baseline until n · U τ is back at its constant."""
    axis, sight = vec(structure.spans_m[GUIDE]), vec(structure.sights[0])
    per_metre = 1.0 / dot(axis, cross(vec(structure.spans_m[ROLL]), sight))
    for _ in range(20):
        off_m = dot(sight, _moved(structure, pose, rotation, ROLL)) - structure.roll_bias_m
        rotation = sub(rotation, scale(off_m * per_metre, axis))
        if abs(off_m) < 1e-14:
            break
    return rotation


@kernel
def _sighted(structure: Structure, pose: Floats, rotation: Vec3) -> Vec3:
    """The change in κ and in both guide delays."""
    roll, guide = _moved(structure, pose, rotation, ROLL), _moved(structure, pose, rotation, GUIDE)
    sights = structure.sights
    return dot(vec(sights[0]), roll), dot(vec(sights[1]), guide), dot(vec(sights[2]), guide)


@entry
def measure(
    structure: Structure, poses: Floats, moved_m: Floats, guides_m: Floats, readings_m: Floats
) -> None:
    """For each column of poses, fill in how both science baselines moved.

    For each frame, which is several poses, also the change in κ, in both guide delays and in each link.
    Unless it is empty, `guides_m` gets the first three of those for every pose.
    """
    steps = poses.shape[1] // len(readings_m)
    for frame in range(len(readings_m)):
        for step in range(steps - 1, -1, -1):  # backwards, to end on the pose at which the frame is sampled
            index = frame * steps + step
            pose = poses[:, index]
            rotation = _hold_roll(structure, pose, vec(pose)) if structure.rigid_roll else vec(pose)
            for row in (SCIENCE, AUXILIARY):
                store(moved_m[index, row], _moved(structure, pose, rotation, row))
            if len(guides_m):
                store(guides_m[index], _sighted(structure, pose, rotation))
        store(readings_m[frame], _sighted(structure, pose, rotation))
        for row in range(LINKS, len(structure.ends)):
            span, flex = vec(structure.spans_m[row]), _flex(structure, pose, row)
            flexed = add(span, flex)
            readings_m[frame, 3 + row - LINKS] = dot(add(span, flexed), flex) / (norm(flexed) + norm(span))


@entry
def superpose(poses: Floats, amounts: Floats, shapes: Floats) -> None:
    """poses += shapesᵀ amounts, without waking BLAS's threads. A shape may stop after the rotation."""
    for term in range(len(shapes)):
        for row in range(shapes.shape[1]):
            size, pose, amount = shapes[term, row], poses[row], amounts[term]
            for index in range(len(pose) if size else 0):
                pose[index] += size * amount[index]


@entry
def resonate(drives: Floats, transitions: Floats, states: Floats) -> None:
    """Replace each row of `drives` with the response of its oscillator."""
    for term in range(len(drives)):
        x, v, a = states[term, 0], states[term, 1], transitions[term]
        for index in range(drives.shape[1]):
            drive, drives[term, index] = drives[term, index], x
            x, v = a[0, 0] * x + a[0, 1] * v + a[0, 2] * drive, a[1, 0] * x + a[1, 1] * v + a[1, 2] * drive
        states[term, 0], states[term, 1] = x, v
