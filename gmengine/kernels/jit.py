"""How kernels are compiled: lazily, cached on disk, without the GIL, and with NaN and infinity respected."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}

# A difference this small, beside the terms that made it, is a zero with rounding error on it.
CANCELLED = 1e-11


def kernel(function: Function) -> Function:
    """An entry point, called from Python."""
    compile_with: Any = numba.njit
    try:
        return cast(Function, compile_with(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere to write the cache
        return cast(Function, compile_with(**_OPTIONS)(function))


def helper(function: Function) -> Function:
    """A piece of a kernel. It cannot allocate, and in return passing arrays to it costs no reference counting."""
    compile_with: Any = numba.njit
    return cast(Function, compile_with(_nrt=False, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


@helper
def settled(total: float, magnitude: float) -> float:
    """`total`, or exactly zero where it is all that cancellation left of terms of size `magnitude`."""
    return 0.0 if abs(total) <= CANCELLED * magnitude else total
