"""The screen's settings, and what counts as a reading."""

from pff.compiled.jit import Record, kernel

LONG_AGO = 1 << 40  # periods; no age grows beyond it
WILD_M = 1e6  # no sensor reads this much; it keeps every sum finite


class Limits(Record):
    """From the [screen] and [guides] tables of the configuration. Times are counted in guide samples."""

    enabled: bool
    slip_m: float
    residual_m: float
    gauge_jump_m: float
    guide_jump_m: float
    max_rotation_rad: float
    max_flex_m: float
    drift_m_s: float
    hops: bool  # a guide can change fringe unseen
    wavelength_m: float  # 0 if it is not known
    fringe_m: float  # the wavelength, or else the smallest hop to rule out
    aliasing: float  # the share of a guide's curvature that may be wrong between its samples
    second: float
    hop: int  # the longest that a hop takes
    stay: int  # how long a step must then stay level
    lock: int  # the longest gap through which a guide keeps its fringe
    reacquire: float  # infinite for never


@kernel
def is_reading(value_m: float) -> bool:
    return abs(value_m) < WILD_M
