"""Where compiled code is kept between runs, and how the cache survives damage and is kept small."""

import hashlib
import os
import re
import shutil
import stat
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import get_host_cpu_name
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features

# The key covers every file that mentions pff.compiled, and these plain ones, whose values kernels compile in.
CONSTANTS = ("pff/limits.py", "pff/wire/packets.py")
UNUSED_S = 30 * 86_400  # after which a folder is removed


class Cache(FunctionCache):  # type: ignore[misc]
    """numba's cache of one function. A file that cannot be read or written costs only a compile."""

    def __init__(self, function: Any, folder: Path) -> None:
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            super().__init__(function)
        finally:
            numba.config.CACHE_DIR = previous

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling what a power cut left can raise anything
            _announce_damage()
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            super().save_overload(signature, compiled)


@cache
def _announce_damage() -> None:
    print("pff: the cache of compiled code is damaged; compiling again", file=sys.stderr, flush=True)


@cache
def cache_folder(package: str) -> Path | None:
    """A private folder named after the sources, since numba does not notice a changed callee.

    The name also has all that numba does notice, so a mark in the folder can say that compiling is done.
    """
    cpu = get_host_cpu_name(), get_host_cpu_features()
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {numba.config.BOUNDSCHECK} {cpu}".encode())
    for path, source in sources(package):
        digest.update(os.fsencode(f"{path} {path.stat().st_mtime_ns}") + source)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    user = os.getuid() if hasattr(os, "getuid") else 0
    for place in (
        os.environ.get("PFF_CACHE_DIR"),
        f"{home}/pff",
        f"{tempfile.gettempdir()}/pff-cache-{user}",
    ):
        if place and _is_ours(Path(place), user):
            folder = Path(place, digest.hexdigest()[:16])
            with suppress(OSError):
                os.utime(folder)  # its time says when it was last used
            _remove_unused(Path(place))
            return folder
    return None


def sources(package: str) -> Iterator[tuple[Path, bytes]]:
    """The files that this package's machine code is made from."""
    for name in sorted({"pff", package}):
        spec = find_spec(name) if name != "__main__" else None
        for root in (spec and spec.submodule_search_locations) or ():
            for path in sorted(Path(root).rglob("*.py")):
                source = path.read_bytes()
                if b"pff.compiled" in source or path.as_posix().endswith(CONSTANTS):
                    yield path, source


def _is_ours(folder: Path, user: int) -> bool:
    """Cached code gets executed, so nobody else may be able to write it."""
    try:
        if str(folder).startswith("~"):
            return False
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    return status.st_uid == user and not status.st_mode & stat.S_IWOTH and os.access(folder, os.W_OK)


def _remove_unused(place: Path) -> None:
    """Only what is plainly ours, since PFF_CACHE_DIR may name a folder with other things in it."""
    with suppress(OSError):
        for folder in place.iterdir():
            named = re.fullmatch(r"[0-9a-f]{16}", folder.name)
            if named and time.time() - folder.stat().st_mtime > UNUSED_S and any(folder.glob("*/*.nbi")):
                shutil.rmtree(folder, ignore_errors=True)
