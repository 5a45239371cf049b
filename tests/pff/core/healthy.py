"""Healthy sensors in rough conditions, drawn at random. Each run must come back to status 0 by itself.

    python -m tests.pff.core.healthy RUNS [FIRST]

Runs share a *world* in tens: a kind of disturbance, rates and motion, flown for a while.
"""

import sys
from collections import Counter

import numpy as np

from tests import flights
from tests.truth import configured

RUNS_IN_WORLD, FRINGE_M, START_S, RECOVERY_S = 10, 600e-9, 1.5, 0.5
RATES_HZ = ((1000, None), (1000, None), (500, None), (2000, None), (5000, None), (1000, 500), (1000, 250))
AXIS = np.array([0.1, 0, 0.03])  # turns a path into a rotation


def ring_down(flight, random, at_s):
    size_m, hz = 10 ** random.uniform(-7, -5.8), 10 ** random.uniform(0.7, 2.4)
    if random.random() < 0.3:
        size_m, hz = 300e-9, 30
    flight.disturb(flights.ring_down(at_s, size_m, hz))
    return at_s


def snap(flight, random, at_s):
    size_m, hz = random.choice([670e-9, random.uniform(200e-9, 1.5e-6)]), random.choice([80, 40, 120])
    angle = lambda t_s: 2 * np.pi * hz * np.maximum(t_s - at_s, 0)  # noqa: E731
    flight.disturb(lambda t_s: np.outer(size_m * (1 - np.exp(-0.02 * angle(t_s)) * np.cos(angle(t_s))), AXIS))
    return at_s


def thruster_pulses(flight, random, at_s):
    starts_s = at_s + np.arange(random.integers(1, 4)) * random.uniform(0.05, 0.15)
    for start_s, sign in zip(starts_s, random.choice([-1, 1], 3), strict=False):
        flight.disturb(lambda t_s, a=start_s, b=sign: np.outer(b * 50e-6 * np.clip(t_s - a, 0, 0.02), AXIS))
    return starts_s[-1] + 0.02


def braking(flight, random, at_s):
    """The world has a steady slew and no vibration."""
    part = lambda t_s: np.clip(t_s - at_s, 0, 0.1)  # noqa: E731
    flight.disturb(
        lambda t_s: np.outer(-20e-6 * (part(t_s) ** 2 / 0.2 + np.maximum(t_s - at_s - 0.1, 0)), AXIS)
    )
    return at_s + 0.1


def dropouts_in_turbulence(flight, random, at_s):
    for first in np.searchsorted(flight.guides.t_s, at_s + random.uniform(0, 0.3, 5)):
        flight.guides.readings_m[first : first + random.integers(1, 6), random.integers(2)] = np.nan
    return at_s + 0.32


def heavy_tails(flight, random, at_s):
    return at_s


def single_precision(flight, random, at_s):
    return at_s


KINDS = (ring_down, snap, thruster_pulses, braking, dropouts_in_turbulence, heavy_tails, single_precision)


def world(seed):
    random, kind = np.random.default_rng([3, seed]), KINDS[seed % len(KINDS)]
    rate_hz, guide_hz = RATES_HZ[random.integers(len(RATES_HZ))]
    guides = {"wavelength_m": FRINGE_M} | ({"rate_hz": guide_hz} if guide_hz else {})
    rotation = flights.pointing(broadband_m=1e-6 * (kind is dropouts_in_turbulence), seed=seed)
    if kind is braking:
        rotation = lambda t_s: np.outer(20e-6 * t_s, AXIS)  # noqa: E731
    elif kind is single_precision:
        rotation = flights.pointing(
            flights.THREE_LINES[: random.integers(4)], 10 ** random.uniform(-7, -4), 0, seed
        )
    flight = flights.Flight(
        configured(loop={"rate_hz": rate_hz}, guides=guides), START_S + 1.1, rotation, None, seed
    )
    _sense(flight, kind, random)
    flight.fly(until_s=START_S)
    return flight, kind


def _sense(flight, kind, random):
    if kind is heavy_tails:
        flight.guides.errors_m = 10e-9 * random.standard_t(3, flight.guides.errors_m.shape)
        flight.disturb()
    elif kind is single_precision:
        flight.guides.errors_m = random.normal(0, 2e-9, flight.guides.errors_m.shape)
        flight.disturb().guides.readings_m[:] = flight.guides.readings_m.astype(np.float32)


def run(base, kind, seed):
    """The flight, its commands, and whether it was good and on the right fringe when its time was up."""
    random, flight = np.random.default_rng([4, seed]), base.after(START_S)
    _sense(flight, kind, random)
    end_s = kind(flight, random, START_S + random.uniform(0.02, 0.2)) + RECOVERY_S
    flown = flight.fly(START_S, end_s)
    return flight, flown, flown.status[-1] == 0 and abs(flown.estimate_error_m[-1]) < FRINGE_M / 2


def survey(first, count):
    """The seed, the kind and the loop's reasons, for each run that did not recover."""
    failed, base = [], None
    for seed in range(first, first + count):
        if base is None or seed % RUNS_IN_WORLD == 0:
            base, kind = world(seed // RUNS_IN_WORLD)
        flight, _, recovered = run(base, kind, seed)
        if not recovered:
            failed.append((seed, kind.__name__, flight.config.guide_rate_hz, flight.status()["reasons"]))
    return failed


if __name__ == "__main__":
    failed = survey(int(sys.argv[2]) if len(sys.argv) > 2 else 0, int(sys.argv[1]))
    for seed, kind, rate_hz, reasons in failed:
        print(f"run {seed}: {kind} at {rate_hz:g} Hz: {' '.join(reasons)[:70]}")
    print(
        f"{len(failed)} of {sys.argv[1]} runs did not recover", dict(Counter(kind for _, kind, *_ in failed))
    )
