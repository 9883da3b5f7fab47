"""How kernels are compiled, and where their machine code is kept."""

import functools
import hashlib
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from torch_hosvd.backends.cpu.cache import Cache, NoCache
from torch_hosvd.backends.cpu.simd import LANES
from torch_hosvd.ops.learned import LEAST_ENERGY, MOST_ENERGY, REACH, UNITS

# No reference counts: kernels allocate nothing, and counting would take a lock on every call.
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy"}
_closures: Counter[tuple[str, str]] = Counter()


def device_function(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(_named(function))


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small function into each of its callers."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options, **_OPTIONS)(_named(function))


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep it on disk if anywhere is writable."""
    # numba notices changes only in the kernel's own file, so a hash of all goes into its name.
    function.__qualname__ += "_" + _fingerprint()
    compiled = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    try:
        compiled._cache = Cache(function)  # as cache=True does with numba's own
    except (RuntimeError, OSError):
        compiled._cache = NoCache()
    return compiled


def _named(function: Callable[..., Any]) -> Callable[..., Any]:
    """Number the closures that one factory makes.

    numba tells them apart only by the order of compiling. So a kernel that one process cached could
    be linked to another closure, of the same number, in a kernel that another process cached.
    """
    if "<locals>" in function.__qualname__:
        _closures[key := (function.__module__, function.__qualname__)] += 1
        function.__qualname__ += f"_{_closures[key]}"
    return function


@functools.cache
def _fingerprint() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    settings = repr((numba.config.BOUNDSCHECK, LANES, UNITS, LEAST_ENERGY, MOST_ENERGY, REACH))
    return hashlib.sha256(sources + settings.encode()).hexdigest()[:8]
