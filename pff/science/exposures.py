"""Pair a recording's science samples with its commands, as those were on average during each exposure."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from pff.errors import InputError
from pff.wire.packets import Status

LAG_FRAMES = 2000  # how far a frame's science packet may be from its command
LAG_S = 10.0  # and a camera's from its exposure
LONGEST_S = 100.0  # of an exposure
MOST_FRAMES = 500_000  # that are kept for those times
MOST_GAP = 0.05  # of an exposure: a longer time with no good frame spoils it

Frames = tuple[np.ndarray, np.ndarray]  # commands, and the delay measured for each, or NaN
Block = tuple[np.ndarray, np.ndarray]  # commands, and science samples


def matched(blocks: Iterable[Block], path: Path, period_ns: float) -> Iterator[Frames]:
    """A row for each frame; or for each sample, if they come from a camera with a pace of its own."""
    blocks, seen = iter(blocks), list[Block]()
    for block in blocks:
        seen = [*seen[_stale(seen, period_ns) :], block]
        if sum(len(science) for _, science in seen) >= 5:
            break
    if not any(len(science) for _, science in seen):
        raise InputError(f"{path} has no science packets; in a scenario, set publish = true under [science]")
    commands, science = (np.concatenate(column) for column in zip(*seen, strict=True))
    by_frame = np.isin(science["t_ns"], commands["t_ns"]) & ~science["exposure_ns"].astype(bool)
    by_frame &= np.isin(science["seq"], commands["seq"][np.isin(commands["t_ns"], science["t_ns"])])
    return (
        _by_frame(chain(seen, blocks))
        if by_frame.mean() > 0.3
        else _by_sample(chain(seen, blocks), period_ns)
    )


def _stale(blocks: list[Block], period_ns: float) -> int:
    """How many of the first blocks are too old for any exposure that is yet to come."""
    later = np.cumsum([0, *(len(commands) for commands, _ in blocks[:0:-1])])
    return int((later > _frames_in(LONGEST_S * 1e9, period_ns)).sum())


def _frames_in(exposure_ns: float, period_ns: float) -> int:
    """From the start of an exposure until its sample has surely come."""
    return min(round((exposure_ns + LAG_S * 1e9) / period_ns) + 2, MOST_FRAMES)


def _by_frame(blocks: Iterator[Block]) -> Iterator[Frames]:
    """A frame's science packet may be in an earlier or a later block than its command."""
    commands, science = next(blocks)
    for new_commands, new_science in blocks:
        commands, science = np.concatenate([commands, new_commands]), np.concatenate([science, new_science])
        if len(commands) > 2 * LAG_FRAMES:
            yield commands[:-LAG_FRAMES], _measured_m(commands[:-LAG_FRAMES], science)
            commands, science = commands[-LAG_FRAMES:], science[-2 * LAG_FRAMES :]
    yield commands, _measured_m(commands, science)


def _measured_m(commands: np.ndarray, science: np.ndarray) -> np.ndarray:
    if not len(science):
        return np.full(len(commands), np.nan)
    science = science[np.argsort(science["t_ns"], kind="stable")]
    first, last = (
        science[np.searchsorted(science["t_ns"], commands["t_ns"], "left").clip(max=len(science) - 1)],
        science[np.searchsorted(science["t_ns"], commands["t_ns"], "right") - 1],
    )
    # A restarted instrument can use a time twice, and then there is no telling which frame is meant.
    found = (
        (first["t_ns"] == commands["t_ns"])
        & (first["seq"] == commands["seq"])
        & (first["delay_m"] == last["delay_m"])
    )
    return np.where(found, first["delay_m"], np.nan)


def _by_sample(blocks: Iterator[Block], period_ns: float) -> Iterator[Frames]:
    """Each sample is used once, as soon as one unbroken run of commands spans its exposure."""
    first = next(blocks)
    commands, waiting, used, longest_ns = first[0][:0], first[1][:0], first[1][:0], LONGEST_S * 1e9
    for new_commands, new_science in chain([first], blocks):
        commands = np.concatenate([commands[-_frames_in(longest_ns, period_ns) :], new_commands])
        known = np.concatenate([used, waiting, new_science])
        places = np.sort(
            np.unique(np.column_stack([known["seq"], known["t_ns"]]), axis=0, return_index=True)[1]
        )
        waiting = known[places[places >= len(used)]]
        if len(new_science):
            longest_ns = min(float(new_science["exposure_ns"].max()), LONGEST_S * 1e9)
        breaks = (np.diff(commands["t_ns"]) <= 0) | (np.diff(commands["observation"]) != 0)
        for run in np.split(commands, np.flatnonzero(breaks) + 1) if len(commands) else ():
            halves_ns = waiting["exposure_ns"] // 2
            inside = (waiting["t_ns"] - halves_ns >= run["t_ns"][0]) & (
                waiting["t_ns"] + halves_ns <= run["t_ns"][-1]
            )
            if inside.any():
                yield _means(run, waiting[inside], period_ns), waiting["delay_m"][inside]
                used, waiting = np.concatenate([used, waiting[inside]])[-LAG_FRAMES:], waiting[~inside]
        waiting = waiting[-LAG_FRAMES:]
        restarts = np.flatnonzero(np.diff(commands["t_ns"]) <= 0)
        if restarts.size:  # the same times may come again, for other frames
            commands, used = commands[restarts[-1] + 1 :], used[:0]


def _means(run: np.ndarray, science: np.ndarray, period_ns: float) -> np.ndarray:
    """The command at the middle of each exposure, with the mean estimate and baseline of the good ones."""
    rows = run[np.searchsorted(run["t_ns"], science["t_ns"])]
    good = run[run["status"] == Status.GOOD]
    times_ns = (good["t_ns"] - run["t_ns"][0]).astype(float)
    values_m = np.column_stack([good["estimate_m"], good["baseline_m"]])
    rows["t_ns"], rows["status"] = science["t_ns"], Status.COASTING
    for row, (middle_ns, exposure_ns) in enumerate(
        zip(science["t_ns"] - run["t_ns"][0], science["exposure_ns"], strict=True)
    ):
        start_ns, end_ns = middle_ns - exposure_ns / 2, middle_ns + exposure_ns / 2
        first, last = np.searchsorted(times_ns, start_ns, "right") - 1, np.searchsorted(times_ns, end_ns)
        near = slice(first, last + 1)
        if (
            first < 0
            or last >= len(good)
            or np.diff(times_ns[near]).max(initial=0) > max(2.5 * period_ns, MOST_GAP * exposure_ns)
        ):
            continue
        mean_m = _mean(times_ns[near], values_m[near], start_ns, end_ns)
        rows["estimate_m"][row], rows["baseline_m"][row], rows["status"][row] = (
            mean_m[0],
            mean_m[1:],
            Status.GOOD,
        )
    return rows


def _mean(times_ns: np.ndarray, values_m: np.ndarray, start_ns: float, end_ns: float) -> np.ndarray:
    """Of straight lines between the frames, which begin and end at or beyond the exposure."""
    edges_ns = times_ns.clip(start_ns, end_ns)
    middles_ns = (edges_ns[1:] + edges_ns[:-1]) / 2 if end_ns > start_ns else edges_ns[:1]
    moved_m = np.array([np.interp(middles_ns, times_ns, column) for column in (values_m - values_m[0]).T])
    return values_m[0] + np.average(moved_m, axis=1, weights=np.diff(edges_ns) if end_ns > start_ns else None)
