"""Which frames the timeline excuses: from being solved, and from keeping their error bound."""

import math

import numpy as np

from hwsim.judging.recovery import Recoveries
from hwsim.scenario import Scenario
from hwsim.timeline import FOREVER, Event

# Faults that no sample shows at once. A motion also spoils the commands that are on their way.
MOTIONS = ("excess_motion", "ring_down", "slew", "vibration_grows")
MISREADINGS = ("gauge_stuck", "gauge_drift", "gauge_noise", "guide_stuck", "guide_hop", "guide_noise")
STAYING = ("gauge_drift", "guide_hop")  # what these add to a reading may stop the loop at any later time
UNSEEN_FRAMES = 2
UNSEEN_GROUP_DELAYS = 32  # that are allowed for finding a hop which is too slow to show in the delays
ONSET_S = 0.1  # the time that an entry is given to begin to trouble the loop


class Excuses:
    def __init__(self, scenario: Scenario) -> None:
        flight = scenario.flight
        self._rate_hz, self._lead = flight.loop.rate_hz, flight.predictor.lead_s * flight.loop.rate_hz
        self._guide_lag = 0.0  # the most frames that pass before a guide sample shows a change
        if flight.guides.rate_hz:
            self._guide_lag = (1 / flight.guides.rate_hz + scenario.guides.latency_s) * self._rate_hz
        self._hop_s, self._group_lag = flight.screen.hop_s, 0.0
        if scenario.guides.group_delay_noise_m is not None:
            spacing = scenario.guides.group_delay_every * self._rate_hz / flight.guide_rate_hz
            self._group_lag = UNSEEN_GROUP_DELAYS * spacing
        self._unseen: list[tuple[float, float]] = []
        self._troubles: list[tuple[int, int]] = []  # each with the frame from which it may be over
        self._recoveries = Recoveries(self._rate_hz)
        if flight.loop.start == "standby":
            self.expect(Event(command="standby"), 0)

    def expect(self, event: Event, first: int) -> None:
        end = first + max(round((event.for_s or 0) * self._rate_hz), 1)
        if event.fault in MOTIONS + MISREADINGS:
            before = math.ceil(self._lead) if event.fault in MOTIONS else 0
            after = UNSEEN_FRAMES + (0 if event.fault.startswith("gauge") else self._guide_lag)
            self._unseen += [(edge - before, edge + after) for edge in (first, end)]
        if event.fault == "guide_hop" and (event.for_s or 0) > self._hop_s and self._group_lag:
            self._unseen.append((first, end + self._group_lag))
        over = end + round((FOREVER if event.fault in STAYING else ONSET_S) * self._rate_hz)
        self._recoveries.expect(first, over, lasting=False)
        self._troubles.append((first, over))

    def unseen(self, index: np.ndarray) -> np.ndarray:
        """Frames whose command is for a time within the lead and two frames after a change."""
        return _within(index, self._unseen)

    def troubled(self, index: np.ndarray, status: np.ndarray, on_fringe: np.ndarray) -> np.ndarray:
        """Frames from an entry of the timeline until the loop is back. Give every frame once, in order."""
        self._recoveries.add(index, status, on_fringe)
        return _within(index, [(first, self._recoveries.back_at[over]) for first, over in self._troubles])


def _within(index: np.ndarray, spans: list[tuple[float, float]]) -> np.ndarray:
    inside = np.zeros(len(index), bool)
    for first, last in spans:
        if first <= index[-1] and last >= index[0]:
            inside |= (first <= index) & (index <= last)
    return inside
