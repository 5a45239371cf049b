"""Are uneven stamps true, or noise on even samples? A true stamp that is late has a reading that is too."""

from typing import NamedTuple

import numpy as np

from hwsim.testbench.verify.findings import Finding, duration, length
from hwsim.testbench.verify.streams import Stream
from pff.config import Config

CHECK = "sample times"
ORDER = 4  # of the differences that take the smooth motion out of readings and stamps
FEWEST = 30
SLIGHT_S = 5e-6  # less unevenness costs under 5 nm at 1 mm/s, and is not worth a second run to settle
EVEN_NS = 200.0  # stamps that are no more uneven than this are only rounded
SURE = 0.15  # the largest standard error of a share that tells 0 from 1
SMOOTH = 0.8  # the least correlation of neighbouring rates, for them to be motion and not noise
HARMLESS_M = 10e-9  # rms; the wrong setting gives a warning up to this error, and fails beyond it


class Share(NamedTuple):
    """How much of the stamps' unevenness one sensor's readings follow: all of it if they are true."""

    error: float
    share: float
    uneven_s: float
    effect_m: float  # the motion in that time


def check(streams: dict[str, Stream], config: Config) -> list[Finding]:
    """Nothing if the stamps are even, or nearly so. `streams` are by the key of their readings."""
    shares = [share for key, stream in streams.items() for share in _shares(stream, key)]
    if not shares:
        return []
    best = min(shares)
    seen = f"the periods differ by {duration(best.uneven_s)} rms"
    if best.error > SURE or min(abs(best.share), abs(best.share - 1)) > 2 * SURE:
        if best.uneven_s < SLIGHT_S:
            return []
        advice = "Move the instrument faster to find out"
        return [Finding(CHECK, "unknown", f"{seen}, and the motion does not show if that is true. {advice}")]
    fitting = "exact" if best.share > 0.5 else "jittered"
    seen += ", and the readings show that the " + (
        "stamps are true" if fitting == "exact" else "samples are even and only the stamps are noisy"
    )
    figures = {"uneven_s": best.uneven_s, "share": best.share}
    if fitting == config.loop.stamps:
        return [Finding(CHECK, "pass", f'{seen}, as loop.stamps = "{fitting}" says', figures)]
    effect_m = max(share.effect_m for share in shares)
    message = f'{seen}: set loop.stamps = "{fitting}", or readings are wrong by about {length(effect_m)}'
    return [Finding(CHECK, "warn" if effect_m < HARMLESS_M else "fail", message, figures)]


def _shares(stream: Stream, key: str) -> list[Share]:
    """Least squares of each sensor's differences on those of the stamps times its rate."""
    width = len(stream.packets[0][key])
    stream = stream.only(np.array([len(packet[key]) == width for packet in stream.packets]))
    whole = stream.seq[ORDER:] - stream.seq[:-ORDER] == ORDER
    spans_ns = stream.t_ns[ORDER:] - stream.t_ns[:-ORDER]
    whole &= spans_ns > 0
    if whole.sum() < FEWEST or np.median(abs(np.diff(stream.t_ns, 2))) < EVEN_NS:
        return []
    uneven_ns, shares = float(np.std(np.diff(stream.t_ns)[: len(whole)][whole])), []
    for readings_m in (
        np.array([packet[key] for packet in stream.packets], float).reshape(len(stream.seq), -1).T
    ):
        readings_m = np.where(abs(readings_m) < 1e6, readings_m, np.nan)
        rough_m = np.diff(readings_m, ORDER)
        kept = whole & np.isfinite(rough_m)
        rates = (readings_m[ORDER:] - readings_m[:-ORDER])[kept] / spans_ns[kept]
        share, error = _fit(rates, np.diff(stream.t_ns, ORDER)[kept], rough_m[kept])
        effect_m = float(np.median(abs(rates))) * uneven_ns if len(rates) else 0.0
        shares.append(Share(error, share, 1e-9 * uneven_ns, effect_m))
    return shares


def _fit(rates: np.ndarray, stamps_ns: np.ndarray, rough_m: np.ndarray) -> tuple[float, float]:
    """The slope and its standard error, which is doubled since neighbouring differences share samples."""
    expected_m, apart = rates * stamps_ns, ORDER + 1
    squares_m2 = float(expected_m @ expected_m)
    if len(rates) < FEWEST or not squares_m2 or rates[apart:] @ rates[:-apart] < SMOOTH * (rates @ rates):
        return 0.0, np.inf
    share = float(expected_m @ rough_m) / squares_m2
    return share, 2 * float(np.std(rough_m - share * expected_m)) / squares_m2**0.5
