"""Do the gauges and the guides have the right sign and scale, and the guides the right time?

Their own readings cannot say. A truss whose every link is negated or doubled is still a truss, but for a
misfit of second order: 25 pm at 200 µm of flex, which is no more than a gauge's cyclic error. The measured
science delay can say, since it must equal the sum of what the gauges and each guide put into it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.interpolate import CubicSpline

from hwsim.testbench.verify.findings import Finding, duration, unit_of
from hwsim.testbench.verify.streams import Series
from pff.config import Config
from pff.geometry import span, unit
from pff.science.gains import delay_gains

CHECKS = {
    "gauge scale": "the gauges read",
    "guide 1 scale": "guide 1 reads",
    "guide 2 scale": "guide 2 reads",
}
ALLOWED = 0.05  # an exposure takes this much off a fast vibration
WIDEST = 0.2  # the most doubt with which a scale passes
FLOOR_M = 1e-10  # no model of a real instrument fits better
FEWEST, MOST = 60, 20_000  # samples
STRETCHES = 8
NO_SCIENCE = (
    "it takes the measured `delay_m` in `science` packets, which needs a running loop that holds the fringe"
)


class Slope(NamedTuple):
    """The truth for each metre that a sensor reports."""

    value: float
    doubt: float


UNKNOWN = Slope(1.0, np.inf)


def check_scales(links: Series, guides: Series, science: Series, config: Config) -> list[Finding]:
    """`guides` has both delays and then the roll term. Every value is finite."""
    slopes, why, findings = [UNKNOWN] * 3, NO_SCIENCE, list[Finding]()
    links, science = _unbroken(links), _unbroken(science)
    if min(len(links.t_s), len(science.t_s)) >= FEWEST:
        observed, finding = _observed(float(np.median(science.values_m)), config)
        findings, why = [finding], "the `science` delay is not that of a configured target"
        if observed is not None:
            slopes, more = _against_science(links, guides, science, observed)
            findings, why = (
                findings + more,
                "too little of its motion reached the science delay; shake the truss",
            )
    return findings + [_verdict(check, slope, why) for check, slope in zip(CHECKS, slopes, strict=True)]


def _verdict(check: str, slope: Slope, why: str) -> Finding:
    off = abs(slope.value - 1)
    wrong = off > slope.doubt + ALLOWED
    if not wrong and off + slope.doubt > WIDEST:
        return Finding(check, "unknown", f"a wrong sign or scale would not have shown: {why}")
    scale = 1 / slope.value
    seen = f"{CHECKS[check]} {scale:.3f} ± {max(slope.doubt * scale**2, 0.001):.3f} times the true motion"
    if not wrong:
        return Finding(check, "pass", seen, {"scale": scale})
    rule = "a link that grows reads positive" if check == "gauge scale" else "a delay is star · baseline"
    causes = [f"the sign is reversed, for {rule}"] * (scale < 0)
    if abs(abs(slope.value) - 1) > slope.doubt + ALLOWED:
        found = unit_of(abs(scale))
        causes += [
            f"that looks like {found}" if found else "check the wavelength, and how often the beam passes"
        ]
    return Finding(check, "fail", f"{seen}: {'; '.join(causes)}", {"scale": scale})


def _unbroken(series: Series) -> Series:
    """The longest stretch that is in order, with no gap of more than a sample or two."""
    if len(series.t_s) < FEWEST:
        return series
    gaps_s = np.diff(series.t_s)
    breaks = np.flatnonzero((gaps_s <= 0) | (gaps_s > 3.5 * np.median(gaps_s))) + 1
    rows = max(np.split(np.arange(len(series.t_s)), breaks), key=len)
    return Series(series.t_s[rows], series.values_m[rows])


def _observed(delay_m: float, config: Config) -> tuple[Config | None, Finding]:
    """The configuration with the target whose delay this is."""
    baseline_m, tile = span(config.truss, config.truss.science), config.tile
    targets = [tile.target, *(entry.target for entry in config.plan)]
    nominal_m = np.array([unit(target) @ baseline_m for target in targets]) + tile.science_constant_m
    allowed_m = config.screen.max_rotation_rad * float(np.linalg.norm(baseline_m))
    nearest = int(np.abs(nominal_m - delay_m).argmin())
    seen = f"`delay_m` in `science` is near {delay_m:.6g}, and the target's delay is {nominal_m[nearest]:.6g}"
    if abs(nominal_m[nearest] - delay_m) <= allowed_m:
        return replace(config, tile=replace(tile, target=targets[nearest])), Finding("science", "pass", seen)
    if found := unit_of(delay_m / (nominal_m[0] or np.inf)):
        return None, Finding("science", "fail", f"{seen}: it looks like {found}")
    why = "is its sign reversed, or" if abs(nominal_m[0] + delay_m) <= allowed_m else "is"
    return None, Finding("science", "warn", f"{seen}: {why} another star being observed?")


def _against_science(
    links: Series, guides: Series, science: Series, config: Config
) -> tuple[list[Slope], list[Finding]]:
    gains, frame_s = delay_gains(config), 1 / config.loop.rate_hz
    reach_s = min(config.guide_max_age_s, 0.05)  # how far off the guides' stamps are looked for
    first_s, last_s = max(links.t_s[0], science.t_s[0]), min(links.t_s[-1], science.t_s[-1])
    rows = np.flatnonzero((first_s + reach_s <= guides.t_s) & (guides.t_s <= last_s - reach_s))[:MOST]
    if len(rows) < FEWEST:
        return [UNKNOWN] * 3, []
    t_s, sighted_m = guides.t_s[rows], guides.values_m[rows] - guides.values_m[rows].mean(axis=0)
    gauges, truth = CubicSpline(links.t_s, links.values_m @ gains[:-3]), CubicSpline(*science)
    # Constants may drift, and a large turn has a part of second order.
    others = np.linalg.qr(np.column_stack([np.ones_like(t_s), t_s - t_s.mean(), sighted_m[:, :2] ** 2]))[0]

    def table(late_s: float) -> np.ndarray:
        """The three parts of the delay and then their true sum, if the guides' stamps are this late."""
        parts_m = [gauges(t_s - late_s), *(sighted_m[:, :2] * gains[-3:-1]).T]
        columns_m = np.column_stack([*parts_m, truth(t_s - late_s) - sighted_m[:, 2] * gains[-1]])
        columns_m -= columns_m.mean(axis=0)
        return columns_m - others @ (others.T @ columns_m)

    late_s, timing = _guide_time(lambda late_s: _fit(table(late_s))[1], reach_s, frame_s)
    slopes = _slopes(table(late_s))
    ratio = gains[-3] / (gains[-2] or np.inf)
    if abs(ratio - 1) > 2 * WIDEST and abs(slopes[2].value - ratio) + slopes[2].doubt < abs(ratio) * WIDEST:
        message = (
            "the science delay follows `delays_m[1]` as it should follow guide 1: the guides are swapped"
        )
        return [slopes[0], UNKNOWN, UNKNOWN], [timing, Finding("guide order", "fail", message)]
    return slopes, [timing]


def _guide_time(misfit: Callable[[float], float], reach_s: float, frame_s: float) -> tuple[float, Finding]:
    """How late the guides' stamps are: the shift that fits best, if it fits far better than none."""
    late_s = min(np.linspace(-reach_s, reach_s, 53), key=misfit)
    for step_s in reach_s / 26 / 2 ** np.arange(1, 7):
        late_s = min((late_s - step_s, late_s, late_s + step_s), key=misfit)
    if misfit(late_s) < misfit(0) / 2 and abs(late_s) > frame_s / 5:
        message = (
            f"the guides are stamped {duration(abs(late_s))} {'after' if late_s > 0 else 'before'} the "
            "motion that they read. Stamp the middle of the exposure, on the metrology's clock"
        )
        return late_s, Finding("guide time", "fail", message, {"late_s": float(late_s)})
    for shift_s in frame_s * np.array([0.25, 0.5, 1.0]):
        if min(misfit(-shift_s), misfit(shift_s)) > 2 * misfit(0):
            message = f"the guides' stamps agree with the science delay to within {duration(shift_s)}"
            return 0.0, Finding("guide time", "pass", message)
    return 0.0, Finding("guide time", "unknown", "too little vibration to show stamps that are a frame off")


def _fit(table_m: np.ndarray) -> tuple[np.ndarray, float]:
    """The last column as a sum of the others: their weights, and the mean square that is left."""
    weights = np.linalg.lstsq(table_m[:, :-1], table_m[:, -1], rcond=1e-12)[0]
    return weights, float(np.mean((table_m[:, -1] - table_m[:, :-1] @ weights) ** 2)) + FLOOR_M**2


def _spread(table_m: np.ndarray) -> np.ndarray:
    """Five standard errors of each weight, from leaving out one stretch of the rows at a time."""
    stretches = np.array_split(np.arange(len(table_m)), STRETCHES)
    weights = [_fit(np.delete(table_m, rows, axis=0))[0] for rows in stretches]
    return 5 * np.sqrt(STRETCHES - 1) * np.std(weights, axis=0)


def _slopes(table_m: np.ndarray) -> list[Slope]:
    """Each column's weight, from the samples as they are or from the means of a few, whichever tells more."""
    tries = []
    for size in (size for size in (1, 4, 16) if len(table_m) >= size * FEWEST):
        means_m = table_m[: len(table_m) // size * size].reshape(-1, size, table_m.shape[1]).mean(axis=1)
        weights, misfit = _fit(means_m)
        # Noise in a column shrinks its weight, at most as far as if the whole misfit were that noise.
        own = [_fit(np.roll(means_m[:, :-1], -1 - column, axis=1))[1] for column in range(len(weights))]
        doubts = _spread(means_m) + misfit / (np.abs(weights) * own + 1e-300)
        tries += [[Slope(float(weight), float(doubt)) for weight, doubt in zip(weights, doubts, strict=True)]]
    return [min(column, key=lambda slope: slope.doubt) for column in zip(*tries, strict=True)]
