from pathlib import Path

import numpy as np
import pytest

from hwsim.reading.spectra import read_spectrum
from hwsim.reading.wheels import read_harmonics
from hwsim.settings import Spectrum, Wheels
from pff import InputError

TABLES = Path(__file__).parents[2] / "tables"
ARCSEC = np.radians(1 / 3600)
TAU = 2 * np.pi


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "t").write_text(text if "\n" in text else (TABLES / text).read_text())
        return tmp_path / "t"

    return write


@pytest.mark.parametrize(
    ("text", "keys", "density"),
    [
        ("psd_asd.csv", {"unit": "arcsec"}, 1e-4),
        ("psd_asd.csv", {}, 1e-4),
        ("psd_omega.csv", {"unit": "arcsec"}, 0.0628),
        ("yaw,Freq (Hz)\n2,1\n2,10\n", {"unit": "arcsec"}, 2),
        ("f,yaw_arcsec\n1,2\n10,2\n", {}, 2),
        ("f,yaw (arcsec rms/rtHz)\n1,2\n10,2\n", {}, 4),
        ("f,yaw (1/Hz)\n1,2\n10,2\n", {"unit": "arcsec"}, 2),
        ('f,"yaw (arcsec^2/Hz, two-sided)"\n-1,2\n1,2\n10,2\n', {}, 4),
        ("f,ASD\n1,2\n10,2\n", {"unit": "arcsec"}, 4),
        ("f_kHz,psd_mas2_per_hz\n0.001,2e6\n0.01,2e6\n", {}, 2),
        ("speed (rpm),PSD (arcsec²/Hz)\n60,2\n600,2\n", {}, 2),
        ("omega (rad/s),x (arcsec^2/Hz)\n6.283,2\n62.83,2\n", {"axes": None}, 2),
        ("w (rad/s),x (arcsec/sqrt(rad/s))\n6.283,2\n62.83,2\n", {}, 4 * TAU),
        ("omega,psd\n6.283,2\n62.83,2\n", {"unit": "arcsec", "frequency_unit": "rad/s"}, 2 * TAU),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_spectrum_in_any_stated_unit(file, text, keys, density):
    found = read_spectrum(Spectrum(file(text), **{"axes": ["x"]} | keys))
    assert found.frequencies_hz == pytest.approx([1, 10], rel=1e-4)
    assert found.rad2_per_hz[:, 0] / ARCSEC**2 == pytest.approx([density] * 2, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("psd_asd.csv", 'is in arcsec, but the scenario has unit = "deg"'),
        ("omega,psd\n1,1e-9\n2,1e-9\n", "set frequency_unit"),
        ("f (rad/s),psd\n1,1e-9\n2,1e-9\n", "per hertz or per rad/s"),
        ("f,psd (nm^2/Hz)\n1,1e-9\n2,1e-9\n", "give a density of angle"),
        ("f,psd ((deg/s)^2/Hz)\n1,1e-9\n2,1e-9\n", "give a density of angle"),
        ("f,psd_dB\n1,1\n2,1\n", "give a density of angle"),
        ("period_s,psd\n1,1e-9\n2,1e-9\n", "needs a column of frequencies"),
    ],
    ids=lambda value: value[:20],
)
def test_a_doubtful_spectrum_is_refused(file, text, message):
    with pytest.raises(InputError, match=message):
        read_spectrum(Spectrum(file(text), "deg", ["x"]))


@pytest.mark.parametrize(
    ("text", "load", "unit", "scale"),
    [
        ("wheel_swapped.csv", "force", "N/Hz^2", 1),
        ("h,C\n1,0.02\n2,0.005\n", "force", "N/rpm^2", 3600),
        ("C (mN/Hz^2),h\n20,1\n5,2\n", "force", None, 1),
        ("harmonic,coefficient\n-,N/(rad/s)^2\n1,0.02\n2,0.005\n", "force", None, TAU**2),
        ("harmonic,static imbalance (g cm)\n1,2000\n2,500\n", "force", "N/(rad/s)^2", TAU**2),
        ("order,force,torque (Nm/rpm^2)\n1,9,0.02\n2,9,0.005\n", "torque", None, 3600),
        ("order,force,torque\n1,0.02,9\n2,0.005,9\n", "force", "N/Hz^2", 1),
    ],
    ids=lambda value: str(value)[:20],
)
def test_wheel_columns_are_found_by_name(file, text, load, unit, scale):
    found = read_harmonics(Wheels(file=file(text), torque_file=file(text), coefficient_unit=unit), load)
    assert found == pytest.approx(np.array([[1, 0.02 * scale], [2, 0.005 * scale]]))


@pytest.mark.parametrize(
    ("text", "unit", "message"),
    [
        ("h,C (N/rpm^2)\n1,1\n", "N/Hz^2", 'set "N/rpm\\^2"'),
        ("h,C (N m/Hz^2)\n1,1\n", "N/Hz^2", "give a force"),
        ("h,torque\n1,1\n", "N/Hz^2", "under `torque_file`"),
        ("1,1\n", None, "set coefficient_unit"),
        ("0.02,1\n0.005,2\n", "N/Hz^2", "too small for harmonic numbers"),
    ],
)
def test_a_doubtful_wheel_table_is_refused(file, text, unit, message):
    with pytest.raises(InputError, match=message):
        read_harmonics(Wheels(file=file(text), coefficient_unit=unit), "force")
