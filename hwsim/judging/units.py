"""Figures as people read them. A name's ending gives its unit."""

import math

PREFIXES = {
    "m": ((1, "m"), (1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm"), (1e-12, "pm")),
    "s": ((1, "s"), (1e-3, "ms"), (1e-6, "µs")),
}


def base_unit(name: str) -> str | None:
    """The unit of a length or a time; None for anything else, rates included."""
    return name[-1] if name.endswith(("_m", "_s")) and not name.endswith(("_m_s", "_per_s")) else None


def show(name: str, value: float | None) -> str:
    """`show("residual_rms_m", 2.18e-9)` is "2.18 nm"."""
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "never" if name == "recovery_s" else "∞"
    if name.endswith("_ns"):
        return show("_s", 1e-9 * value)
    if base := base_unit(name):
        units = PREFIXES[base]
        size, unit = next((pair for pair in units if abs(value) >= 0.9995 * pair[0]), units[-1])
        return f"{_digits(value / size)} {unit}"
    if name.endswith("share"):
        return f"{_digits(100 * value)}%"
    if "visibility" in name:
        return f"{value:.4f}"
    return f"{value:,.0f}" if value == int(value) and abs(value) < 1e15 else f"{value:.3g}"


def _digits(value: float) -> str:
    return f"{value:.3g}" if abs(value) < 999.5 else f"{value:,.0f}"
