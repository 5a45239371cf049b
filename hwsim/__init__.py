"""The simulated instrument, and the testbench around it.

The names in `__all__` are the public Python API. Each loads on first use, so that the commands start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hwsim.adapter import Adapter
    from hwsim.outcome import Outcome, SoftwareError
    from hwsim.rig import Rig, run_scenario
    from hwsim.scenario import Scenario, load_scenario
    from hwsim.software import Software

__all__ = [
    "Adapter",
    "Outcome",
    "Rig",
    "Scenario",
    "Software",
    "SoftwareError",
    "load_scenario",
    "run_scenario",
]

_HOMES = {
    "Adapter": "hwsim.adapter",
    "Outcome": "hwsim.outcome",
    "Rig": "hwsim.rig",
    "Scenario": "hwsim.scenario",
    "Software": "hwsim.software",
    "SoftwareError": "hwsim.outcome",
    "load_scenario": "hwsim.scenario",
    "run_scenario": "hwsim.rig",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'hwsim' has no attribute {name!r}")
