"""The science camera's samples, which wait until the estimates of their whole exposure are known."""

from math import ceil
from typing import Annotated

from pff.compiled.jit import Record, kernel
from pff.core.intake.stamps import REACH
from pff.limits import TRIM_PAST_S

WAITING = 16  # samples; of more, the oldest are dropped
AHEAD_NS = 0.1e9  # past the newest frame. An exposure that ends later than this has a wild stamp
SILENT_PERIODS = 3.5  # beyond its latency, after which the camera is taken to have stopped
LATE_START = 0.1  # of a period: the part of an exposure for which the delay line may still be on its way


class Exposure(Record):
    seq: int
    at_ns: float  # its middle, on the timeline
    half_ns: float
    delay_m: float  # NaN if it showed no fringe


class Camera(Record):
    filed: int
    taken: int
    seq: int  # of the newest that was taken
    at_ns: float  # 0 before the first
    half_ns: float
    period_ns: float  # 0 until two have come
    heard_ns: float  # the frame at which it was taken
    waiting: Annotated[list[Exposure], WAITING]


@kernel
def file(camera: Camera, now_ns: float, seq: int, at_ns: float, exposure_ns: int, delay_m: float) -> bool:
    """False if it is too old, too long or too far ahead ever to be used."""
    half_ns = 0.5 * exposure_ns
    if not (now_ns - TRIM_PAST_S * 1e9 <= at_ns - half_ns <= at_ns + half_ns <= now_ns + AHEAD_NS):
        return False
    exposure = camera.waiting[camera.filed % WAITING]
    exposure.seq, exposure.at_ns, exposure.half_ns, exposure.delay_m = seq, at_ns, half_ns, delay_m
    camera.filed += 1
    camera.taken = max(camera.taken, camera.filed - WAITING)
    return True


@kernel
def take(camera: Camera, now_ns: float) -> int:
    """The place of the next sample whose exposure is over, or -1. A repeated or older one is skipped."""
    while camera.taken < camera.filed:
        place = camera.taken % WAITING
        exposure = camera.waiting[place]
        if exposure.at_ns + exposure.half_ns > now_ns:
            return -1
        camera.taken += 1
        if exposure.at_ns > camera.at_ns:
            counted = exposure.seq - camera.seq
            if camera.at_ns and 0 < counted <= REACH:
                camera.period_ns = (exposure.at_ns - camera.at_ns) / counted
            camera.seq, camera.at_ns, camera.half_ns = exposure.seq, exposure.at_ns, exposure.half_ns
            camera.heard_ns = now_ns
            return place
    return -1


@kernel
def is_running(camera: Camera, now_ns: float) -> bool:
    return camera.period_ns > 0.0 and now_ns - camera.heard_ns < SILENT_PERIODS * camera.period_ns + AHEAD_NS


@kernel
def next_exposure_ns(camera: Camera, from_ns: float) -> float:
    """The middle of the first exposure that will see the delay line where it has been since this time."""
    waited = (from_ns + camera.half_ns - camera.at_ns) / camera.period_ns - LATE_START
    return camera.at_ns + ceil(waited) * camera.period_ns
