"""Write a file whole or not at all: beside its place first, then renamed over it."""

import io
import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, TextIO

from pff.writing.kinds import Kind

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def is_stream(path: Path) -> bool:
    """A pipe, a terminal or a name like /dev/stdout, which is written through and never replaced."""
    special = path.exists() and not (path.is_file() or path.is_dir())
    return special or str(path.absolute()).startswith(("/dev/std", "/dev/fd/", "/proc/self/fd/"))


def draft_of(path: Path) -> Path:
    """A new hidden name in the folder that really holds `path`, so that a link is followed and kept."""
    return path.resolve().with_name(f"{_draft_stem(path)}-{os.urandom(6).hex()}.tmp")


def drafts_of(path: Path) -> list[Path]:
    return list(path.resolve().parent.glob(f"{_draft_stem(path)}-{'?' * 12}.tmp"))


def _draft_stem(path: Path) -> str:
    return f".pff-{zlib.crc32(os.fsencode(path.resolve().name)):08x}"


@contextmanager
def whole(path: Path) -> Iterator[BinaryIO]:
    """A file to write. It takes the place of `path` when the block ends, unless the block raises."""
    if is_stream(path):
        with path.open("ab") as stream:
            yield stream
        return
    draft = draft_of(path)
    try:
        with draft.open("xb") as file:
            with suppress(OSError):  # there may be no earlier file, or a file system without modes
                os.fchmod(file.fileno(), stat.S_IMODE(path.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path.resolve())
    except OSError as error:
        if error.filename in (None, str(draft)):
            error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def whole_text(path: Path) -> Iterator[TextIO]:
    """As `whole`, in UTF-8, with line ends left as they are written."""
    with whole(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        try:
            yield text
        finally:
            text.detach()


def write_whole(path: Path, content: bytes | str) -> None:
    with whole(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def save_picture(figure: "Figure", path: Path, kind: Kind, dpi: int = 90) -> None:
    """In the format that the name's suffix gives, and marked as a picture of this kind."""
    with whole(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=dpi, metadata={"Creator": kind.mark})


def sync_folder(path: Path) -> None:
    """Make a new file's name outlive a power cut, where the file system can."""
    with suppress(OSError):
        folder = os.open(path.resolve().parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
