"""How code is compiled and cached, and how its state is declared."""

import hashlib
import os
import stat
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, TypeVar, cast, get_args, get_origin

import numba
import numpy as np
from llvmlite.binding import get_host_cpu_name
from numba.core.codegen import get_host_cpu_features
from numba.extending import register_jitable
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]
Indices = NDArray[np.uint32]

CACHE_LINE = 64
ELEMENTS: dict[Any, Any] = {int: np.int64, float: np.float64, bool: np.bool_}
ELEMENTS |= {Floats: np.float64, Ints: np.int64, Bytes: np.uint8, Indices: np.uint32}

# Without numba's runtime (_nrt) compiled code cannot allocate, and it counts no references.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile into the kernels that call it. Called from Python, it is the plain function."""
    return cast(Function, register_jitable(**OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A kernel on the hot path that is worth copying into each caller."""
    return cast(Function, register_jitable(forceinline=True, **OPTIONS)(function))


def entry(function: Function) -> Function:
    """Compile a kernel for Python to call. It releases the GIL, and its machine code is cached."""
    previous = numba.config.CACHE_DIR
    folder = cache_folder(function.__module__.partition(".")[0])
    numba.config.CACHE_DIR = str(folder)  # numba reads this once, while it decorates
    try:
        return cast(Function, numba.njit(function, nogil=True, cache=folder is not None, **OPTIONS))
    finally:
        numba.config.CACHE_DIR = previous


@cache
def cache_folder(package: str) -> Path | None:
    """A private folder named after the sources, since numba does not notice a changed callee.

    The name also has all that numba does notice, so a mark in the folder can say that compiling is done.
    """
    cpu = get_host_cpu_name(), get_host_cpu_features()
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {numba.config.BOUNDSCHECK} {cpu}".encode())
    for name in sorted({"pff", package}):
        spec = find_spec(name) if name != "__main__" else None
        for root in (spec and spec.submodule_search_locations) or ():
            for path in sorted(Path(root).rglob("*.py")):
                source = path.read_bytes()
                if b"pff.compiled" in source or (name, path.name) == ("pff", "limits.py"):
                    digest.update(os.fsencode(f"{path} {path.stat().st_mtime_ns}") + source)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    user = os.getuid() if hasattr(os, "getuid") else 0
    for place in (
        os.environ.get("PFF_CACHE_DIR"),
        f"{home}/pff",
        f"{tempfile.gettempdir()}/pff-cache-{user}",
    ):
        if place and _is_ours(Path(place), user):
            return Path(place, digest.hexdigest()[:16])
    return None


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


class Fields(np.void):  # type: ignore[misc]
    """A record as Python sees it. With np.record, each field or call of a large one costs about 100 µs."""

    def __getattr__(self, name: str) -> Any:
        if name not in (self.dtype.fields or ()):
            raise AttributeError(name)
        return self[name]

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    @property
    def data(self) -> Any:
        """numba finds a record's memory here. NumPy's own buffer would spell out every field first."""
        return np.frombuffer(self, np.uint8)  # type: ignore[call-overload]


class Record:
    """Plain data that kernels change in place. The annotations become a structured dtype.

    A field is an `int`, a `float`, a `bool`, another Record, or an array with its shape:
    `Annotated[Floats, 3]`, `Annotated[list[Other], 8]`. A string in an annotation describes the field.
    """

    dtype: ClassVar[np.dtype[Any]]
    alignment: ClassVar[int]
    meanings: ClassVar[dict[str, str]]

    def __init_subclass__(cls) -> None:
        fields, end, cls.alignment, cls.meanings = {}, 0, 1, {}
        for name, hint in cls.__annotations__.items():
            kind, *notes = get_args(hint) if get_origin(hint) is Annotated else (hint,)
            kind = get_args(kind)[0] if get_origin(kind) is list else kind
            element = np.dtype(ELEMENTS.get(kind) or kind.dtype)
            field = np.dtype((element, tuple(note for note in notes if isinstance(note, int))))
            # Large arrays start on a cache line, so that no vector load straddles two.
            alignment = CACHE_LINE if field.itemsize >= 512 else getattr(kind, "alignment", element.itemsize)
            start = end + -end % alignment
            fields[name], end, cls.alignment = (
                (field, start),
                start + field.itemsize,
                max(cls.alignment, alignment),
            )
            cls.meanings[name] = "".join(note for note in notes if isinstance(note, str))
        formats, offsets = zip(*fields.values(), strict=True)
        layout = {
            "names": list(fields),
            "formats": formats,
            "offsets": offsets,
            "itemsize": end + -end % cls.alignment,
        }
        cls.dtype = np.dtype((Fields, np.dtype(layout)))  # type: ignore[call-overload]

    @classmethod
    def new(cls) -> Self:
        """One record of zeros that starts on a cache line."""
        memory = np.zeros(cls.dtype.itemsize + CACHE_LINE, np.uint8)
        start = -memory.ctypes.data % CACHE_LINE
        return cast(Self, memory[start : start + cls.dtype.itemsize].view(cls.dtype)[0])

    @classmethod
    def array(cls, length: int) -> Any:
        """Records of zeros, as a structured array."""
        return np.zeros(length, cls.dtype)
