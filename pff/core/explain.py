"""Why the loop is not at status 0 or on the fringe: which sensor, what was seen, and what to do."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pff.compiled.lanes import LANES
from pff.core.intake.timeline import GAUGES, GUIDES
from pff.core.predict.track import UNKNOWN_M
from pff.core.screen.gauges import Health
from pff.core.screen.group_delay import is_heard
from pff.core.screen.guide import Guide
from pff.core.screen.limits import Limits
from pff.core.screen.trust import is_unsure
from pff.core.solve.truss import BLIND
from pff.core.state import ROLL, Cycle
from pff.core.trim.camera import is_running
from pff.core.trim.trim import DARK

SENSORS = ("The roll sensor", "Guide 1", "Guide 2")
LONGEST_GAP_S = 3600  # a longer one stands for a restart, whose length is not known
VOUCH = "If it is on the right fringe, command `pff ctl track`; otherwise begin a tile."


def explain(cycle: Cycle) -> list[str]:
    """The gravest reasons come first. There are none while all is well."""
    state = cycle.state
    standby = [] if state.tracking else ["The loop is in standby. `pff ctl track` resumes tracking."]
    sensors = range(ROLL if state.roll_measured else 1, 3)
    guides = [reason for index in sensors for reason in _sensor(cycle, index)]
    return [
        *standby,
        *_streams(cycle),
        *_range(cycle),
        *_noise(cycle),
        *_truss(cycle),
        *guides,
        *_gauges(cycle),
        *_fringe(cycle),
    ]


def unchecked_gauges(cycle: Cycle) -> list[int]:
    """Those in use, from 0, whose faults the others could not see."""
    links, inverse = cycle.setup.truss.link_count, cycle.work.inverse
    return np.flatnonzero((inverse.uses[:links] > 0) & (inverse.redundancy[:links] < BLIND)).tolist()


def _streams(cycle: Cycle) -> Iterator[str]:
    frames, line = cycle.state.frames, cycle.state.frames.line
    if line.paired and frames.pairing.rate_hz:
        rate = f"{float(f'{frames.pairing.rate_hz:.3g}'):g}"
        yield f"The guides come at {rate} Hz, and do not pair with the frames. Set guides.rate_hz = {rate}."
    silent = [
        name
        for name, index, allowed_ns in (("metrology", GAUGES, 0), ("guide", GUIDES, cycle.setup.max_age_ns))
        if line.now_ns - line.streams[index].clock.at_ns > allowed_ns + 4 * frames.period_ns
        or (line.streams[index].clock.stamps == 0 and line.streams[GUIDES - index].clock.stamps > 16)
    ]
    if silent:
        yield (
            f"No {' or '.join(silent)} packets of the present time are coming. Check the sender and its "
            "stamps."
        )
    elif not line.paired and line.streams[GUIDES].used_ns > line.now_ns + line.patience_ns:
        yield "The guides' stamps are not on the metrology's clock. Stamp both from one clock."
    if cycle.state.wants_reference and frames.begun:
        yield "The tile begins with the next frame in which both guides and enough gauges have a reading."


def _range(cycle: Cycle) -> Iterator[str]:
    state, truss = cycle.state, cycle.setup.truss
    if not state.out_of_range:
        return
    read_m = np.array([state.guides[index].stillness.last_m for index in (1, 2)])
    rest_m = state.tile.sights[1:] @ truss.guide.rest_m + state.tile.constants_m[1:]
    seen = (
        f"The guides read {_metres(read_m)} where {_metres(rest_m)} is rest, which is beyond the solver's "
        "range."
    )
    if abs(read_m).max() < 0.1 * abs(rest_m).max():
        yield (
            f"{seen} Guide delays are absolute. If yours count from the start, set tile.zero_on_start = true."
        )
    else:
        yield f"{seen} Check tile.guide_stars and the delays' sign, or begin a tile."


def _noise(cycle: Cycle) -> Iterator[str]:
    state, limit_m = cycle.state, cycle.setup.limits.residual_m
    each: Any = state.gauges.each[: cycle.setup.truss.link_count]
    noise_m = np.median(each["history"]["spread_m"]) / 1.95  # of white noise, from its second differences
    alarms = state.gauges.troubled or state.counts.truss_residual + state.counts.gauge_drift >= 3
    if alarms and limit_m < 5 * noise_m and cycle.work.residual_m2 < (6 * noise_m) ** 2:
        yield (
            f"The gauges' noise seems to be {_length(noise_m)}, which is too much for screen.residual_m at "
            f"{_length(limit_m)}. Raise that to {10 * noise_m:.0e} or more."
        )


def _truss(cycle: Cycle) -> Iterator[str]:
    gauges, work, limits = cycle.state.gauges, cycle.work, cycle.setup.limits
    if gauges.agreed or not gauges.troubled:
        return
    each: Any = gauges.each[: cycle.setup.truss.link_count]
    suspects = _names(cycle, np.flatnonzero(each["doubt"]))
    residual_m = np.sqrt(work.residual_m2)
    if not work.rigid:
        yield "Too few gauges are left to solve the truss. Restore or unmask some."
    elif not work.in_range:
        yield (
            "The gauges show more flex than screen.max_flex_m. They must count from the tile's start: "
            "begin a tile."
        )
    elif work.agree:
        yield (
            f"No other gauge can check the suspect gauges {suspects}. If they are right, command `pff ctl "
            "track`."
        )
    else:
        which = (
            f"One of {suspects} may be wrong. Mask it if you know which" if suspects else "Check truss.links"
        )
        yield (
            f"The gauges disagree by {_length(residual_m)}, and screen.residual_m allows "
            f"{_length(limits.residual_m)}. {which}, or begin a tile."
        )


def _sensor(cycle: Cycle, index: int) -> Iterator[str]:
    guide, name, limits = cycle.state.guides[index], SENSORS[index], cycle.setup.limits
    if guide.lost:
        yield f"{name} gives no reading. Check that it is locked on its star."
    elif guide.stillness.frozen:
        seen = "repeats one reading" if guide.stillness.repeats else "shows only noise where it used to move"
        yield f"{name} is stuck: it {seen}. It is believed again when it moves, or after `pff ctl track`."
    elif (peak_m := guide.departure.peak_m) > limits.guide_jump_m:
        yield f"{name} left its forecast by {_length(peak_m)}. The loop waits to see what is left."
    elif guide.unmoved:
        yield (
            f"{name} has never changed, though other sensors have. If it is sound, command `pff ctl track`."
        )
    if guide.trust.step_m or is_unsure(guide.trust, limits):
        yield f"{name} {_doubt(guide, limits)}. {_remedy(guide, limits, index)}"


def _doubt(guide: Guide, limits: Limits) -> str:
    trust = guide.trust
    if trust.step_m:
        then = ", which may be real" if trust.accepted else " and stayed"
        return f"stepped by {_length(trust.step_m)}{then}"
    size = f" by up to {_length(trust.doubt_m)}" if trust.doubt_m < UNKNOWN_M else ""
    gap_s = trust.gap / limits.second
    return f"may have hopped{size}" + (f" in a gap of {gap_s:.3g} s" if 0 < gap_s < LONGEST_GAP_S else "")


def _remedy(guide: Guide, limits: Limits, index: int) -> str:
    """What settles this doubt, and which settings would have spared it."""
    trust, group = guide.trust, guide.group
    if is_heard(group, limits):
        off_m = group.mean_m - np.nan_to_num(group.datum_m)
        then = "" if limits.wavelength_m else " Set guides.wavelength_m to repair hops."
        return f"It is {_length(off_m)} from its group delay. If that does not settle it, begin a tile.{then}"
    held = trust.step_m and not trust.accepted
    fitting = {
        "group_delays_m": index != ROLL,
        "guides.wavelength_m": held and not limits.wavelength_m,
        "screen.reacquire_s": held,
        "a longer guides.lock_s": 0 < trust.gap < LONGEST_GAP_S * limits.second,
    }
    remedies = "".join(f"{name}, " for name, fits in fitting.items() if fits)
    return f"{VOUCH} To recover alone the loop needs {remedies}{'or ' * bool(remedies)}guides.hops = false."


def _gauges(cycle: Cycle) -> Iterator[str]:
    unchecked, limits = cycle.state.unchecked, cycle.setup.limits
    each: Any = cycle.state.gauges.each[: cycle.setup.truss.link_count]
    for health, said in (
        (Health.LOST, "No reading comes from {}."),
        (Health.FAULTY, "Left out for jumping, sticking or drifting, until the others agree again: {}."),
        (Health.MASKED, "Masked by the operator: {}."),
    ):
        if (found := np.flatnonzero(each["health"] == health)).size:
            yield said.format(f"gauge{'s' * (found.size > 1)} {_names(cycle, found)}")
    if blind := unchecked_gauges(cycle):
        rate = _length(unchecked.drift_gain * limits.drift_m_s)
        yield f"No other gauge checks {_names(cycle, blind)}, so the error bound grows by {rate} a second."
    if unchecked.hidden_m > 0.5 * limits.slip_m:
        yield (
            f"Gauge slips in a gap may have cancelled in the residual, moving the delay by up to "
            f"{_length(unchecked.hidden_m)}. Begin a tile, or command `pff ctl track` if none slipped."
        )


def _fringe(cycle: Cycle) -> Iterator[str]:
    trim, settings, frames = cycle.state.trim, cycle.setup.trim, cycle.state.frames
    if not (settings.enabled and frames.begun):
        return
    search, reach = trim.search, _length(trim.search.reach_m)
    if not is_running(trim.camera, frames.line.now_ns):
        yield "No science packets of the present time are coming. Check the camera and its stamps."
    elif search.running:
        yield f"Searching for the science fringe, up to {reach} to each side."
    elif search.failed and not trim.found:
        yield f"A search of {reach} to each side found no fringe. Check the camera, or search further."
    elif trim.dark >= DARK:
        then = (
            "A search will begin." if settings.search_m else "Command `pff ctl search`, or set trim.search_m."
        )
        yield f"The science camera sees no fringe. {then}"


def _names(cycle: Cycle, gauges: Any) -> str:
    signs = [cycle.setup.truss.incidence[j // LANES][j % LANES :: LANES] for j in gauges]
    names = [f"{ends.argmin() + 1}-{ends.argmax() + 1}" for ends in signs[:12]]
    return ", ".join(names) + (f" and {len(signs) - 12} more" if len(signs) > 12 else "")


def _length(length_m: float) -> str:
    unit, size_m = next(
        (u for u in (("m", 1), ("mm", 1e-3), ("µm", 1e-6)) if abs(length_m) >= u[1]), ("nm", 1e-9)
    )
    return f"{length_m / size_m:.3g} {unit}"


def _metres(pair_m: np.ndarray) -> str:
    return f"{pair_m[0]:.4f} and {pair_m[1]:.4f} m"
