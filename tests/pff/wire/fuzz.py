"""Mutated packets against the decoder and the msgpack library.

NUMBA_BOUNDSCHECK=1 python fuzz.py COUNT [SEED]
"""

import random
import sys

import msgpack
import numpy as np

from pff.compiled.intrinsics import read_big_endian
from pff.compiled.jit import entry
from pff.wire.decode import GUIDE, METROLOGY, PING, Flaw, Packet, decode

HEAD = {"seq": 300, "t_ns": 2**40, "v": 1}
SEEDS = [
    msgpack.packb({"type": "metrology", **HEAD, "links_m": [0.5, None, -3], "x": {"y": [b"z", 1.0, {}]}}),
    msgpack.packb({"delays_m": [1.5, 70000], "roll_m": 2.0, **HEAD, "type": "guide"}, use_single_float=True),
    msgpack.packb({"type": "guide", **HEAD, "delays_m": [0, 1], "group_delays_m": [0.25, None]}),
    msgpack.packb({"type": "tick", **HEAD}),
    msgpack.packb({"type": "ping"}),
]


def mutate(data, draw):
    data = bytearray(data)
    for _ in range(draw.randint(1, 3)):
        at, marker = (
            draw.randrange(len(data) + 1),
            draw.choice((draw.randrange(256), draw.randrange(0xC0, 0xE0))),
        )
        data[at : at + draw.choice((0, 1, 1, 1, 4, 99))] = draw.choice(
            (b"", bytes([marker]), draw.randbytes(3))
        )
    return data


def check(packet, data):
    """What the decoder accepts, the library reads alike; what it calls cut short, the library refuses."""
    flaw = decode(packet, np.frombuffer(data, np.uint8), len(data), 3)
    if flaw not in (Flaw.NONE, Flaw.TRUNCATED):
        return flaw
    reader = msgpack.Unpacker()
    reader.feed(data)
    try:
        reader.skip()
    except (msgpack.OutOfData, ValueError):
        assert flaw == Flaw.TRUNCATED, data
        return flaw
    assert flaw == Flaw.NONE and reader.tell() == len(data), data
    try:
        fields = dict(
            msgpack.unpackb(data, raw=True, strict_map_key=False, object_pairs_hook=list, ext_hook=ignore)
        )
    except ValueError:  # a malformed timestamp in a value that we skip
        return flaw
    if packet.type != PING:
        assert (packet.seq, packet.t_ns) == (fields[b"seq"], fields[b"t_ns"]), data
    for kind, key, values in (
        (METROLOGY, b"links_m", packet.links_m[:3]),
        (GUIDE, b"delays_m", packet.delays_m),
        (GUIDE, b"group_delays_m", packet.group_delays_m),
    ):
        if packet.type == kind:
            assert np.array_equal(values, np.array(fields.get(key) or [None, None], float), equal_nan=True), (
                data
            )
    return flaw


def ignore(code, data):
    return None


@entry
def overrun(data):
    return read_big_endian(data, 1)


if __name__ == "__main__":
    try:
        overrun(np.zeros(8, np.uint8))
        sys.exit("bounds checks are off")
    except IndexError:
        pass
    draw, packet = random.Random("".join(sys.argv[2:])), Packet.new()
    flaws = [check(packet, mutate(draw.choice(SEEDS), draw)) for _ in range(int(sys.argv[1]))]
    assert len(set(flaws)) >= 7
    print({flaw.name: flaws.count(flaw) for flaw in Flaw})
