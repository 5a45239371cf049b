import json
import os
import struct
import subprocess
import sys
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pff import InputError, packets
from pff.limits import MAX_COUNT, MAX_PACKET_BYTES, MIN_COUNT
from pff.wire.decode import Flaw, Packet, decode
from tests import truth

SUITE = Path(__file__).parents[4] / "shared/data/msgpack-test-suite.json"
GUIDE = {"type": "guide", "seq": 1, "t_ns": 2, "delays_m": [0.5, 0.25]}
PACKET = Packet.new()
seeded = settings(derandomize=True, max_examples=200, deadline=None, database=None)

readings = st.none() | st.floats() | st.integers(-(2**63), 2**64 - 1)
counts = st.integers(MIN_COUNT, MAX_COUNT) | st.integers(0, 2**61).map(float)
scalars = (
    readings | st.booleans() | st.text() | st.binary() | st.binary().map(lambda b: msgpack.ExtType(5, b))
)
values = st.recursive(
    scalars, lambda v: st.lists(v) | st.dictionaries(st.text() | st.integers(0, 9), v), max_leaves=8
)


def read(data):
    return decode(PACKET, np.frombuffer(bytearray(data), np.uint8), len(data), 3)


def with_raw(fields, key, raw):
    """A packet with one value spelt as given."""
    fields = {name: value for name, value in fields.items() if name != key}
    return bytes([0x81 + len(fields)]) + msgpack.packb(key) + raw + msgpack.packb(fields)[1:]


@seeded
@given(counts, counts, st.lists(readings, min_size=3, max_size=3), values, st.booleans(), st.randoms())
def test_it_reads_what_the_library_reads(seq, t_ns, links, unknown, single, random):
    fields = [
        ("type", "metrology"),
        ("seq", seq),
        ("t_ns", t_ns),
        ("links_m", links),
        ("delays_m", unknown),
        ("x", unknown),
    ]
    random.shuffle(fields)
    try:
        data = msgpack.packb(dict(fields), use_single_float=single)
    except OverflowError:
        return
    wanted = msgpack.unpackb(data, strict_map_key=False)
    assert read(data) == Flaw.NONE
    assert (PACKET.seq, PACKET.t_ns) == (wanted["seq"], wanted["t_ns"])
    np.testing.assert_array_equal(PACKET.links_m[:3], np.array(wanted["links_m"], float))
    for size in range(0, len(data), 3):
        assert read(data[:size]) == Flaw.TRUNCATED


@pytest.mark.skipif(not SUITE.exists(), reason="the MessagePack test suite is not beside this checkout")
def test_every_legal_spelling_is_read_or_skipped():
    cases = [case for group in json.loads(SUITE.read_text()).values() for case in group]
    for case in cases:
        for raw in (bytes.fromhex(spelling.replace("-", "")) for spelling in case["msgpack"]):
            assert read(with_raw(GUIDE, "other", raw)) == Flaw.NONE
            assert PACKET.delays_m.tolist() == GUIDE["delays_m"]
            if "string" in case:
                assert read(b"\x85" + raw + b"\x00" + msgpack.packb(GUIDE)[1:]) == Flaw.NONE
            if "number" in case or "bignum" in case:
                assert read(with_raw(GUIDE, "roll_m", raw)) == Flaw.NONE
                assert PACKET.roll_m == float(case.get("number", case.get("bignum")))
    assert len(cases) > 50


MALFORMED = [
    ("oversize", msgpack.packb(GUIDE | {"x": bytes(MAX_PACKET_BYTES)})),
    ("truncated", b""),
    ("truncated", msgpack.packb(GUIDE)[:-1]),
    ("truncated", with_raw(GUIDE, "x", b"\xdd\xff\xff\xff\xff")),
    ("garbled", msgpack.packb([1, 2])),
    ("garbled", msgpack.packb(GUIDE) + b"\0"),
    ("garbled", with_raw(GUIDE, "x", b"\xc1")),
    ("too_deep", with_raw(GUIDE, "x", b"\x91" * 5000 + b"\0")),
    ("unknown_version", msgpack.packb(GUIDE | {"v": 2, "delays_m": "new"})),
    ("unknown_type", msgpack.packb(GUIDE | {"type": "guides"})),
    ("missing_key", msgpack.packb({"type": "metrology", "seq": 1, "t_ns": 2})),
    ("wrong_type", msgpack.packb(GUIDE | {"seq": 1.5})),
    ("wrong_type", msgpack.packb(GUIDE | {"t_ns": 2**64 - 1})),
    ("wrong_type", msgpack.packb(GUIDE | {"delays_m": [True, 0]})),
    ("wrong_type", msgpack.packb(GUIDE | {"roll_m": [0]})),
    ("wrong_length", msgpack.packb(GUIDE | {"delays_m": [0, 0, 0]})),
    ("wrong_length", msgpack.packb(GUIDE | {"group_delays_m": [0]})),
    ("wrong_type", msgpack.packb(GUIDE | {"group_delays_m": 0.5})),
]


@pytest.mark.parametrize(("cause", "data"), MALFORMED, ids=[cause for cause, _ in MALFORMED])
def test_a_malformed_packet_is_counted_by_cause_and_changes_no_command(cause, data):
    frames, flown = truth.smooth(truth.configured(), 3), truth.Flown()
    for k in range(3):
        metrology, guide, _ = truth.packets(frames, k)
        flown.send(metrology, data, guide)
    assert flown.commands == truth.Flown().fly(frames).commands
    assert flown.events() == {cause: 3}


def test_commands_are_what_the_typed_packets_say():
    frames, flown = truth.smooth(truth.configured(), 1), truth.Flown()
    flown.handle.feed(packets.pack(packets.Metrology(-7, 2**60, frames.links_m[0].tolist())))
    data = flown.handle.feed(
        packets.pack(packets.Guide(-7, 2**60, frames.delays_m[0].tolist(), float(frames.roll_m[0])))
    )
    command = packets.unpack(data)
    assert (command.cycle, command.seq, command.for_ns) == (1, -7, 2**60 + 2_000_000)
    assert b"\xcb" + struct.pack(">d", command.estimate_m) in data
    assert command.estimate_m == pytest.approx(frames.delay_m[0], abs=1e-13)
    assert packets.unpack(flown.handle.feed(packets.pack(packets.Ping()))) == packets.Pong()
    with pytest.raises(InputError, match="malformed"):
        packets.unpack(data[:-1])


def test_fuzzing_with_bounds_checks_on():
    script = Path(__file__).with_name("fuzz.py")
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1", "PYTHONPATH": str(script.parents[3])}
    run = subprocess.run(
        [sys.executable, script, "30000"], env=checked, capture_output=True, text=True, timeout=900
    )
    assert run.returncode == 0, run.stderr
