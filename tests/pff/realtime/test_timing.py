"""The real-time loop on an invented clock."""

import msgpack
import numpy as np
import pytest

from pff.core.actions import Do, action
from pff.core.intake.frames import Heard
from pff.realtime import journal
from pff.realtime.handle import Block, Gap, LoopHandle, Snapshot
from pff.realtime.pacing import Pace, alarm_ns, must_answer, woke, yielded
from pff.realtime.timed_cycle import finish, respond, take
from pff.recording.replayer import Replayer
from tests.truth import Flown, configured, packets, smooth

CONFIG = configured()
FRAMES = smooth(CONFIG, 3000)
MS = 1_000_000


def arrivals(times_ns, first=0):
    return [(int(at), m) for k, at in enumerate(times_ns, first) if at >= 0 for m in packets(FRAMES, k)[:2]]


def on_time(count=300):
    return 10**9 + MS * np.arange(count)


class Driven(Flown):
    """The drivers' loop, with a list of arrivals for a socket. Stalls and slow cycles are (start, length)."""

    def __init__(self, queue, stall=(0, 0), slow=(0, 0), record=False):
        self.handle, self.commands, self.sent_ns = LoopHandle(CONFIG), [], []
        if record:
            self.act(Do.RECORD)
        loop, pace, queue = self.handle.loop, Pace.new(), sorted(queue, key=lambda item: item[0])[::-1]
        now_ns = queue[-1][0]
        while queue or loop.cycle.state.frames.ready:
            drained, heard = not queue or queue[-1][0] > now_ns, Heard.NOTHING
            if not drained:
                data = np.frombuffer(bytearray(msgpack.packb(queue.pop()[1])), np.uint8)
                heard = take(loop, data, len(data), now_ns)
            if must_answer(loop, pace, heard.value, drained, now_ns):
                respond(loop)
                self.commands.append(
                    msgpack.unpackb(loop.cycle.state.out[: loop.cycle.state.out_size].tobytes())
                )
                now_ns += slow[1] if len(self.commands) == slow[0] else 1000
                self.sent_ns.append(now_ns)
                finish(loop, now_ns)
            elif drained:
                until_ns = alarm_ns(loop, pace, now_ns)
                now_ns = min(until_ns, queue[-1][0])
                now_ns = sum(stall) if stall[0] <= now_ns < sum(stall) else now_ns
                woke(loop, until_ns, now_ns)
        self.timing = self.handle.timing()
        self.misses = {cause: count for cause, count in self.timing["misses"].items() if count}


@pytest.mark.parametrize("drift", [0, 500e-6, -500e-6, 0.02, -0.02])
def test_it_follows_clock_drift_through_jitter_and_outliers(drift):
    random = np.random.default_rng(0)
    times_ns = 10**9 + np.arange(3000) * MS * (1 + drift) + random.exponential(20_000, 3000)
    times_ns[50::97] += 500_000
    driven = Driven(arrivals(times_ns))
    assert driven.commands == Flown().fly(FRAMES).commands
    assert driven.misses == {}
    assert driven.timing["period_ns"] == pytest.approx(MS * (1 + drift), rel=1e-3)
    assert abs(driven.timing["arrival_ns"]["p50"]) < 20_000


def test_missing_frames_are_coasted_at_the_cut_off_and_then_held():
    times_ns = on_time()
    times_ns[100:200] = -1
    driven = Driven(arrivals(times_ns))
    assert driven["seq"].tolist() == list(range(300))
    assert driven["status"][[99, 100, 149, 150, 199, 299]].tolist() == [0, 2, 2, 3, 3, 1]
    assert (np.array(driven.sent_ns) - on_time())[100:200].tolist() == [751_000] * 100
    assert driven.misses == {"late_input": 100}


def test_a_burst_of_late_frames_is_not_answered_again():
    times_ns = on_time()
    times_ns[100:120] = times_ns[120]
    driven = Driven(arrivals(times_ns))
    assert driven["seq"].tolist() == list(range(300))
    assert driven.events() == {"late": 40, "incomplete": 20}


def test_after_a_stall_the_newest_frame_is_answered_and_the_rest_counted():
    driven = Driven(arrivals(on_time()), stall=(on_time()[100], 20 * MS + 100_000))
    assert driven["seq"].tolist() == [*range(100), *range(120, 300)]
    assert not driven["status"].any()
    assert driven.misses == {"late_wake": 21}
    assert driven.events() == {"skipped": 20}
    worst = driven.timing["worst"]
    assert (len(worst), worst[0]["seq"], worst[0]["margin_ns"]) == (10, 120, -19_101_000)
    assert driven.timing["response_ns"]["max"] == 20_101_000


@pytest.mark.parametrize("stall", [60, 300, 2000])
@pytest.mark.parametrize(("lump", "gap_us"), [(1, 20), (1, 450), (30, 700), (100, 2500)])
def test_a_backlog_that_trickles_in_after_a_stall_is_not_flown(stall, lump, gap_us):
    """ZeroMQ's I/O thread was stopped too, so the queue seems empty long before it is."""
    times_ns, end_ns = on_time(3000), on_time(3000)[100 + stall] + 100_000
    times_ns[100:] = np.maximum(times_ns[100:], end_ns + np.arange(2900) // lump * gap_us * 1000)
    driven = Driven(arrivals(times_ns), stall=(on_time()[100] - 1, end_ns - on_time()[100]), record=True)
    ages_ns = np.array(driven.sent_ns) - (10**9 + MS * driven["seq"])
    assert (np.diff(driven["seq"]) > 0).all()
    assert ages_ns[driven["status"] <= 1].max(initial=0) < 51 * MS
    ramps_m = driven["delay_m"][:-1] + driven["rate_m_s"][:-1] * np.minimum(np.diff(driven["seq"]), 50) / 1000
    assert abs(driven["delay_m"][1:] - ramps_m).max() < 2.5e-6
    assert driven["status"][-1] == 0 or times_ns[-100] > on_time(3000)[-100]
    assert replay(driven.handle.drain()) == [True] * len(driven.commands)


def test_a_stall_with_no_frames_sends_one_command_not_a_burst():
    times_ns = on_time()
    times_ns[100:130] = -1
    driven = Driven(arrivals(times_ns), stall=(on_time()[100], 20 * MS))
    assert driven["seq"].tolist() == [*range(100), *range(119, 300)]


def test_a_slow_cycle_is_blamed_on_compute():
    driven = Driven(arrivals(on_time()), slow=(100, 1_200_000))
    assert driven.misses == {"compute": 1}
    assert driven.timing["compute_ns"]["max"] == 1_200_000
    assert driven.timing["compute_ns"]["p99"] == pytest.approx(1000, rel=0.005)


@pytest.mark.parametrize("pause_ns", [800_000, 3_300_000, 30 * MS, 700 * MS])
def test_it_relocks_after_a_pause(pause_ns):
    times_ns = on_time()
    times_ns[100:] += pause_ns
    driven = Driven(arrivals(times_ns))
    solved = driven["seq"][driven["status"] <= 1]
    assert set(range(115, 300)) <= set(solved)
    assert (np.diff(solved if pause_ns > 8 * MS else driven["seq"]) > 0).all()
    assert driven.worst_good_m(FRAMES) < 1e-12
    assert driven.events()["relock"] == 1


@pytest.mark.parametrize("block", [1, 2, 5])
@pytest.mark.parametrize("seed", range(4))
def test_it_relocks_after_a_pause_although_the_frames_then_come_in_ragged_blocks(block, seed):
    random, times_ns = np.random.default_rng(seed), on_time(400)
    delays_ns = random.uniform(30 * MS, 31 * MS) + random.exponential(200_000, 300 // block).repeat(block)
    times_ns[100:] = np.maximum.accumulate(times_ns[100::block].repeat(block) + delays_ns.astype(int))
    driven = Driven(arrivals(times_ns))
    solved = driven["seq"][driven["status"] <= 1]
    assert solved[solved >= 100].min() < 160
    assert driven.worst_good_m(FRAMES) < 1e-12


@pytest.mark.parametrize("first", [0, 80, 2000])
def test_it_relocks_after_a_restart(first):
    driven = Driven(arrivals(on_time(100)) + arrivals(on_time() + 150_400_000, first))
    assert (driven["seq"][-1], driven["status"][-1]) == (first + 299, 1)
    assert abs(np.diff(driven["delay_m"])).max() < 3e-6
    assert driven.worst_good_m(FRAMES) < 1e-12


@pytest.mark.parametrize(
    "wild",
    [
        {"seq": 10**9},
        {"seq": 7, "t_ns": 10**18},
        {"seq": 5000, "t_ns": 5000 * MS},
        {"seq": 130, "t_ns": 130 * MS},
    ],
)
@pytest.mark.parametrize("kinds", [slice(0, 2), slice(2, 3)])
def test_a_whole_stray_frame_or_tick_is_dropped(wild, kinds):
    strays = [(on_time()[100] - 500_000, message | wild) for message in packets(FRAMES, 100)[kinds]]
    assert Driven(arrivals(on_time()) + strays).commands == Flown().fly(FRAMES, stop=300).commands


def replay(items):
    replayer, identical = Replayer(CONFIG, lockstep=False), []
    for item in items:
        if isinstance(item, Snapshot):
            replayer.restore(msgpack.unpackb(msgpack.packb(item.fields)))
        elif isinstance(item, Block):
            identical += replayer.run(item.data).identical.tolist()
    return identical


@pytest.mark.parametrize("seed", range(8))
def test_on_a_ragged_bus_no_good_command_is_wrong_and_the_journal_replays(seed):
    random, queue = np.random.default_rng(seed), []
    for at_ns, message in arrivals(on_time(1500)):
        copies = random.choice(3, p=[0.03, 0.94, 0.03])
        queue += [
            (at_ns + int(random.choice([0, 3 * MS], p=[0.95, 0.05]) * random.random()), message)
            for _ in range(copies)
        ]
    driven = Driven(queue, stall=(on_time()[200], 9 * MS), record=True)
    assert driven.worst_good_m(FRAMES) < 1e-12
    assert (np.diff(driven["seq"]) > 0).all()
    assert len(driven.commands) + driven.events()["skipped"] == np.ptp(driven["seq"]) + 1
    assert (driven["status"] == 0).mean() > 0.8
    assert replay(driven.handle.drain()) == [True] * len(driven.commands)


def test_a_full_ring_is_counted_marked_and_mended():
    flown = Flown().fly(FRAMES, stop=700)
    flown.handle.act(action(Do.RECORD))
    flown.fly(FRAMES, 700, 800)
    flown.send(*[bytes(16_000)] * (journal.RING_BYTES // 16_000 + 5))
    items = flown.fly(FRAMES, 800, 850).handle.drain()
    items += flown.fly(FRAMES, 850, 1000).handle.drain()
    assert [type(item) for item in items] == [Snapshot, Block, Gap, Snapshot, Block]
    assert items[1].commands + items[2].commands + items[4].commands == 300
    assert flown.events()["record_loss"] > 0
    assert replay(items) == [True] * (300 - items[2].commands)


def locked_on(queue):
    pace = Pace.new()
    pace.spin_ns = 200_000
    loop = Driven(queue).handle.loop
    return loop, pace, int(loop.schedule.due_ns)


def test_it_is_awake_only_around_the_time_that_a_frame_is_due():
    loop, pace, due_ns = locked_on(arrivals(on_time()))
    alarms_ns = [alarm_ns(loop, pace, due_ns + us * 1000) - due_ns for us in (-900, -200, 199, 200)]
    assert alarms_ns == [-200_000, -200_000, 199_000, 750_000]


def test_it_does_not_spin_for_an_instrument_that_has_gone():
    loop, pace, due_ns = locked_on([*arrivals(on_time()), (2 * 10**9, {"type": "ping"})])
    assert alarm_ns(loop, pace, due_ns) == due_ns + 750_000


def test_a_busy_core_ends_the_spinning_but_one_stall_does_not():
    loop, pace, due_ns = locked_on(arrivals(on_time()))
    yielded(pace, due_ns - 30 * MS, due_ns)
    assert alarm_ns(loop, pace, due_ns) == due_ns
    now_ns, lost = due_ns, 0
    while now_ns < due_ns + 60_000 * MS:  # a minute in which every yield loses a time slice
        yielded(pace, now_ns, now_ns + 4 * MS)
        now_ns, lost = int(pace.resume_ns), lost + 1
    assert lost < 15
    assert alarm_ns(loop, pace, due_ns) == due_ns + 750_000
    yielded(pace, now_ns + 1000 * MS, now_ns + 1004 * MS)
    assert pace.pause_ns == 0


def test_a_batch_gets_one_answer_and_every_frame_of_it_counts():
    times_ns = on_time(3000)[3::4].repeat(4)
    driven, every = Driven(arrivals(times_ns)), Flown().fly(FRAMES)
    solved = driven["status"] == 0
    assert driven["seq"][-2900:].tolist() == list(range(100, 3000))
    assert driven["seq"][solved][-700:].tolist() == list(range(203, 3000, 4))
    assert driven["delay_m"][solved][-700:] == pytest.approx(every["delay_m"][203::4], abs=1e-10)
    assert driven["status"].max() == 2


def test_a_backlog_goes_through_screening():
    frames = smooth(CONFIG, 400)
    frames.links_m[210:, 3] += 659.5e-9
    queue = [(int(on_time(400)[k]), m) for k in range(400) for m in packets(frames, k)[:2]]
    driven = Driven(queue, stall=(on_time()[200], 30 * MS))
    assert not driven["status"].any()
    assert driven.events() == {"skipped": 30, "gauge_slip": 1}
    assert driven.worst_good_m(frames) < 1e-12
