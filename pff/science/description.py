"""A configuration's geometry in words and figures, for `pff check`."""

import numpy as np

from pff import geometry
from pff.config import Config, Pair
from pff.science import gains
from pff.sky import celestial

LISTED_TARGETS = 20


def describe(config: Config) -> str:
    return "\n\n".join(
        "\n".join(part(config)) for part in (_truss, _tile, _gauges, _guides, _commands, _plan)
    ).rstrip()


def printable(name: str) -> str:
    """A name from a user's file, without the control characters that a terminal would obey."""
    return "".join(letter if letter.isprintable() else "?" for letter in name)


def _truss(config: Config) -> list[str]:
    truss = config.truss
    rank = 3 * len(truss.fiducials_m) - 6
    values = np.linalg.svd(geometry.jacobian(truss), compute_uv=False)

    def length(pair: Pair) -> str:
        return f"{pair[0]} → {pair[1]}, {np.linalg.norm(geometry.span(truss, pair)):.3f} m"

    return [
        f"Truss: {len(truss.fiducials_m)} fiducials and {len(truss.links)} links",
        f"  rank                {rank}: rigid, with {len(truss.links) - rank} redundant links",
        f"  singular values     {values[0]:.3g} to {values[rank - 1]:.3g}",
        f"  science baseline    {length(truss.science)}",
        f"  auxiliary baseline  {'none' if truss.auxiliary == truss.science else length(truss.auxiliary)}",
        f"  guide baseline      {length(truss.guide)}",
        f"  roll vector         {length(truss.roll)}",
    ]


def _tile(config: Config) -> list[str]:
    tile, field = config.tile, geometry.field_of(config)
    first, second = map(geometry.unit, tile.guide_stars)
    baseline = geometry.unit(geometry.span(config.truss, config.truss.guide))
    stroke = f"stroke ±{field.stroke_m:g} m" if field.stroke_m else "no limit on stroke"
    gain = gains.delay_gains(config)
    lines = [f"Tile: a field {field.width_deg:g}° square, {stroke}"]
    if tile.attitude_deg:
        lines += [
            "  attitude            RA {:.5f}°, Dec {:+.5f}°, position angle {:g}°".format(*tile.attitude_deg)
        ]
    for number, star, name in zip((1, 2), (first, second), tile.guide_names, strict=True):
        off_normal_deg = abs(np.degrees(np.arcsin(np.clip(star @ baseline, -1, 1))))
        lines += [
            f"  guide {number}             {_star(config, star, name)}, {off_normal_deg:.1f}° off normal"
        ]
    return [
        *lines,
        f"  n0 · (g1 × g2)      {geometry.guide_determinant(config.truss, tile.guide_stars):+.3f}, "
        f"with the guides {np.degrees(np.arccos(first @ second)):.1f}° apart",
        f"  n0 · (τ × n)        {geometry.roll_determinant(config.truss, tile.roll_axis or first):+.3f}",
        f"  target              {_target(config, geometry.unit(tile.target), '')}",
        f"  noise gain          {np.linalg.norm(gain[:-3]):.2f} from the gauges, "
        + "{:.3f} from guide 1, {:.3f} from guide 2, {:.3f} from roll".format(*abs(gain[-3:])),
    ]


def _gauges(config: Config) -> list[str]:
    checks = gains.redundancy(config)
    spare = int(np.isfinite(checks.smallest_fault_m).sum())
    lines = [
        f"Gauges: {spare} of {len(config.truss.links)} can be lost, one at a time; "
        f"the residual's threshold is {config.screen.residual_m * 1e9:g} nm",
        "  link   noise gain   smallest fault seen   its delay error",
    ]
    for (start, end), gain, fault_m, error_m in zip(
        config.truss.links,
        gains.delay_gains(config)[:-3],
        checks.smallest_fault_m,
        checks.delay_error_m,
        strict=True,
    ):
        seen = f"{fault_m * 1e9:19.2f} nm {error_m * 1e9:14.2f} nm"
        seen = seen if fault_m < np.inf else "   no other link checks it"
        lines += [f"  {f'{start}-{end}':<6}{abs(gain):11.3f}{seen}"]
    return lines


def _guides(config: Config) -> list[str]:
    guides, reacquire_s = config.guides, config.screen.reacquire_s
    if guides.rate_hz is None:
        lines = [
            "Guides: one packet in each frame, with the frame's seq",
            "  slower, or late     set guides.rate_hz; also if they have a counter of their own",
        ]
    else:
        period_s, oldest_s = 1 / guides.rate_hz, config.guide_max_age_s
        latency = f"up to {(oldest_s - period_s) * 1e3:.4g} ms later than the metrology"
        if oldest_s < period_s:
            latency = "none: guides.max_age_s is under their period, so the loop would coast between samples"
        lines = [
            f"Guides: a stream at {guides.rate_hz:g} Hz, at any phase and with their own seq",
            f"  frames per sample   {period_s * config.loop.rate_hz:.4g}",
            "  t_ns                the middle of the exposure, on the metrology's clock",
            f"  oldest sample used  {oldest_s * 1e3:.4g} ms",
            f"  latency allowed     {latency}",
            f"  motion resolved     below {guides.rate_hz / 2:g} Hz; a faster vibration is aliased",
        ]
    step = "holds until `pff ctl track`; see screen.reacquire_s"
    if reacquire_s is not None:
        step = f"is accepted after {reacquire_s:g} s, at status 1"
    hop = "is not repaired; set guides.wavelength_m"
    if guides.wavelength_m:
        hop = f"is repaired, if it is whole fringes of {guides.wavelength_m * 1e9:g} nm"
    gap = f"of over {guides.lock_s:g} s may hide a hop: status 1 until that is settled"
    if not guides.hops:
        hop, step, gap = "cannot happen, by guides.hops", "is followed as motion", "leaves no doubt"
    named = {"a hop": hop, "any other step": step, "a gap": gap}
    return [*lines, *(f"  {name:<20}{said}" for name, said in named.items())]


def _commands(config: Config) -> list[str]:
    rate_hz, predictor = config.loop.rate_hz, config.predictor
    path = "none, so during a stall the delay line follows a ramp; see predictor.horizon_s"
    if predictor.horizon_s:
        path = f"{predictor.horizon_s * 1e3:g} ms beyond the lead"
    return [
        f"Commands: one every {1e3 / rate_hz:.4g} ms",
        f"  stamp jitter        up to {0.2e6 / rate_hz:.4g} µs is allowed, which is a fifth of a period",
        f"  lead                {predictor.lead_s * 1e3:g} ms"
        + ("" if predictor.enabled else ", with no prediction"),
        f"  path ahead          {path}",
    ]


def _plan(config: Config) -> list[str]:
    if not config.plan:
        return []
    lines = [f"Plan: {len(config.plan)} targets in {sum(entry.dwell_s for entry in config.plan):g} s"]
    for entry in config.plan[:LISTED_TARGETS]:
        lines += [f"  {entry.dwell_s:8g} s  {_target(config, geometry.unit(entry.target), entry.name)}"]
    if len(config.plan) > LISTED_TARGETS:
        lines += [f"  and {len(config.plan) - LISTED_TARGETS} more"]
    return lines


def _star(config: Config, direction: np.ndarray, name: str) -> str:
    place = "({:+.4f}, {:+.4f}, {:+.4f})".format(*direction)
    if config.tile.attitude_deg:
        place = "RA {:.5f}°, Dec {:+.5f}°".format(
            *celestial.ra_dec(direction @ celestial.truss_axes(config.tile.attitude_deg))
        )
    return f"{printable(name)} at {place}" if name else place


def _target(config: Config, direction: np.ndarray, name: str) -> str:
    delay_m = direction @ geometry.span(config.truss, config.truss.science) + config.tile.science_constant_m
    return f"{_star(config, direction, name)}, delay {round(delay_m, 6) + 0.0:+.6f} m"
