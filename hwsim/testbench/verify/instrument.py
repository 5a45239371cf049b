"""Every check of an instrument, each made as far as the earlier ones allow."""

from collections import Counter

import numpy as np

from hwsim.testbench.verify import cadence, delayline, group_delays, guides, readings, scales, unevenness
from hwsim.testbench.verify.findings import Finding, some
from hwsim.testbench.verify.spelling import SENSORS, Captured, Fields, precision, sort_out
from hwsim.testbench.verify.streams import Clock, Series, Stream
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

    clock = Clock(metrology)
    frames = clock.stream(metrology)
    of_guides, samples = guides.check_guides(frames, clock.stream(guide), config)
    of_frames = cadence.timing(frames, clock, config)
    findings += [cadence.sequence("metrology", frames), *of_guides, *of_frames]
    links, link_count = _table(frames, "links_m", len(config.truss.links), "link count")
    delays, guide_count = _table(samples, "delays_m", 2, "guide count")
    findings += [link_count, guide_count]
    # The mean of a long exposure lacks the fast motion that the other sensors' scales are judged by.
    brief = [p for p in packets["science"] if p.get("exposure_ns", 0) <= 2e9 / config.loop.rate_hz]
    science = clock.stream(brief) if brief else None
    if len(links.t_s) and len(delays.t_s):
        rolls_m = np.array([p.get("roll_m", 0) for p in samples.packets if len(p["delays_m"]) == 2], float)
        findings += _check_readings(links, delays, rolls_m, _series(science, "delay_m"), config)
    findings += unevenness.check({"links_m": frames, "delays_m": samples}, config)
    findings += group_delays.check(samples, config)
    if sent is not None:
        asked = _series(clock.stream(sent) if sent else None, "delay_m")
        findings.append(delayline.response(asked, _series(science, "position_m"), config))
    return findings


def _table(stream: Stream, key: str, width: int, check: str) -> tuple[Series, Finding]:
    """The readings of the packets that have the right number, with NaN for none."""
    widths = np.array([len(packet[key]) for packet in stream.packets])
    right = stream.only(widths == width)
    rows = Series(right.t_ns * 1e-9, np.array([packet[key] for packet in right.packets], dtype=float))
    if wrong := Counter(widths[widths != width].tolist()):
        message = (
            f"`{key}` has {some(wrong)} readings in {wrong.total()} packets; the configuration needs {width}"
        )
        return rows, Finding(check, "fail", message)
    return rows, Finding(check, "pass", f"`{key}` has {width} readings")


def _series(stream: Stream | None, key: str) -> Series:
    if stream is None:
        return Series(np.zeros(0), np.zeros(0))
    return Series(
        stream.t_ns * 1e-9, np.array([packet.get(key) for packet in stream.packets], float)
    ).finite()


def _check_readings(
    links: Series, delays: Series, rolls_m: np.ndarray, science: Series, config: Config
) -> list[Finding]:
    findings = [
        precision({"links_m": links.values_m, "delays_m": delays.values_m}),
        readings.sensors(links.values_m, delays.values_m, config),
        *readings.roll(rolls_m, config),
    ]
    sighted = Series(delays.t_s, np.column_stack([delays.values_m, np.nan_to_num(rolls_m)])).finite()
    links = links.finite()
    if min(len(links.t_s), len(sighted.t_s)) < FEWEST_FRAMES:
        why = "too few frames have a reading from every sensor"
        return [*findings, *(Finding(check, "unknown", why) for check in ("link order", *scales.CHECKS))]
    units = readings.link_units(links.values_m, config)
    findings += [readings.guide_units(sighted.values_m[:, :2], config), units]
    why = "it cannot be judged until the readings are right"
    if units.verdict == "fail":
        return [*findings, *(Finding(check, "unknown", why) for check in ("link order", *scales.CHECKS))]
    findings += readings.link_order(links.values_m, config)
    if any(finding.verdict == "fail" and finding.check == "link order" for finding in findings):
        return [*findings, *(Finding(check, "unknown", why) for check in scales.CHECKS)]
    return findings + scales.check_scales(links, sighted, science, config)
