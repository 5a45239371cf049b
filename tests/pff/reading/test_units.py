import pytest

from pff.reading.units import factor, heading


@pytest.mark.parametrize(
    ("text", "name", "unit"),
    [
        ("Yaw (µrad)", "yaw", "urad"),
        ("yaw [micro-radians]", "yaw", "urad"),
        ("yaw_urad_filtered", "yaw filtered", "urad"),
        ("yaw_min_deg", "yaw min", "deg"),
        ("yaw (micro rad)", "yaw", "urad"),
        ("yaw [1e-6 rad]", "yaw", "1e-6 rad"),
        ("yaw (as)", "yaw", "arcsec"),
        ("yaw as measured", "yaw as measured", ""),
        ("tilt_urad_2", "tilt 2", "urad"),
        ("YawUrad", "yaw", "urad"),
        ("yaw / arc sec", "yaw", "arcsec"),
        ("Dec (°)", "dec", "deg"),
        ("RA (J2000) [hours]", "ra", "h"),
        ("RA (decimal degrees)", "ra", "deg"),
        ("RA hh:mm:ss", "ra", "hms"),
        ("rarad", "ra", "rad"),
        ("RAdeg", "ra", "deg"),
        ("TimeUS", "time", "us"),
        ("time in ms", "time", "ms"),
        ("Time (ms since boot)", "time", "ms"),
        ("Time (EpSec)", "time", "s"),
        ("MJD", "", "d"),
        ("freq_kHz", "freq", "kHz"),
        ("ASD (arcsec/sqrt(Hz))", "asd", "arcsec/sqrt(Hz)"),
        ("ASD mas/√Hz", "asd", "mas/sqrt(Hz)"),
        ("asd_nrad_rtHz", "asd", "nrad/sqrt(Hz)"),
        ("psd_arcsec2_per_hz", "psd", "arcsec2/Hz"),
        ("PSD [deg²/Hz]", "psd", "deg^2/Hz"),
        ("rate_deg_s", "rate", "deg/s"),
        ("omega rad/s", "omega", "rad/s"),
        ("C [mNm/Hz^2]", "c", "mN m/Hz^2"),
        ("RA (ICRS)", "ra", ""),
        ("pitch (measured)", "pitch", ""),
        ("Mag V", "v", "mag"),
        ("frame", "frame", ""),
        ("Radius", "radius", ""),
    ],
)
def test_a_heading_is_a_name_and_a_unit(text, name, unit):
    assert heading(text)[:2] == (name, unit)


def test_a_letter_that_ends_a_name_may_not_be_a_unit():
    assert [heading(text).certain for text in ("pitch_d", "yaw_min", "yaw (m)", "yaw_nm")] == [0, 0, 1, 1]


def test_factors():
    assert factor("mas^2/(rad/s)", "arcsec^2/(rad/s)") == pytest.approx(1e-6)
    assert factor("mN/(rad/s)^2", "N/(rad/s)^2") == pytest.approx(1e-3)
    assert factor("rpm", "cycle/s") == pytest.approx(1 / 60)
    assert [factor(unit, "rad") for unit in ("m", "rad/s", "furlongs", "m^", "km^9999")] == [None] * 5
