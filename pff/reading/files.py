"""Settings and tables from users' files, taken as editors and spreadsheets save them."""

import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from pff.errors import InputError
from pff.limits import MAX_NESTING
from pff.reading import astronomical
from pff.reading.delimited import parse_table
from pff.reading.tables import Table
from pff.reading.text import as_text, read_bytes, read_text

MAX_SETTINGS_BYTES = 2_000_000
# tomllib takes quadratic time over a long dotted key, so one is refused before it gets there.
LONG_KEY = re.compile(
    rf"""(?:^|[{{,])[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){{{MAX_NESTING}}}""", re.M
)


def read_toml(path: str | Path) -> dict[str, Any]:
    """The settings in a TOML file, or in a JSON file if its name ends in .json."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the name of a file, not {type(path).__name__}; give settings as keywords")
    text = read_text(path, MAX_SETTINGS_BYTES)
    too_deep = InputError(f"{path}: nested more deeply than the limit of {MAX_NESTING} levels")
    if LONG_KEY.search(text):
        raise too_deep
    try:
        data = json.loads(text) if Path(path).suffix.lower() == ".json" else tomllib.loads(_spaced(text))
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{path}: {error}{_hint(text, str(error))}") from None
    if not isinstance(data, dict):
        raise InputError(f"{path}: expected a table of settings")
    level: list[Any] = [data]
    for _ in range(MAX_NESTING):
        children = (item.values() if isinstance(item, dict) else item for item in level)
        level = [child for group in children for child in group if isinstance(child, dict | list)]
    if level:
        raise too_deep
    return data


def _spaced(text: str) -> str:
    """Text copied from a web page is indented with no-break spaces, which TOML forbids."""
    return re.sub(r"""("[^"\n]*"|'[^'\n]*')|\xa0""", lambda found: found[1] or " ", text)


def _hint(text: str, error: str) -> str:
    """The likely cause of a syntax error, from the line that it names."""
    place = re.search(r"line (\d+)", error)
    lines = text.split("\n")
    line = lines[min(int(place[1]), len(lines)) - 1] if place else text.rstrip().rpartition("\n")[2]
    for pattern, advice in (
        (r"^```", "remove the lines of ``` that came with the copied text"),
        (r"^\s*(//|/\*)", "comments begin with # in TOML, and JSON has none"),
        (r",\s*[}]", "remove the comma before the closing brace"),
        (r"[“”‘’]", "use straight quotes"),
        (r"[−–]", "use a plain minus sign"),
        (r"=\s*-?\d+,\d", "use a decimal point"),
        (r"[=\[,]\s*-?\.\d", "put a zero before the decimal point"),
        (r'"[^"]*\\', "put a path with backslashes in single quotes"),
        (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
        (r"=\s*[A-Za-z]", "put text in quotes"),
    ):
        if re.search(pattern, line[:1000]):
            return f"; {advice}"
    return ""


def read_table(path: str | Path) -> Table:
    """A table in any of the formats, which is told from what the file holds and not from its name."""
    return table_in(read_content(path), str(path))


def read_content(path: str | Path) -> str | bytes:
    """A file's text; or its bytes, if it is FITS."""
    data = read_bytes(path)
    return data if data.startswith(astronomical.FITS_MARK) else as_text(data, path)


def table_in(content: str | bytes, source: str) -> Table:
    if isinstance(content, bytes):
        return astronomical.parse_astronomical(content, "FITS", source)
    if kind := astronomical.format_of(content):
        return astronomical.parse_astronomical(content, kind, source)
    return parse_table(content, source)
