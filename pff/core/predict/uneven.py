"""Samples that are unevenly spaced. A filter needs even ones, so its points are interpolated between them.

Only samples go into the interpolation, never the forecast, so no error can feed on itself.
"""

from math import floor

from pff.compiled.jit import inlined, kernel
from pff.core.predict.contest import review
from pff.core.predict.track import LONGEST_BRIDGE, NODES, Track, change, take

WIDEST = 2.5  # periods between two samples. Across more, the forecast is the better guide
CLOSEST = 0.4  # and from fewer, their noise would bend the curve
ROUNDING = 1e-6  # periods


@inlined
def take_sample(track: Track, value_m: float, gap: float) -> None:
    """Move on to a sample that was taken `gap` periods after the last."""
    if track.unreviewed:
        review(track)
    if track.uneven:
        _resample(track, value_m, gap)
    else:
        take(track, value_m, int(gap))


@kernel
def _resample(track: Track, value_m: float, gap: float) -> None:
    points = floor(track.places[0] + gap + ROUNDING)
    if track.known < 0 or points > LONGEST_BRIDGE:
        take(track, value_m, max(points, 1))
    elif gap > WIDEST:
        beyond_m = change(track, gap)[0] - change(track, points - track.places[0])[0]
        track.nodes = 0
        _add_node(track, value_m, gap)
        _take_point(track, value_m - beyond_m, points)
    else:
        _add_node(track, value_m, gap)
        for _ in range(points):
            if track.unreviewed:
                review(track)
            _take_point(track, track.value_m + _next_point_m(track), 1)


@kernel
def _add_node(track: Track, value_m: float, gap: float) -> None:
    place = track.places[0] + gap
    if gap >= CLOSEST or track.nodes < 2:
        track.nodes = min(track.nodes + 1, NODES)
        for at in range(NODES - 1, 0, -1):
            track.places[at], track.nodes_m[at] = track.places[at - 1], track.nodes_m[at - 1]
    track.places[0], track.nodes_m[0] = place, value_m - track.value_m


@kernel
def _next_point_m(track: Track) -> float:
    """Lagrange's formula, one period after the newest point."""
    total_m = 0.0
    for at in range(track.nodes):
        above, below = track.nodes_m[at], 1.0
        for other in range(track.nodes):
            if other != at:
                above, below = (
                    above * (1.0 - track.places[other]),
                    below * (track.places[at] - track.places[other]),
                )
        total_m += above / below
    return total_m


@kernel
def _take_point(track: Track, value_m: float, gap: int) -> None:
    for at in range(NODES):
        track.places[at] -= gap
        track.nodes_m[at] -= value_m - track.value_m
    take(track, value_m, gap)
