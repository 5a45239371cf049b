"""Covered faults drawn together at random, and each command's error against its bound.

    python -m tests.pff.core.campaign RUNS [FIRST]

Runs share a *world* in hundreds: a truss, stars, motion, rates and jitter, flown clean for a while.
Each run goes on from there with up to three faults, and perhaps a shock or a slew. A third of the worlds
have group delays, and those also draw the faults that only a group delay covers.
"""

import sys
from collections import Counter
from types import SimpleNamespace

import numpy as np

from pff import InputError
from pff.core.predict.track import LEARNT
from tests import flights
from tests.truth import SLIP_M, braced_truss, configured

RUNS_IN_WORLD, FRINGE_M, RUN_S, HOP_S = 100, 600e-9, 0.8, 0.012
VISIBLE = 20  # times the noise
ALERT = 30  # group delays by which a hop that only they can see must be in the bound


def world(seed):
    random = np.random.default_rng([1, seed])
    guide_hz = [None, None, None, None, None, 1000, 500, 330, 250, 200][random.integers(10)]
    tables = {"guides": {}, "screen": {"reacquire_s": 0.2} if random.random() < 0.3 else {}}
    tables["guides"] |= {"rate_hz": guide_hz} if guide_hz else {}
    tables["guides"] |= {"wavelength_m": FRINGE_M} if random.random() < 0.6 else {}
    config = None
    while config is None:
        tables["tile"] = {"target": [*random.uniform(-0.1, 0.1, 2).tolist(), 1]}
        fiducials = int(random.choice([6, 6, 7, 8]))
        links = min(3 * fiducials - 6 + int(random.integers(1, 6)), fiducials * (fiducials - 1) // 2)
        truss = braced_truss(fiducials, links, random.integers(1 << 30)) if random.random() < 0.6 else {}
        try:
            config = configured(truss=truss, **tables)
        except InputError:
            continue
    lines = [(10 ** random.uniform(-8, -7), hz) for hz in random.uniform([3, 10, 20], [10, 25, 45])]
    rotation = flights.pointing(lines, random.uniform(0, 1e-4), random.choice([0, 250e-9]), seed)
    flex = flights.flexing(
        config, [(10 ** random.uniform(-8.5, -6), random.uniform(0.5, 2)), (5e-9, 12)], seed
    )
    own = (
        {"phase_s": random.uniform(0, 1 / guide_hz), "latency_s": random.uniform(0, 3e-3)} if guide_hz else {}
    )
    start_s = float(random.choice([0.3, 1.0, 1.5, 2.5]))
    sensors = {"noise_m": random.uniform(1e-9, 4e-9), "jitter_s": random.choice([0, 2e-6, 50e-6])} | own
    sensors["group_noise_m"] = random.uniform(30e-9, 150e-9) if seed % 3 == 0 else None
    flight = flights.Flight(config, start_s + RUN_S, rotation, flex, seed, **sensors)
    flight.guides.group_errors_m += (
        random.uniform(-0.25, 0.25, 2) * FRINGE_M * ("wavelength_m" in tables["guides"])
    )
    flight.disturb().fly(until_s=start_s)
    fast_m = max(size_m for size_m, hz in lines if hz >= 10)
    track = flight.cycle.state.guides[1].track
    learnt = track.best == LEARNT and start_s >= 1
    flight.vibrates = [learnt and fast_m > VISIBLE * track.filters[LEARNT].sigma_m, False]
    flight.smallest_steps_m = [
        guide.get("smallest_slow_step_m", np.inf) for guide in flight.status()["screen"]
    ]
    return flight, start_s


def _span(stream, at_s, for_s=np.inf):
    return (stream.t_s >= at_s) & (stream.t_s < at_s + for_s)


def _streams(flight):
    return flight.gauges, flight.guides, flight.ticks


def guide_lost(f, d):
    f.guides.readings_m[_span(f.guides, d.at_s, d.for_s), d.guide] = np.nan


def guide_glitch(f, d):
    f.guides.readings_m[_span(f.guides, d.at_s, d.for_s), d.guide] += d.sign * 10 ** d.random.uniform(
        -6.3, -3
    )


def guide_hop(f, d):
    """Of as many fringes as the loop says that it would see."""
    d.for_s = d.random.choice([1e-9, 1e-9, 0.003, 0.006, HOP_S])
    _hop(f, d, max(d.random.choice([1, 1, 2]), np.ceil(f.smallest_steps_m[d.guide] / FRINGE_M)))


def any_hop(f, d):
    d.for_s = d.random.choice([1e-9, 0.006, 0.03, 0.1])
    _hop(f, d, d.random.choice([1, 1, 2]))


def _hop(f, d, fringes):
    f.guides.readings_m[:, d.guide] += (
        d.sign * fringes * FRINGE_M * np.clip((f.guides.t_s - d.at_s) / d.for_s, 0, 1)
    )


def guide_stuck(f, d):
    rows = np.flatnonzero(_span(f.guides, d.at_s, d.for_s * 3))
    f.guides.readings_m[rows, d.guide] = f.guides.readings_m[rows[:1], d.guide]


def guide_frozen(f, d):
    """It keeps its noise if its vibration then falls to noise within a hop, from far above it."""
    rows, before_m = _span(f.guides, d.at_s, d.for_s * 3), f.guides.readings_m[:, d.guide].copy()
    guide_stuck(f, d)
    missed_m = abs(f.guides.readings_m[:, d.guide] - before_m)[_span(f.guides, d.at_s, HOP_S)]
    if f.vibrates[d.guide] and missed_m.max() > VISIBLE * f.sensors["noise_m"]:
        f.guides.readings_m[rows, d.guide] += f.guides.errors_m[rows, d.guide]


def guide_noisy(f, d):
    rows = _span(f.guides, d.at_s, d.for_s)
    f.guides.readings_m[rows, d.guide] += 9 * f.guides.errors_m[rows, d.guide]


def guide_unlocked(f, d):
    rows = _span(f.guides, d.at_s, d.for_s)
    f.guides.readings_m[rows, d.guide] += d.random.uniform(-5e-6, 5e-6, rows.sum())


def gauge_lost(f, d):
    f.gauges.readings_m[_span(f.gauges, d.at_s, d.for_s), d.gauge] = np.nan


def gauge_slip(f, d):
    f.gauges.readings_m[_span(f.gauges, d.at_s), d.gauge] += d.sign * d.random.choice([1, 1, 2]) * SLIP_M


def gauge_jump(f, d):
    f.gauges.readings_m[_span(f.gauges, d.at_s, d.for_s), d.gauge] += d.sign * 10 ** d.random.uniform(
        -7.5, -4
    )


def gauge_stuck(f, d):
    rows = np.flatnonzero(_span(f.gauges, d.at_s, d.for_s))
    f.gauges.readings_m[rows, d.gauge] = f.gauges.readings_m[rows[:1], d.gauge]


def gauge_drift(f, d):
    f.gauges.readings_m[:, d.gauge] += d.sign * 2e-8 * np.maximum(f.gauges.t_s - d.at_s, 0)


def slips_in_a_gap(f, d):
    f.gauges.sent_s[_span(f.gauges, d.at_s, d.random.uniform(0.01, 0.03))] = np.nan
    for gauge in d.random.choice(f.gauges.readings_m.shape[1], 2, replace=False):
        f.gauges.readings_m[_span(f.gauges, d.at_s + 0.005), gauge] += d.random.choice([-1, 1]) * SLIP_M


def packets_lost(f, d):
    share = d.random.choice([0.1, 1])
    for stream in [[f.gauges], [f.guides], [f.gauges, f.guides]][d.random.integers(3)]:
        stream.sent_s[_span(stream, d.at_s, d.for_s) & (d.random.random(len(stream.t_s)) < share)] = np.nan


def packets_late(f, d):
    stream = (f.gauges, f.guides)[d.guide]
    late = _span(stream, d.at_s, d.for_s) & (d.random.random(len(stream.t_s)) < 0.3)
    stream.sent_s[late] += d.random.uniform(0, 0.003, late.sum())


def pause(f, d):
    for stream in _streams(f):
        stream.sent_s[_span(stream, d.at_s, d.for_s)] = np.nan
        stream.seq -= np.cumsum(_span(stream, d.at_s, d.for_s))


def clock_step(f, d):
    step_ns = d.sign * round(10 ** d.random.uniform(6.5, 13))
    for stream, first in zip(_streams(f), _firsts(f, d.at_s), strict=True):
        stream.t_ns[first:] += step_ns


def counter_wrap(f, d):
    for stream, first in zip(_streams(f), _firsts(f, d.at_s), strict=True):
        stream.seq[first:] -= stream.seq[first]


def _firsts(f, at_s):
    return [np.searchsorted(stream.t_s, at_s) for stream in _streams(f)]


def guide_wild(f, d):
    d.for_s = min(d.for_s, HOP_S / 2)
    guide_unlocked(f, d)


FAULTS = (
    *(guide_lost, guide_glitch, guide_wild, guide_hop, guide_hop, guide_stuck, guide_frozen, guide_noisy),
    *(gauge_lost, gauge_slip, gauge_jump, gauge_stuck, gauge_stuck, gauge_drift, slips_in_a_gap),
    *(packets_lost, packets_late, pause, clock_step, counter_wrap),
)
WITH_GROUP_DELAYS = (any_hop, any_hop, guide_unlocked)
CREEPING = (guide_hop, guide_stuck, guide_frozen, guide_noisy)  # whose first samples look like any others
BLINDING = (guide_lost, guide_wild, guide_stuck, guide_noisy, guide_unlocked)  # which show no motion
OF_GUIDES = (*FAULTS[:8], *WITH_GROUP_DELAYS, packets_lost, pause)  # which leave the forecast less sharp
ONCE = (guide_hop, gauge_drift)  # two hops can make one slow one, and two drifts can cancel in the residual
ROUGH = (guide_noisy, guide_unlocked)  # which widen the gate, as a shock does


def covered(faults, shaken, grouped):
    """In a shock or in noise only the group delay sees a step, and nothing is sure to see a noisy freeze."""
    rough = shaken or any(fault in ROUGH for fault in faults)
    hop = any_hop if grouped else guide_wild
    instead = {guide_hop: hop, guide_glitch: guide_wild, guide_frozen: guide_stuck} if rough else {}
    instead |= {guide_stuck: guide_lost, guide_frozen: guide_lost} if guide_noisy in faults else {}
    alone = sum(fault in OF_GUIDES for fault in faults) == 1
    instead = ({} if alone else {guide_frozen: guide_stuck}) | instead
    faults = [instead.get(fault, fault) for fault in faults]
    return [fault for at, fault in enumerate(faults) if fault not in ONCE or fault not in faults[:at]]


def run(base, start_s, seed):
    """The flight, its commands, and which of them are beyond their bound with no excuse."""
    random, flight = np.random.default_rng([2, seed]), base.after(start_s)
    flight.drawn, changes, centre_s = [], [], start_s + random.uniform(0.1, 0.3)

    def moment():  # faults hide in pairs, so half of them come close together
        return (
            centre_s + random.uniform(-0.02, 0.02)
            if random.random() < 0.5
            else start_s + random.uniform(0.02, 0.4)
        )

    kind, at_s, axis = random.integers(4), moment(), (1, 0, random.normal(0, 0.3))
    t_s, before_m = flight.guides.t_s, flight.guides.readings_m[:, 0].copy()
    if kind == 0:
        size_m, hz = (
            10 ** random.uniform(np.log10(0.2e-6), np.log10(3e-6)),
            random.uniform(0.04, 0.25) * min(1.6 * flight.config.guide_rate_hz, 1000),
        )
        flight.disturb(flights.ring_down(at_s, size_m, hz, axis=axis))
        flight.drawn = [("ring_down", at_s, size_m, hz)]
    elif kind == 1:
        size_rad, for_s = random.uniform(30e-6, 300e-6), random.uniform(0.3, 3)
        flight.disturb(flights.slew(at_s, size_rad, for_s, axis))
        flight.drawn = [("slew", at_s, size_rad, for_s)]
        changes.append(
            (at_s + for_s, 8.9 * size_rad * (np.pi / 2 * (t_s - at_s - for_s) / for_s) ** 2, False)
        )
    if kind < 2:
        changes.append((at_s, flight.guides.readings_m[:, 0] - before_m, False))
    grouped, alerts, true = bool(flight.sensors["group_noise_m"]), [], np.full(len(t_s), True)
    faults = random.choice(FAULTS + WITH_GROUP_DELAYS * grouped, random.integers(4))
    for fault in covered(faults, kind < 2, grouped):
        drawn = SimpleNamespace(random=random, at_s=moment(), for_s=10 ** random.uniform(-3, -0.6))
        drawn.guide, drawn.sign = int(random.random() < 0.25), int(random.choice([-1, 1]))
        drawn.gauge = random.integers(flight.gauges.readings_m.shape[1])
        before_m = flight.guides.readings_m[:, drawn.guide].copy()
        fault(flight, drawn)
        flight.drawn.append((fault.__name__, drawn.at_s, drawn.for_s, drawn.guide, drawn.gauge))
        if fault in BLINDING and drawn.guide == 0:
            true &= flight.guides.readings_m[:, 0] == before_m
        if fault in CREEPING:
            changes.append((drawn.at_s, flight.guides.readings_m[:, drawn.guide] - before_m, True))
        if fault is any_hop:
            alerts.append((drawn.at_s, drawn.at_s + drawn.for_s, drawn.guide))
    flown = flight.fly(start_s, start_s + RUN_S - 0.005)
    flown.unexcused = flown.beyond.copy()
    noise_m, sent_s = 4 * flight.sensors["noise_m"], flight.guides.sent_s
    ahead_s = flown.t_s + flight.config.predictor.lead_s + 2 * flight.sensors["jitter_s"]
    for (
        at_s,
        change_m,
        is_fault,
    ) in changes:  # from the lead before a change until two samples after one shows it
        told = np.isfinite(sent_s) & (true | is_fault)
        shown = np.cumsum(told & (abs(change_m) > noise_m) & (t_s > at_s)) > 0
        until_s = [*sent_s[told & shown][2:], at_s + 1][0]
        flown.unexcused &= (ahead_s < at_s) | (flown.t_s >= until_s)
    for at_s, end_s, guide in alerts:  # until enough group delays have come with the guide on its new fringe
        come = (flight.guides.t_s > end_s) & np.isfinite(sent_s + flight.guides.readings_m[:, guide])
        flown.unexcused &= (flown.t_s < at_s) | (flown.t_s > [*sent_s[come][ALERT:], np.inf][0])
    return flight, flown


def campaign(first, count):
    """Each run that has commands beyond their bound, and the totals."""
    failed, totals, base = [], Counter(), None
    for seed in range(first, first + count):
        if base is None or seed % RUNS_IN_WORLD == 0:
            base = world(seed // RUNS_IN_WORLD)
        flight, flown = run(*base, seed)
        totals.update(
            runs=1, commands=len(flown.status), solved=flown.solved.sum(), beyond=flown.unexcused.sum()
        )
        if flown.unexcused.any():
            wrong_m, bound_m = abs(flown.error_m[flown.unexcused]), flown.error_bound_m[flown.unexcused]
            totals.update(failed=1, over_100_nm=(wrong_m - bound_m).max() > 1e-7, lasting=len(wrong_m) > 50)
            failed.append(
                (seed, len(wrong_m), flown.t_s[flown.unexcused][0], (wrong_m - bound_m).max(), flight.drawn)
            )
    return failed, {name: int(total) for name, total in totals.items()}


if __name__ == "__main__":
    failed, totals = campaign(int(sys.argv[2]) if len(sys.argv) > 2 else 0, int(sys.argv[1]))
    for seed, count, at_s, excess_m, drawn in failed:
        faults = " ".join(f"{name}@{at:.3f}/{size:.2g}/{other:.3g}" for name, at, size, other, *_ in drawn)
        print(f"run {seed}: {count} from {at_s:.3f} s, by up to {excess_m * 1e9:.0f} nm: {faults}")
    print(totals)
