"""Numba's decorator, with a cache that outlives neither an edit nor an upgrade, and that may be missing."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.extending import is_jitted

# For loops that allocate nothing. Counting the references to their arrays would take longer than a short row does.
PLAIN = {"cache": True, "nogil": True, "_nrt": False}


@cache
def _fingerprint(module_name: str) -> str:
    """Of a module's source, and of those whose kernels and named tuples it imports."""
    module = sys.modules[module_name]
    sources = {
        value.__module__
        for value in vars(module).values()
        if is_jitted(value) or (isinstance(value, type) and issubclass(value, tuple))
    }
    digest = hashlib.sha256(Path(inspect.getfile(module)).read_bytes())
    for source in sorted(sources - {module_name}):
        digest.update(_fingerprint(source).encode())
    return digest.hexdigest()[:8]


def njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba names a cache after its function, so the fingerprint goes into that name.

    By itself it would keep old code after a callee in another file changed, and fail on a cache whose argument types
    have moved. It also refuses a function outright if it finds no folder for a cache. Then each process compiles anew.
    """

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            function.__qualname__ += f"_{_fingerprint(function.__module__)}"
            return numba.njit(**options)(function)
        except (RuntimeError, OSError):
            return numba.njit(**options | {"cache": False})(function)

    return compiled
