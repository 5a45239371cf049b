"""What is added to the setpoint: the operator's offset, a search's place, and what has been learnt."""

from math import sqrt
from typing import Annotated

from pff.compiled.intrinsics import copy
from pff.compiled.jit import Floats, Record, inlined, kernel, rare
from pff.compiled.vectors import Vec3, norm, store, sub, vec
from pff.core.events import Counts
from pff.core.predict.track import UNKNOWN_M
from pff.core.trim import search as sweep
from pff.core.trim.bank import Bank, predict, start, update
from pff.core.trim.camera import Camera
from pff.core.trim.past import Past
from pff.core.trim.search import Search
from pff.limits import TRIM_TARGETS

GATE = 5.0  # standard deviations, beyond which a sample is on another fringe
WIDEST_M = 250e-9  # under half a fringe. However vague the filter is, its gate is wider only for the noise
TO_FIND, TO_MOVE = 3, 5  # samples in a row that agree: to find a fringe, and to leave one for another
DARK = 3  # samples in a row with no fringe, after which the bound no longer rests on it
GONE_NS = 2e9  # with no fringe, until it is lost. A delay line has also reached a new target by then
NOISE_MEMORY = 64  # samples
SAME_TARGET_RAD = 1e-9


class Settings(Record):
    """From the [trim] table of the configuration."""

    enabled: bool
    noise_m: float
    search_m: float
    step_m: float
    stroke_m: float  # of the delay line; infinite if it is not known


class Learnt(Record):
    target: Annotated[Floats, 3]
    baseline: int
    centre_m: float  # when it was left
    trained: bool  # otherwise only that is known, and the fringe has to be found again
    bank: Bank


class Trim(Record):
    applied_m: float  # in the last command
    wanted_m: float  # where that is going, at the slew limit
    error_m: float  # the most by which `centre_m` can be off the fringe
    offset_m: float  # the operator's
    centre_m: float  # the fringe's offset, as far as it is known
    found: bool
    dark: int  # samples in a row with no fringe
    lit_ns: float  # when one last showed a fringe, or the wait for it began
    run: int  # samples in a row that were not used, but agree with each other
    run_m: float  # their mean
    noise_m: float  # of a sample, as measured
    last_m: float  # the last sample that was used
    clock_offset_ns: int  # of the metrology, while `past` was gathered
    targets: int  # that have been put in `learnt`, which keeps the newest
    now: Learnt
    search: Search
    camera: Camera
    learnt: Annotated[list[Learnt], TRIM_TARGETS]
    past: Past


@kernel
def note_sample(
    trim: Trim, settings: Settings, at_ns: float, offset_m: float, doubt_m: float, counts: Counts
) -> None:
    """A science delay less the mean estimate, which may itself be off by `doubt_m`."""
    noise_m = max(settings.noise_m, trim.noise_m)
    variance_m2, widest_m = noise_m**2 + doubt_m**2, max(WIDEST_M, 1.5 * GATE * noise_m)
    expected_m, sigma_m = predict(trim.now.bank, at_ns)
    _learn_noise(trim, offset_m, widest_m)
    if trim.now.trained and abs(offset_m - expected_m) <= min(
        GATE * sqrt(sigma_m**2 + variance_m2), widest_m
    ):
        update(trim.now.bank, at_ns, offset_m, variance_m2)
    else:
        trim.run = trim.run + 1 if abs(offset_m - trim.run_m) <= widest_m else 1
        trim.run_m += (offset_m - trim.run_m) / trim.run
        counts.science_rejected += trim.found
        if trim.run < (TO_MOVE if trim.found else TO_FIND):
            return
        counts.fringe_moved += trim.found
        start(trim.now.bank, at_ns, trim.run_m, variance_m2 / trim.run)
    if not trim.found:  # which is what the operator's offset and the search were for
        counts.fringe_found += 1
        trim.offset_m = 0.0
        sweep.end(trim.search)
    trim.found, trim.now.trained, trim.run = True, True, 0


@kernel
def _learn_noise(trim: Trim, offset_m: float, widest_m: float) -> None:
    """From the steps between samples on one fringe. It reads a fifth low, so that a right key rules."""
    if abs(offset_m - trim.last_m) <= 1.5 * widest_m:
        trim.noise_m += (abs(offset_m - trim.last_m) / sqrt(2.0) - trim.noise_m) / NOISE_MEMORY
    trim.last_m = offset_m


@kernel
def follow_fringe(trim: Trim, for_ns: float) -> None:
    """Where the fringe will be, and how well that is known."""
    trim.error_m = UNKNOWN_M
    if trim.found:
        trim.centre_m, sigma_m = predict(trim.now.bank, for_ns)
        moved_m = abs(trim.run_m - trim.centre_m) if trim.run > 1 else 0.0
        trim.error_m = min(GATE * sigma_m + moved_m, UNKNOWN_M) if trim.dark < DARK else UNKNOWN_M


@inlined
def trim_error_m(trim: Trim) -> float:
    """The trim's part of the error bound. Nothing vouches for the operator's offset."""
    return trim.error_m + abs(trim.applied_m - trim.centre_m)


@inlined
def move_trim(trim: Trim, most_m: float) -> float:
    """Go towards where it is wanted, and return by how much."""
    before_m = trim.applied_m
    trim.applied_m = min(max(trim.wanted_m, before_m - most_m), before_m + most_m)
    return trim.applied_m - before_m


@kernel
def aim_trim(trim: Trim, settings: Settings, estimate_m: float) -> None:
    """The trim never takes the setpoint beyond the stroke."""
    low_m, high_m = room_m(settings, estimate_m)
    trim.wanted_m = min(max(trim.centre_m + trim.offset_m + trim.search.place_m, low_m), high_m)


@kernel
def room_m(settings: Settings, estimate_m: float) -> tuple[float, float]:
    return min(-settings.stroke_m - estimate_m, 0.0), max(settings.stroke_m - estimate_m, 0.0)


@rare
def begin_search(trim: Trim, reach_m: float, counts: Counts) -> None:
    trim.found, trim.run, trim.error_m = False, 0, UNKNOWN_M
    sweep.begin(trim.search, reach_m)
    counts.search_begun += 1


@rare
def change_target(trim: Trim, settings: Settings, target: Vec3, baseline: int, now_ns: float) -> None:
    """A target that is new to this tile begins from the last one's offset, since most of that is common."""
    trim.now.centre_m, place = trim.centre_m, _place_of(trim, vec(trim.now.target), trim.now.baseline)
    if trim.now.trained:
        copy(trim.learnt[place if place >= 0 else trim.targets % TRIM_TARGETS], trim.now)
        trim.targets += place < 0
    trim.now.trained, place = False, _place_of(trim, target, baseline)
    if place >= 0:
        copy(trim.now, trim.learnt[place])
        trim.centre_m = predict(trim.now.bank, now_ns)[0] if trim.now.trained else trim.now.centre_m
    store(trim.now.target, target)
    trim.now.baseline = baseline
    trim.found, trim.run, trim.dark, trim.lit_ns, trim.past.count = False, 0, 0, now_ns, 0
    sweep.end(trim.search)
    trim.applied_m = trim.wanted_m = trim.centre_m + trim.offset_m
    trim.error_m = UNKNOWN_M * settings.enabled


@rare
def forget_tile(trim: Trim) -> None:
    """New guide stars bring new errors."""
    trim.targets, trim.now.trained, trim.centre_m = 0, False, 0.0


@rare
def _place_of(trim: Trim, target: Vec3, baseline: int) -> int:
    for place in range(min(trim.targets, TRIM_TARGETS)):
        each = trim.learnt[place]
        if each.baseline == baseline and norm(sub(vec(each.target), target)) < SAME_TARGET_RAD:
            return place
    return -1
