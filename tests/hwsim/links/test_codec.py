"""The instrument's compiled reader of commands, against the msgpack library."""

import math

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hwsim.links.codec import Codec, Reply, as_command, read
from pff.compiled.jit import entry
from pff.wire.packets import unpack

WHOLE = st.integers(-(2**61), 2**61)
REAL = st.floats(-1e9, 1e9) | st.integers(-5, 5)
KEYS = dict.fromkeys(("cycle", "seq", "t_ns", "for_ns"), WHOLE) | {"status": st.sampled_from([0, 1, 2.0, 3])}
KEYS |= dict.fromkeys(("estimate_m", "dz_ff", "delay_m", "rate_m_s"), REAL)
OPTIONAL = {"target": st.lists(REAL, min_size=3, max_size=3), "error_bound_m": REAL.map(abs)}
GOOD = {"type": "command"} | dict.fromkeys(KEYS, 1)
OTHER = st.recursive(
    st.none() | st.text(max_size=3) | REAL, lambda inner: st.lists(inner, max_size=3), max_leaves=5
)
QUICK = settings(max_examples=100, deadline=None, derandomize=True)
compiled_read = entry(read)  # cached with hwsim, so that a change there is noticed


def heard(packet):
    codec = Codec.new()
    return compiled_read(codec, np.frombuffer(bytearray(packet), np.uint8), len(packet)), codec.command


@QUICK
@given(
    st.fixed_dictionaries(KEYS, optional=OPTIONAL),
    OTHER,
    st.randoms(),
)
def test_any_order_and_spelling_is_read(fields, other, random):
    pairs = [*fields.items(), ("type", "command"), ("my_estimate_m", other), ("note", {"seq": other})]
    random.shuffle(pairs)
    packet = msgpack.packb(dict(pairs))
    reply, command = heard(packet)
    assert reply == Reply.COMMAND
    assert {key: command[key].tolist() for key in fields} == fields
    assert heard(packet[: random.randrange(len(packet))])[0] == Reply.MALFORMED


@pytest.mark.parametrize(
    "change",
    [
        {"status": 4},
        {"delay_m": math.nan},
        {"seq": 1.5},
        {"rate_m_s": "0"},
        {"target": [0, None, 1]},
        {"type": "x"},
        {"error_bound_m": -1e-9},
        {"error_bound_m": math.nan},
        {"path_m": [1.0]},
        {"path_m": 1.0, "path_step_ns": 1},
        {"path_m": [1.0, math.inf], "path_step_ns": 1},
        {"path_m": [1.0], "path_step_ns": 0.5},
    ],
)
def test_a_bad_command_is_malformed(change):
    assert heard(msgpack.packb(GOOD))[0] == Reply.COMMAND
    assert heard(msgpack.packb(GOOD | change))[0] == Reply.MALFORMED


@pytest.mark.parametrize("points", [0, 1, 30, 256, 300])
def test_a_path_is_read_as_python_reads_it_up_to_256_points(points):
    path_m = [k / 2 if k % 2 else k for k in range(points)]
    fields = GOOD | {"path_step_ns": 1e6, "error_bound_m": None}
    reply, command = heard(msgpack.packb({"path_m": path_m} | fields))
    assert reply == Reply.COMMAND
    assert as_command(command) == unpack(msgpack.packb({"path_m": path_m[:256]} | fields))


def test_every_key_is_needed_but_a_pong_has_none():
    for key in GOOD:
        assert heard(msgpack.packb({k: v for k, v in GOOD.items() if k != key}))[0] == Reply.MALFORMED
    assert heard(msgpack.packb({"v": 1, "type": "pong"}))[0] == Reply.PONG
