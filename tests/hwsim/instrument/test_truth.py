"""The truth and the sensors, against arithmetic that shares nothing with them."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hwsim.instrument.sensors import Sensors, guide_noise_m, true_direction
from hwsim.settings import Guides
from pff.config import Config
from tests.hwsim.kit import TARGET, figures, frames, scenario

FIDUCIALS_M = np.array(Config().truss.fiducials_m)
GUIDES = [np.array(star) / np.linalg.norm(star) for star in Config().tile.guide_stars]
MEASURED = {"kind": "measured"}


def exact(array):
    return np.vectorize(Decimal, otypes=[object])(np.asarray(array, float))


def exactly_moved(pose):
    """The fiducials, turned by the matrix exponential's own series."""
    x, y, z = exact(pose[:3])
    skew = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    total = term = exact(FIDUCIALS_M) + exact(pose[3:]).reshape(-1, 3)
    for order in range(1, 30):
        term = term @ skew.T / order
        total = total + term
    return total


def random_poses(count, rotation_rad, flex_m):
    return np.random.default_rng(5).uniform(-1, 1, (count, 21)) * ([rotation_rad] * 3 + [flex_m] * 18)


def read(poses, **settings):
    return Sensors(scenario(**settings)).read(poses, {"time_s": np.arange(len(poses)) / 1000})[::2]


@pytest.mark.parametrize("rotation_rad", [1e-7, 1e-4, 1.5e-3, 0.1])
def test_truth_is_good_to_a_thousandth_of_a_picometre(rotation_rad):
    poses = random_poses(20, rotation_rad, 1e-5)
    readings_m, moved_m = read(poses, roll=MEASURED)
    with localcontext(prec=50):
        rest = exact(FIDUCIALS_M)
        for pose, reading_m, baselines_m in zip(poses, readings_m, moved_m, strict=True):
            now = exactly_moved(pose)
            guide = now[4] - now[1]
            wanted = [
                exact(GUIDES[0]) @ (now[1] - now[0]),
                exact(GUIDES[0]) @ guide,
                exact(GUIDES[1]) @ guide,
            ]
            for i, j in np.array(Config().truss.links) - 1:
                wanted.append(sum((now[i] - now[j]) ** 2).sqrt() - sum((rest[i] - rest[j]) ** 2).sqrt())
            change = now - rest
            assert max(abs(exact(reading_m) - wanted)) < 1e-15
            assert abs(exact(baselines_m) - [change[5] - change[0], change[3] - change[2]]).max() < 1e-15


def test_rigid_roll_keeps_kappa_and_the_truss_still_moves():
    poses = random_poses(50, 1e-4, 1e-5)
    rigid_m, free_m = read(poses)[0], read(poses, roll=MEASURED)[0]
    assert np.ptp(free_m[:, 0]) > 1e-4
    assert abs(rigid_m[:, 0] - GUIDES[0] @ FIDUCIALS_M[1]).max() < 1e-15
    assert abs(rigid_m[:, 1:3] - free_m[:, 1:3]).max() < 1e-6 < 1e-3 < np.ptp(rigid_m[:, 1])


def test_noise_has_the_size_asked_for_and_is_independent():
    noises = {"gauges": {"noise_m": 1e-10}, "guides": {"noise_m": 3e-9}, "roll": MEASURED | {"noise_m": 5e-9}}
    readings_m, _ = read(np.zeros((20_000, 21)), **noises)
    assert readings_m.std(axis=0) / ([5e-9, 3e-9, 3e-9] + [1e-10] * 14) == pytest.approx(1, rel=0.03)
    assert abs(np.corrcoef(readings_m.T) - np.eye(17)).max() < 0.04


def test_guide_noise_follows_magnitude_and_frame_time():
    bright_m, faint_m = guide_noise_m(Guides(magnitudes=(7, 12)), 1000)
    assert bright_m * 1e9 == pytest.approx(1.97, abs=0.01)  # 3250 photons
    assert faint_m / bright_m == pytest.approx(10)
    assert guide_noise_m(Guides(magnitudes=(7, 7)), 4000)[0] / bright_m == pytest.approx(2)


def test_cyclic_error_repeats_every_half_wavelength():
    poses = np.zeros((400, 21))
    poses[:, 3 + 3 * 2 + 2] = -np.arange(400) * 659.5e-9 / 100  # fiducial 3, straight along link 1-3
    error_m = read(poses, gauges={"cyclic_m": 1e-10})[0][:, 4] - read(poses)[0][:, 4]
    amplitudes_m = abs(np.fft.rfft(error_m)) / 200
    assert amplitudes_m[4] / 1e-10 == pytest.approx(1)
    assert np.delete(amplitudes_m, 4).max() < 1e-16


def test_a_star_is_off_by_the_angle_asked_for_and_always_the_same_way():
    plain = scenario()
    first, again = (true_direction(plain, star, 1e-7) for star in ((0.1, -0.1, 1), (1, -1, 10)))
    assert np.linalg.norm(first - TARGET) / 1e-7 == pytest.approx(1)
    assert abs(first - again).max() < 1e-15


def test_a_wrong_guide_star_tilts_the_solved_baseline():
    true = Rotation.from_rotvec([1e-7, 0, 0]).apply(GUIDES[0])
    errors = {"stars": [{"believed": GUIDES[0].tolist(), "true": true.tolist()}]}
    # The loop concludes that the truss has turned the other way, about the same axis.
    wanted_m = TARGET @ np.cross([-1e-7, 0, 0], [0, 10, 0])
    assert frames(duration_s=0.01, errors=errors)["error_m"] / wanted_m == pytest.approx(1, rel=0.01)


def test_wrong_constants_reach_the_delay_with_the_known_gains():
    for constants_m, gain in (([1e-7, 0, 0], 1.113), ([0, 1e-7, 0], 0.111), ([0, 0, 1e-7], 1)):
        error_m = figures(duration_s=0.01, errors={"constants_m": constants_m}).error_max_m
        assert error_m / 1e-7 == pytest.approx(gain, abs=0.001)
    drifting = frames(duration_s=1, errors={"constants_m_s": [0, 0, 1e-9]})
    assert abs(drifting["error_m"] + 1e-9 * drifting["time_s"]).max() < 1e-14


def test_a_survey_error_is_an_offset_that_motion_hardly_changes():
    error_m = frames(base="ideal", duration_s=2, errors={"fiducials_m": 5e-6})["error_m"]
    assert 1e-12 < np.ptp(error_m) < 1e-8 < 1e-7 < abs(error_m.mean())


def test_arbitrary_offsets_need_a_loop_that_takes_its_own_reference():
    offsets = {"base": "ideal", "duration_s": 1, "gauges": {"offset_m": 1e-3}, "guides": {"offset_m": 1e-3}}
    assert figures(**offsets).good == 0
    zeroed = figures(**offsets, flight={"tile": {"zero_on_start": True}})
    assert zeroed.good == 1000 and zeroed.error_max_m < 1e-12
