"""How much harder a user's instrument is than the reference, and a shipped scenario's limits to match."""

from typing import Any

import numpy as np

from hwsim.scenario import Scenario
from pff import geometry
from pff.config import Config
from pff.science.gains import delay_gains

Table = dict[str, Any]

SLOWEST_GUIDES_HZ = 250.0  # that can follow the shipped motion
SQUARE_RAD = np.radians(3)  # guides this near to normal to their baseline leave the solver at its best
SPEED_M_S = 1e-3  # the fastest that the reference's delay moves at the start of a scenario
ROLL_M = 2e-6  # the most that the roll sensor's reading moves while it is lost
SETPOINT_LIMITS = ("residual_", "prediction_")
FRAME_COUNTS = ("good", "degraded", "coasting", "holding")
# Events that say that a fault or a command was seen. How often the others come depends on the instrument.
TELLING = ("gauge_lost", "gauge_slip", "guide_lost", "truss_unsolvable", "target_change", "tile_begun")


class Difficulty:
    """Each factor is 1 for the scenario's own configuration, and never less."""

    def __init__(self, scenario: Scenario, flight: Config) -> None:
        self._scenario, self._flight = scenario, flight
        self._faults, before = {event.fault for event in scenario.timeline}, scenario.flight
        # How much more this geometry makes of a sensor's error, or of a rotation.
        self.gain = float(max(1, *_gains(flight) / _gains(before)))
        # How much more slowly the scenario is flown.
        self.slow = max(
            1.0,
            before.loop.rate_hz / flight.loop.rate_hz,
            min(before.guide_rate_hz, SLOWEST_GUIDES_HZ) / flight.guide_rate_hz,
            self.gain if "excess_motion" in self._faults else 1,
        )
        # The error of a prediction grows with the square of the time ahead.
        self.reach = max(1, _ahead_s(flight) / (self.slow * _ahead_s(before))) ** 2

    def widen(self, limits: Table) -> None:
        before, flight = self._scenario.flight, self._flight
        for bounds in (limits, limits.get("lockstep", {}), limits.get("real_time", {})):
            bounds.update({name: self._widened(name, value) for name, value in bounds.items()})
            if _kind(before) != _kind(flight):
                self._loosen_counts(bounds)
        if flight.tile.zero_on_start:  # which begins a tile
            events = limits.setdefault("events", {})
            events["tile_begun"] = {"least": events.get("tile_begun", 0) + 1}
        if flight.guides.rate_hz and not before.guides.rate_hz:  # until the second sample, the estimate lags
            lag_m = SPEED_M_S * self.gain / (self.slow * flight.guides.rate_hz)
            limits["error_max_m"] = max(limits["error_max_m"], limits["prediction_max_m"], lag_m)

    def _widened(self, name: str, value: Any) -> Any:
        before, flight = self._scenario.flight, self._flight
        threshold = max(1, flight.screen.residual_m / before.screen.residual_m)
        slew, period = (
            flight.loop.recovery_m_s / before.loop.recovery_m_s,
            before.loop.rate_hz / flight.loop.rate_hz,
        )
        if name.startswith("error_"):  # below the screen's threshold, it is the solver's own error
            solver = self.gain**2 * max(1, _lean_rad(flight) / SQUARE_RAD)
            return max(
                value * self.gain * (threshold if value >= before.screen.residual_m else solver),
                self._unseen_m(),
            )
        if name == "bound_median_m":  # drift has longer to act in slow motion, and a fast loop remembers less
            return value * self.gain * threshold * self.reach * max(self.slow, period**-0.5)
        if name.startswith(SETPOINT_LIMITS):
            return max(value * self.gain * threshold * self.reach, self._unseen_m())
        if name == "jump_m":
            return value * max(self.gain, slew * period)
        if name == "recovery_s":
            waits_s = max(4 / flight.guide_rate_hz - 4 / before.guide_rate_hz, 0)
            return value * max(self.slow, self.gain / slew) + waits_s
        if name.startswith("latency_"):
            return value * max(1, period)
        return value ** (self.gain * self.reach) ** 2 if name.startswith("visibility") else value

    def _unseen_m(self) -> float:
        """The error that a fault may cause here, though it causes none on the reference."""
        flight = self._flight
        if "roll_lost" in self._faults:  # roll moves the delay unless the two baselines are parallel
            return abs(float(delay_gains(flight)[-1])) * ROLL_M
        if "guide_stuck" in self._faults and _kind(self._scenario.flight) != _kind(flight):
            return 2 * self.gain * flight.screen.guide_jump_m  # it may stick while it is hardly moving
        return 0.0

    def _loosen_counts(self, bounds: Table) -> None:
        """Keep what must happen and what must not, without the exact numbers that suit only the reference."""
        frames = self.slow * self._flight.loop.rate_hz / self._scenario.flight.loop.rate_hz
        for name in bounds.keys() & FRAME_COUNTS:
            if name == "good" and isinstance(bounds[name], int):
                bounds[name] = int(0.9 * frames * bounds[name])
            elif bounds[name] != 0:
                least = isinstance(bounds[name], dict) and bounds[name].get("least")
                bounds[name] = {"least": 1} if least and name == "holding" else None
        bounds["events"] = {name: n for name, n in bounds.get("events", {}).items() if name in TELLING}
        if self._faults:
            bounds.pop("other_events", None)
            bounds.pop("bound_median_m", None)  # here the fault may hide a hop, and the bound has to say so


def length_m(config: Config) -> float:
    return float(np.linalg.norm(geometry.span(config.truss, config.truss.science)))


def _gains(config: Config) -> np.ndarray:
    """To the science delay: from the gauges, from the guides, and from a rotation."""
    each = delay_gains(config)
    return np.array([np.linalg.norm(each[:-3]), np.linalg.norm(each[-3:]), length_m(config)])


def _ahead_s(config: Config) -> float:
    return config.predictor.lead_s + (1 / config.guides.rate_hz if config.guides.rate_hz else 0)


def _lean_rad(config: Config) -> float:
    along = geometry.unit(geometry.span(config.truss, config.truss.guide))
    return max(abs(float(geometry.unit(star) @ along)) for star in config.tile.guide_stars)


def _kind(config: Config) -> tuple[object, ...]:
    """All that the numbers of frames and events depend on."""
    timing = config.loop.rate_hz, config.loop.coast_s, config.loop.recovery_m_s, config.guides.rate_hz
    return config.truss, config.tile.guide_stars, config.screen, config.guide_max_age_s, *timing
