import numpy as np
import pytest

from pff import InputError, packets
from pff.core.actions import Do
from tests.flights import Flight, flexing, rms
from tests.truth import Flown, configured, smooth

RIGID = flexing(configured(), ((0, 1),))


@pytest.mark.parametrize(("rate_hz", "guides", "most_m"), [(1000, {}, 5e-9), (1000, {"rate_hz": 250}, 8e-9)])
def test_the_path_holds_twenty_frames_on(rate_hz, guides, most_m):
    config = configured(loop={"rate_hz": rate_hz}, guides=guides, predictor={"horizon_s": 0.03})
    flight = Flight(config, 10, flex=RIGID, phase_s=0.0003 * bool(guides))
    flown = flight.fly()
    assert flown.path_m.shape[1] == 30
    assert rms((flown.path_m[:, 19] - flight.truth_m(flown.t_s + 0.022))[5000:]) < most_m


@pytest.mark.parametrize(("rate_hz", "step_ns"), [(200, 5_000_000), (1000, 1_000_000), (4000, 1_000_000)])
def test_every_point_is_the_forecast_for_its_time(rate_hz, step_ns):
    config = configured(loop={"rate_hz": rate_hz}, predictor={"horizon_s": 0.01, "lead_s": 0.0025})
    flight = Flight(config, 1500 / rate_hz, flex=RIGID, noise_m=0, gauge_noise_m=0)
    flown, points = flight.fly(), 10_000_000 // step_ns
    ahead_s = flown.t_s[-1] + 0.0025 + np.arange(1, points + 1) * step_ns * 1e-9
    assert abs(flown.path_m[-1] - flight.truth_m(ahead_s)).max() < 1.5e-9
    command = packets.unpack(flight.cycle.state.out[: flight.cycle.state.out_size].tobytes())
    assert (command.path_step_ns, list(command.path_m)) == (step_ns, flown.path_m[-1].tolist())


def test_the_path_changes_no_setpoint_and_is_absent_without_its_key():
    frames = smooth(configured(), 300)
    plain, ahead = Flown().fly(frames), Flown(configured(predictor={"horizon_s": 0.02})).fly(frames)
    assert plain["delay_m"] == pytest.approx(ahead["delay_m"], abs=1e-13)
    assert set(ahead.commands[0]) - set(plain.commands[0]) == {"path_m", "path_step_ns"}


def test_the_path_obeys_holds_and_the_slew_limit():
    config = configured(predictor={"horizon_s": 0.03})
    frames = smooth(config, 900, rotation_rad=3e-5)
    frames.delays_m[300:700, 0] = np.nan
    flown = Flown(config).fly(frames, stop=850)
    paths_m, delays_m, status = flown["path_m"], flown["delay_m"], flown["status"]
    assert (paths_m[status == 3] == delays_m[status == 3, None]).all()
    assert set(paths_m[339, 9:]) == {paths_m[339, 9]}  # coasting ends ten frames on
    assert paths_m[339, 9] == pytest.approx(delays_m[360], abs=1e-9)
    assert (status[701:705] == 2).all()
    assert abs(paths_m[704, :10] - delays_m[705:715]).max() < 200e-9  # of a slew of 20 µm
    flown.act(Do.STANDBY)
    assert set(flown.fly(frames, 850).commands[-1]["path_m"]) == {delays_m[-1]}


def test_a_horizon_beyond_the_limit_is_refused():
    with pytest.raises(InputError, match=r"horizon_s may be at most 0\.256"):
        configured(predictor={"horizon_s": 0.3})
