"""A recording as other tools see it, as damage leaves it, and in parts."""

import json
import os
import random
from collections import Counter
from pathlib import Path

import jsonschema
import msgpack
import numpy as np
import pytest
from mcap.reader import NonSeekingReader, make_reader

from pff.config import Config, Guides, Loop, Predictor
from pff.errors import InputError
from pff.realtime.handle import LoopHandle
from pff.recording import recorder as recorder_module
from pff.recording import writer
from pff.recording.parts import Split
from pff.recording.reader import Recording
from pff.recording.recorder import Recorder
from pff.recording.scanner import CutShort, scan
from pff.runtime.control import carry_out
from tests.peers import frame
from tests.pff.recording.kit import accounted
from tests.processes import until

CONFIG = Config(loop=Loop(rate_hz=100), predictor=Predictor(taps=8))
FRAMES = 900


def record(path, split=Split(), frames=FRAMES):  # noqa: B008
    """Nine seconds, flushed five times a second. Returns the commands."""
    handle, commands = LoopHandle(CONFIG, lockstep=True), []
    with Recorder(handle, path, split=split) as recorder:
        for seq in range(frames):
            if seq % 250 == 30:
                carry_out(handle, "set_target", {"target": [0.1, -1e-4 * seq, 1]})
            commands += filter(None, map(handle.feed, frame(seq, period_ns=10**7)))
            science = {"type": "science", "seq": seq, "t_ns": seq * 10**7}
            handle.feed(msgpack.packb(science | {"delay_m": msgpack.unpackb(commands[-1])["estimate_m"]}))
            if seq % 20 == 19:
                recorder.flush()
    return [msgpack.unpackb(command) for command in commands]


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    path = tmp_path_factory.mktemp("long") / "run.mcap"
    return path, record(path)


def read_as_any_tool(path):
    """The JSON messages by topic. Both official readers must agree, and each message must fit its schema."""
    with path.open("rb") as file:
        in_file = list(NonSeekingReader(file, validate_crcs=True).iter_messages(log_time_order=False))
    with path.open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        summary, indexed = reader.get_summary(), list(reader.iter_messages())
    times_ns = [message.log_time for *_, message in in_file]
    assert times_ns == sorted(times_ns) == [message.log_time for *_, message in indexed]
    statistics = summary.statistics
    assert statistics.channel_message_counts == Counter(channel.id for _, channel, _ in in_file)
    assert (statistics.message_start_time, statistics.message_end_time) == (times_ns[0], times_ns[-1])
    assert statistics.chunk_count == len(summary.chunk_indexes) > 0
    found, validators = {}, {}
    for schema, channel, message in in_file:
        if channel.message_encoding == "json":
            fields = json.loads(message.data)
            validators.setdefault(schema.id, jsonschema.Draft202012Validator(json.loads(schema.data)))
            validators[schema.id].validate(fields)
            found.setdefault(channel.topic, []).append(fields)
    return found


def test_any_tool_finds_the_telemetry_and_every_event_and_action(long):
    path, commands = long
    found = read_as_any_tool(path)
    sampled = commands[CONFIG.telemetry.decimation - 1 :: CONFIG.telemetry.decimation]
    for key in ("cycle", "delay_m", "estimate_m", "status"):
        assert [message[key] for message in found["command"]] == [command[key] for command in sampled]
    changes = [31, 281, 531, 781]
    assert [m["cycle"] for m in found["event"] if m["event"] == "target_change"] == changes
    assert [m["cycle"] for m in found["action"] if m["action"] == "target"] == changes


def test_the_index_points_at_each_message(long):
    data = long[0].read_bytes()
    with long[0].open("rb") as file:
        reader = make_reader(file)
        for index in reader.get_summary().chunk_indexes:
            for channel, at in index.message_index_offsets.items():
                assert (data[at], int.from_bytes(data[at + 9 : at + 11], "little")) == (7, channel)
        middle_ns = reader.get_summary().statistics.message_start_time + 5 * 10**9
        late = [m for *_, m in reader.iter_messages(["command"]) if m.log_time >= middle_ns]
    assert json.loads(late[0].data)["cycle"] == 500


def test_a_running_loop_records_its_health_and_its_own_events(fly, tmp_path):
    _, instrument, client = fly()
    client.start_recording(tmp_path / "run.mcap")
    instrument.step(40)
    with pytest.raises(InputError):
        client.mask(99)
    until(lambda: b'request_refused","count' in repr(list(scan(tmp_path / "run.mcap"))).encode())
    client.stop_recording()
    until(lambda: client.status()["recorder"]["closed"])
    found = read_as_any_tool(tmp_path / "run.mcap")
    assert found.keys() >= {"command", "status", "health", "timing", "counts"}
    assert "request_refused" in [message["event"] for message in found["event"]]


def test_the_export_to_mcap_fits_its_schemas_and_its_time_never_steps_back(tmp_path, pff):
    handle = LoopHandle(Config(), lockstep=True)
    with Recorder(handle, tmp_path / "run.mcap"):
        for seq in [*range(1000, 1030), *range(30)]:  # the instrument restarts
            metrology, guide = map(msgpack.unpackb, frame(seq))
            metrology["links_m"][3] = None if seq % 7 == 0 else metrology["links_m"][3]
            handle.feed(msgpack.packb(metrology))
            handle.feed(msgpack.packb(guide))
    assert pff("export", tmp_path / "run.mcap", "--format", "mcap").status == 0
    found = read_as_any_tool(tmp_path / "run.json.mcap")
    assert ["link_1_5_m" in message for message in found["/metrology"][:3]] == [True, False, True]
    assert "gauge_lost" in [message["event"] for message in found["/events"]]


def test_one_flipped_bit_costs_nothing(long, tmp_path):
    whole, generator, path, mended = long[0].read_bytes(), random.Random(3), tmp_path / "hit.mcap", 0
    for at in [*range(0, 6000, 200), *generator.sample(range(len(whole)), 40)]:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << generator.randrange(8)]) + whole[at + 1 :])
        recording = Recording(path)
        assert sum(replayed.identical.sum() for _, replayed in recording.replays()) == FRAMES, at
        mended += "cost no command" in "".join(recording.notes())
    assert mended > 30


def test_a_mangled_file_gives_only_true_commands_and_says_what_it_lacks(long, tmp_path):
    (original, commands), generator, path = long, random.Random(8), tmp_path / "hit.mcap"
    whole, refusals = original.read_bytes(), 0
    for trial in range(60):
        at = generator.randrange(len(whole)) if trial % 7 else generator.randrange(300)
        junk = generator.choice([generator.randbytes(20), b"\xff" * 8, bytes(4096), whole[-40_000:-10_000]])
        head, tail = whole[:at], whole[at + len(junk) :]
        path.write_bytes([head, head + junk + tail, head + tail, head + bytes(500)][trial % 4])
        try:
            recording = Recording(path)
        except InputError:
            refusals += 1
            continue
        rows = [row for block in recording.blocks() for row in block.commands[["cycle", "delay_m"]].tolist()]
        assert rows == sorted(set(rows)) and all(commands[n - 1]["delay_m"] == delay_m for n, delay_m in rows)
        assert len(rows) == FRAMES or recording.damaged or recording.cut_short
        assert all(replayed.identical.all() for _, replayed in recording.replays() if replayed.in_step)
    assert 0 < refusals < 20


def test_the_commands_carry_on_past_damage_that_cannot_be_mended_and_say_so(tmp_path, pff, monkeypatch):
    monkeypatch.setattr(recorder_module, "SNAPSHOT_NS", 5 * 10**9)
    monkeypatch.setattr(recorder_module, "SNAPSHOT_CYCLES", 1)
    record(path := tmp_path / "run.mcap")
    with path.open("rb") as file:
        blocks = [i for i in make_reader(file).get_summary().chunk_indexes if 3 in i.message_index_offsets]
    with path.open("r+b") as file:
        file.seek(blocks[4].chunk_start_offset - 500)
        file.write(bytes(1000))
    result = pff("replay", path)
    assert result.status == 2 and "compared 860 commands: 460 match to the bit" in result.out
    assert "40 commands are missing after cycle 60: bytes" in result.out and "400 follow a loss" in result.out
    assert "the estimates agree" in result.out
    assert pff("export", path, "--format", "npy").status == 2
    assert len(np.load(path.with_suffix(".npy"))) == FRAMES - 40
    assert "40 commands are missing" in pff("reduce", path).err


@pytest.mark.parametrize("split", [Split(seconds=4), Split(megabytes=0.15)], ids=["time", "size"])
def test_parts_stand_alone_and_lose_nothing_between_them(long, tmp_path, pff, split):
    record(tmp_path / "run.mcap", split)
    parts = sorted(tmp_path.iterdir())
    assert parts[0].name == "run-00001.mcap" and len(parts) >= 3
    assert accounted(*parts) == (list(range(1, FRAMES + 1)), 0)
    for part in parts:
        assert read_as_any_tool(part)["command"]
        assert len(accounted(part)[0]) <= 400 if split.seconds else part.stat().st_size <= 150_000
    joined, whole = (pff("reduce", *paths).out for paths in (parts[::-1], long[:1]))
    assert joined.replace(str(parts[0]), "") == whole.replace(str(long[0]), "")
    before = [part.read_bytes() for part in parts]
    record(tmp_path / "run.mcap", split, frames=10)
    assert [part.read_bytes() for part in sorted(tmp_path.iterdir())[:-1]] == before


def test_a_file_is_synced_while_it_is_written(tmp_path, monkeypatch):
    synced, fsync = [], os.fsync
    monkeypatch.setattr(writer, "SYNC_S", 0.01)
    monkeypatch.setattr(os, "fsync", lambda file: (synced.append(os.fstat(file).st_size), fsync(file)))
    handle, path = LoopHandle(Config(), lockstep=True), tmp_path / "run.mcap"
    with Recorder(handle, path) as recorder:
        handle.feed(frame(0)[0])
        recorder.flush()
        until(lambda: path.stat().st_size in synced)
        assert isinstance(list(scan(path))[-1], CutShort)
    assert synced[-1] == path.stat().st_size


def test_the_index_of_a_long_file_waits_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "INDEX_MEMORY_BYTES", 500)
    record(tmp_path / "run.mcap", frames=300)
    assert (
        len(read_as_any_tool(tmp_path / "run.mcap")["command"]) == 15 and len(list(tmp_path.iterdir())) == 1
    )


def test_a_recording_of_release_636a5fc_is_exported_and_replayed(pff, tmp_path):
    released = Path(__file__).with_name("format2") / "636a5fc.mcap"
    result = pff("replay", released)
    assert result.status == 0 and "revision 2 " in result.out and "estimates agree" in result.out
    for table, rows in (("commands", 279), ("guide", 275), ("actions", 5)):
        assert (
            pff("export", released, "--table", table, "--format", "npy", "-o", tmp_path / table).status == 0
        )
        assert len(np.load(tmp_path / table)) == rows


def test_group_delays_are_recorded_exported_and_replayed(pff, tmp_path):
    handle, path = (
        LoopHandle(Config(guides=Guides(wavelength_m=600e-9)), lockstep=True),
        tmp_path / "run.mcap",
    )
    sent_m, noise = [], np.random.default_rng(0)
    with Recorder(handle, path):
        for seq in range(300):
            metrology, guide = map(msgpack.unpackb, frame(seq))
            sent_m.append(guide["delays_m"][1] + noise.normal(0, 50e-9) if seq % 2 else np.nan)
            guide |= {"group_delays_m": [None, sent_m[-1]]} if seq % 2 else {}
            guide["delays_m"][1] += 600e-9  # on the wrong fringe from the start
            for packet in (metrology, guide):
                handle.feed(msgpack.packb(packet))
    assert handle.status()["hops"] == [0, 1] and pff("replay", path).status == 0
    assert pff("export", path, "--table", "guide", "--format", "npy", "-o", tmp_path / "guide").status == 0
    table = np.load(tmp_path / "guide")
    np.testing.assert_array_equal(table["group_delay_2_m"], sent_m)
    assert np.isnan(table["group_delay_1_m"]).all()
