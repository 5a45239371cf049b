"""Seeded streams. Each thing has its own, so that adding one disturbance leaves the others as they were."""

import zlib

import numpy as np


def stream(seed: int, name: str) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64([seed, zlib.crc32(name.encode())]))
