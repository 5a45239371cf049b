"""Directions on the sky: angles as astronomers write them, and the spacecraft's attitude."""

import math
import re
import warnings

import numpy as np
from numpy.typing import ArrayLike

from pff.config import Vec3
from pff.errors import InputError
from pff.reading.tables import NUMBER
from pff.reading.text import plain_signs

MICROARCSECOND = math.radians(1e-6 / 3600)
MILLIARCSECOND = 1000 * MICROARCSECOND

# The form of whole catalogues, over which astropy would take a minute. It reads all the others.
SEXAGESIMAL = re.compile(r"([-+]?)(\d{1,3})[: ] *([0-5]?\d)[: ] *([0-5]?\d(?:\.\d*)?)", re.A)
MARKS = str.maketrans({"º": "°", "’": "′", "”": "″", ",": "."})


def degrees(angle: float | str, is_ra: bool, in_hours: bool = True) -> float:
    """A plain number is in degrees. A sexagesimal right ascension is `in_hours`, unless marked d or °."""
    what, low, high = ("right ascension", 0, 360) if is_ra else ("declination", -90, 90)
    text = re.sub(r"^([-+]) +", r"\1", plain_signs(str(angle)).strip()[:60])
    scale = 15 if is_ra and in_hours else 1
    if parts := SEXAGESIMAL.fullmatch(text):
        whole, minutes, seconds = map(float, parts.groups()[1:])
        value = (-scale if parts[1] == "-" else scale) * (whole + minutes / 60 + seconds / 3600)
    elif NUMBER.fullmatch(text) and "d" not in text.lower():
        value = math.nan if "," in text else float(text)
    elif "h" in text.lower() and not is_ra:
        raise InputError(f"{text!r} is in hours, but a declination is in degrees")
    else:
        value = _by_astropy(text, "hourangle" if scale == 15 else "deg")
    if math.isnan(value):
        example = "279.23 or 18:36:56.3" if is_ra else "38.78 or +38:47:01"
        raise InputError(f"{text!r} is not a {what}; write it like {example}")
    if not low <= value <= high:
        raise InputError(f"{text!r} is not a {what}: it comes to {value:g}°, outside {low}° to {high}°")
    return value


def _by_astropy(text: str, unit: str) -> float:
    from astropy.coordinates import Angle

    text = text.translate(MARKS).replace("''", "″").rstrip(":")
    text = re.sub(r"[HDM]|(?<=[\d.])S$", lambda mark: mark[0].lower(), text)
    text = re.sub(r"([hd°] *\d+)[: ]+(?=\d)", r"\1m", text)  # it wants all of the marks, or none
    # It only warns of 60 minutes or 24 hours.
    with warnings.catch_warnings(action="error"):
        try:
            return float(Angle(text, unit).deg)
        except (ValueError, TypeError, ArithmeticError, Warning):
            return math.nan


def direction(ra_deg: ArrayLike, dec_deg: ArrayLike) -> np.ndarray:
    ra, dec = np.radians(ra_deg), np.radians(dec_deg)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def ra_dec(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In degrees."""
    x, y, z = np.moveaxis(directions, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def east_north(ra_deg: ArrayLike, dec_deg: ArrayLike) -> np.ndarray:
    """The two unit vectors along the sky at each position, with the shape (..., 2, 3)."""
    east = direction(np.add(ra_deg, 90), np.zeros_like(dec_deg))
    return np.stack([east, direction(ra_deg, np.add(dec_deg, 90))], axis=-2)


def truss_axes(attitude_deg: Vec3) -> np.ndarray:
    """Rows: the truss's x, y and z on the sky. The matrix turns a sky vector into the truss frame."""
    ra_deg, dec_deg, angle_deg = attitude_deg
    east, north = east_north(ra_deg, dec_deg)
    y = math.cos(math.radians(angle_deg)) * north + math.sin(math.radians(angle_deg)) * east
    z = direction(ra_deg, dec_deg)
    return np.array([np.cross(y, z), y, z])


def attitude_of(quaternion: tuple[float, float, float, float]) -> Vec3:
    """The attitude whose quaternion (x, y, z, w) turns truss vectors into sky vectors."""
    if not abs(math.hypot(*quaternion) - 1) < 1e-3:
        raise InputError(f"a quaternion has length 1, not {math.hypot(*quaternion):g}")
    *axis, scalar = np.divide(quaternion, math.hypot(*quaternion))
    y, z = (v + 2 * np.cross(axis, np.cross(axis, v) + scalar * v) for v in np.eye(3)[1:])
    ra_deg, dec_deg = map(float, ra_dec(z))
    east, north = east_north(ra_deg, dec_deg) @ y
    return ra_deg, dec_deg, math.degrees(math.atan2(east, north))
