"""How the numba kernels are compiled and cached. Import this only where one is needed."""

import gc
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.compiler import Compiler

_F = TypeVar("_F", bound=Callable[..., Any])

# Starts a counter that is passed on. For a literal 0, numba would compile the callee once more.
ZERO = cast(int, np.int64(0))


class _Compiler(Compiler):
    """Pauses the garbage collector, whose sweeps of all of PyPSA took a tenth of the time."""

    def compile_extra(self, func: Any) -> Any:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if collecting:
                gc.enable()


_CACHED: list[Any] = []
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "pipeline_class": _Compiler,
    # A kernel allocates nothing, so it need not count references to its arrays on every call.
    "_nrt": False,
}


def inner(function: _F) -> _F:
    """Compile a function that only other compiled functions may call."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(_F, numba.njit(**options)(function))


def inlined(function: _F) -> _F:
    """Make a function part of its only caller.

    numba optimises each function anew with all that it calls, so every level of calls above the
    Newton step would compile the Newton step once more.
    """
    return cast(_F, numba.njit(inline="always", **_OPTIONS)(function))


def entry(function: _F, signature: Any = None) -> _F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk.

    With a `signature` it is compiled at once, and the caller must see to the arguments' types:
    numba's own check would refuse arrays inside tuples unless their memory layout is the same.
    """
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    try:
        compiled = numba.njit(signature, nogil=True, cache=True, **_OPTIONS)(function)
        _CACHED.append(compiled)
    except RuntimeError:  # There is no folder that the cache may be written to.
        compiled = numba.njit(signature, nogil=True, **_OPTIONS)(function)
    if signature is None or compiled is function:  # the latter with NUMBA_DISABLE_JIT
        return cast(_F, compiled)
    return cast(_F, compiled.get_overload(signature))


@cache
def _digest(folder: Path) -> str:
    """Return a digest of a kernel's source files, for the names of its cache files.

    numba renews a cached function when its own file changes, but not when a function that it
    calls does. With the versions in the digest, a name alone tells whether a file is of use.
    """
    sources = b"".join(path.read_bytes() for path in [*sorted(folder.glob("*.py")), Path(__file__)])
    return hashlib.sha256(sources + f"{numba.__version__} {sys.version}".encode()).hexdigest()[:8]


def cache_is_incomplete() -> bool:
    """Tell whether there is a cache on disk that still lacks a function imported so far."""
    return not all(
        any(Path(each.stats.cache_path).glob(f"*.{each.py_func.__qualname__}-*.nbc"))
        for each in _CACHED
        if hasattr(each, "stats")  # not with NUMBA_DISABLE_JIT
    )
