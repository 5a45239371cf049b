"""Memory ordering, for frames that one thread makes and grades while another plays them."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from hwsim.instrument.state import Instrument
from pff.compiled.jit import entry


@intrinsic
def fence(_: Any) -> Any:
    """Acquire and release: put it after reading a count of what is ready, and before raising one."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        builder.fence("acq_rel")
        return context.get_dummy_value()

    return types.none(), generate


@entry
def hand_over(instrument: Instrument, released: int, posted: int) -> None:
    """A player that sees these counts also sees the frames and packets that they count."""
    fence()
    instrument.posted = posted
    fence()
    instrument.released = released
