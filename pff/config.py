"""The loop's configuration: every key, with its default. Fiducials are numbered from 1."""

from itertools import combinations
from math import ceil
from typing import Literal

from msgspec import Struct

from pff.reading.schema import convert_fields

Vec3 = tuple[float, float, float]
Pair = tuple[int, int]

REFERENCE_FIDUCIALS_M = (
    (0.0, 0.0, 0.0),
    (1.4, 0.55, -1.4),
    (0.0, 0.0, -2.8),
    (0.0, 10.0, -2.8),
    (1.4, 9.45, -1.4),
    (0.0, 10.0, 0.0),
)
REFERENCE_LINKS = tuple(pair for pair in combinations(range(1, 7), 2) if pair != (1, 6))


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    """A table of a TOML file. Made from Python, it takes dictionaries, lists and arrays for its parts."""

    def __post_init__(self) -> None:
        convert_fields(self)


class Loop(Section, frozen=True):
    rate_hz: float = 1000.0
    cutoff_periods: float = 0.75  # how long after a frame is due the loop stops waiting and coasts
    coast_s: float = 0.05  # how long it coasts before it holds
    recovery_m_s: float = 0.002  # how fast the setpoint rejoins the solution after a fault
    start: Literal["track", "standby"] = "track"
    state_file: str = ""  # where the operating state outlives a restart; by default nowhere
    stamps: Literal["jittered", "exact"] = "jittered"  # noisy stamps of even samples, or true times


class Bus(Section, frozen=True):
    """An empty endpoint stands for the default, an ipc path that is private to the user."""

    sensors: str | tuple[str, ...] = ""
    commands: str = ""
    telemetry: str = ""
    control: str = ""
    direct: bool = True  # speak ZeroMQ's wire protocol on the loop's own thread, where that is possible


class Tile(Section, frozen=True):
    guide_stars: tuple[Vec3, Vec3] = ((0.0, 0.02, 1.0), (1.0, -0.03, 0.0))
    target: Vec3 = (0.1, -0.1, 1.0)
    roll_axis: Vec3 | None = None  # n, the roll telescope's line of sight; by default the first guide star
    roll_m: float | None = None  # κ while no packet carries it; by default n · τ
    guide_constants_m: tuple[float, float] = (0.0, 0.0)
    science_constant_m: float = 0.0
    zero_on_start: bool = False  # take the first frame's readings as the reference
    attitude_deg: Vec3 | None = None  # right ascension and declination of +z, and position angle of +y
    guide_names: tuple[str, str] = ("", "")


class Field(Section, frozen=True):
    """Where targets may be. What is left out depends on the truss: see `geometry.field_of`."""

    centre: Vec3 | None = None
    width_deg: float = 15.0  # the side of a square
    stroke_m: float | None = None  # the largest delay of either sign


class Truss(Section, frozen=True):
    fiducials_m: tuple[Vec3, ...] = REFERENCE_FIDUCIALS_M
    links: tuple[Pair, ...] = REFERENCE_LINKS
    science: Pair = (1, 6)
    auxiliary: Pair = (3, 4)
    guide: Pair = (2, 5)
    roll: Pair = (1, 2)


class Solver(Section, frozen=True):
    metrology_steps: int = 2
    attitude_iterates: int = 2


class Predictor(Section, frozen=True):
    enabled: bool = True
    lead_s: float = 0.002
    taps: int = 128
    memory_s: float = 5.0
    horizon_s: float = 0.0  # how far beyond the lead each command's path reaches


class Screen(Section, frozen=True):
    enabled: bool = True  # off, only missing readings and the solver's range are heeded
    slip_m: float = 659.5e-9  # half the metrology laser's wavelength
    residual_m: float = 1e-9  # keep it above eight times the gauge noise
    gauge_jump_m: float = 5e-9
    guide_jump_m: float = 100e-9
    max_rotation_rad: float = 8e-4
    max_flex_m: float = 2e-4
    reacquire_s: float | None = None  # after which a guide's lasting step is accepted; None: never
    drift_m_s: float = 2e-8  # the fastest that a gauge is taken to drift while nothing checks it
    hop_s: float = 0.012  # the longest that a guide's hop takes


class Guides(Section, frozen=True):
    rate_hz: float | None = None  # None: one guide packet in each frame, with the frame's `seq`
    max_age_s: float | None = None  # None: two guide periods and 5 ms
    wavelength_m: float | None = None  # with it, a hop of whole fringes is repaired
    hops: bool = True  # false: the guides cannot change fringe unseen, so every step is motion
    lock_s: float = 0.02  # the tracker keeps its fringe through a dropout this long


class Trim(Section, frozen=True):
    enabled: bool = False  # off, science packets are only recorded
    noise_m: float = 30e-9  # of one science sample
    search_m: float = 0.0  # how far to look on each side when there is no fringe; 0: never search unasked
    step_m: float = 2e-6  # how far a search moves for each science sample


class Observation(Section, frozen=True):
    target: Vec3
    dwell_s: float
    name: str = ""


class Telemetry(Section, frozen=True):
    decimation: int = 20


class Host(Section, frozen=True):
    cpu: int | None = None
    io_cpu: int | None = None
    priority: int = 0  # SCHED_FIFO, from 1 to 99; 0 leaves the ordinary scheduler
    io_priority: int = 0
    lock_memory: bool = False
    timer_slack_ns: int = 1
    spin_s: float | None = None  # None: 200 µs, or 0 with a priority


class Security(Section, frozen=True):
    """Files made by `pff keys`. With `key` set, every tcp and ipc endpoint speaks CURVE."""

    key: str = ""  # this program's own secret key
    authorized: tuple[str, ...] = ()  # public keys, or folders of them, that may connect besides its own
    loop_key: str = ""  # the loop's public key; by default this program's own
    instrument_keys: tuple[str, ...] = ()  # one public key, or one per sensors endpoint; the same default
    allow_open_control: bool = False  # take commands from other hosts without keys


class Config(Section, frozen=True):
    loop: Loop = Loop()
    bus: Bus = Bus()
    tile: Tile = Tile()
    field: Field = Field()
    truss: Truss = Truss()
    solver: Solver = Solver()
    predictor: Predictor = Predictor()
    screen: Screen = Screen()
    plan: tuple[Observation, ...] = ()
    telemetry: Telemetry = Telemetry()
    host: Host = Host()
    security: Security = Security()
    guides: Guides = Guides()
    trim: Trim = Trim()

    @property
    def guide_rate_hz(self) -> float:
        return self.guides.rate_hz or self.loop.rate_hz

    @property
    def path_step_s(self) -> float:
        """A frame, or above 1 kHz the whole frames that are nearest to a millisecond."""
        return max(round(self.loop.rate_hz / 1000), 1) / self.loop.rate_hz

    @property
    def path_points(self) -> int:
        return ceil(self.predictor.horizon_s / self.path_step_s - 1e-6)

    @property
    def guide_max_age_s(self) -> float:
        return 2 / self.guide_rate_hz + 0.005 if self.guides.max_age_s is None else self.guides.max_age_s
