"""Kinds of output, and how an earlier output of each kind is told from a user's own file."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

MAX_JSON_BYTES = 1 << 28
MARKED_BYTES = 1 << 16  # how far from either end of a file a mark is looked for


class Kind(NamedTuple):
    name: str  # for messages, such as "budget from pff budget"
    recognises: Callable[[Path], bool]
    suffixes: tuple[str, ...] = ()  # one of which the file's name must have, if there are any

    @property
    def mark(self) -> str:
        """What a file of this kind says of itself, where its format has a place for that."""
        return f"pff output: {self.name}"


# What people edit or cannot make again, such as settings and recordings. Only --overwrite replaces one.
KEPT = Kind("", lambda _: False)


def json_with(name: str, *keys: str) -> Kind:
    """A JSON object that has all these keys. Choose keys that no settings file and no other kind has."""

    def recognises(path: Path) -> bool:
        try:
            fields = json.loads(path.read_bytes()) if path.stat().st_size <= MAX_JSON_BYTES else None
        except (ValueError, RecursionError):
            return False
        return isinstance(fields, dict) and fields.keys() >= set(keys)

    return Kind(name, recognises)


def text_with(name: str, *marks: str) -> Kind:
    """A file that has all these texts near its start or its end."""
    return Kind(name, lambda path: all(mark.encode() in _ends(path) for mark in marks))


def picture(name: str) -> Kind:
    """A picture written by `save_picture`, which puts the kind's mark among its metadata."""
    unmarked = Kind(name, KEPT.recognises, (".png", ".svg", ".pdf"))
    return unmarked._replace(recognises=text_with(name, unmarked.mark).recognises)


def exactly(name: str, content: bytes) -> Kind:
    """A file that people edit, which may be replaced only by the same bytes."""
    return Kind(name, lambda path: path.stat().st_size == len(content) and path.read_bytes() == content)


def _ends(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(MARKED_BYTES)
        file.seek(max(path.stat().st_size - MARKED_BYTES, len(start)))
        return start + file.read(MARKED_BYTES)
