"""Configurations of instruments that are not the reference."""

from itertools import combinations

import numpy as np

from pff.configure import parse_config, validate
from pff.errors import InputError
from pff.reading.schema import as_settings

TETRAHEDRON = {
    "truss": {
        "fiducials_m": [[0, 0, 0], [6, 0, 0], [3, 2, 0], [3, 0.7, -1.8]],
        "links": [*combinations(range(1, 5), 2)],
        "science": [1, 2],
        "guide": [1, 2],
        "roll": [1, 3],
    },
    "tile": {"guide_stars": [[0.01, 0, 1], [0.02, 1, 0.1]], "target": [0.05, 0.1, 1]},
}


def random_instrument(seed, **settings):
    """Five to eight fiducials, 2 to 30 m long, any way up, with a few of its links missing."""
    random = np.random.default_rng(seed)
    for _ in range(100):
        count, length_m = random.integers(5, 9), 2 * 15 ** random.random()
        places = random.uniform(-0.2, 0.2, (count, 3))
        places[:, 1] += np.arange(count) % 2
        turn = np.linalg.qr(random.normal(size=(3, 3)))[0]
        links = [pair for pair in combinations(range(1, count + 1), 2) if random.random() > 0.1]
        guide = places[3] - places[2]
        stars = np.linalg.svd([guide])[2][1:] + random.normal(0, 0.05, (2, 3))
        truss = {"fiducials_m": length_m * places @ turn, "links": links}
        truss |= {"science": [1, 2], "guide": [3, 4], "roll": [1, 5]}
        target = np.cross(places[1] - places[0], random.normal(size=3)) + random.normal(0, 0.05, 3)
        tile = {"guide_stars": stars @ turn, "target": target @ turn}
        try:
            config = parse_config(as_settings({"truss": truss, "tile": tile} | settings))
        except InputError:
            continue
        if not validate(config):
            return config
    raise AssertionError("no draw can be flown")
