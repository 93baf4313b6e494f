"""Numba's decorator, with a cache that outlives neither an edit nor an upgrade, and that may be missing or damaged.

Numba's own cache runs whatever machine code it finds, even that for other argument types, and then returns wrong
numbers. The checks need its internals, so pyproject.toml caps its version.
"""

import gc
import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from time import monotonic
from typing import Any

import numba
from numba.core import cgutils, event
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature
from numba.extending import intrinsic, is_jitted

from abstraction.runtime.progress import log

# For loops that allocate nothing. Counting the references to their arrays would take longer than a short row does.
PLAIN = {"cache": True, "nogil": True, "_nrt": False}
_SECONDS_BETWEEN_NOTICES = 10


@cache
def _fingerprint(module_name: str) -> str:
    """A digest of what a module compiles in: its source, its constants, and the functions and tuples it imports."""
    module = sys.modules[module_name]
    sources = {
        value.__module__
        for value in vars(module).values()
        if is_jitted(value) or (isinstance(value, type) and issubclass(value, tuple))
    }
    constants = [value for value in vars(module).values() if isinstance(value, int | float)]
    digest = hashlib.sha256(Path(inspect.getfile(module)).read_bytes() + repr(constants).encode())
    for source in sorted(sources - {module_name}):
        digest.update(_fingerprint(source).encode())
    return digest.hexdigest()[:8]


def _checksum(code: bytes, codegen: Any) -> bytes:
    """A digest of the code and its target, since a write that failed can leave an older file under a new index."""
    return hashlib.sha256(repr((numba.__version__, codegen.magic_tuple())).encode() + code).digest()


class _CheckedEntries(CompileResultCacheImpl):
    """Machine code with a checksum, since a damaged byte may crash or give wrong numbers."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        # Numba's own cache cannot read these files, so it must not find them.
        return f"{super().get_filename_base(fullname, abiflags)}.checked"

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        code = dumps(super().reduce(compiled))
        return code, _checksum(code, compiled.codegen)

    def rebuild(self, context: Any, entry: tuple[bytes, bytes]) -> Any:
        code, checksum = entry
        return super().rebuild(context, pickle.loads(code)) if checksum == _checksum(code, context.codegen()) else None


class _ForgivingCache(FunctionCache):
    """A cache that compiles again what it cannot read, and keeps for this process alone what it cannot write."""

    _impl_class = _CheckedEntries

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # Unpickling garbage can raise anything.
            with suppress(OSError):
                self.flush()  # Nothing can be added to a damaged index.
            return None
        # Two processes that add to one index at once can give one file to different argument types.
        arguments, _ = normalize_signature(signature)
        return compiled if compiled is not None and compiled.signature.args == tuple(arguments) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # It reads the index first, which may be damaged and read-only.
            super().save_overload(signature, compiled)


class _ForLinking(JITCodeLibrary):
    """Code that only other kernels call. They link it in and optimise it, so doing that here too would be wasted."""

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "internal"  # Nothing here calls it, so it is dropped.
        super()._optimize_final_module()


class _CalleeCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _Kernel(CPUDispatcher):
    """Other kernels see a twin of it, which needs no wrapper for Python and no machine code of its own."""

    @cached_property
    def _callee(self) -> Any:
        return CPUDispatcher(self.py_func, {}, self.targetoptions | {"no_cpython_wrapper": True}, _CalleeCompiler)

    @property
    def _numba_type_(self) -> Any:
        return self._callee._numba_type_

    def compile(self, signature: Any) -> Any:
        """Without collecting garbage meanwhile, which would take a tenth of the time."""
        resume = gc.enable if gc.isenabled() else lambda: None
        gc.disable()
        try:
            return super().compile(signature)
        finally:
            resume()


class _Notices(event.Listener):
    """Says that a kernel is being compiled, and says it again now and then."""

    due = 0.0

    def on_start(self, compiling: Any) -> None:
        if isinstance(compiling.data["dispatcher"], _Kernel) and monotonic() > self.due:
            log.info("Still compiling." if self.due else "Compiling for this machine, which only the first use needs.")
            self.due = monotonic() + _SECONDS_BETWEEN_NOTICES

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _notices := _Notices())


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """In a kernel, `prefetch(array, index)` has the processor fetch an item that will be read soon."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        item = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
        given = [builder.bitcast(item, cgutils.voidptr_t), *map(cgutils.int32_t, (0, 3, 1))]  # Data, to read and keep.
        kind = cgutils.ir.FunctionType(cgutils.ir.VoidType(), [value.type for value in given])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), given)

    return numba.void(array, index), generate


def njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's decorator, with the module's fingerprint in the function's name, after which the cache is named.

    Numba alone would keep old code after a callee or a constant in another file changed. It also refuses a function
    outright if it finds no folder for a cache. Here each process then compiles anew.
    """

    def compiled(function: Callable[..., Any]) -> Any:
        flags = {name: value for name, value in options.items() if name != "cache"}
        dispatcher = _Kernel(function, {}, flags | {"nopython": True, "no_cfunc_wrapper": True})
        if options.get("cache"):
            with suppress(RuntimeError, OSError):
                function.__qualname__ += f"_{_fingerprint(function.__module__)}"
                dispatcher._cache = _ForgivingCache(function)
        return dispatcher

    return compiled
