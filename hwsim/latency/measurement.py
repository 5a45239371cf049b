"""A whole measurement of this host, as plain data, and its comparison with limits or a saved one."""

import json
import os
import platform
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from msgspec import to_builtins
from msgspec.structs import replace

from hwsim.latency.contenders import bare_echo, pff_loop
from hwsim.latency.figures import Figures, is_sustained, ratio, summarise
from hwsim.latency.race import ALWAYS, Entrant, race
from pff import __version__
from pff.config import Config
from pff.errors import InputError
from pff.reading.schema import nearest
from pff.reading.text import read_text

FORMAT = 1
MEASURES: dict[str, Callable[[Figures], float | None]] = {
    **{
        f"{name}_us": lambda case, name=name: case["pff"]["from_tick_us"][name]  # type: ignore[misc]
        for name in ("p50", "p90", "p99", "p99.9", "p99.99", "max")
    },
    "compute_us": lambda case: case["pff"]["inside"]["compute_us"]["p50"],
    "late_percent": lambda case: 100 * case["pff"]["late"] / case["pff"]["frames"],
    "echo_ratio": lambda case: ratio(case["pff"], case["echo"], "p50"),
}
AGAINST_SAVED = "slowdown"  # the ratio to the echo, over that of the saved run


def measure(
    config: Config,
    rates_hz: Sequence[float],
    transports: Sequence[str],
    duration_s: float,
    placement: str,
    spin: bool,
    direct_peer: bool,
    progress: Callable[[], None],
) -> Figures:
    """The echo is given the loop's wire and waits as the loop does, so that they differ only by the cycle."""
    cases: list[Figures] = []
    alike = ALWAYS if spin else config.host.spin_s or 0.0, config.bus.direct, direct_peer
    for transport in transports:
        for rate_hz in rates_hz:
            entrants = [
                Entrant(contender(transport), transport, *alike) for contender in (pff_loop, bare_echo)
            ]
            laps = race(at_rate(config, rate_hz), entrants, duration_s, placement, progress)
            figures = summarise(laps, rate_hz, "echo")
            sustained = is_sustained(figures["pff"], figures["echo"])
            cases.append({"transport": transport, "rate_hz": rate_hz, "sustained": sustained, **figures})
    highest = {
        transport: max(
            (c["rate_hz"] for c in cases if c["transport"] == transport and c["sustained"]), default=None
        )
        for transport in transports
    }
    settings = {
        "duration_s": duration_s,
        "placement": placement,
        "spin": spin,
        "wire": "direct" if config.bus.direct else "libzmq",
        "peer": "direct" if direct_peer else "libzmq",
        "host": to_builtins(config.host),
    }
    about = {"format": FORMAT, "version": __version__, "machine": describe_machine(), "settings": settings}
    return about | {"cases": cases, "highest_sustained_hz": highest}


def at_rate(config: Config, rate_hz: float) -> Config:
    return replace(config, loop=replace(config.loop, rate_hz=rate_hz))


def describe_machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), "")
    return f"{model or platform.machine()}, {len(os.sched_getaffinity(0))} cores, Linux {platform.release()}"


def parse_limits(texts: Sequence[str], has_saved: bool) -> dict[str, float]:
    limits, known = {}, [*MEASURES, AGAINST_SAVED]
    for text in texts:
        name, _, value = text.partition("=")
        if name not in known:
            raise InputError(f"unknown limit {name!r}; {nearest(name, known)}")
        try:
            limits[name] = float(value)
        except ValueError:
            raise InputError(f"--limit takes NAME=NUMBER, not {text!r}") from None
    if AGAINST_SAVED in limits and not has_saved:
        raise InputError(f"the limit {AGAINST_SAVED} needs a saved run: give --compare")
    return limits


def load_saved(path: Path) -> dict[tuple[str, float], dict[str, float | None]]:
    """Each saved case's measures, by transport and rate."""
    try:
        saved = json.loads(read_text(path))
        if saved["format"] > FORMAT:
            raise InputError(f"{path} was written by a later version of pff")
        return {
            key_of(case): {name: _number(of(case)) for name, of in MEASURES.items()}
            for case in saved["cases"]
        }
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, ZeroDivisionError, RecursionError):
        raise InputError(f"{path} is not a run saved by `hwsim latency --json`") from None


def key_of(case: Figures) -> tuple[str, float]:
    return case["transport"], case["rate_hz"]


def breaches(run: Figures, limits: dict[str, float], saved: dict[Any, dict[str, float | None]]) -> list[str]:
    """A limit with no figure to judge is breached."""
    found = []
    for case in run["cases"]:
        values = {name: of(case) for name, of in MEASURES.items()}
        now, before = values["echo_ratio"], saved.get(key_of(case), {}).get("echo_ratio")
        values[AGAINST_SAVED] = now / before if now and before else None
        for name, most in limits.items():
            if (value := values[name]) is None or not value <= most:
                what = "has too few frames to judge" if value is None else f"is {value:.4g}, over {most:g}"
                found.append(f"{case['transport']} at {case['rate_hz']:g} Hz: {name} {what}")
    return found


def _number(value: Any) -> float | None:
    return None if value is None else float(value)
