"""What the compiled side of the instrument works on. Frames are counted from 0, and kept in rings."""

from enum import IntEnum
from typing import Annotated, NamedTuple

from hwsim.instrument.delay_line import MAX_PATH, DelayLine, Stage
from pff.compiled.jit import Floats, Record

DISTURBANCE, RESIDUAL, UNPREDICTED = range(3)  # rows of `Rings.paths_m`


class Kind(IntEnum):
    JUNK = 0
    METROLOGY = 1
    GUIDE = 2
    SCIENCE = 3
    TICK = 4


class Post(Record):
    """A packet that is to be sent."""

    due: float  # in frames
    kind: int
    frame: int  # that sends it
    source: int  # the frame whose readings it carries
    copies: int
    seq: int
    t_ns: int


class Received(Record):
    """A command as it was read. The fields are those of `pff.packets.Command`."""

    cycle: int
    seq: int
    t_ns: int
    status: int
    estimate_m: float
    dz_ff: float
    delay_m: float
    rate_m_s: float
    for_ns: int
    target: Annotated[Floats, 3]  # zeros if it names none
    baseline: int
    error_bound_m: float  # NaN if it has none
    trim_m: float
    solved_m: Annotated[Floats, 3]  # never sent: the inertial baseline of a loop in this process
    path_step_ns: int
    path_points: int
    path_m: Annotated[Floats, MAX_PATH]


class Frame(Record):
    """One frame: what was planned for it, how it was answered, and how good the answer was."""

    time_s: float  # since the run began
    seq: int
    t_ns: int  # what the instrument's clock truly read
    stamp_ns: int  # and what the metrology packet says, with its jitter
    early_ns: int  # by how much its sample was taken before that
    early_m: Annotated[Floats, 2, 3]  # both true baselines then, less what they are at `t_ns`
    stepped: int  # the last frame before the clock's newest step; -1 if it has made none
    guide_time: float  # in frames, of the guide sample that was taken in this frame; NaN if none was
    guide_seq: int
    guide_stamp_ns: int
    tile: int
    constant_m: float  # the true k_s
    science_noise_m: float
    exposed: bool  # the science camera is, since the frame before
    science_seq: int  # of the sample whose exposure ends here; -1 if none does
    travel_m: float  # what saturation leaves the delay line
    whole: bool  # the packets that complete it are sent, on time
    deaf: bool  # no command gets through
    retiling: bool  # the instrument is changing tiles

    slewing: bool  # also before the first command
    position_m: float
    science_m: float  # as measured; NaN without a fringe
    visibility: float  # of the exposure that ends here; else NaN

    answers: int  # without the repeats that the protocol allows
    status: int  # of the first answer; -1 without one
    latency_s: float
    estimate_m: float
    delay_m: float
    rate_m_s: float
    bound_m: float  # the command's error_bound_m; NaN if it has none
    trim_m: float
    path_points: int
    lead: float  # in frames, from t_ns to for_ns
    jump_m: float
    off_target: bool  # a command named a target or a baseline that was not asked for
    star: Annotated[Floats, 3]  # the target's true direction
    baseline: int
    solved_m: Annotated[Floats, 3]  # the loop's inertial baseline, if it runs in this process

    moved_m: Annotated[Floats, 3]  # the true baseline, less what it is at rest
    truth_m: float
    error_m: float  # NaN unless the status is 0 or 1
    prediction_error_m: float


class Fringe(Record):
    """The science interferometer."""

    wavenumber: float
    coherence_m: float
    exposure: int  # in frames
    exposed: int
    cosines: float
    sines: float
    camera_steps: int  # of the camera's exposure so far,
    lit_steps: int  # those in which it had the fringe,
    sum_m: float  # and the sum of the true delay
    clean: bool  # no slew has come into it. The first is not, since it began before any command
    has_camera: bool  # otherwise each frame measures the delay of an instant
    observation: int
    slew_side: float  # on which side of the setpoint the first stage was when a slew began; 0 when it is over
    slew_until: float
    shortest_slew: float
    saturated: bool
    position_m: float  # at the newest frame's sample
    truth_m: float
    residual_m: float


class Aim(Record):
    """What the software has been asked to track. Time is in frames."""

    target: Annotated[Floats, 3]  # in force, as the software was given it
    baseline: int
    asked_target: Annotated[Floats, 3]  # by the newest request
    asked_baseline: int
    due: float  # the first frame that has to be answered so
    tracking: bool  # as asked; the plan waits in standby
    leeway: float  # how uncertain it is when a request took effect
    unattended: bool  # an operator may ask behind the rig's back, so the truth goes where commands say
    joined: bool  # the software was running already, and may be anywhere in its plan

    planning: bool
    place: int  # in the plan
    least: float  # how long the software has dwelt there, at least and at most
    most: float
    counting: bool  # `tracking` at the previous command, which answered frame `index`
    index: int


class Instrument(Record):
    lockstep: bool
    period_ns: float
    wrap_ns: int  # at which the clock goes back to 0; 0 if it never does
    latency: float  # in frames, as is `turnaround`
    turnaround: float
    steps: int  # of the delay line and the truth, in each frame
    rest_m: Annotated[Floats, 2, 3]  # both science baselines
    star_count: int
    target: Annotated[Floats, 3]  # of the newest order, and where it truly is
    star: Annotated[Floats, 3]

    released: int  # frames that are ready to play,
    played: int  # that have been begun,
    graded: int  # and that no command can change any more
    posted: int
    sent: int

    commands: int
    last: Received
    fresh: bool  # the loop has just started, so its next command follows no other
    rejoined: bool  # the connection was dropped, and commands may have gone with it
    newest_answered: int
    newest_solved: int
    newest_repeatable: int  # the last frame that was coasted in a long pause
    malformed: int
    cycle_breaks: int
    strays: int

    aim: Aim
    fringe: Fringe
    line: DelayLine


class Rings(NamedTuple):
    """The arrays. Those that go by frame, packet or point are rings, whose length is a power of two."""

    frames: list[Frame]
    posts: list[Post]
    readings_m: Floats  # frame, sensor
    group_delays_m: Floats  # by frame and guide; NaN for none
    moved_m: Floats  # frame, step, baseline, axis: the truth from this frame's sample until the next
    paths_m: Floats  # kind, frame, step: up to and including this frame's sample
    stars: Floats  # star, believed or true, axis
    stages: list[Stage]  # slowest first
    points_m: Floats  # of the orders' paths
    noise_m: Floats  # frame, step, stage; one frame of zeros if no stage has noise
    plan: Floats  # for each observation, its target and its dwell in frames
