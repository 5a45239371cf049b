"""Each disturbance against its analytic spectrum."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import hilbert, welch
from scipy.spatial.transform import Rotation

from hwsim.instrument.motion import Motion
from hwsim.scenario import load_scenario
from pff.config import Config
from pff.errors import InputError
from tests.hwsim.kit import TARGET, figures, rms, scenario

DATA = Path(__file__).parents[4] / "shared" / "data"
WHEEL = {"speeds_rpm": [1800], "harmonics": [[1, 2e-4], [2.5, 5e-5]], "coefficient_unit": "N/Hz^2"}


def poses(rate_hz, seconds, **motion):
    made = Motion(scenario(duration_s=seconds, motion=motion), 1 / rate_hz)
    return made.poses(round(rate_hz * seconds))


def band_ratios(signals, rate_hz, density, edges_hz, segment):
    """Measured over analytic power, in each band."""
    frequency_hz, measured = welch(signals, rate_hz, nperseg=segment, axis=0, detrend=False)
    measured = measured.reshape(len(frequency_hz), -1).mean(axis=1)
    bands = [(frequency_hz >= low) & (frequency_hz < high) for low, high in pairwise(edges_hz)]
    return [measured[band].sum() / density(frequency_hz[band]).sum() for band in bands]


def oscillator(size, centre_hz, damping):
    def density(frequency_hz):
        r = frequency_hz / centre_hz
        return size**2 * 4 * damping / (np.pi * centre_hz) / ((1 - r**2) ** 2 + (2 * damping * r) ** 2)

    return density


def tones(signals, seconds):
    """The amplitude at each whole number of hertz."""
    return np.linalg.norm(np.fft.rfft(signals, axis=0), axis=1)[::seconds] * 2 / len(signals)


def passed(frequency_hz):
    ratio = frequency_hz / 5
    return abs((1 + 0.2j * ratio) / (1 - ratio**2 + 0.2j * ratio))


def test_a_line_has_its_amplitude_frequency_and_phase():
    lines = [{"frequency_hz": 3, "rotation_rad": [1e-5, 0, 2e-5], "flex_m": 1e-6, "phase_deg": 90}]
    made = poses(1000, 1, lines=lines)
    assert made[0, :3].tolist() == [1e-5, 0, 2e-5] and 5e-7 < abs(made[0, 3:]).max() <= 1e-6
    assert abs(made - np.outer(np.cos(6 * np.pi * np.arange(1000) / 1000), made[0])).max() < 1e-18


def test_a_line_given_as_a_path_moves_the_delay_by_that_much():
    rotations = poses(1000, 1, lines=[{"frequency_hz": 23, "path_m": 30e-9}])[:, :3]
    assert tones((np.cross(rotations, [0, 10, 0]) @ TARGET)[:, None], 1)[23] / 30e-9 == pytest.approx(1)


def test_jitter():
    rotations = poses(200, 1000, jitter=[{"rms_rad": 1e-7, "corner_hz": 2}])[:, :3]
    assert rms(rotations) / 1e-7 == pytest.approx(1, rel=0.03)
    ratios = band_ratios(rotations, 200, oscillator(1e-7, 2, 0.5**0.5), [0.1, 1, 3, 10, 20], 4096)
    assert ratios == pytest.approx([1] * 4, rel=0.1)


def test_thermal_drift():
    flex_m = poses(1, 200_000, thermal={"rms_m": 1e-7, "time_s": 20})[:, 3:]
    assert not flex_m[0].any()
    ratios = band_ratios(flex_m, 1, oscillator(1e-7, 1 / (40 * np.pi), 1), [0.001, 0.005, 0.02, 0.08], 4096)
    assert ratios == pytest.approx([1] * 3, rel=0.12)
    grown_m = poses(1, 101, thermal={"expansion_per_s": 1e-9})[100, 3:]
    assert grown_m * 1e7 == pytest.approx(np.ravel(Config().truss.fiducials_m))


def test_a_lightly_damped_mode():
    flex_m = poses(200, 1500, modes=[{"frequency_hz": 10, "damping": 0.01, "rms_m": 1e-8}])[:, 3:]
    ratios = band_ratios(flex_m, 200, oscillator(1e-8, 10, 0.01), [1, 9, 9.9, 10.1, 11, 20], 16384)
    assert ratios == pytest.approx([1] * 5, rel=0.15)


@pytest.mark.parametrize("speed_hz", [20, 40])
def test_wheel_harmonics_grow_with_speed_squared_and_pass_the_isolator(speed_hz):
    found = tones(poses(2000, 2, wheels=WHEEL | {"speeds_rpm": [60 * speed_hz]})[:, :3], 2)
    for number, coefficient in WHEEL["harmonics"]:
        tone_hz = round(number * speed_hz)
        wanted = coefficient * speed_hz**2 * passed(tone_hz) / (20_000 * (2 * np.pi * tone_hz) ** 2)
        assert found[tone_hz] / wanted == pytest.approx(1, rel=1e-5)
    assert np.sort(found)[-3] < 1e-6 * found.max()


def test_a_wheel_rings_a_mode_that_it_meets():
    mode = {"frequency_hz": 30, "damping": 0.02, "mass_kg": 1000}
    flex_m = poses(4000, 4, wheels=WHEEL | {"harmonics": [[1, 2e-4]]}, modes=[mode])[-4000:, 3:]
    wanted_m = 2e-4 * 30**2 * passed(30) / (1000 * (60 * np.pi) ** 2) / (2 * 0.02)
    assert rms(flex_m) * 2**0.5 / wanted_m == pytest.approx(1, rel=0.01)


def test_a_torque_turns_the_body_whatever_the_arm_and_leaves_the_forces_as_they_were():
    alone = poses(2000, 2, wheels=WHEEL | {"arm_m": 3})[:, :3]
    both = poses(2000, 2, wheels=WHEEL | {"arm_m": 3, "torque_harmonics": [[4, 1e-4]]})[:, :3]
    found = tones(both - alone, 2)
    assert found[120] / (1e-4 * 30**2 * passed(120) / (20_000 * (240 * np.pi) ** 2)) == pytest.approx(
        1, rel=1e-4
    )
    assert np.sort(found)[-2] < 1e-4 * found[120]


def test_wheel_speeds_drift():
    wheels = WHEEL | {"harmonics": [[1, 2e-4]], "swing_rpm": 120, "swing_period_s": 10}
    phase = np.unwrap(np.angle(hilbert(poses(500, 14, wheels=wheels)[:, 0])))[1000:-1000:100]
    speed_hz = np.diff(phase) * 5 / (2 * np.pi)
    assert (speed_hz.min(), speed_hz.max()) == pytest.approx((28, 32), abs=0.05)


def test_wheel_units_agree_and_nothing_aliases():
    by_hz = poses(1000, 1, wheels=WHEEL | {"harmonics": [[1, 3600e-8], [20, 1]]})
    by_rpm = poses(1000, 1, wheels=WHEEL | {"harmonics": [[1, 1e-8], [20, 1]], "coefficient_unit": "N/rpm^2"})
    assert 0 < rms(by_hz) < 1e-11 and rms(by_hz - by_rpm) < 1e-9 * rms(by_hz)


def test_a_users_spectrum(tmp_path):
    table = tmp_path / "psd.csv"
    table.write_text("Pointing\nHz;other;pitch\n0,01;9;4\n1;9;4\n10;9;0,04\n")
    rotations = poses(100, 3000, spectra=[{"file": str(table), "unit": "urad", "axes": ["skip", "z"]}])
    assert not rotations[:, :2].any()
    ratios = band_ratios(
        rotations[:, 2], 100, lambda f: 4e-12 / np.maximum(f, 1) ** 2, [0.02, 0.1, 1, 3, 9], 32768
    )
    assert ratios == pytest.approx([1] * 4, rel=0.15)


def test_named_columns_may_come_in_any_order_and_remarks_are_ignored(tmp_path):
    (tmp_path / "plain.csv").write_text("1,2,3,checked\n4,5,6,\n")
    (tmp_path / "mixed.csv").write_text("PITCH,roll,Freq,Yaw\n3,9,1,2\n6,9,4,5\n")
    plain, mixed = (
        poses(100, 1, spectra=[{"file": str(tmp_path / name), "unit": "urad", "axes": axes}])
        for name, axes in (("plain.csv", ["z", "x"]), ("mixed.csv", {"yaw": "z", "pitch": "x"}))
    )
    assert plain.any() and np.array_equal(plain, mixed)


@pytest.mark.parametrize("unit", ["arcsec", "quaternion_xyzw", "quaternion_wxyz"])
def test_recorded_attitude(tmp_path, unit):
    def attitude(times_s):
        return np.outer(np.sin(times_s), [1e-5, -2e-5, 3e-5])

    times_s = np.linspace(0, 5, 101)
    turns = Rotation.from_euler("xyz", [1, 2, 0.5]) * Rotation.from_rotvec(attitude(times_s))
    columns = {"arcsec": np.degrees(attitude(times_s)) * 3600 + 7, "quaternion_xyzw": turns.as_quat()}
    columns["quaternion_wxyz"] = turns.as_quat()[:, [3, 0, 1, 2]]
    np.savetxt(tmp_path / "attitude.csv", np.column_stack([times_s + 1e4, columns[unit]]), delimiter=",")
    made = poses(1000, 5, series=[{"file": str(tmp_path / "attitude.csv"), "unit": unit}])
    assert abs(made[:, :3] - attitude(np.arange(5000) / 1000)).max() < 1e-11


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        ("spectra", "1,2\n3,-40\n", "line 2.*negative"),
        ("spectra", "3,2\n1,2\n", "line 2.*not above the frequency"),
        ("spectra", "1,2,3\n2,2,3\n", "has 2 further columns of numbers.*has 1 in `axes`"),
        ("spectra", "1,2\n", "two rows"),
        ("spectra", "1,1e9\n2,1e9\n", "is the unit deg"),
        ("series", "0,0\n0.5,0\n", "covers 0.5 s"),
        ("series", "0,0\n2,90\n", "is the unit deg"),
        ("wheels", "#DIV/0!,1e-8\n2,1e-8\n3,1e-8\n", "line 1.*not a number"),
        ("wheels", "1,2,3\n", "needs 2 columns"),
        ("wheels", "1,1e-8\n0,1e-8\n", "line 2.*out of range"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, kind, text, message):
    (table := tmp_path / "table.csv").write_text(text)
    pointing = [{"file": str(table), "unit": "deg", "axes": ["x"]}]
    with pytest.raises(InputError, match=message):
        poses(10, 1, **{kind: WHEEL | {"file": str(table)} if kind == "wheels" else pointing})


@pytest.mark.skipif(not DATA.is_dir(), reason="other people's files are not part of the project")
def test_published_tables_work_as_they_are():
    spectra = [{"file": str(DATA / "pointing_model_psd.csv"), "unit": "deg", "axes": ["z", "x"]}]
    wheels = {"file": str(DATA / "radial_force_harmonics_coefficients.csv"), "coefficient_unit": "N/Hz^2"}
    table = np.log(np.loadtxt(spectra[0]["file"], delimiter=","))

    def pitch(frequency_hz):
        return np.exp(np.interp(np.log(frequency_hz), table[:, 0], table[:, 2])) * np.radians(1) ** 2

    ratios = band_ratios(poses(50, 2400, spectra=spectra)[:, 0], 50, pitch, [0.1, 1, 6], 8192)
    assert ratios == pytest.approx([1, 1], rel=0.1)
    found = tones(poses(4000, 1, wheels=wheels | {"speeds_rpm": [6000]})[:, :3], 1)
    assert found[101] / (2.18e-7 * 1e4 * passed(101) / (2e4 * (202 * np.pi) ** 2)) == pytest.approx(
        1, rel=1e-3
    )
    torques = {"torque_file": str(DATA / "radial_torque_harmonics_coefficients.csv")}
    found = tones(
        poses(4000, 1, wheels=torques | {"speeds_rpm": [6000], "coefficient_unit": "N/Hz^2"})[:, :3], 1
    )
    assert found[101] / (6.3e-9 * 1e4 * passed(101) / (2e4 * (202 * np.pi) ** 2)) == pytest.approx(
        1, rel=1e-3
    )
    run = figures(base="nominal", duration_s=6, motion={"spectra": spectra, "wheels": wheels | torques})
    assert run.good == 6000 and run.residual_rms_m < 5e-9


def test_motion_depends_on_the_seed_and_not_on_how_it_is_asked_for():
    nominal = load_scenario("nominal")
    whole, pieces = Motion(nominal, 1e-3).poses(1000), Motion(nominal, 1e-3)
    assert np.array_equal(whole, np.vstack([pieces.poses(count) for count in (1, 332, 667)]))
    assert not np.array_equal(whole, Motion(scenario(base="nominal", seed=2), 1e-3).poses(1000))
