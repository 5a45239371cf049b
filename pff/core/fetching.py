"""Learning fills the nearest cache, so what the next frame reads is fetched again after it."""

from pff.compiled.intrinsics import address, prefetch
from pff.compiled.jit import CACHE_LINE, inlined, kernel
from pff.core.predict.track import LINE, NOW, RECENT, Track
from pff.core.state import ROLL, State


@kernel
def fetch_for_next_frame(state: State) -> None:
    for index in range(ROLL if state.roll_measured else 1, 3):
        guide = state.guides[index]
        _fetch(address(guide), address(guide.departure) + CACHE_LINE)
        _fetch_track(guide.track)
    _fetch_track(state.flex)


@kernel
def _fetch_track(track: Track) -> None:
    end = NOW + track.usual_ahead + 2
    _fetch(address(track), address(track.values_m))
    _fetch(address(track.values_m[RECENT:]), address(track.values_m[end:]))
    _fetch(address(track.response[RECENT:]), address(track.response[end:]))
    prefetch(address(track.growth[NOW + 1 :]))
    prefetch(address(track.filters[track.best]))
    prefetch(address(track.filters[LINE]))


@inlined
def _fetch(start: int, end: int) -> None:
    for place in range(start, end, CACHE_LINE):
        prefetch(place)
