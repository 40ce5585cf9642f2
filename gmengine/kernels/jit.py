"""How kernels are compiled: lazily, cached on disk, without the GIL, and with NaN and infinity respected."""

import logging
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}

# numba notices a change only in a kernel's own file. With this in its name, a change in a helper's counts too.
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))

_NOTICE = "gmengine is compiling kernels, which can take up to a minute. Later runs load them from a cache on disk."

# A difference this small, beside the terms that made it, is a zero with rounding error on it.
CANCELLED = 1e-11


class _Notice(event.Listener):
    """Says, once in a process, why it has paused."""

    given = False

    def on_start(self, compilation: Any) -> None:
        if not self.given and compilation.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.given = True
            logging.getLogger(__name__).warning(_NOTICE)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """An entry point, called from Python."""
    function.__qualname__ += f"_{_SOURCES:08x}"
    compile_with: Any = numba.njit
    try:
        return cast(Any, compile_with(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere to write the cache
        return cast(Any, compile_with(**_OPTIONS)(function))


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
