"""The cycle, its journal and a split recording for very many frames, in lockstep.

FRAMES=1e8 is more than a day at 1 kHz. The instrument is a compiled player of 8,192 prepared frames, since
the simulator would take most of the time. Its counter and its clock wrap, and every batch has a fault.
"""

import os
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from struct import pack

import msgpack
import numpy as np
import psutil

from pff.compiled.intrinsics import write_big_endian
from pff.compiled.jit import entry
from pff.config import Config, Guides, Screen
from pff.core.intake.frames import Heard
from pff.realtime.handle import LoopHandle
from pff.realtime.timed_cycle import finish, respond, take
from pff.recording.parts import Split
from pff.recording.reader import Recording
from pff.recording.recorder import Recorder
from tests import peers

FRAMES = int(float(os.environ.get("FRAMES", 2e6)))
BATCH, FLUSHED, PERIOD_NS = 8192, 2048, 1_000_000
SEQS, CLOCK_NS = 1 << 16, 1 << 36  # where each wraps
PART_MB, REPLAYED = 50, 50  # one part in this many is also replayed
CONFIG = Config(guides=Guides(wavelength_m=600e-9), screen=Screen(reacquire_s=0.2))
FAULTS = (
    "gauge_lost",
    "gauge_slip",
    "guide_glitch",
    "guide_hop",
    "guide_lost",
    "incomplete",
    "duplicate",
    "garbled",
)

METROLOGY, GUIDE, TICK = range(3)
SEQ_AT, T_NS_AT, READINGS_AT, WIDTH = 6, 20, 64, 256


def blank(kind, key=None, readings=0):
    """A packet whose numbers have fixed places. An unknown key pads it, so that its readings start alike."""
    data = bytes([0x85 if key else 0x83]) + b"\xa3seq\xd3" + bytes(8) + b"\xa4t_ns\xd3" + bytes(8)
    data += msgpack.packb("type") + msgpack.packb(kind)
    if key:
        data += b"\xa1_" + msgpack.packb(" " * (READINGS_AT - len(data) - len(key) - 6)) + msgpack.packb(key)
        data += bytes([0x90 + readings]) + pack(">Bd", 0xCB, 0) * readings
    return data


def motion():
    """A batch of gauge readings, guide readings and true delays, from a motion that ends as it began."""
    noise, turn = np.random.default_rng(1), 2 * np.pi * np.arange(BATCH) / BATCH
    swell = 1e-8 * np.sin(3 * turn)
    angle = 2e-6 * np.sin(2 * turn) + 1e-8 * np.sin(61 * turn) + 3e-9 * np.sin(337 * turn)

    def delays_m(star, start, end):
        axis, span_m = peers.unit((3, 1, 2)), peers.FIDUCIALS_M[end] - peers.FIDUCIALS_M[start]
        rest, once, twice = peers.unit(star) @ np.transpose(
            [span_m, np.cross(axis, span_m), np.cross(axis, np.cross(axis, span_m))]
        )
        return (1 + swell) * (rest + np.sin(angle) * once + (1 - np.cos(angle)) * twice)

    links_m = np.outer(swell, peers.LENGTHS_M) + noise.normal(0, 5e-11, (BATCH, len(peers.LINKS)))
    guides_m = np.transpose([delays_m(star, 1, 4) for star in peers.GUIDES]) + noise.normal(
        0, 2e-9, (BATCH, 2)
    )
    return links_m, guides_m, delays_m(peers.TARGET, 0, 5)


@entry
def play(loop, packets, sizes, first, rows, readings_m, offsets_m, copies):
    """`copies` says how often each packet of each frame is sent; -1 sends it cut short."""
    for row in range(rows[0], rows[1]):
        frame = first + row
        for kind in range(3):
            packet, start, count = packets[kind], 14 * kind, (14, 2, 0)[kind]
            write_big_endian(packet, SEQ_AT, frame % SEQS)
            write_big_endian(packet, T_NS_AT, frame * PERIOD_NS % CLOCK_NS)
            for place in range(count):
                reading_m = readings_m[row, start + place] + offsets_m[row, start + place]
                write_big_endian(packet, READINGS_AT + 9 * place, reading_m)
            for _ in range(abs(copies[row, kind])):
                size = sizes[kind] if copies[row, kind] > 0 else 30
                if take(loop, packet, size, frame * PERIOD_NS) == Heard.FRAME:
                    respond(loop)
                    finish(loop, frame * PERIOD_NS)


def spoil(fault, offsets_m, copies, generator):
    """One fault at a random place. A slip or a hop lasts until a second one undoes it."""
    at, frames = generator.integers(1500, 6000), generator.integers(1, 6)
    gauge, guide = generator.integers(14), 14 + generator.integers(2)
    if fault == "gauge_lost":
        offsets_m[at : at + 20 * frames, gauge] = np.nan
    elif fault == "guide_lost":
        offsets_m[at : at + frames, guide] = np.nan
    elif fault == "guide_glitch":
        offsets_m[at, guide] = 5e-6
    elif fault in ("gauge_slip", "guide_hop"):
        column, step_m = (gauge, 659.5e-9) if fault == "gauge_slip" else (guide, 600e-9)
        offsets_m[at : at + 1000, column] = step_m
    else:
        copies[at : at + frames, generator.integers(2)] = {"incomplete": 0, "duplicate": 2, "garbled": -1}[
            fault
        ]
        copies[at : at + frames, TICK] = 1


class Audit:
    """Checks each finished part against what was sent, and deletes it."""

    def __init__(self, truth_m):
        self.truth_m, self.frames, self.parts, self.bytes, self.replayed = truth_m, 0, 0, 0, 0
        self.statuses, self.events, self.worst_m = np.zeros(4, int), Counter(), 0.0

    def check(self, path):
        recording = Recording(path)
        for block, _, _, events in recording.stretches():
            rows, frames = block.commands, self.frames + np.arange(len(block.commands))
            assert (rows["cycle"] == frames + 1).all() and (rows["seq"] == frames % SEQS).all()
            assert (rows["t_ns"] == frames * PERIOD_NS % CLOCK_NS).all()
            errors_m = abs(rows["estimate_m"] - self.truth_m[frames % BATCH])
            self.worst_m = max(self.worst_m, errors_m[rows["status"] == 0].max(initial=0))
            self.statuses += np.bincount(rows["status"], minlength=4)
            for event in events:
                self.events[event.event] += event.count
            self.frames += len(rows)
        assert not recording.notes()
        if self.parts % REPLAYED == 1:
            for _, replayed in recording.replays():
                assert replayed.identical.all()
                self.replayed += len(replayed.identical)
        self.parts, self.bytes = self.parts + 1, self.bytes + path.stat().st_size
        path.unlink()


def test_nothing_grows_and_every_frame_is_accounted_for():
    links_m, guides_m, truth_m = motion()
    blanks = blank("metrology", "links_m", 14), blank("guide", "delays_m", 2), blank("tick")
    packets = np.array([list(data.ljust(WIDTH, b"\0")) for data in blanks], np.uint8)
    sizes, readings_m = np.array([len(data) for data in blanks]), np.hstack([links_m, guides_m])
    handle, audit, generator = LoopHandle(CONFIG, lockstep=True), Audit(truth_m), np.random.default_rng(2)
    process, marks, batches = psutil.Process(), [], -(-FRAMES // BATCH)
    with tempfile.TemporaryDirectory(
        prefix="pff-", dir="/dev/shm" if Path("/dev/shm").is_dir() else None
    ) as folder:
        with (
            Recorder(handle, Path(folder, "run.mcap"), split=Split(megabytes=PART_MB)) as recorder,
            ThreadPoolExecutor(1) as checker,
        ):
            checking, writing = checker.submit(int), recorder.path
            for batch in range(batches):
                offsets_m, copies = np.zeros_like(readings_m), np.tile([1, 1, 0], (BATCH, 1))
                spoil(FAULTS[batch % len(FAULTS)], offsets_m, copies, generator)
                for row in range(0, BATCH, FLUSHED):
                    rows = row, row + FLUSHED
                    play(handle.loop, packets, sizes, batch * BATCH, rows, readings_m, offsets_m, copies)
                    recorder.flush()
                if recorder.path != writing:  # a part is finished, and is checked while the next is flown
                    checking.result()
                    resident = process.memory_info().rss / 1e6
                    marks.append((resident, process.num_fds(), batch, time.process_time()))
                    checking, writing = checker.submit(audit.check, writing), recorder.path
            checking.result()
        for part in sorted(Path(folder).iterdir()):
            audit.check(part)
    counts = handle.counts()
    resident_mb, files, done, cpu_s = np.transpose(marks[2:])  # the replay has been loaded by then
    early_mb, late_mb = (half.max() for half in np.array_split(resident_mb, 2))
    print(
        f"\n{audit.frames:,} frames in {audit.parts} parts, {audit.bytes / audit.frames:.0f} bytes and "
        f"{1e6 * np.ptp(cpu_s) / (BATCH * np.ptp(done)):.1f} µs of processor each; "
        f"{audit.replayed:,} replayed to the bit\n"
        f"{batches:,} faults; the counter wrapped {audit.frames // SEQS:,} times and the clock "
        f"{audit.frames * PERIOD_NS // CLOCK_NS:,}; commands by status {audit.statuses.tolist()}; "
        f"worst good estimate {1e9 * audit.worst_m:.1f} nm\n"
        f"resident at most {early_mb:.1f} MB in the first half and {late_mb:.1f} MB in the second; "
        f"{files.min():.0f} to {files.max():.0f} open files\nevents {dict(audit.events)}"
    )
    assert audit.frames == batches * BATCH == recorder.status()["commands"]
    assert audit.statuses.tolist() == [counts[name] for name in ("good", "degraded", "coasting", "holding")]
    assert all(counts[name] == count for name, count in audit.events.items())
    assert all(audit.events[name] for name in set(FAULTS) - {"garbled"}) and audit.events["truncated"]
    assert audit.worst_m < 100e-9 and audit.statuses[0] > 0.9 * audit.frames
    assert late_mb - early_mb < 16, "more than the heap varies from one part to the next"
    assert files[len(files) // 2 :].max() <= files[: len(files) // 2].max()
