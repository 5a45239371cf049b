import csv
import json
import os
import random
import re
import resource
import threading

import msgpack
import numpy as np
import pytest
from mcap.reader import make_reader

from pff.config import Config
from pff.core import REVISION
from pff.errors import InputError
from pff.ground.client import Client
from pff.realtime.handle import LoopHandle
from pff.realtime.journal import RING_BYTES
from pff.recording.reader import Recording
from pff.recording.recorder import Recorder
from tests.peers import Instrument, feed, flags, frame, ready, started
from tests.pff.recording import sample
from tests.pff.recording.kit import accounted, chunks, rewrite
from tests.processes import PATIENCE_S, until


@pytest.fixture
def recorded(tmp_path):
    return tmp_path / "run.mcap", sample.record(tmp_path / "run.mcap")


def test_the_cycle_gives_what_its_revision_gave(pff):
    advice = "raise pff.core.REVISION if results have changed, then: python -m tests.pff.recording.sample"
    assert Recording(sample.SAMPLE).header.revision == REVISION, advice
    assert re.fullmatch(
        r"compared \d{3} commands: all match to the bit\n", pff("replay", sample.SAMPLE).out
    ), advice


def test_another_revision_is_judged_by_its_estimates(recorded, pff):
    path, commands = recorded
    earlier = rewrite(path, lambda _, data: data.replace(b'"revision": %d' % REVISION, b'"revision": 9999'))
    result = pff("replay", earlier)
    assert result.status == 0 and "revision 9999" in result.out and "estimates agree to 1 pm" in result.out
    sent, wrong = (b"\xaaestimate_m" + msgpack.packb(commands[25]["estimate_m"] + off) for off in (0, 2e-12))
    result = pff("replay", rewrite(earlier, lambda _, data: data.replace(sent, wrong)))
    assert result.status == 1 and "do not agree" in result.out


def test_one_changed_bit_in_a_command_fails_the_replay(recorded, pff):
    path, commands = recorded
    sent = b"\xa7delay_m" + msgpack.packb(commands[25]["delay_m"])
    result = pff(
        "replay", rewrite(path, lambda _, data: data.replace(sent, sent[:-1] + bytes([sent[-1] ^ 1])))
    )
    assert result.status == 1 and "60 commands: 1 differ, the first at cycle 36" in result.out


def test_an_empty_recording_proves_nothing(tmp_path, pff):
    Recorder(LoopHandle(Config()), tmp_path / "empty.mcap").close()
    result = pff("replay", tmp_path / "empty.mcap")
    assert result.status == 1 and "compared 0 commands" in result.out


def test_changed_settings_show_their_difference(tmp_path, pff):
    handle, path = LoopHandle(Config(), lockstep=True), tmp_path / "run.mcap"
    with Recorder(handle, path):
        feed(handle, range(50))
    (tmp_path / "other.toml").write_text("[tile]\nscience_constant_m = 1e-6")
    for option in (("--set", "tile.science_constant_m=1e-6"), ("--config", tmp_path / "other.toml")):
        result = pff("replay", path, *option)
        assert result.status == 1 and "tile.science_constant_m: 0.0 -> 1e-06" in result.out
        assert "estimate_m 50 1.000e-06 1.000e-06" in " ".join(result.out.split())
    assert pff("replay", path, "--set", "telemetry.decimation=3").status == 0
    for setting, reason in [
        ("predictor.lead=1", "lead_s"),
        ("taps", "SECTION.KEY"),
        ("loop.rate_hz=x", "number"),
    ]:
        result = pff("replay", path, "--set", setting)
        assert result.status == 2 and reason in result.err


def test_a_later_format_is_refused_by_name(recorded, pff):
    result = pff("replay", rewrite(recorded[0], lambda _, data: data.replace(b'"format": 2', b'"format": 3')))
    assert result.status == 2 and "has format 3" in result.err


def test_nothing_is_overwritten_unasked(recorded, pff):
    path, _ = recorded
    before, handle = path.read_bytes(), LoopHandle(Config())
    with pytest.raises(InputError, match="exists"):
        Recorder(handle, path)
    assert pff("export", path, "-o", path, "--overwrite").status == 2
    assert [pff("export", path, *more).status for more in ((), (), ("--overwrite",))] == [0, 2, 0]
    assert path.read_bytes() == before
    with Recorder(handle, path, overwrite=True), pytest.raises(InputError, match="another loop"):
        Recorder(LoopHandle(Config()), path, overwrite=True)


def test_every_export_holds_the_commands_that_were_sent(recorded, pff):
    path, commands = recorded
    for form in ("csv", "npy", "mcap"):
        assert pff("export", path, "--format", form).status == 0
    array = np.load(path.with_suffix(".npy"))
    with path.with_suffix(".csv").open() as file:
        rows = list(csv.DictReader(file))
    with path.with_suffix(".json.mcap").open("rb") as file:
        read = list(make_reader(file).iter_messages(topics=["/commands"]))
    decoded = [json.loads(message.data) for _, _, message in read]
    assert read[0][0].encoding == "jsonschema" and list(json.loads(read[0][0].data)["properties"]) == list(
        rows[0]
    )
    assert [message.log_time for _, _, message in read] == [command["t_ns"] for command in commands]
    for key in ("cycle", "seq", "status", "estimate_m", "dz_ff", "delay_m", "rate_m_s", "for_ns"):
        sent = [command[key] for command in commands]
        assert (
            array[key].tolist() == [float(row[key]) for row in rows] == [row[key] for row in decoded] == sent
        )


def test_readings_and_actions_can_be_exported(recorded, pff):
    def table(name):
        return list(csv.DictReader(pff("export", recorded[0], "--table", name, "-o", "-").out.splitlines()))

    metrology, guide = table("metrology"), table("guide")
    assert (len(metrology), len(guide)) == (60, 59)
    assert [float(value) for value in metrology[0].values()] == [
        11,
        10,
        1e7,
        *msgpack.unpackb(frame(10)[0])["links_m"],
    ]
    assert float(guide[0]["guide_2_m"]) == msgpack.unpackb(frame(10)[1])["delays_m"][1]
    assert [row["delay_m"] for row in table("science")] == ["0.25"]
    assert [(row["cycle"], row["action"]) for row in table("actions")][:2] == [
        ("31", "target"),
        ("51", "mask"),
    ]
    events = {(row["cycle"], row["event"], row["count"]) for row in table("events")}
    assert events >= {("31", "target_change", "1"), ("31", "garbled", "1"), ("51", "incomplete", "1")}


def test_nonsense_behind_valid_checksums_is_refused_or_replayed(recorded):
    generator, refusals = random.Random(9), 0
    for trial in range(150):

        def spoil(topic, data, victim=("header", "snapshot", "journal")[trial % 3]):
            at = generator.randrange(len(data))
            return data[:at] + generator.randbytes(2) + data[at + 2 :] if topic == victim else data

        try:
            recording = Recording(rewrite(recorded[0], spoil))
            assert sum(len(block.commands) for block, _ in recording.replays()) <= 60
            refusals += recording.damaged
        except InputError:
            refusals += 1
    assert 0 < refusals < 150


def test_after_kill_9_the_recording_replays(context, bus, tmp_path, pff):
    with started("run", "--lockstep", *flags(bus), "--record", tmp_path / "run.mcap") as loop:
        ready(loop)
        Instrument(context, bus).join().step(100)
        with Client(bus.control, timeout_s=PATIENCE_S) as client:
            until(
                lambda: client.status()["recorder"]["commands"] == 100
            )  # with no more frames to push it out
        loop.kill()
    result = pff("replay", tmp_path / "run.mcap")
    assert result.status == 0 and "compared 100 commands" in result.out and "not closed" in result.out


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_full_disk_costs_no_command_and_every_loss_is_marked(context, bus, tmp_path):
    path = tmp_path / "run.mcap"
    with started("run", "--lockstep", *flags(bus), "--record", path) as loop:
        ready(loop)
        instrument = Instrument(context, bus).join()
        client = Client(bus.control, timeout_s=PATIENCE_S, context=context)

        def handled():
            recorder = client.status()["recorder"]
            return recorder["commands"] + recorder["lost_commands"]

        def fly_with_room(room):
            resource.prlimit(loop.pid, resource.RLIMIT_FSIZE, (path.stat().st_size + room, -1))
            for _ in range(3):
                instrument.step(50)
                until(lambda: handled() == instrument.seq)

        for room in (10**9, 0, 10**9, 3):
            fly_with_room(room)
        client.stop()
        summary = loop.communicate(timeout=PATIENCE_S)[0]
    cycles, lost = accounted(path)
    assert len(cycles) + lost == 600 and lost >= 300
    assert f"{lost} commands lost (File too large)" in summary and "600 good" in summary
    assert any(cycle > 300 for cycle in cycles), "it resumes when there is room"
    assert chunks(path)[-1][0].topic == "gap"  # and the file was closed, or this would raise


def test_a_stuck_disk_costs_no_command_and_every_loss_is_marked(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    pipe = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    os.set_blocking(pipe, True)
    handle, generator = LoopHandle(Config(), lockstep=True), random.Random(1)
    recorder = Recorder(handle, tmp_path / "pipe", overwrite=True).start()
    sent = 0
    while not handle.status()["counts"]["record_loss"] or sent % 100:  # nobody reads the pipe
        for _ in range(10):
            handle.feed(generator.randbytes(RING_BYTES // 1100))
        sent += len(feed(handle, [sent]))
    with os.fdopen(pipe, "rb") as source:
        disk = threading.Thread(target=lambda: (tmp_path / "run.mcap").write_bytes(source.read()))
        disk.start()
        while not recorder.status()["lost_commands"]:
            sent += len(feed(handle, [sent]))
            disk.join(0.02)
        sent += len(feed(handle, range(sent, sent + 10)))
        recorder.close()
        disk.join()
    cycles, lost = accounted(tmp_path / "run.mcap")
    assert lost == recorder.status()["lost_commands"] > 0
    assert len(cycles) + lost == cycles[-1] == sent
