"""How code is compiled, and how its state is declared."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Self, TypeVar, cast, get_args, get_origin

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from pff.compiled.cache import Cache, cache_folder
from pff.compiled.linking import ENTRIES, EntryCompiler, kernel_compiler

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
    return cast(Function, register_jitable(pipeline_class=kernel_compiler(), **OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A kernel on the hot path that is worth copying into each caller."""
    return cast(
        Function, register_jitable(pipeline_class=kernel_compiler("alwaysinline"), **OPTIONS)(function)
    )


def rare(function: Function) -> Function:
    """A kernel for faults and operators. It is compiled small, and kept out of the hot path's way."""
    compiler = kernel_compiler("noinline", "cold", "optsize", "minsize")
    return cast(Function, register_jitable(pipeline_class=compiler, **OPTIONS)(function))


def entry(function: Function) -> Function:
    """Compile a kernel for Python to call. It releases the GIL, and its machine code is cached."""
    compiled = numba.njit(function, nogil=True, pipeline_class=EntryCompiler, **OPTIONS)
    ENTRIES.append(compiled)
    if folder := cache_folder(function.__module__.partition(".")[0]):
        compiled._cache = Cache(function, folder)  # what `cache=True` does, with our own class
    return cast(Function, compiled)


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
