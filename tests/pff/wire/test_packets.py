import msgpack
import pytest

from pff.errors import InputError
from pff.wire.packets import Tick, unpack

TICK = b"\x84" + msgpack.packb({"type": "tick", "seq": 1, "t_ns": 2})[1:]  # with room for one more key


@pytest.mark.parametrize("value", [b"\x81\x91\x01\x02", b"\x91\x81\x80\xc0", b"\xd4\xff\x00"])
def test_an_unknown_key_is_skipped_even_if_python_cannot_hold_its_value(value):
    """A map keyed by an array, one keyed by a map, and a timestamp of the wrong length."""
    assert unpack(TICK + b"\xa5extra" + value) == unpack(TICK + b"\xa7links_m" + value) == Tick(1, 2)
    for flawed in (
        TICK + b"\xa3seq" + value,
        TICK + b"\xa1x" + value[:-1],
        TICK + b"\xa1x" + value + b"\x00",
    ):
        with pytest.raises(InputError, match="malformed"):
            unpack(flawed)
