"""What recording costs the loop, and how replay and export grow with a file."""

import json
import signal
import statistics
import subprocess
import sys
import time

import pytest

from bench.processes import flying
from hwsim.rig import Rig
from pff.recording.reader import Recording
from tests.hwsim.kit import scenario
from tests.peers import ROOT, started

ROUNDS, ROUND_S = 9, 1.0

# CPU time and peak memory of a command on each file in turn. The first file pays for the imports.
COSTS = """
import json, pathlib, sys, time
from pff.cli.commands import app
costs = []
for seconds in (1, 10, 100):
    start_s = time.process_time()
    assert not app([*sys.argv[2:], f"{sys.argv[1]}/{seconds}.mcap"], standalone_mode=False)
    peak_kb = pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    costs.append((time.process_time() - start_s, int(peak_kb) / 1000))
print(json.dumps(costs))
"""


def median_compute_ns(client):
    client.reset_statistics()
    time.sleep(ROUND_S)
    return client.status()["timing"]["compute_ns"]["p50"]


def test_recording_at_10_khz_with_a_watcher(tmp_path):
    """Plain and recorded seconds alternate in one run, so that the host's moods fall on both."""
    pairs, commands = [], 0
    with flying(10_000) as (_, client, bus), started("watch", "--telemetry", bus.telemetry) as watcher:
        watcher.stdout.readline()
        for number in range(ROUNDS):
            watcher.send_signal(signal.SIGSTOP)
            plain_ns = median_compute_ns(client)
            watcher.send_signal(signal.SIGCONT)
            first = client.start_recording(tmp_path / f"{number}.mcap")
            pairs.append((plain_ns, median_compute_ns(client)))
            expected = client.stop_recording() - first
            recorder = client.status()["recorder"]
            assert (recorder["commands"], recorder["lost_commands"]) == (expected, 0)
            commands += expected
    blocks = [rows for path in tmp_path.glob("*.mcap") for _, rows in Recording(path).replays()]
    assert sum(rows.identical.sum() for rows in blocks) == commands
    ratio = statistics.median(recorded / plain for plain, recorded in pairs)
    plain_ns, recorded_ns = map(statistics.median, zip(*pairs, strict=True))
    size = sum(path.stat().st_size for path in tmp_path.glob("*.mcap")) / commands
    print(f"\nmedian compute {plain_ns} ns plain, {recorded_ns} ns recorded, paired ratio {ratio:.3f}")
    print(f"{commands} commands recorded, none lost, {size:.0f} bytes each")
    assert ratio < 1.1


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    for seconds in (1, 10, 100):
        run = ["run", "--lockstep", "--duration", str(seconds), "--record", folder / f"{seconds}.mcap"]
        result = subprocess.run([sys.executable, "-m", "hwsim", *run], cwd=ROOT, capture_output=True)
        assert result.returncode in (0, 1), result.stderr  # the scenario's verdict is beside the point here
    return folder


@pytest.mark.parametrize("form", ["replay", "csv", "npy", "mcap"])
def test_ten_times_the_file_takes_ten_times_as_long_in_the_same_memory(recordings, form):
    words = ["replay"] if form == "replay" else ["export", "--format", form, "--overwrite"]
    command = [sys.executable, "-c", COSTS, recordings, *words]
    costs = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout.splitlines()[
        -1
    ]
    _, (short_s, short_mb), (long_s, long_mb) = json.loads(costs)
    print(
        f"\n{form}: 10 s of data {short_s:.3f} s, {short_mb:.0f} MB; 100 s {long_s:.3f} s, {long_mb:.0f} MB"
    )
    assert long_s < 15 * short_s
    assert long_mb < short_mb + 10


def test_bytes_for_each_cycle(tmp_path):
    """Format 1 took 196 for this run, whose commands had no path."""
    sizes = {}
    for horizon_s in (0, 0.03):
        path = tmp_path / f"{horizon_s}.mcap"
        with Rig(
            scenario(base="nominal", flight={"predictor": {"horizon_s": horizon_s}}), record=path
        ) as rig:
            rig.step(130_000)
        sizes[horizon_s] = path.stat().st_size / 130_000
    print(f"\nbytes for each cycle: {sizes[0]:.0f}, or {sizes[0.03]:.0f} with a path of 30 points")
    assert sizes[0] <= 1.5 * 196
