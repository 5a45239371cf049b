"""The one rule for every output, checked before the work is done.

An output never replaces an input of its own command. It replaces any other file only if that file is empty,
or is recognisably an earlier output of the same kind, or if the user gave --overwrite.
"""

import errno
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from pff.errors import InputError
from pff.writing.kinds import KEPT, Kind
from pff.writing.whole import draft_of, is_stream


def check_outputs(
    outputs: Iterable[tuple[Path | None, Kind]], inputs: Iterable[Path | None] = (), overwrite: bool = False
) -> None:
    """Refuse an output that breaks the rule or cannot be written. Paths that are None are passed over."""
    read = {_identity(path) for path in inputs if path}
    written: set[object] = set()
    for path, kind in outputs:
        if path is None:
            continue
        if kind.suffixes and path.suffix.lower() not in kind.suffixes:
            *most, last = kind.suffixes
            raise InputError(f"{path}: its name must end in {', '.join(most)} or {last}")
        try:
            if is_stream(path):
                continue
            if _identity(path) in read:
                raise InputError(f"{path} is an input of this command; choose another name for the output")
            if _identity(path) in written:
                raise InputError(f"{path} is named twice; each output needs a file of its own")
            written.add(_identity(path))
            if path.is_file() and path.stat().st_size and not overwrite and not kind.recognises(path):
                why = "exists" if kind is KEPT else f"holds something else than an earlier {kind.name}"
                raise InputError(f"{path} {why}; choose another name, or add --overwrite")
            _try_writing(path)
        except (OSError, RuntimeError) as error:  # the second is a loop of links
            raise InputError(f"{path}: cannot be written: {getattr(error, 'strerror', error)}") from None


@contextmanager
def files_read() -> Iterator[list[Path]]:
    """Collects every file opened inside the block, so that a file which settings name counts as an input."""
    opened: list[Path] = []
    _collectors().append(opened)
    try:
        yield opened
    finally:
        _collectors().pop()


@cache
def _collectors() -> list[list[Path]]:
    """Python tells its audit hooks of each open, whichever library asks for it."""
    collectors: list[list[Path]] = []

    def hear(event: str, arguments: tuple[object, ...]) -> None:
        if collectors and event == "open" and isinstance(name := arguments[0], str | bytes | os.PathLike):
            for opened in collectors:
                opened.append(Path(os.fsdecode(name)))

    sys.addaudithook(hear)
    return collectors


def _identity(path: Path) -> object:
    """Equal for every name of one file, hard links included."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return os.path.realpath(str(path).replace("\0", ""))
    return status.st_dev, status.st_ino


def _try_writing(path: Path) -> None:
    if path.is_dir():
        raise OSError(errno.EISDIR, "it is a folder")
    if path.exists() and not os.access(path, os.W_OK):
        raise OSError(errno.EACCES, "it is read-only")
    draft = draft_of(path)
    draft.touch(exist_ok=False)
    draft.unlink()
