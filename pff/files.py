"""The one reader of users' files, which takes them as editors and spreadsheets save them."""

import codecs
import json
import logging
import re
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from pff.errors import InputError
from pff.limits import MAX_NESTING
from pff.schema import convert
from pff.tables import Table, parse_table

__all__ = [
    "Table",
    "check_output",
    "check_picture",
    "check_writable",
    "convert",
    "read_table",
    "read_text",
    "read_toml",
]

MAX_SETTINGS_BYTES = 2_000_000
MAX_TABLE_BYTES = 100_000_000

MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# tomllib takes quadratic time over a long dotted key, so one is refused before it gets there.
LONG_KEY = re.compile(
    rf"""(?:^|[{{,])[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){{{MAX_NESTING}}}""", re.M
)


def read_text(path: str | Path, max_bytes: int = MAX_TABLE_BYTES) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain line ends."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes / 1e6:g} MB")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: a workbook or an archive, not text; save it as CSV or plain text")
    text = _decode(data, path)
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _decode(data: bytes, path: str | Path) -> str:
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and head.count(0) > len(head) // 3:  # UTF-16 without its mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path}: not text, or damaged {encoding.upper()}: {error.reason}") from None
        _note_code_page(str(path), data.count(b"\n", 0, error.start) + 1)
    # Byte by byte, so that one stray byte does not garble a file that is otherwise UTF-8.
    return data.decode("utf-8", "surrogateescape").translate(WINDOWS_1252)


@cache
def _note_code_page(path: str, line: int) -> None:
    """A code page cannot be told from the bytes, so say which was taken. Only names can depend on it."""
    logging.getLogger(__name__).warning(
        "%s, line %d: not UTF-8, so read as Windows-1252; save it as UTF-8 if names look wrong", path, line
    )


def read_toml(path: str | Path) -> dict[str, Any]:
    """The settings in a TOML file, or in a JSON file if its name ends in .json."""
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
    """A table with any common separator, with or without titles, comments and a header."""
    return parse_table(read_text(path), str(path))


def check_writable(path: Path, overwrite: bool) -> None:
    """Refuse an output path before the work is done, and leave what is there as it was."""
    existed = path.exists()
    if path.is_file() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or add --overwrite")
    try:
        path.open("a").close()
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    if not existed:
        path.resolve().unlink()


def check_output(path: Path | None, begins: bytes) -> None:
    """A report may replace an earlier one, which `begins` alike, but never a recording or settings."""
    if path is None:
        return
    check_writable(path, overwrite=True)
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(begins)) not in (begins, b""):
                raise InputError(
                    f"{path} holds something else, which this output would replace; choose another name"
                )


def check_picture(path: Path | None) -> None:
    if path and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: a picture's name ends in .png, .svg or .pdf")
