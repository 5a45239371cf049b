"""Reduction of recordings whose every packet is written here, so that the right answer is known."""

import numpy as np
import pytest

from pff import geometry
from pff.configure import parse_config
from pff.core.actions import Do, action
from pff.errors import InputError
from pff.realtime.handle import LoopHandle
from pff.recording.recorder import Recorder
from pff.runtime.control import carry_out
from pff.science import exposures, reduction
from pff.science.observations import baselines_m
from pff.wire.packets import Guide, Metrology, Science, pack, unpack

CONFIG = parse_config(
    {
        "sky": {
            "centre": [90, 0],
            "guide_stars": [[90, 1], [0, 0]],
            "targets": [{"name": "A", "ra": 92, "dec": 3}, {"name": "B", "ra": 85, "dec": -4}],
            "dwell_s": 0.4,
        }
    }
)
GUIDES_M = (np.array(CONFIG.tile.guide_stars) @ geometry.span(CONFIG.truss, CONFIG.truss.guide)).tolist()


def record(path, offset_m, config=CONFIG, late=0, blind=(), actions=None):
    """A still instrument whose science delay is `offset_m(frame)` from the truth, `late` frames behind."""
    handle, waiting = LoopHandle(config, lockstep=True), []
    with Recorder(handle, path) as recorder:
        for seq in range(800):
            if seq in (actions or {}):
                handle.act(actions[seq])
            handle.feed(pack(Metrology(seq, seq * 10**6, [0.0] * 14)))
            command = unpack(
                handle.feed(pack(Guide(seq, seq * 10**6, [None, None] if seq in blind else GUIDES_M)))
            )
            if offset_m:
                waiting.append(Science(seq, seq * 10**6, float(10 * command.target[1] + offset_m(seq))))
            if len(waiting) > late:
                handle.feed(pack(waiting.pop(0)))
            if seq % 50 == 0:
                recorder.flush()
    return [path]


def test_each_observation_becomes_one_row_on_the_sky(tmp_path):
    noise_m = np.random.default_rng(0).normal(0, 2e-9, 800)
    rows, notes = reduction.reduce_recordings(record(tmp_path / "a", lambda seq: 3e-7 + noise_m[seq]))
    assert rows[["star", "frame", "frames"]].tolist() == [("A", "sky", 400), ("B", "sky", 400)] and not notes
    assert (rows["ra_deg"], rows["dec_deg"]) == (pytest.approx([92, 85]), pytest.approx([3, -4]))
    assert baselines_m(rows) == pytest.approx(np.array([[0, 0, 10]] * 2), abs=1e-13)
    assert rows["regularized_m"] == pytest.approx(3e-7 + noise_m.reshape(2, -1).mean(axis=1), abs=1e-14)
    assert rows["measured_m"] - rows["regularized_m"] == pytest.approx(
        10 * np.sin(np.radians([3, -4])), abs=1e-13
    )
    assert rows["sigma_m"] == pytest.approx([1e-10, 1e-10], rel=0.1)


def test_slews_glitches_and_frames_that_were_not_good_are_left_out(tmp_path):
    def offset_m(seq):
        slew_m = 1e-3 * max(0, 100 - seq % 400)
        return slew_m + {200: np.nan, 210: 1e-6}.get(seq, 0) + 5e-10 * (300 <= seq < 310)

    path = record(tmp_path / "a", offset_m, blind=range(300, 310))
    rows, _ = reduction.reduce_recordings(path)
    assert rows[["frames", "left_out"]].tolist() == [(288, 112), (300, 100)]
    assert abs(rows["regularized_m"]).max() < 1e-14
    assert reduction.reduce_recordings(path, settle_s=0.05)[0]["frames"].tolist() == [238, 250]


def test_late_packets_and_small_pieces_change_nothing(tmp_path, monkeypatch):
    path = record(tmp_path / "a", lambda seq: 1e-12 * seq, late=30)
    monkeypatch.setattr(exposures, "LAG_FRAMES", 40)
    monkeypatch.setattr(reduction, "PIECE_FRAMES", 60)
    rows, _ = reduction.reduce_recordings(path)
    assert rows["frames"].tolist() == [400, 370]
    assert rows["regularized_m"] == pytest.approx([199.5e-12, 584.5e-12], abs=1e-14)


def test_another_baseline_or_tile_is_another_visit(tmp_path):
    actions = {200: action(Do.BASELINE, 1), 600: action(Do.TILE, vectors=CONFIG.tile.guide_stars)}
    rows, notes = reduction.reduce_recordings(record(tmp_path / "a", lambda seq: 0, actions=actions))
    visits = [visit.removeprefix(str(tmp_path / "a")) for visit in rows["visit"]]
    assert visits == ["", " auxiliary", " auxiliary", " tile 1 auxiliary"]
    assert rows["frame"][-1] == "truss" and "no attitude" in notes[0]


@pytest.mark.parametrize(
    ("offset_m", "message"), [(None, "no science packets"), (lambda seq: 1e-4 * seq, "on the fringe")]
)
def test_a_recording_with_nothing_to_reduce_is_refused(tmp_path, offset_m, message):
    with pytest.raises(InputError, match=message):
        reduction.reduce_recordings(record(tmp_path / "a", offset_m))


def test_a_tile_begun_with_its_attitude_is_on_the_sky(tmp_path):
    handle = LoopHandle(CONFIG, lockstep=True)
    tile = {"guide_stars": CONFIG.tile.guide_stars, "target": CONFIG.plan[0].target}
    with Recorder(handle, tmp_path / "run.mcap"):
        for seq in range(150):
            if seq in (50, 100):
                carry_out(handle, "begin_tile", tile | {"attitude_deg": (100, 0, 0) if seq == 50 else None})
            handle.feed(pack(Metrology(seq, seq * 10**6, [0.0] * 14)))
            command = unpack(handle.feed(pack(Guide(seq, seq * 10**6, GUIDES_M))))
            handle.feed(pack(Science(seq, seq * 10**6, command.estimate_m)))
    rows, _ = reduction.reduce_recordings([tmp_path / "run.mcap"])
    assert rows["frame"].tolist() == ["sky", "sky", "truss"]
    assert rows[["ra_deg", "dec_deg"]][:2].tolist() == [pytest.approx((92, 3)), pytest.approx((102, 3))]
