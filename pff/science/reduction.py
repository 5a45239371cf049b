"""From a recording to one regularized delay for each observation: ⟨d⟩ − s0 · ⟨b⟩ − k_s."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from pff.config import Config
from pff.errors import InputError
from pff.recording.reader import Recording
from pff.science.exposures import Frames, matched
from pff.science.observations import BASELINE, OBSERVATION
from pff.sky import celestial
from pff.wire.packets import Status

PIECE_FRAMES = 50_000  # a long observation is averaged in pieces, so that memory stays flat
MIN_FRAMES = 5
CLIP = 6.0  # standard deviations
CLIP_FLOOR_M = 1e-9
MAX_SCATTER_M = 1e-6  # a delay that scatters more about the estimate was never on the fringe


def reduce_recordings(paths: Sequence[Path], settle_s: float = 0.0) -> tuple[np.ndarray, list[str]]:
    """Rows of OBSERVATION, and notes on what is missing from them."""
    rows, notes = [], []
    for parts in _runs([Recording(path) for path in paths]):
        path, found, lost = parts[0].path, [], 0
        blocks = ((block.commands, block.science) for part in parts for block in part.blocks())
        frames = matched(blocks, path, 1e9 / parts[0].config.loop.rate_hz)
        for _, pieces in groupby(_pieces(frames), key=lambda piece: piece[0]["observation"][0]):
            row = _observation(pieces, settle_s, parts[0].config, str(path))
            found += [row] if row["frames"] else []
            lost += not row["frames"]
        if not found:
            raise InputError(f"{path}: no observation has {MIN_FRAMES} good frames on the fringe")
        remarks = [f"observations dropped for too few good frames: {lost}"] * bool(lost)
        if any(row["frame"] == "truss" for row in found):
            remarks.append("a tile has no attitude, so its directions are in the truss frame")
        rows += found
        notes += [f"{part.path}: {note}" for part in parts for note in part.notes()]
        notes += [f"{path}: {remark}" for remark in remarks]
    return np.array(rows, OBSERVATION), notes


def _runs(recordings: Iterable[Recording]) -> list[list[Recording]]:
    """The parts of a split recording belong together, in their order, so that no visit is cut in two."""
    runs: dict[tuple[int, int], list[Recording]] = {}
    for number, recording in enumerate(recordings):
        header = recording.header
        key = header.started_ns, header.unix_minus_monotonic_ns
        if not header.started_ns or header.part in (part.header.part for part in runs.get(key, ())):
            key = 0, number
        runs.setdefault(key, []).append(recording)
    return [sorted(parts, key=lambda part: part.header.part) for parts in runs.values()]


def _pieces(frames: Iterable[Frames]) -> Iterator[Frames]:
    """Cut the frames where the observation changes, and now and then within a long one."""
    held: list[Frames] = []

    def release() -> Frames:
        commands, measured_m = (np.concatenate(column) for column in zip(*held, strict=True))
        held.clear()
        return commands, measured_m

    for commands, measured_m in frames:
        edges = np.flatnonzero(np.diff(commands["observation"])) + 1
        for run in zip(np.split(commands, edges), np.split(measured_m, edges), strict=True):
            if not len(run[0]):
                continue
            changed = bool(held) and held[0][0]["observation"][0] != run[0]["observation"][0]
            if changed or sum(len(part) for part, _ in held) >= PIECE_FRAMES:
                yield release()
            held.append(run)
    if held:
        yield release()


def _on_fringe(commands: np.ndarray, regularized_m: np.ndarray) -> np.ndarray:
    """Good frames at the level where the piece ends. A slew comes first, and is far from that level."""
    good = (commands["status"] == Status.GOOD) & np.isfinite(regularized_m)
    if good.sum() < MIN_FRAMES:
        return np.zeros_like(good)
    late_m = regularized_m[good][-max(good.sum() // 2, MIN_FRAMES) :]
    level_m = np.median(late_m)
    scatter_m = 1.4826 * np.median(abs(late_m - level_m))
    return (
        good
        & (abs(regularized_m - level_m) <= max(CLIP * scatter_m, CLIP_FLOOR_M))
        & (scatter_m < MAX_SCATTER_M)
    )


def _observation(pieces: Iterable[Frames], settle_s: float, config: Config, source: str) -> np.ndarray:
    row, sums, squares_m2, arrived_ns = np.zeros((), OBSERVATION), np.zeros(5), 0.0, None
    for commands, measured_m in pieces:
        regularized_m = measured_m - commands["estimate_m"]
        used = _on_fringe(commands, regularized_m)
        if arrived_ns is None and used.any():
            arrived_ns = int(commands["t_ns"][used][0])
        used &= abs(commands["t_ns"] - (arrived_ns or 0)) >= settle_s * 1e9
        used &= used.sum() >= MIN_FRAMES
        if used.any():
            if not row["frames"]:
                first = commands[used][0]
            sums += (
                np.column_stack([commands["baseline_m"], measured_m, regularized_m])[used]
                .T.copy()
                .sum(axis=1)
            )
            squares_m2 += used.sum() * np.var(regularized_m[used], ddof=1)
        row["frames"] += used.sum()
        row["left_out"] += (~used).sum()
    if row["frames"]:
        *baseline_m, row["measured_m"], row["regularized_m"] = sums / row["frames"]
        row["sigma_m"] = np.sqrt(squares_m2) / row["frames"]
        _label(row, first, np.array(baseline_m), config, source)
    return row


def _label(row: np.ndarray, command: np.void, baseline_m: np.ndarray, config: Config, source: str) -> None:
    """Name the row, and put it on the sky if its tile's attitude is known."""
    attitude_deg = (
        tuple(command["attitude_deg"].tolist()) if np.isfinite(command["attitude_deg"]).all() else None
    )
    axes = celestial.truss_axes(attitude_deg) if attitude_deg else np.eye(3)
    row["visit"] = (
        source + f" tile {command['tile']}" * bool(command["tile"]) + " auxiliary" * bool(command["baseline"])
    )
    row["star"] = config.plan[command["plan_index"]].name if command["plan_index"] >= 0 else ""
    row["frame"], row["start_s"] = "sky" if attitude_deg else "truss", command["t_ns"] / 1e9
    row["ra_deg"], row["dec_deg"] = celestial.ra_dec(command["target"] @ axes)
    for name, value_m in zip(BASELINE, baseline_m @ axes, strict=True):
        row[name] = value_m
