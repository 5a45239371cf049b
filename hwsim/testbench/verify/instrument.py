"""Every check of an instrument, each made as far as the earlier ones allow."""

from collections import Counter

import numpy as np

from hwsim.testbench.verify import cadence, delayline, readings
from hwsim.testbench.verify.findings import Finding, some
from hwsim.testbench.verify.spelling import SENSORS, Captured, Fields, precision, sort_out
from pff.config import Config

FEWEST_FRAMES = 20


def check_instrument(
    captured: list[Captured], config: Config, sent: list[Fields] | None = None
) -> list[Finding]:
    """Judge what came on `sensors`. `sent` holds the commands that probed the delay line, if any did."""
    if not captured:
        return [
            Finding("contact", "fail", "nothing came; the instrument must bind a PUB socket on `sensors`")
        ]
    packets, findings = sort_out(captured, SENSORS)
    metrology, guide = packets["metrology"], packets["guide"]
    if scarce := [kind for kind in ("metrology", "guide") if len(packets[kind]) < FEWEST_FRAMES]:
        counts = " and ".join(f"{len(packets[kind])} usable `{kind}` packets" for kind in scarce)
        return [
            *findings,
            Finding("frames", "fail", f"{counts} came; the checks need {FEWEST_FRAMES} of each"),
        ]

    findings += [cadence.sequence("metrology", metrology), cadence.sequence("guide", guide)]
    findings += [cadence.pairing(metrology, guide, config), *cadence.timing(metrology, config)]
    links_m, link_count = _table(metrology, "links_m", len(config.truss.links), "link count")
    delays_m, guide_count = _table(guide, "delays_m", 2, "guide count")
    findings += [link_count, guide_count]
    if len(links_m) and len(delays_m):
        findings += _check_readings(links_m, delays_m, config)
    if sent is not None:
        findings.append(delayline.response(sent, packets["science"], config))
    return findings


def _table(packets: list[Fields], key: str, width: int, check: str) -> tuple[np.ndarray, Finding]:
    """The readings of the packets that have the right number, with NaN for none."""
    rows = np.array([packet[key] for packet in packets if len(packet[key]) == width], dtype=float)
    if wrong := Counter(len(packet[key]) for packet in packets if len(packet[key]) != width):
        message = (
            f"`{key}` has {some(wrong)} readings in {wrong.total()} packets; the configuration needs {width}"
        )
        return rows, Finding(check, "fail", message)
    return rows, Finding(check, "pass", f"`{key}` has {width} readings")


def _check_readings(links_m: np.ndarray, delays_m: np.ndarray, config: Config) -> list[Finding]:
    findings = [
        precision({"links_m": links_m, "delays_m": delays_m}),
        readings.sensors(links_m, delays_m, config),
    ]
    links_m, delays_m = (rows[(np.abs(rows) < 1e100).all(axis=1)] for rows in (links_m, delays_m))
    if min(len(links_m), len(delays_m)) < FEWEST_FRAMES:
        return [
            *findings,
            Finding("link order", "unknown", "too few frames have a reading from every sensor"),
        ]
    units = readings.link_units(links_m, config)
    findings += [readings.guide_units(delays_m, config), units]
    if units.verdict == "fail":
        return [
            *findings,
            Finding("link order", "unknown", "it cannot be judged until the readings are right"),
        ]
    return findings + readings.link_order(links_m, config)
