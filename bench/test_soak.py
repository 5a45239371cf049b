"""The real-time loop for a long time, with faults and recording. SOAK_S=1800 gives the full half hour."""

import json
import os
import time
from itertools import cycle

import numpy as np
import psutil

from bench.processes import flying
from pff.ground.status_text import STATUSES, describe
from pff.realtime.journal import Entry, count_entries
from pff.recording.reader import Recording

SOAK_S = float(os.environ.get("SOAK_S", 20))
FAULTS = [
    {"fault": "gauge_lost", "gauge": 7, "for_s": 0.3},
    {"fault": "gauge_slip", "gauge": 3},
    {"fault": "guide_glitch"},
    {"fault": "guide_lost"},
    {"fault": "packets_lost", "for_s": 0.2, "fraction": 0.1},
    {"fault": "packets_late", "for_s": 0.2, "fraction": 0.1},
    {"fault": "packets_duplicated", "for_s": 0.2},
    {"fault": "packets_reordered", "for_s": 0.2, "fraction": 0.1},
    {"fault": "stray_seq"},
    {"fault": "stray_time"},
    {"fault": "flood"},
    {"fault": "instrument_pause"},
]


def test_memory_is_flat_and_every_frame_is_accounted_for(tmp_path):
    timeline = [
        fault | {"at_s": at_s} for at_s, fault in zip(range(1, min(int(SOAK_S), 10_000)), cycle(FAULTS))
    ]
    options = "--record", tmp_path / "soak.mcap", "--json", tmp_path / "soak.json"
    with flying(1000, *options, timeline=timeline) as (loop, client, _):
        resident_mb = []
        for _ in range(40):
            time.sleep(SOAK_S / 40)
            resident_mb.append(psutil.Process(loop.pid).memory_info().rss / 1e6)
        client.stop()
        assert loop.wait(60) == 0
    status = json.loads((tmp_path / "soak.json").read_text())
    counts, growth_mb = status["counts"], max(resident_mb[25:]) - max(resident_mb[:25])
    print(f"\n{describe(status)}\n\nresident MB: {' '.join(f'{size:.1f}' for size in resident_mb[3::4])}")
    assert max(resident_mb) < 250 and growth_mb < 2

    recording, packets, columns = Recording(tmp_path / "soak.mcap"), 0, []
    for block, replayed in recording.replays():
        assert replayed.identical.all()
        packets += count_entries(block.data)[Entry.PACKET]
        columns.append([block.commands[name].copy() for name in ("cycle", "seq", "skipped")])
    cycles, seqs, skipped = np.concatenate(columns, axis=1)
    assert not recording.notes() and packets == counts["packets"]
    assert np.array_equal(cycles, np.arange(1, 1 + sum(counts[name] for name in STATUSES)))
    assert skipped.sum() == counts["skipped"]
    # Each command answers the frame after the last, but for those counted as skipped, or a counted re-lock.
    breaks = np.count_nonzero(np.diff(seqs) != 1 + skipped[1:])
    print(f"{len(cycles)} commands replay to the bit; {skipped.sum()} frames skipped, {breaks} re-locks")
    assert breaks <= counts["relock"]
    assert counts["gauge_lost"] and counts["stray"], "the faults were injected"
