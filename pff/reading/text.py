"""The text of a file, in whichever encoding an editor or a spreadsheet saved it."""

import codecs
import gzip
import logging
import zlib
from functools import lru_cache
from pathlib import Path

from pff.errors import InputError

MAX_TABLE_BYTES = 100_000_000

MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
SIGNS = {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u200b": ""}
WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_text(path: str | Path, max_bytes: int = MAX_TABLE_BYTES) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain line ends."""
    return as_text(read_bytes(path, max_bytes), path)


def read_bytes(path: str | Path, max_bytes: int = MAX_TABLE_BYTES) -> bytes:
    """What a file holds. Archives serve tables gzipped, so that is undone."""
    try:
        with Path(path).open("rb") as file:
            packed = file.peek(2).startswith(b"\x1f\x8b")
            data = (gzip.GzipFile(fileobj=file) if packed else file).read(max_bytes + 1)
    except (OSError, ValueError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes / 1e6:g} MB")
    return data


def as_text(data: bytes, path: str | Path) -> str:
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
        if b"\0" in data:
            raise InputError(f"{path}: not a text file") from None
        line = data.count(b"\n", 0, error.start) + 1
    # A code page cannot be told from the bytes, so say which was taken. Only names can depend on it.
    note(f"{path}, line {line}: not UTF-8, so read as Windows-1252; save it as UTF-8 if names look wrong")
    # Byte by byte, so that one stray byte does not garble a file that is otherwise UTF-8.
    return data.decode("utf-8", "surrogateescape").translate(WINDOWS_1252)


def plain_signs(text: str) -> str:
    """Without the minus signs and spaces of typeset text."""
    for typeset, typed in SIGNS.items():
        text = text.replace(typeset, typed)
    return text


@lru_cache(1024)
def note(message: str) -> None:
    """Tell the user, once, of something that was left out or assumed."""
    printable = "".join(character if character.isprintable() else " " for character in message)
    logging.getLogger(__name__).warning("%s", printable)
