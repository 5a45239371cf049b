"""Which packets each frame sends, when they leave, and what faults do to them on the way."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hwsim.instrument.camera import ROUNDING, Camera
from hwsim.instrument.faults import DISCONNECTING, Acting, Fault
from hwsim.instrument.science import ScienceCamera
from hwsim.instrument.state import Kind, Post
from hwsim.scenario import Scenario

# The columns of a frame's mail, in the order in which they leave.
KINDS = np.array(
    [Kind.JUNK, Kind.METROLOGY, Kind.GUIDE, Kind.METROLOGY, Kind.GUIDE, Kind.SCIENCE, Kind.TICK], np.int64
)
JUNK, STRAY_METROLOGY, STRAY_GUIDE, METROLOGY, GUIDE, SCIENCE, TICK = range(len(KINDS))
CHOSEN = {"metrology": [METROLOGY], "guide": [GUIDE], "both": [METROLOGY, GUIDE]}
GUIDES = [STRAY_GUIDE, GUIDE]
GUIDE_FIRST = [JUNK, STRAY_METROLOGY, STRAY_GUIDE, GUIDE, METROLOGY, SCIENCE, TICK]


@dataclass
class Mail:
    """For each frame and column: how many packets, how many frames late, whose readings, and what stamps."""

    copies: np.ndarray
    late: np.ndarray
    source: np.ndarray
    seq: np.ndarray
    t_ns: np.ndarray


class PostOffice:
    def __init__(
        self, scenario: Scenario, camera: Camera, science: ScienceCamera, lockstep: bool, patience: int
    ) -> None:
        self._science = science
        self._scenario, self._camera, self._lockstep, self._patience = scenario, camera, lockstep, patience
        # Guides that are a stream of their own are no part of a frame, and serve the frame that follows.
        self._streams = scenario.flight.guides.rate_hz is not None
        self._order = np.array(GUIDE_FIRST if self._streams else range(len(KINDS)))
        self._waiting = Post.array(0)

    def posts(self, ring: Any, first: int, end: int, acting: list[Acting], faults: list[Fault]) -> np.ndarray:
        """The packets that leave in these frames, in order. Those that are later still are kept back."""
        frames = ring[first % len(ring) :][: end - first]
        mail = self._mail(ring, frames, first)
        for fault, rows, ages in acting:
            _misdeliver(fault, rows, ages, mail, frames)
        timely = (mail.copies > 0) & (mail.late <= 0)
        frames["whole"] = timely[:, METROLOGY] & (timely[:, GUIDE] | self._streams)
        posts = self._written(mail, first)
        if not (
            faults or len(self._waiting) or mail.late[:, [GUIDE, SCIENCE]].any()
        ):  # all leave now, and in order
            return posts
        posts = np.concatenate([self._waiting, posts])
        due = _held(posts, faults)
        needed = (posts["kind"] == Kind.METROLOGY) | (posts["kind"] == Kind.GUIDE) & (not self._streams)
        delayed = posts["frame"][needed & (due > posts["due"])]
        frames["whole"][delayed[delayed >= first] - first] = False
        kept = due - posts["frame"] <= self._patience  # no queue holds more
        for cut in (fault.first for fault, *_ in acting if fault.event.fault in DISCONNECTING):
            kept &= (posts["frame"] >= cut) | (due < cut)  # the rest go with the link
        # On the clock, a guide sample of the next frame may yet leave before that frame does.
        leaving = due < end if self._lockstep else due <= end - 1
        order = np.flatnonzero(kept & leaving)
        order = order[np.lexsort((posts["due"][order], due[order]))]
        self._waiting, posts = posts.take(np.flatnonzero(kept & ~leaving)), posts.take(order)
        posts["due"] = due[order]
        return posts

    def _mail(self, ring: Any, frames: Any, first: int) -> Mail:
        """What a sound instrument sends."""
        scenario, index = self._scenario, first + np.arange(len(frames))
        usual = [0, 0, 0, 1, 1, scenario.science.publish, self._lockstep]
        columns = (index, frames["seq"], frames["stamp_ns"])
        mail = Mail(
            np.tile(usual, (len(frames), 1)),
            np.zeros((len(frames), len(KINDS))),
            *(np.repeat(column[:, None], len(KINDS), axis=1) for column in columns),
        )
        mail.t_ns[:, SCIENCE] += frames["early_ns"]  # the fringe is measured on time
        mail.late[:, SCIENCE] = round(scenario.science.latency_s * scenario.flight.loop.rate_hz, ROUNDING)
        if self._science.exposure:
            mail.copies[:, SCIENCE], mail.seq[:, SCIENCE] = frames["science_seq"] >= 0, frames["science_seq"]
            mail.t_ns[:, SCIENCE] -= self._science.exposure_ns // 2
        mail.late[:, TICK] = min(scenario.flight.loop.cutoff_periods, 0.999)
        repeat = scenario.guides.repeat
        source = index if repeat == "never" else self._camera.newest(index)
        slots = source % len(ring)
        times = ring["guide_time"][slots]
        sent = (source >= 0) & ~np.isnan(times)
        mail.copies[:, GUIDE], mail.source[:, GUIDES] = sent, source[:, None]
        if repeat != "reading":
            mail.seq[:, GUIDES] = ring["guide_seq"][slots, None]
            mail.t_ns[:, GUIDES] = ring["guide_stamp_ns"][slots, None]
        if repeat == "never":
            late = np.round(times[sent] + self._camera.latency - index[sent], ROUNDING)
            mail.late[sent, GUIDE] = np.maximum(late, 0) if self._lockstep else late
        return mail

    def _written(self, mail: Mail, first: int) -> np.ndarray:
        rows, columns = np.nonzero(mail.copies[:, self._order])
        columns = self._order[columns]
        posts, sent = Post.array(len(rows)), rows * len(KINDS) + columns
        posts["frame"], posts["kind"] = first + rows, KINDS[columns]
        posts["due"] = first + rows + mail.late.take(sent)
        for key in ("copies", "source", "seq", "t_ns"):
            posts[key] = getattr(mail, key).take(sent)
        return posts


def _misdeliver(fault: Fault, rows: np.ndarray, ages: np.ndarray, mail: Mail, frames: np.ndarray) -> None:
    keys = fault.keys
    if "fraction" in keys:
        drawn = fault.random.random(len(rows)) < keys["fraction"]
        rows, ages = rows[drawn], ages[drawn]
    columns = np.array(CHOSEN[keys.get("packets", "both")])
    chosen, strays = np.ix_(rows, columns), np.ix_(rows, columns - METROLOGY + STRAY_METROLOGY)
    match fault.event.fault:
        case "packets_lost":
            mail.copies[chosen] = 0
        case "packets_late":
            mail.late[chosen] += keys["frames"]
        case "packets_duplicated":
            mail.copies[chosen] += mail.copies[chosen] > 0
        case "packets_reordered":  # every other frame goes just after the next one
            mail.late[np.ix_(rows[ages % 2 == 0], [*columns, TICK])] += 1.01
        case "stray_seq":
            mail.copies[strays] = 1
            mail.seq[strays] += keys["count"]
        case "stray_time":
            mail.copies[strays] = 1
            mail.t_ns[strays] += round(keys["size_s"] * 1e9)
        case "flood":
            mail.copies[rows, JUNK] += keys["count"]
        case "instrument_pause" | "loop_restart":
            mail.copies[rows] = 0
        case name if name in DISCONNECTING:
            mail.copies[rows], frames["deaf"][rows] = 0, True
        case "delay_line_saturation":
            frames["travel_m"][rows] = keys["size_m"]


def _held(posts: np.ndarray, faults: list[Fault]) -> np.ndarray:
    """When each packet leaves, after any wait for the rest of its batch, and then for a stalled loop."""
    due = posts["due"].copy()
    for fault in (fault for fault in faults if fault.event.fault == "packets_batched"):
        count, held = fault.keys["count"], (fault.first <= due) & (due < fault.end)
        if fault.keys["packets"] != "both":
            held &= (posts["kind"] == Kind.GUIDE) == (fault.keys["packets"] == "guide")
        last = fault.first + (due[held] - fault.first) // count * count + count - 1
        due[held] = np.maximum(due[held], np.minimum(last, fault.end))
    for fault in (fault for fault in faults if fault.event.fault == "loop_stall"):
        due[(fault.first <= due) & (due < fault.end)] = fault.end
    return due
