"""A loop's status as text, for the end of a run and for `pff ctl status`."""

import textwrap
from typing import Any

INTERVALS = ("arrival", "wake", "compute", "send", "response", "margin")
COLUMNS = ("min", "p50", "p90", "p99", "p99.9", "max")
STATUSES = ("good", "degraded", "coasting", "holding")


def describe(status: dict[str, Any]) -> str:
    counts, timing, command = status["counts"], status["timing"], status["command"]
    pace = "in lockstep" if status["lockstep"] else f"at {1e9 / timing['period_ns']:.6g} Hz"
    rows = [
        ("mode", f"{status['mode']}, cycle {command['cycle']}, {pace}"),
        ("commands", _listed({name: counts[name] for name in STATUSES})),
    ]
    if command["cycle"]:
        target = " ".join(f"{value:.6f}" for value in status["target"])
        bound = f", error bound {length(command['error_bound_m'])}" if "error_bound_m" in command else ""
        rows.append(("delay", f"{command['delay_m']:+.12f} m{bound}"))
        if trimmed := trimming(status.get("trim", {}).get("mode", "off"), command.get("trim_m", 0.0)):
            rows.append(("trim", trimmed))
        rows.append(("target", f"{target}, {('science', 'auxiliary')[status['baseline']]} baseline"))
        rows.append(("sensors", _sensors(status)))
        rows += [(f"guide {n}", screening(figures)) for n, figures in enumerate(status.get("screen", ()), 1)]
    else:
        sensors = ", ".join(status["bus"]["sensors"])
        rows.append(("sensors", f"no frame has come from {sensors} ({counts['packets']} packets read)"))
    for row, reason in enumerate(status.get("reasons", ())):  # an older loop lacks these keys
        rows.append(("why" * (row == 0), "\n".join(textwrap.wrap(reason, 69)).replace("\n", "\n" + " " * 11)))
    if kept := status.get("state_file"):
        rows.append(("state", kept["path"] + ", resumed" * kept["resumed"]))
    if timing["cycles"] and not status["lockstep"]:
        rows.append(("misses", _listed(timing["misses"])))
    if status["recorder"]:
        rows.append(("recording", _recording(status["recorder"], status["recording"])))
    if "wire" in status:  # an older loop does not say
        rows.append(("wire", status["wire"]))
    if status["host"]:
        rows.append(("host", describe_host(status["host"])))
    parts = [[f"{label:<10} {text}" for label, text in rows]]
    if timing["cycles"]:
        parts.append(_percentiles(timing, ("compute",) if status["lockstep"] else INTERVALS))
    if timing["cycles"] and not status["lockstep"]:
        parts.append(_worst(timing["worst"]))
    parts.append([f"{name:<17}{counts[name]:>9}  {meaning}" for name, meaning in status["events"].items()])
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def length(length_m: float) -> str:
    """To three digits, in the unit that suits it."""
    units = ("m", 1), ("mm", 1e-3), ("µm", 1e-6), ("nm", 1e-9)
    unit, size_m = next((unit for unit in units if abs(length_m) >= 0.9995 * unit[1]), ("pm", 1e-12))
    return f"{float(f'{round(length_m / size_m, 2):.3g}'):g} {unit}"


def trimming(mode: str, trim_m: float) -> str:
    """Nothing while the trim is off and no offset is set."""
    doing = {"off": "set by hand", "unlocked": "no fringe", "locked": "on the fringe"}.get(mode, mode)
    return f"{1e6 * trim_m:+.3f} µm, {doing}" if trim_m or mode != "off" else ""


def screening(figures: dict[str, float]) -> str:
    """How a guide's newest reading fared, and the smallest step that would be seen."""
    abrupt_m, slow_m = figures.get("smallest_step_m"), figures.get("smallest_slow_step_m")
    seen = f"least step {length(abrupt_m)}" if abrupt_m else "sees no step"
    slow = f" (slow {length(slow_m)})" if slow_m else ""
    return (
        f"innovation {length(figures['innovation_m'])}, test ratio {figures['test_ratio']:.2f}; {seen}{slow}"
    )


def describe_host(settings: list[dict[str, Any]]) -> str:
    return "; ".join(f"{s['name']} asked {s['asked']}, obtained {s['obtained']}" for s in settings).lower()


def _listed(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in counts.items())


def _sensors(status: dict[str, Any]) -> str:
    names = [*(f"gauge {link}" for link in status["links"]), "guide 1", "guide 2", "roll"]
    states = zip(names, [*status["gauges"], *status["guides"], status["roll"]], strict=True)
    unwell = [f"{name} {state}" for name, state in states if state not in ("good", "nominal")]
    return ", ".join(unwell) or "all good"


def _recording(recorder: dict[str, Any], running: bool) -> str:
    text = f"{recorder['path']}: {recorder['commands']} commands, {recorder['bytes'] / 1e6:.1f} MB"
    if recorder.get("parts", 1) > 1:
        text += f" in {recorder['parts']} parts"
    if recorder["cause_of_loss"]:
        text += f", {recorder['lost_commands']} commands lost ({recorder['cause_of_loss']})"
    return text + (", closed" if recorder["closed"] else "" if running else ", not closed: the disk is busy")


def _percentiles(timing: dict[str, Any], intervals: tuple[str, ...]) -> list[str]:
    return [f"{'µs':<10}" + "".join(f"{column:>10}" for column in COLUMNS)] + [
        f"{name:<10}" + "".join(f"{timing[f'{name}_ns'][column] / 1e3:10.1f}" for column in COLUMNS)
        for name in intervals
    ]


def _worst(cycles: list[dict[str, Any]]) -> list[str]:
    return [f"{'worst cycles':<12}" + "".join(f"{name:>10}" for name in INTERVALS) + "  miss"] + [
        f"{cycle['cycle']:<12}"
        + "".join(f"{cycle[f'{name}_ns'] / 1e3:10.1f}" for name in INTERVALS)
        + f"  {cycle['miss'].replace('_', ' ')}"
        for cycle in cycles
    ]
