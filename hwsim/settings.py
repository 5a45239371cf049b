"""A scenario's physics: every key, with its default. What a scenario leaves out is still and noise-free."""

from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from pff.config import Section, Vec3

Small = Annotated[float, Meta(ge=0, le=1)]  # an amplitude in metres or radians, or a short time
Signed = Annotated[float, Meta(ge=-1, le=1)]
Positive = Annotated[float, Meta(ge=1e-12, le=1e9)]
Frequency = Annotated[float, Meta(ge=1e-6, le=1e6)]
Damping = Annotated[float, Meta(ge=1e-5, le=10)]  # as a fraction of critical
Axis = Literal["x", "y", "z", "skip"]
Axes = tuple[Axis, ...] | dict[str, Axis]  # for each column after the first, or by the columns' names
AngleUnit = Literal["rad", "mrad", "urad", "deg", "arcsec", "mas"]
Harmonics = tuple[tuple[Annotated[float, Meta(ge=1e-3, le=1e6)], Positive], ...]  # rows of h and C
Count = Annotated[int, Meta(ge=-(2**62), le=2**62)]
Coefficients = Annotated[
    tuple[Annotated[float, Meta(ge=-1e100, le=1e100)], ...], Meta(min_length=1, max_length=9)
]
FEW = Meta(max_length=64)
UNLIMITED = 1e9


class Line(Section, frozen=True):
    """A sinusoid. Its three kinds of amplitude add."""

    frequency_hz: Frequency
    rotation_rad: tuple[Signed, Signed, Signed] = (0.0, 0.0, 0.0)
    flex_m: Small = 0.0  # each coordinate of each fiducial gets an amplitude drawn from ± this
    path_m: Small = 0.0  # as the rotation that moves the first target's delay by this much
    phase_deg: float | None = None  # of a sine; drawn from the seed if left out


class Jitter(Section, frozen=True):
    """Random pointing about each axis, flat below the corner. With a low corner it is drift."""

    rms_rad: Small
    corner_hz: Frequency


class Thermal(Section, frozen=True):
    expansion_per_s: Annotated[float, Meta(ge=-1e-3, le=1e-3)] = 0.0  # a steady strain rate
    rms_m: Small = 0.0  # a slow, random warp
    time_s: Annotated[float, Meta(ge=1e-3, le=1e5)] = 300.0


class Mode(Section, frozen=True):
    """A resonance of the truss, with a shape drawn from the seed. Noise and the wheels drive it."""

    frequency_hz: Frequency
    damping: Damping = 0.005
    rms_m: Small = 0.0  # of each fiducial coordinate, from the noise
    mass_kg: Positive = 2000.0


class Wheels(Section, frozen=True):
    speeds_rpm: Annotated[tuple[Annotated[float, Meta(ge=-1e5, le=1e5)], ...], FEW] = ()  # one per wheel
    swing_rpm: Annotated[float, Meta(ge=0, le=1e5)] = 0.0  # each speed drifts as a sinusoid of this amplitude
    swing_period_s: Positive = 600.0
    harmonics: Harmonics = ()  # each is a force of C Ω² at h Ω
    file: str = ""  # the same two columns, as a table
    coefficient_unit: Literal["N/Hz^2", "N/rpm^2", "N/(rad/s)^2"] | None = None
    isolator_hz: Frequency = 5.0
    isolator_damping: Damping = 0.1
    arm_m: Positive = 1.0
    inertia_kg_m2: Positive = 20_000.0
    torque_harmonics: Harmonics = ()  # torques, with N m for the N of `coefficient_unit`
    torque_file: str = ""


class Spectrum(Section, frozen=True):
    """A table of frequency and one-sided density, a column for each axis. None: as the file states."""

    file: str
    unit: AngleUnit | None = None  # the density is in its square, per `frequency_unit`
    axes: Axes | None = None
    frequency_unit: Literal["Hz", "rad/s"] | None = None


class Series(Section, frozen=True):
    """A history of attitude: time, and a column for each axis or a quaternion. None: as the file states."""

    file: str
    unit: AngleUnit | Literal["quaternion_xyzw", "quaternion_wxyz"] | None = None
    axes: Axes | None = None
    time_unit: Literal["s", "ms", "us", "ns", "min", "h", "d"] | None = None
    time_column: str = ""
    quaternion_columns: tuple[str, str, str, str] | None = None


class Motion(Section, frozen=True):
    lines: Annotated[tuple[Line, ...], FEW] = ()
    jitter: Annotated[tuple[Jitter, ...], FEW] = ()
    thermal: Thermal = Thermal()
    modes: Annotated[tuple[Mode, ...], FEW] = ()
    wheels: Wheels = Wheels()
    spectra: Annotated[tuple[Spectrum, ...], Meta(max_length=4)] = ()
    series: Annotated[tuple[Series, ...], Meta(max_length=4)] = ()


class Gauges(Section, frozen=True):
    noise_m: Small = 0.0
    cyclic_m: Small = 0.0  # the amplitude of an error that repeats every half wavelength
    wavelength_m: Positive = 1319e-9
    offset_m: Small = 0.0  # rms of arbitrary starting readings; the loop then needs tile.zero_on_start


class Guides(Section, frozen=True):
    noise_m: Small = 0.0  # added in quadrature to the photon noise
    magnitudes: tuple[Annotated[float, Meta(ge=-2, le=25)], Annotated[float, Meta(ge=-2, le=25)]] | None = (
        None
    )
    aperture_m: Positive = 0.33  # the diameter of each of the two collectors
    throughput: Annotated[float, Meta(ge=1e-6, le=1)] = 0.3
    visibility: Annotated[float, Meta(ge=1e-3, le=1)] = 0.85
    wavelength_m: Positive = 600e-9
    offset_m: Small = 0.0
    rate_hz: Frequency | None = None  # by default the rate that the loop is told
    phase_s: Small = 0.0  # the time of the first sample, after the first frame's
    exposure_s: Small = 0.0  # 0: a reading is of one instant, and has the photons of a whole period
    latency_s: Small = 0.0  # from the middle of the exposure to the packet, beyond clock.latency_s
    first_seq: Count | None = None  # by default clock.first_seq
    # Every frame sends the newest sample again: the same packet, or its reading under the frame's stamps.
    repeat: Literal["never", "packet", "reading"] = "never"
    group_delay_noise_m: Small | None = None  # None: no group delays are sent
    group_delay_bias_m: tuple[Signed, Signed] = (0.0, 0.0)  # its zero, from that of the delays
    group_delay_every: Annotated[int, Meta(ge=1, le=1_000_000)] = 1  # samples; the others have none


class Roll(Section, frozen=True):
    kind: Literal["rigid", "measured"] = "rigid"  # rigid: the truss rolls so that κ stays constant
    noise_m: Small = 0.0


class Science(Section, frozen=True):
    publish: bool = False  # send the measured science delay
    noise_m: Small = 0.0
    wavelength_m: Positive = 600e-9
    coherence_m: Positive = 10e-6  # further than this from the white-light fringe, the fringe is lost
    exposure_s: Annotated[float, Meta(gt=0, le=100)] = (
        0.01  # of the camera, and over which visibility is taken
    )
    rate_hz: Frequency | None = None  # of a camera, which always publishes; None: an instant in each frame
    latency_s: Annotated[float, Meta(ge=0, le=100)] = 0.0  # from the end of an exposure to its packet
    wrong_fringe: Annotated[float, Meta(ge=0, le=1)] = 0.0  # the share of samples that are one fringe off


class Clock(Section, frozen=True):
    first_seq: Count = 0
    offset_s: Annotated[float, Meta(ge=-4e9, le=4e9)] = 0.0  # the instrument's time at the first frame
    drift_ppm: Annotated[float, Meta(ge=-1e5, le=1e5)] = 0.0  # how much faster it runs than the host's
    latency_s: Small = 0.0  # from a sample to its packets leaving
    turnaround_s: Small | None = None  # from there to the command, in lockstep; real time measures it
    jitter_s: Small = 0.0  # rms error of each packet's t_ns; the samples themselves stay even
    uneven_s: Small = 0.0  # rms by which each period truly differs from the rest; its stamps say so
    seq_bits: Annotated[int, Meta(ge=2, le=62)] | None = None  # the width of the counters, which then wrap
    wrap_s: Annotated[float, Meta(ge=0.1, le=4e9)] | None = None  # at which t_ns goes back to 0

    def turnaround(self, rate_hz: float) -> float:
        """In frames: by default 0.1 ms, and at most half a period."""
        return min(1e-4 * rate_hz, 0.5) if self.turnaround_s is None else self.turnaround_s * rate_hz


class Stage(Section, frozen=True):
    """Its response is the product of a lag, a resonance and a transfer function, where they are given."""

    bandwidth_hz: Frequency | None = None
    stroke_m: Positive = UNLIMITED  # to either side
    slew_m_s: Positive = UNLIMITED
    delay_s: Annotated[float, Meta(ge=0, le=0.05)] = (
        0.0  # from a command's arrival until the stage acts on it
    )
    resonance_hz: Frequency | None = None
    damping: Damping = 0.7
    numerator: Coefficients = (1.0,)  # of powers of s in rad/s, the highest first
    denominator: Coefficients = (1.0,)
    noise_m: Small = 0.0  # rms, added to its position afresh at each step

    @property
    def transfer_function(self) -> tuple[np.ndarray, np.ndarray]:
        """The whole numerator and denominator. The denominator's first coefficient is positive."""
        numerator, denominator = (np.trim_zeros(np.array(c), "f") for c in (self.numerator, self.denominator))
        if self.bandwidth_hz:
            denominator = np.convolve(denominator, [1 / (2 * np.pi * self.bandwidth_hz), 1])
        if self.resonance_hz:
            time_s = 1 / (2 * np.pi * self.resonance_hz)
            denominator = np.convolve(denominator, [time_s**2, 2 * self.damping * time_s, 1])
        return numerator * np.sign(denominator[0]), denominator * np.sign(denominator[0])


class DelayLine(Section, frozen=True):
    ideal: bool = False  # always at the newest setpoint
    motor: Stage = Stage(2.0, 2.0, 1.0, 0.005)
    voice_coil: Stage = Stage(150.0, 5e-3, 0.05, 0.001)
    piezo: Stage = Stage(1000.0, 15e-6, 0.01, 0.0004)
    timeout_s: Positive = 0.05  # it follows the rate of a command without a path for at most this long
    stages: Annotated[tuple[Stage, ...], FEW] = ()  # slowest first, in place of the three above

    @property
    def in_order(self) -> tuple[Stage, ...]:
        return self.stages or (self.motor, self.voice_coil, self.piezo)


class Star(Section, frozen=True):
    believed: Vec3
    true: Vec3


class Errors(Section, frozen=True):
    """How the truth differs from what the loop believes."""

    guide_stars_rad: Small = 0.0  # each star is this far off, in a direction drawn from the seed
    targets_rad: Small = 0.0
    stars: tuple[Star, ...] = ()  # guides or targets whose true direction is given outright
    fiducials_m: Small = 0.0  # rms of each coordinate
    true_fiducials_m: tuple[Vec3, ...] = ()
    constants_m: tuple[Signed, Signed, Signed] = (0.0, 0.0, 0.0)  # guide 1, guide 2, science
    constants_m_s: tuple[Signed, Signed, Signed] = (0.0, 0.0, 0.0)  # and their drift
    science_walk_m: Small = 0.0  # rms by which the science constant walks at random in a second


class Judging(Section, frozen=True):
    settle_s: Annotated[float, Meta(ge=0)] = 2.0  # left to the predictor to learn; at most half the run
    recovered_m: Positive = 50e-9  # after a fault, the residual has to come back within this
    aftermath_s: Small = 0.02  # how long the residual is put down to a missed deadline
    hidden_m: Small | None = None  # the error that no sensor can show, which is added to each error bound
