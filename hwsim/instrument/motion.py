"""All of a scenario's disturbances, added into poses of the truss."""

import math

import numpy as np

from hwsim.instrument import disturbances
from hwsim.instrument.disturbances import Resonance, Source, random_flex
from hwsim.instrument.mechanics import superpose
from hwsim.instrument.randomness import stream
from hwsim.scenario import Scenario

GRID_HZ = 4000  # the truth and the delay line are stepped at least this often, within MAX_STEPS a frame
MAX_STEPS = 40
VIBRATION_HZ = 1.0  # a slower line is drift


def steps_per_frame(rate_hz: float) -> int:
    return min(math.ceil(GRID_HZ / rate_hz), MAX_STEPS)


class Motion:
    """A pose is a rotation vector, then each fiducial's flex. Poses do not depend on the size of a batch."""

    def __init__(self, scenario: Scenario, step_s: float) -> None:
        self.sources = _sources(scenario, step_s)
        lines = [line.frequency_hz >= VIBRATION_HZ for line in scenario.motion.lines]
        shaking = (disturbances.Wheels, disturbances.Modes)
        self._vibrates = [*lines, *(isinstance(source, shaking) for source in self.sources[len(lines) :])]
        self._step_s, self._done = step_s, 0
        self._width = 3 + 3 * len(scenario.flight.truss.fiducials_m)

    def poses(self, count: int, gain: np.ndarray | None = None) -> np.ndarray:
        """The next poses. `gain` multiplies the vibration in each: fast lines, wheels and modes."""
        times_s = self._step_s * np.arange(self._done, self._done + count)
        self._done += count
        poses = np.zeros((self._width, count))  # time runs along the rows, where vector instructions can work
        for source, vibrates in zip(self.sources, self._vibrates, strict=True):
            amounts = source.amounts(times_s)
            superpose(poses, amounts * gain if vibrates and gain is not None else amounts, source.shapes)
        return poses.T


def _sources(scenario: Scenario, step_s: float) -> list[Source]:
    motion, config, seed = scenario.motion, scenario.flight, scenario.seed
    sources: list[Source] = [
        disturbances.Sinusoid(line, config, stream(seed, f"line {index}"))
        for index, line in enumerate(motion.lines)
    ]
    for index, jitter in enumerate(motion.jitter):
        random = stream(seed, f"jitter {index}")
        sources.append(Resonance(np.eye(3), jitter.rms_rad, jitter.corner_hz, np.sqrt(0.5), step_s, random))
    if motion.thermal.expansion_per_s:
        sources.append(disturbances.Expansion(motion.thermal.expansion_per_s, config))
    if motion.thermal.rms_m:
        random, corner_hz = stream(seed, "thermal"), 1 / (2 * np.pi * motion.thermal.time_s)
        shapes = random_flex(config, random)[None]
        sources.append(
            Resonance(shapes, motion.thermal.rms_m, corner_hz, 1.0, step_s, random, from_rest=True)
        )
    wheels = None
    if motion.wheels.speeds_rpm:
        wheels = disturbances.Wheels(motion.wheels, step_s, stream(seed, "wheels"))
        sources.append(wheels)
    modes = []
    for index, mode in enumerate(motion.modes):
        random = stream(seed, f"mode {index}")
        shapes = random_flex(config, random)[None]
        modes.append((mode, Resonance(shapes, mode.rms_m, mode.frequency_hz, mode.damping, step_s, random)))
    if modes:
        sources.append(disturbances.Modes(modes, wheels))
    if motion.spectra or motion.series:
        from hwsim.instrument import pointing  # scipy's splines are slow to import

        for index, spectrum in enumerate(motion.spectra):
            sources.append(pointing.SpectrumNoise(spectrum, step_s, stream(seed, f"spectrum {index}")))
        sources += [pointing.RecordedAttitude(series, scenario.duration_s) for series in motion.series]
    return sources
