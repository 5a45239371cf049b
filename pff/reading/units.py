"""Find the unit in a column's heading, however it is spelt. astropy does the arithmetic."""

import math
import re
import warnings
from functools import cache, lru_cache
from typing import Any, NamedTuple

PREFIXES = {"k": "kilo", "c": "centi", "m": "milli", "u": "micro", "n": "nano", "p": "pico"}
# astropy's name, the prefixes that it takes, and what else people call it
SPELLINGS = (
    ("rad", "mun", "rads radian radians"),
    ("deg", "cm", "degs degree degrees"),
    ("arcmin", "", "amin arcmins arcminute arcminutes"),
    ("arcsec", "mu", "asec arcsecs arcsecond arcseconds"),
    ("mas", "", ""),
    ("uas", "", "microas"),
    ("hourangle", "", ""),
    ("hms", "", ""),
    ("dms", "", ""),
    ("cycle", "", "cycles rev revs"),
    ("s", "mun", "sec secs second seconds epsec"),
    ("min", "", "mins minute minutes epmin"),
    ("h", "", "hr hrs hour hours ephr"),
    ("d", "", "day days epday jd mjd bjd hjd jdate modjdate"),
    ("yr", "", "year years"),
    ("Hz", "kmu", "hertz cps"),
    ("rpm", "", ""),
    ("m", "kcmunp", "meter meters metre metres"),
    ("N", "mu", "newton newtons"),
    ("g", "km", ""),
    ("mag", "", "mags"),
    ("pix", "", "px pixel pixels"),
    ("ct", "", "count counts"),
    ("V", "m", "volt volts"),
    ("dB", "", ""),
    ("sqrt", "", "rt root"),
)
WORDS = {
    (written + spelling).lower(): prefix + name
    for name, prefixes, others in SPELLINGS
    for prefix in ("", *prefixes)
    for written in (prefix, PREFIXES.get(prefix, ""))
    for spelling in (name, *others.split())
} | {"micron": "um", "microns": "um", "millis": "ms", "micros": "us", "nanos": "ns", "per": "/"}
EXACT_WORDS = {"MHz": "MHz", "Nm": "N m", "mNm": "mN m"}  # in which the case matters
SYMBOLS = (
    (r"[µμ]", "u"),
    (r"[°º]", "deg"),
    (r"″|''|(?<=[(\[])\"|(?<=[(\[_])as(?![a-z_ ])", "arcsec"),
    (r"′", "arcmin"),
    (r"²", "^2"),
    (r"[·⋅]|(?<=\bN)-(?=m)", " "),
    (r"(?i)\b([hd])[hd]?[: ]mm?[: ]ss?(\.s+)?\b", r"\1ms"),
    (r"(?i)arc[- ](?=sec|min)", "arc"),
    (r"(?i)(kilo|centi|milli|micro|nano)[-_ ]", r"\1"),
    (r"(?i)(?:√|(?<![a-z])(?:sqrt|root|rt)[ _]?)hz", "sqrt(Hz)"),
    (r"√", "sqrt"),
)
ANGLE = re.compile(r"[cmun]?(?:rad|deg|arcmin|arcsec)|[mu]as")
COMPOUND = re.compile(rf"({ANGLE.pattern}|[mu]?N(?= ?[m/]))(\^|\*\*|2| ?[ /]\(?[A-Za-z])")
SCALE = re.compile(r"(?:10(?:\^|\*\*)[-+]?\d+|[\d.]+(?:e[-+]?\d+)?) +(?=[A-Za-z])")  # as in `1e-6 rad`
TIME = re.compile(r"[mun]?s|min|h|d|yr")
ORDINARY_WORDS = ("cycle", "ct", "g", "V", "N", "sqrt", "/")  # outside brackets, these are part of a name
BRACKETS = re.compile(r"\[[^\]]*\]|\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)")
GLUED = re.compile(r"(ra|dec?|t|time|timestamp|f|freq|frequency|yaw|pitch|roll|dwell)(?:j2000|icrs)?", re.I)
MAX_HEADING = 120


class Heading(NamedTuple):
    name: str  # in lower case, with a space between its words
    unit: str = ""  # as astropy spells it
    certain: bool = True  # the `d` of `time_d` is days, but that of `pitch_d` is not


@lru_cache(4096)
def heading(text: str) -> Heading:
    """`Yaw (µrad)`, `yaw_urad`, `yaw / urad` and `YawUrad` are all the name `yaw` and the unit `urad`."""
    text = text[:MAX_HEADING].strip()
    for symbol, spelling in SYMBOLS:
        text = re.sub(symbol, spelling, text)
    for start in (word.start() for word in re.finditer(r"[A-Za-z]+", text)):
        unit = _spelt(re.sub(r"_(per_)?", "/", text[start:], flags=re.I))
        if unit and COMPOUND.match(unit):
            return Heading(_name(_words(text[:start])), unit)  # as in `psd_arcsec2_per_hz`
    words = _words(BRACKETS.sub(" ", text))
    for inside in (part.strip() for group in BRACKETS.findall(text) for part in group[1:-1].split(",")):
        if unit := _spelt(inside):
            return Heading(_name(words), unit, len(inside) > 1 or inside.islower())
    named = [word for word in _words(text) if WORDS.get(word.lower(), "/") not in ORDINARY_WORDS]
    if not named or len(text) == 1:
        return Heading(_name(words), "" if len(words) == 1 else _spelt(text))
    word = max(reversed(named), key=lambda word: (bool(ANGLE.fullmatch(_spelt(word))), len(word) > 1))
    rest, unit = [other for other in words if other != word], _spelt(word)
    if re.search(r"[/^*]", text) and _spelt(text):
        return Heading("", _spelt(text), certain=False)  # nothing but a unit, such as `km/s`
    return Heading(_name(rest), unit, len(unit) > 1 and not TIME.fullmatch(unit))


def alone(text: str) -> str:
    """The unit, if the text is a unit and has no name, as in a row of units."""
    found = heading(text)
    return _spelt(text[:MAX_HEADING]) or ("" if found.name else found.unit)


def disagree(first: str, second: str) -> bool:
    """Whether two units measure the same thing and differ. An hour may be an angle."""
    as_angles = ("hourangle" if unit == "h" else unit for unit in (first, second))
    ratio = factor(first, second) or factor(*as_angles)
    return ratio is not None and not math.isclose(ratio, 1)


@cache
def factor(unit: str, wanted: str) -> float | None:
    """How many of `wanted` make one `unit`; None if they measure different things."""
    if unit == wanted:
        return 1.0
    try:
        return float(_parsed(unit).to(_parsed(wanted)))
    except (ValueError, ArithmeticError, AttributeError):
        return None


def is_known(unit: str) -> bool:
    return bool(_spelt(unit)) or _parsed(unit) is not None


def _parsed(unit: str) -> Any:
    from astropy import units

    own = [units.def_unit("rpm", units.cycle / units.min), units.def_unit("omega", units.rad / units.s)]
    with units.add_enabled_units(own), warnings.catch_warnings(action="ignore"):
        try:
            unit = re.sub(r"(?<!sqrt)\(rad ?/ ?s\)", "omega", unit)  # astropy takes no power of a bracket
            return units.Unit(re.sub(r"(?<!sqrt)\(([A-Za-z]+)\)", r"\1", unit))
        except (ValueError, ArithmeticError, TypeError):
            return None


def _spelt(text: str) -> str:
    """The text as astropy spells it, if it is a unit and nothing else."""
    if scale := SCALE.match(text):
        unit = _spelt(text[scale.end() :])
        return unit and scale[0] + unit
    words = re.findall(r"[A-Za-z]+", text)
    known = all(word in EXACT_WORDS or word.lower() in WORDS for word in words)
    if not (words and known and re.fullmatch(r"[A-Za-z\d ()*/^.+-]+", text)):
        return ""
    if text.count("(") != text.count(")") or re.search(r"[A-Za-z] *\d\d|^\d+[A-Za-z]", text):
        return ""
    return re.sub(r"[A-Za-z]+", lambda word: EXACT_WORDS.get(word[0]) or WORDS[word[0].lower()], text).strip()


def _words(text: str) -> list[str]:
    return [part for word in re.findall(r"[^\W_]+", text) for part in _unglued(word)]


def _unglued(word: str) -> list[str]:
    """`TimeUS` and `radeg` are two words each. `rad`, `kHz` and `TDB` are one."""
    if word.lower() in WORDS or word.lower() == "tdb":
        return [word]
    for cut in range(1, len(word)):
        stem, rest = word[:cut], word[cut:]
        is_unit = rest.lower() in WORDS and (len(rest) > 1 or word.lower() == "rah")
        if is_unit and (GLUED.fullmatch(stem) or (rest[0].isupper() and not stem.isupper())):
            return [stem, rest]
    return [word]


def _name(words: list[str]) -> str:
    return " ".join(word.casefold() for word in words if word.lower() not in ("in", "decimal"))
