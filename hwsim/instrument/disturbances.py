"""The modelled disturbances. Each gives `amounts` over time of its `shapes`, which are poses of the truss."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.linalg import expm

from hwsim import settings
from hwsim.instrument.mechanics import resonate
from hwsim.reading.wheels import read_harmonics
from pff import geometry
from pff.config import Config

TURN = 2 * np.pi


class Source(Protocol):
    shapes: np.ndarray

    def amounts(self, times_s: np.ndarray) -> np.ndarray:
        """A row for each shape. Successive calls take successive, evenly spaced times."""


def as_pose(flex: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros(3), flex.ravel()])


def random_flex(config: Config, random: np.random.Generator) -> np.ndarray:
    """A pose whose fiducial coordinates have an rms of 1."""
    flex = random.standard_normal(np.shape(config.truss.fiducials_m))
    return as_pose(flex / np.sqrt(np.mean(flex**2)))


class Sinusoid:
    def __init__(self, line: settings.Line, config: Config, random: np.random.Generator) -> None:
        lever_m = np.cross(
            geometry.span(config.truss, config.truss.science), geometry.unit(config.tile.target)
        )
        pose = as_pose(line.flex_m * random.uniform(-1, 1, np.shape(config.truss.fiducials_m)))
        pose[:3] = line.rotation_rad + line.path_m * lever_m / max(float(lever_m @ lever_m), 1e-12)
        self.shapes = np.array([pose if line.flex_m else pose[:3]])
        self._rate = TURN * line.frequency_hz
        self._phase = random.uniform(0, TURN) if line.phase_deg is None else np.radians(line.phase_deg)

    def amounts(self, times_s: np.ndarray) -> np.ndarray:
        return np.sin(self._rate * times_s + self._phase)[None]


class Expansion:
    def __init__(self, per_s: float, config: Config) -> None:
        self.shapes = np.array([as_pose(per_s * np.array(config.truss.fiducials_m))])

    def amounts(self, times_s: np.ndarray) -> np.ndarray:
        return times_s[None]


class Resonance:
    """White noise through an oscillator: S(f) = rms² (4ζ / π f0) / ((1 − r²)² + (2ζr)²), with r = f / f0."""

    def __init__(
        self,
        shapes: np.ndarray,
        rms: float,
        frequency_hz: float,
        damping: float,
        step_s: float,
        random: np.random.Generator,
        from_rest: bool = False,
    ) -> None:
        angle = TURN * frequency_hz * step_s
        # The state is the position, and the velocity over ω. The drive is held for each step.
        transition = expm(angle * np.array([[0, 1, 0], [-1, -2 * damping, 1], [0, 0, 0]]))[:2]
        self.shapes, self._random = shapes, random
        self._transitions = np.array([transition] * len(shapes))
        self._noise = rms * np.sqrt(4 * damping / angle)
        self._states = rms * random.standard_normal((len(shapes), 2)) * (not from_rest)

    def amounts(self, times_s: np.ndarray, push: np.ndarray | float = 0.0) -> np.ndarray:
        """`push` is a force, as the deflection that it would cause if it were steady."""
        noise = self._random.standard_normal((len(times_s), len(self.shapes)))
        drives = np.ascontiguousarray(self._noise * noise.T + push)
        resonate(drives, self._transitions, self._states)
        return drives


class Wheels:
    """Each harmonic pushes with C Ω² sin(2π h ∫Ω dt + φ), through the isolator, on a free rigid body."""

    def __init__(self, wheels: settings.Wheels, step_s: float, random: np.random.Generator) -> None:
        count, forces = len(wheels.speeds_rpm), read_harmonics(wheels, "force")
        torques = read_harmonics(wheels, "torque")
        table = np.vstack([forces, torques / [1, wheels.arm_m]])  # a torque acts as a force at the arm would
        self._wheels, self._nyquist_hz = wheels, 0.5 / step_s
        self._speeds_hz = np.array(wheels.speeds_rpm)[:, None] / 60
        self._harmonics = table.tolist()
        self._swing_turns = random.random((count, 1))
        force_turns = random.random((len(forces), count, 1))
        self.shapes = np.array([geometry.unit(axis) for axis in random.standard_normal((count, 3))])
        # Drawn last, so that adding torques leaves the forces as they were.
        self._phase_turns = np.concatenate([force_turns, random.random((len(torques), count, 1))])
        self.force_n = np.zeros(0)  # of all the wheels, at the last times asked for

    def amounts(self, times_s: np.ndarray) -> np.ndarray:
        wheels = self._wheels
        swing_hz, swing = wheels.swing_rpm / 60, times_s / wheels.swing_period_s + self._swing_turns
        turns = self._speeds_hz * times_s - swing_hz * wheels.swing_period_s / TURN * np.cos(TURN * swing)
        # Only phases need double precision. Amplitudes shape the motion, so the truth stays exact.
        speeds_squared = (self._speeds_hz.astype(np.float32) + swing_hz * rough_sin(swing)) ** 2
        angles, forces = np.zeros_like(speeds_squared), np.zeros_like(speeds_squared)
        for (number, coefficient), phase in zip(self._harmonics, self._phase_turns, strict=True):
            ratio_squared = np.minimum(speeds_squared * (number / wheels.isolator_hz) ** 2, 1e12)
            damped = ratio_squared * (2 * wheels.isolator_damping) ** 2
            passed = coefficient * np.sqrt((1 + damped) / ((1 - ratio_squared) ** 2 + damped))
            passed *= speeds_squared < (self._nyquist_hz / number) ** 2  # the grid would alias the rest
            passed *= rough_sin(number * turns + phase)
            forces += passed
            angles += passed / number**2
        self.force_n = (forces * speeds_squared).sum(axis=0, dtype=float)
        return angles.astype(float) * (-wheels.arm_m / (wheels.inertia_kg_m2 * TURN**2))


class Modes:
    """The truss's resonances. The wheels, if any, must be asked for their amounts first."""

    def __init__(self, modes: Sequence[tuple[settings.Mode, Resonance]], wheels: Wheels | None) -> None:
        self._modes, self._wheels = modes, wheels
        self.shapes = np.concatenate([resonance.shapes for _, resonance in modes])

    def amounts(self, times_s: np.ndarray) -> np.ndarray:
        force_n = self._wheels.force_n if self._wheels else 0.0
        return np.concatenate(
            [
                resonance.amounts(times_s, force_n / (mode.mass_kg * (TURN * mode.frequency_hz) ** 2))
                for mode, resonance in self._modes
            ]
        )


def rough_sin(turns: np.ndarray) -> np.ndarray:
    """sin(2π turns) in single precision, which is several times as fast."""
    return np.sin((TURN * (turns - np.rint(turns))).astype(np.float32))
