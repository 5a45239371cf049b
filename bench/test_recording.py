"""What recording costs the loop, and how replay and export grow with a file."""

import os
import signal
import statistics
import time

import pytest

from bench.processes import flying
from pff.config import Config
from pff.ground.recording import replay_blocks
from pff.runtime.engine import Engine
from pff.runtime.recorder import Recorder
from tests.operating.peers import feed, started

ROUNDS, ROUND_S = 9, 1.0
SHORT, LONG = 20_000, 200_000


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
    blocks = [rows for path in tmp_path.glob("*.mcap") for rows in replay_blocks(path)]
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
    for frames in (1000, SHORT, LONG):
        engine = Engine(Config(), lockstep=True)
        with Recorder(engine, folder / f"{frames}.mcap") as recorder:
            for start in range(0, frames, 1000):
                feed(engine, range(start, start + 1000))
                recorder.flush()
    return folder


def cost(*arguments):
    """CPU seconds and peak resident megabytes."""
    with started(*arguments) as process:
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0, process.stderr.read()
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


@pytest.mark.parametrize("form", ["replay", "csv", "npy", "mcap"])
def test_ten_times_the_file_takes_ten_times_as_long_in_the_same_memory(recordings, form):
    def run(frames):
        export = "export", "--format", form, "--overwrite"
        return cost(*(["replay"] if form == "replay" else export), recordings / f"{frames}.mcap")

    run(1000)  # in case it compiles
    (start_s, _), (short_s, short_mb), (long_s, long_mb) = map(run, (1000, SHORT, LONG))
    each_us = 1e6 * (long_s - start_s) / (LONG - 1000)
    print(
        f"\n{form}: {short_s:.2f} s and {short_mb:.0f} MB, then {long_s:.2f} s and {long_mb:.0f} MB"
        f"; {each_us:.1f} µs a command"
    )
    assert long_s < 11 * short_s
    assert long_mb < short_mb + 10
