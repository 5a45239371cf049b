"""Pathlength feed-forward flight software for a space interferometer.

The names in `__all__` are the public Python API. Each loads on first use, so that the commands start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pff.config import Bus, Config
    from pff.configure import load_config
    from pff.errors import InputError
    from pff.ground.client import Client
    from pff.runtime.flight import FlightLoop
    from pff.solver import Solution, Solver
    from pff.wire import packets

__version__ = "0.2.0"
__all__ = [
    "Bus",
    "Client",
    "Config",
    "FlightLoop",
    "InputError",
    "Solution",
    "Solver",
    "load_config",
    "packets",
]

_HOMES = {
    "Bus": "pff.config",
    "Client": "pff.ground.client",
    "Config": "pff.config",
    "FlightLoop": "pff.runtime.flight",
    "InputError": "pff.errors",
    "Solution": "pff.solver",
    "Solver": "pff.solver",
    "load_config": "pff.configure",
}


def __getattr__(name: str) -> object:
    if name == "packets":
        return import_module("pff.wire.packets")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'pff' has no attribute {name!r}")
