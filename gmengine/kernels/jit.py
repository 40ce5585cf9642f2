"""How kernels are compiled: lazily, cached on disk, without the GIL, and with NaN and infinity respected."""

import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted, register_jitable

from gmengine.kernels.cache import KernelCache, refuse_to_interpret

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}

_IMPORT = re.compile(rb"^from gmengine\.(kernels\.\w+|distributions\.compiled) import", re.MULTILINE)

# A difference this small, beside the terms that made it, is a zero with rounding error on it.
CANCELLED = 1e-11


@cache
def _version(path: Path) -> int:
    """Of a file and the helpers that it imports. numba notices a change only in a kernel's own file."""
    source, package = path.read_bytes(), Path(__file__).parents[1]
    imported = (package / f"{name.decode().replace('.', '/')}.py" for name in _IMPORT.findall(source))
    return zlib.crc32(source + repr([*map(_version, imported)]).encode())


def kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """An entry point, called from Python."""
    function.__qualname__ += f"_{_version(Path(function.__code__.co_filename)):08x}"
    compile_with: Any = numba.njit
    dispatcher = compile_with(**_OPTIONS)(function)
    if not is_jitted(dispatcher):
        return refuse_to_interpret
    cast(Any, dispatcher)._cache = KernelCache(function)
    return cast(Any, dispatcher)


def helper(function: Function, inline: bool = True) -> Function:
    """A piece of a kernel. It cannot allocate, and in return passing arrays to it costs no reference counting."""
    # Unlike njit, this does not compile again for every literal argument.
    return cast(
        Function, register_jitable(_nrt=False, no_cpython_wrapper=True, forceinline=inline, **_OPTIONS)(function)
    )


def routine(function: Function) -> Function:
    """A helper that is compiled apart, so that its loops have all the registers."""
    return helper(function, inline=False)


@helper
def settled(total: float, magnitude: float) -> float:
    """`total`, or exactly zero where it is all that cancellation left of terms of size `magnitude`."""
    return 0.0 if abs(total) <= CANCELLED * magnitude else total
