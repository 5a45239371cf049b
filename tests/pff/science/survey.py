"""Invented surveys with exact delays, and the analytic free modes, written without the product's code."""

import numpy as np
from scipy.spatial.transform import Rotation

from pff.science.observations import BASELINE, OBSERVATION

UAS = np.radians(1e-6 / 3600)


def units(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def vectors_of(rows):
    ra, dec = np.radians(rows["ra_deg"]), np.radians(rows["dec_deg"])
    return np.column_stack([np.cos(ra) * np.cos(dec), np.sin(ra) * np.cos(dec), np.sin(dec)])


def spiral(count, share=1.0):
    """Evenly spread directions over a cap about +z that covers this share of the sky."""
    z = 1 - 2 * share * (np.arange(count) + 0.5) / count
    turn = np.pi * (1 + 5**0.5) * np.arange(count)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])


def observe(assumed, centres, angles_deg=(0, 60, 120), noise_m=0.0, width_deg=15, seed=0):
    """Rows, and the true directions. Stars are 3 mas off, attitudes 1″, and each constant is about 1 µm."""
    random = np.random.default_rng(seed)
    true = units(assumed + random.normal(0, 3000 * UAS, assumed.shape))
    parts = []
    for centre in centres:
        side = units(np.cross(centre, [0.3, 0.5, 0.1]))
        for angle in np.radians(angles_deg):
            along = Rotation.from_rotvec(angle * centre).apply(side)
            reach = np.tan(np.radians(width_deg / 2)) * (assumed @ centre)
            seen = np.flatnonzero(
                (abs(assumed @ along) < reach) & (abs(assumed @ np.cross(along, centre)) < reach)
            )
            believed_m = 10 * along + random.normal(0, 1e-4, (len(seen), 3))
            real_m = believed_m + random.normal(0, 5e-5, 3)
            rows = np.zeros(len(seen), OBSERVATION)
            rows["visit"], rows["frame"], rows["sigma_m"] = f"visit {len(parts)}", "sky", noise_m
            rows["star"] = [f"{index:05}" for index in seen]
            x, y, z = assumed[seen].T
            rows["ra_deg"], rows["dec_deg"] = np.degrees(
                [np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))]
            )
            for name, column in zip(BASELINE, believed_m.T, strict=True):
                rows[name] = column
            rows["measured_m"] = np.sum(true[seen] * real_m, axis=1) + random.normal(0, 1e-6)
            rows["measured_m"] += random.normal(0, noise_m, len(seen))
            rows["regularized_m"] = rows["measured_m"] - np.sum(assumed[seen] * believed_m, axis=1)
            parts.append(rows)
    return np.concatenate(parts), true


def survey(stars, noise_m=0.0):
    """Overlapping tiles, with 10,000 stars and 1,500 visits to a whole sky."""
    share = stars / 10_000
    return observe(spiral(stars, share), spiral(stars // 20, share), noise_m=noise_m)


def errors_uas(found, true, centre=None):
    """What a rotation cannot explain; with the `centre` of a single field, nor can its five distortions."""
    patterns = [np.cross(axis, true) for axis in np.eye(3)]
    if centre is not None:
        for side in np.linalg.svd([centre])[2][1:]:
            slide = side - np.outer(true @ side / (true @ centre), centre)
            patterns += [slide, *(slide * coordinate[:, None] for coordinate in true.T)]
    design, errors = np.reshape(patterns, (len(patterns), -1)).T, (found - true).ravel()
    left = errors - design @ np.linalg.lstsq(design, errors, rcond=1e-9)[0]
    return np.linalg.norm(left.reshape(-1, 3), axis=1) / UAS
