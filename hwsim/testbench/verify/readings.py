"""Do an instrument's readings make sense on the configured truss: units, offsets and the order of links?"""

import numpy as np

from hwsim.testbench.verify.findings import UNITS, Finding, length, some, unit_of
from pff.config import Config
from pff.geometry import jacobian, span, unit

NOISIEST_GAUGE_M = 10e-9  # a laser gauge that scatters more is taken to be reporting in another unit
QUIETEST_GUIDE_M = 1e-11  # a guide that scatters less is a simulation without noise


def names(config: Config) -> list[str]:
    return [f"{i}-{j}" for i, j in config.truss.links]


def lengths_m(config: Config) -> np.ndarray:
    return np.array([np.linalg.norm(span(config.truss, pair)) for pair in config.truss.links])


def scatter(readings: np.ndarray) -> float:
    """White noise per sample. Fourth differences remove smooth motion, and the median removes gaps."""
    return float(np.median(np.abs(np.diff(readings, 4, axis=0))) / 0.6745 / np.sqrt(70))


def sensors(links_m: np.ndarray, delays_m: np.ndarray, config: Config) -> Finding:
    """Name each sensor that never reads, or that stands still while its fellows move."""
    dead, still = [], []
    for columns, labels in (
        (links_m.T, [f"gauge {n}" for n in names(config)]),
        (delays_m.T, ["guide 1", "guide 2"]),
    ):
        distinct = [len(np.unique(column[np.isfinite(column)])) for column in columns]
        dead += [label for label, n in zip(labels, distinct, strict=True) if n == 0]
        still += [label for label, n in zip(labels, distinct, strict=True) if n == 1 < np.median(distinct)]
    if dead:
        return Finding("sensors", "fail", f"never a reading from {some(dead)}")
    read_m = delays_m[(np.abs(delays_m) < 1e50).all(axis=1)]
    if len(read_m) > 5 and np.ptp(read_m):
        if (read_m[:, 0] == read_m[:, 1]).all():
            return Finding(
                "sensors", "fail", "both readings of `delays_m` are the same; is one guide sent twice?"
            )
        for frozen in (0, 1):
            if not np.ptp(read_m[:, frozen]) and scatter(read_m[:, 1 - frozen]) > QUIETEST_GUIDE_M:
                return Finding(
                    "sensors", "fail", f"guide {frozen + 1} is frozen: it has none of the other's noise"
                )
    if still:
        return Finding("sensors", "warn", f"{some(still)} never changed while the others did; stuck?")
    return Finding("sensors", "pass", "every sensor gives readings")


def link_units(links_m: np.ndarray, config: Config) -> Finding:
    middle, nominal = np.median(links_m, axis=0), lengths_m(config)
    if not config.tile.zero_on_start and np.allclose(np.sort(middle), np.sort(nominal), rtol=0.01):
        return Finding(
            "link units", "fail", "`links_m` holds whole lengths; send the change since the tile began"
        )
    reach = float(np.abs(links_m - middle).max())
    noise = scatter(links_m)
    seen = f"`links_m` moves by {length(reach)} and scatters by {length(noise)} from frame to frame"
    for name, factor in {"metres": 1.0, **UNITS}.items():
        if reach / factor <= config.screen.max_flex_m and noise / factor <= NOISIEST_GAUGE_M:
            if factor > 1:
                return Finding("link units", "fail", f"as metres, {seen}: the readings look like {name}")
            return Finding("link units", "pass" if reach else "unknown", seen, {"noise_m": noise})
    return Finding("link units", "fail", f"{seen}, which no unit of length explains")


def guide_units(delays_m: np.ndarray, config: Config) -> Finding:
    baseline = span(config.truss, config.truss.guide)
    expected = (
        np.array([unit(star) @ baseline for star in config.tile.guide_stars]) + config.tile.guide_constants_m
    )
    allowed = config.screen.max_rotation_rad * float(np.linalg.norm(baseline))
    middle = np.median(delays_m, axis=0)
    seen = f"`delays_m` is near [{middle[0]:.6g}, {middle[1]:.6g}]"
    wanted = f"the configured guide stars give [{expected[0]:.6g}, {expected[1]:.6g}]"
    reach = float(np.abs(delays_m - middle).max())
    if config.tile.zero_on_start or np.allclose(middle, expected, rtol=0, atol=allowed):
        if reach <= allowed:
            return Finding("guide units", "pass", f"{seen} and moves by {length(reach)}")
        name = next((name for name, factor in UNITS.items() if reach / factor <= allowed), "another unit")
        why = f"it moves by {length(reach)} where the solver follows {length(allowed)}: a glitch, or {name}"
    elif found := unit_of(float(np.linalg.norm(middle) / (np.linalg.norm(expected) + 1e-12))):
        why = f"the readings look like {found}"
    elif np.allclose(middle[::-1], expected, rtol=0, atol=allowed):
        why = "the two guides are swapped"
    elif np.allclose(np.abs(middle), np.abs(expected), rtol=0, atol=allowed):
        why = "a sign is reversed; a delay is star · baseline"
    elif (
        np.allclose(middle, (scale := middle @ expected / (expected @ expected or 1)) * expected, 0, allowed)
        and abs(scale) > 0.1
    ):
        why = f"both are {scale:.3g} times that"
    else:
        why = "check tile.guide_stars, or set tile.zero_on_start if the delays start at arbitrary offsets"
    return Finding("guide units", "fail", f"{seen}, and {wanted}: {why}")


def roll(rolls_m: np.ndarray, config: Config) -> list[Finding]:
    """Nothing, unless the instrument measures the roll term."""
    rolls_m, tile = rolls_m[np.abs(rolls_m) < 1e50], config.tile
    if not rolls_m.any() or tile.zero_on_start:
        return []
    vector_m = span(config.truss, config.truss.roll)
    expected, middle = (
        float(unit(tile.roll_axis or tile.guide_stars[0]) @ vector_m),
        float(np.median(rolls_m)),
    )
    allowed = config.screen.max_rotation_rad * float(np.linalg.norm(vector_m))
    seen = f"`roll_m` is near {middle:.6g}, and the configured roll axis gives {expected:.6g}"
    if abs(middle - expected) <= allowed:
        return [Finding("roll", "pass", seen)]
    why = "check tile.roll_axis, or set tile.zero_on_start if it starts at an arbitrary offset"
    if abs(middle + expected) <= allowed:
        why = "its sign is reversed"
    elif found := unit_of(middle / (expected or np.inf)):
        why = f"it looks like {found}"
    return [Finding("roll", "fail", f"{seen}: {why}")]


def link_order(links_m: np.ndarray, config: Config) -> list[Finding]:
    """Redundant links must agree with some shape of the truss. Links in the wrong order do not."""
    left, _, _ = np.linalg.svd(jacobian(config.truss))
    misfits = left[:, 3 * len(config.truss.fiducials_m) - 6 :]  # patterns of readings that no shape gives
    spare = misfits.shape[1]
    if not spare:
        return [
            Finding("link order", "unknown", "this truss has no spare link, so any order fits some shape")
        ]
    projector = misfits @ misfits.T / spare
    covariance = np.cov(links_m.T)
    residual = float(np.sqrt(max(np.vdot(projector, covariance), 0)))
    # The fit is linear, so flex leaves a misfit of second order.
    curvature = min(np.abs(links_m).max(), config.screen.max_flex_m) * np.sqrt(covariance.diagonal().max())
    allowed = 2 * scatter(links_m) + config.screen.residual_m / 8 + 10 * curvature / lengths_m(config).min()
    swapped = _after_swaps(projector, covariance)
    figures = {"residual_m": residual, "allowed_m": float(allowed)}
    seen = f"the truss residual is {length(residual)} rms"
    if residual > allowed:
        why = _explain(projector, covariance, swapped, allowed, config)
        return [
            Finding("link order", "fail", f"{seen} where noise explains {length(allowed)}: {why}", figures)
        ]

    pairs = np.triu(np.ones_like(swapped, dtype=bool), 1)
    telling = pairs & (_differences(projector) > 1e-9)  # some swaps no motion could show
    hidden = int((telling & (swapped <= allowed**2)).sum())
    if hidden:
        message = (
            f"{seen}, but the truss flexed too little, or too uniformly, to show {hidden} of the "
            f"{pairs.sum()} swaps of two links; flex it more, or capture for longer"
        )
    else:
        message = f"{seen}; {telling.sum()} of the {pairs.sum()} swaps of two links would have shown"
    findings = [Finding("link order", "unknown" if hidden else "pass", message, figures)]
    if residual > config.screen.residual_m / 8:
        advice = (
            f"the gauges are noisy enough for false alarms; raise screen.residual_m to {8 * residual:.1e}"
        )
        findings.append(Finding("gauge noise", "warn", advice))
    mean = links_m.mean(axis=0)
    offset = float(np.sqrt(max(mean @ projector @ mean, 0)))
    second_order = 10 * min(np.abs(mean).max(), config.screen.max_flex_m) ** 2 / lengths_m(config).min()
    if not config.tile.zero_on_start and offset > config.screen.residual_m + second_order:
        advice = "zero the gauges when the tile begins, or set tile.zero_on_start"
        findings.append(Finding("link offsets", "fail", f"a steady {length(offset)} fits no shape; {advice}"))
    return findings


def _differences(matrix: np.ndarray) -> np.ndarray:
    """(e_i − e_j)ᵀ M (e_i − e_j) for every i and j."""
    return matrix.diagonal()[:, None] + matrix.diagonal() - matrix - matrix.T


def _after_swaps(projector: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The squared residual with links i and j exchanged, for every pair at once."""
    return (
        np.vdot(projector, covariance)
        - 2 * _differences(projector @ covariance)
        + _differences(projector) * _differences(covariance)
    )


def _explain(
    projector: np.ndarray, covariance: np.ndarray, swapped: np.ndarray, allowed: float, config: Config
) -> str:
    """Try the usual mistakes, and name those that would make the readings fit."""
    label, links = names(config), config.truss.links
    count = len(links)
    fits = [
        f"gauges {label[i]} and {label[j]} swapped (links_m[{i}] and [{j}])"
        for i, j in np.argwhere(np.triu(swapped <= allowed**2, 1))
    ]
    mixed, own = (projector @ covariance).diagonal(), projector.diagonal() * covariance.diagonal()
    negated = np.vdot(projector, covariance) - 4 * mixed + 4 * own
    fits += [f"the sign of gauge {label[i]} reversed" for i in np.flatnonzero(negated <= allowed**2)]
    excess = np.divide(mixed, own, out=np.zeros(count), where=own > 0)  # the share of a reading to take off
    scaled = (np.vdot(projector, covariance) - excess * mixed <= allowed**2) & (negated > allowed**2)
    fits += [f"gauge {label[i]} multiplied by {1 - excess[i]:.3g}" for i in np.flatnonzero(scaled)]
    orders = {
        "the links in reverse order": np.arange(count)[::-1],
        "the links sorted by their second fiducial": np.argsort(
            sorted(range(count), key=lambda k: links[k][::-1])
        ),
        "every link one place late": np.roll(np.arange(count), -1),
        "every link one place early": np.roll(np.arange(count), 1),
    }
    fits += [name for name, o in orders.items() if np.vdot(projector, covariance[np.ix_(o, o)]) <= allowed**2]
    if fits:
        return "the readings fit with " + " or ".join(fits[:3]) + (" or other swaps" if fits[3:] else "")
    return (
        "the links are in another order, a gauge is faulty, or truss.fiducials_m is not this truss. "
        f"The order expected is {some(label, 14)}"
    )
