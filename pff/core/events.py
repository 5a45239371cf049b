"""Everything that the loop counts, declared once. Counts only rise, until an operator resets them."""

from typing import Annotated

from pff.compiled.jit import Record, kernel
from pff.wire.decode import Flaw


class Counts(Record):
    packets: Annotated[int, "packets read"]
    good: Annotated[int, "commands with status 0"]
    degraded: Annotated[int, "commands with status 1"]
    coasting: Annotated[int, "commands with status 2"]
    holding: Annotated[int, "commands with status 3"]

    oversize: Annotated[int, "a packet was over the size limit"]
    truncated: Annotated[int, "a packet ended in the middle of a value"]
    garbled: Annotated[int, "a packet was not one MessagePack map with string keys"]
    too_deep: Annotated[int, "a packet was nested beyond the limit"]
    unknown_version: Annotated[int, "a packet had an unknown protocol version"]
    unknown_type: Annotated[int, "a packet had an unknown type"]
    missing_key: Annotated[int, "a packet lacked a key"]
    wrong_type: Annotated[int, "a packet had a value of the wrong type or range"]
    wrong_length: Annotated[int, "a packet had the wrong number of readings"]

    duplicate: Annotated[int, "a packet came twice"]
    late: Annotated[int, "a packet came after its frame had been coasted"]
    reordered: Annotated[int, "a packet came after a later frame had been answered"]
    stray: Annotated[int, "a packet's seq or t_ns did not fit the run of frames"]
    incomplete: Annotated[int, "a frame was answered without one or both of its packets"]
    skipped: Annotated[int, "a frame got no command, because a later one was due"]
    relock: Annotated[int, "the loop locked on to a paused or restarted instrument"]
    rate_change: Annotated[int, "frames are not spaced as configured; the loop follows them"]
    disconnect: Annotated[int, "the connection to an instrument was lost"]

    gauge_lost: Annotated[int, "a gauge stopped giving readings"]
    gauge_slip: Annotated[int, "a gauge slipped by whole half wavelengths and was repaired"]
    gauge_jump: Annotated[int, "a gauge jumped and was left out"]
    gauge_stuck: Annotated[int, "a gauge stuck and was left out"]
    gauge_drift: Annotated[int, "a gauge drifted from the others and was left out"]
    gauge_restored: Annotated[int, "a gauge that was left out agrees again"]
    truss_residual: Annotated[int, "the gauges disagree and none can be named: mask one, or begin a tile"]
    truss_unsolvable: Annotated[int, "too few gauges are left to solve the truss"]
    guide_lost: Annotated[int, "a guide or the roll sensor stopped giving readings"]
    guide_glitch: Annotated[int, "a guide or roll reading jumped; if the step is real, command track"]
    guide_stuck: Annotated[int, "a guide or roll reading stopped changing"]
    out_of_range: Annotated[int, "rotation or flex is beyond the solver's range; begin a tile"]
    hold: Annotated[int, "coasting reached its limit, and the setpoint is held"]
    recovery: Annotated[int, "the setpoint began a slew-limited return to the solution"]

    target_change: Annotated[int, "the science target changed"]
    tile_begun: Annotated[int, "a frame became the reference of a new tile"]
    plan_done: Annotated[int, "the last dwell of the observing plan is over"]
    guide_hop: Annotated[int, "a guide hopped by whole fringes and was repaired"]
    guide_unsure: Annotated[
        int, "a guide may be on another fringe; once you know that it is not, command track"
    ]
    guide_rate: Annotated[
        int, "the guides are slower than the frames, or count on their own: set guides.rate_hz"
    ]
    gauge_unsure: Annotated[int, "gauges may have slipped unseen in a gap: begin a tile, or command track"]
    record_loss: Annotated[int, "an entry did not fit in the recorder's ring"]

    search_begun: Annotated[int, "a search for the science fringe began"]
    search_failed: Annotated[int, "a search found no fringe: search further, or check the camera"]
    fringe_found: Annotated[int, "the trim found the science fringe"]
    fringe_lost: Annotated[int, "the science camera no longer sees the fringe"]
    fringe_moved: Annotated[int, "the science fringe moved and stayed, and the trim took it up again"]
    science_rejected: Annotated[int, "a science sample was on another fringe than the trim"]
    science_unused: Annotated[int, "a science sample was wild, or its exposure had no good estimates"]


TALLIES = ("packets", "good", "degraded", "coasting", "holding")  # the other counts are events


@kernel
def count_flaw(counts: Counts, flaw: Flaw) -> None:
    counts.oversize += flaw == Flaw.OVERSIZE
    counts.truncated += flaw == Flaw.TRUNCATED
    counts.garbled += flaw == Flaw.GARBLED
    counts.too_deep += flaw == Flaw.TOO_DEEP
    counts.unknown_version += flaw == Flaw.UNKNOWN_VERSION
    counts.unknown_type += flaw == Flaw.UNKNOWN_TYPE
    counts.missing_key += flaw == Flaw.MISSING_KEY
    counts.wrong_type += flaw == Flaw.WRONG_TYPE
    counts.wrong_length += flaw == Flaw.WRONG_LENGTH
