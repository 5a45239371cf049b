"""The sweep that looks for the fringe. It stands still through one exposure at each place.

It does not wait for that exposure's sample, since a sample gives the whole delay wherever the line then is.
"""

from math import inf

from pff.compiled.jit import Record, kernel
from pff.core.trim.camera import Camera, is_running, next_exposure_ns

LEG = (
    5  # steps on one side before it goes to the other, so that near places come first and long slews are few
)


class Search(Record):
    running: bool
    failed: bool  # the last one found nothing
    reach_m: float  # to each side
    steps: int  # so far
    place_m: float  # from where it began
    seen_ns: float  # the middle of the exposure that sees this place; infinite until the line is there
    paused_ns: float  # it stays where a fringe was seen, until an exposure of this time has shown none


@kernel
def begin(search: Search, reach_m: float) -> None:
    search.running, search.reach_m, search.steps, search.place_m = True, reach_m, 0, 0.0
    search.seen_ns, search.paused_ns = inf, 0.0


@kernel
def end(search: Search) -> None:
    search.running, search.failed, search.place_m = False, False, 0.0


@kernel
def pause(search: Search, camera: Camera, place_m: float, now_ns: float) -> None:
    """Go back to where a fringe was seen, for long enough to see it again."""
    search.place_m, search.seen_ns, search.paused_ns = place_m, inf, now_ns + 3.0 * camera.period_ns


@kernel
def go_on(
    search: Search, camera: Camera, step_m: float, for_ns: float, arrived: bool, low_m: float, high_m: float
) -> bool:
    """Step if this place has been seen. Places are from `low_m` to `high_m`. False once none is left."""
    if not (arrived and is_running(camera, for_ns)) or camera.at_ns < search.paused_ns:
        search.seen_ns = inf
    elif search.seen_ns == inf:
        search.seen_ns = next_exposure_ns(camera, for_ns)
    elif for_ns >= search.seen_ns + camera.half_ns:
        return _step(search, step_m, low_m, high_m) or camera.at_ns < search.seen_ns - 0.5 * camera.period_ns
    return True


@kernel
def _step(search: Search, step_m: float, low_m: float, high_m: float) -> bool:
    """Places that are out of reach are passed over, a few legs at each call."""
    for _ in range(4 * LEG):
        leg, along = divmod(search.steps, LEG)
        if leg // 2 * LEG * step_m >= search.reach_m:
            return False
        search.steps += 1
        place_m = (leg // 2 * LEG + along + 1) * step_m
        is_new = place_m - step_m < search.reach_m * (1.0 - 1e-9)
        place_m = min(place_m, search.reach_m) * (-1.0 if leg % 2 else 1.0)
        if is_new and low_m <= place_m <= high_m:
            search.place_m, search.seen_ns = place_m, inf
            break
    return True
