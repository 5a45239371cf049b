"""Make each kernel's machine code once, which keeps the first compile short.

Left to itself, numba optimises a function and makes its machine code, callees and all, again at every level
of calls. Here a kernel stays LLVM's intermediate code until an entry needs it, and one entry calls another
where that already is in memory.
"""

from functools import partial
from importlib import import_module
from types import SimpleNamespace
from typing import Any

from llvmlite.binding import add_symbol
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

ENTRIES: list[Any] = []  # every entry's dispatcher


class _EntryLibrary(JITCodeLibrary):
    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.callees: dict[str, partial[None]] = {}  # the entries that it calls, and how to load each
        self.enable_object_caching()

    def add_linking_library(self, library: Any) -> None:
        for entry in ENTRIES:
            for types, compiled in entry.overloads.items():
                if compiled.library is library:
                    symbol = compiled.fndesc.llvm_func_name
                    self.callees[symbol] = partial(_load, entry.__module__, entry.__name__, types, symbol)
                    return
        self.callees |= getattr(library, "callees", {})
        super().add_linking_library(library)

    def _verify_declare_only_symbols(self) -> None:
        pass


def _load(module: str, name: str, types: tuple[Any, ...], symbol: str) -> None:
    """Before cached code is loaded: have its callee ready, under the name that it had then."""
    entry = getattr(import_module(module), name)
    entry.compile(types)
    compiled = entry.overloads[types]
    add_symbol(symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


class _KernelLibrary(_EntryLibrary):
    attributes: tuple[str, ...] = ()

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            for attribute in () if function.is_declaration else self.attributes:
                function.attributes.add(attribute)
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """numba would give the machine code its Python objects, but there is neither."""
        return SimpleNamespace(set_env=lambda *_: None)


class EntryCompiler(Compiler):
    library = _EntryLibrary

    def compile_extra(self, function: Any) -> Any:
        library = self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        compiled = super().compile_extra(function)
        compiled.reload_init[:] = library.callees.values()
        return compiled


def kernel_compiler(*attributes: str) -> type[EntryCompiler]:
    """With these attributes of LLVM's. numba's own `forceinline` would pass on to every callee."""
    library = type("KernelLibrary", (_KernelLibrary,), {"attributes": attributes})
    return type("KernelCompiler", (EntryCompiler,), {"library": library})
