"""The instrument's compiled reader of commands, against the msgpack library."""

import math

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hwsim.links.codec import Codec, Reply, read
from pff.compiled.jit import entry

WHOLE = st.integers(-(2**61), 2**61)
REAL = st.floats(-1e9, 1e9) | st.integers(-5, 5)
KEYS = dict.fromkeys(("cycle", "seq", "t_ns", "for_ns"), WHOLE) | {"status": st.sampled_from([0, 1, 2.0, 3])}
KEYS |= dict.fromkeys(("estimate_m", "dz_ff", "delay_m", "rate_m_s"), REAL)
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
    st.fixed_dictionaries(KEYS, optional={"target": st.lists(REAL, min_size=3, max_size=3)}),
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
    ],
)
def test_a_bad_command_is_malformed(change):
    assert heard(msgpack.packb(GOOD))[0] == Reply.COMMAND
    assert heard(msgpack.packb(GOOD | change))[0] == Reply.MALFORMED


def test_every_key_is_needed_but_a_pong_has_none():
    for key in GOOD:
        assert heard(msgpack.packb({k: v for k, v in GOOD.items() if k != key}))[0] == Reply.MALFORMED
    assert heard(msgpack.packb({"v": 1, "type": "pong"}))[0] == Reply.PONG
