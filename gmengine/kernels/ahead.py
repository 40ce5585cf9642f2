"""Kernels compiled in a second process while this one compiles others. numba compiles on one core, under a lock.

The helper leaves each in the cache on disk. If it cannot start, or fails, the kernel is compiled here as usual.
"""

import atexit
import os
import subprocess
import sys
import threading
from pathlib import Path

from gmengine.threads import get_threads

_HELPER = "from gmengine.kernels.samples import compile_named; import sys; compile_named(sys.argv[1:])"
_LONGEST_WAIT = 300  # seconds

_lock = threading.Lock()
_expected: dict[str, None] = {}  # names, in the order in which they will be needed
_helpers: dict[str, "subprocess.Popen[bytes] | None"] = {}


def expect(*names: str) -> None:
    """These kernels, which `samples` knows, will soon be called. It costs nothing unless another must be compiled."""
    _expected.update(dict.fromkeys(names))


def is_loaded(name: str) -> None:
    _helpers.setdefault(name, None)


def before_compiling(name: str) -> bool:
    """Start a helper on each kernel that is expected. Whether one has had this kernel, and has now finished."""
    with _lock:
        helper = _helpers.setdefault(name, None)
        _helpers[name] = None
        if get_threads() > 1 and sys.executable and not getattr(sys, "frozen", False):
            for other in [other for other in _expected if other not in _helpers]:
                _helpers[other] = _started(other)
    if helper is None:
        return False
    try:
        return helper.wait(_LONGEST_WAIT) == 0
    except subprocess.TimeoutExpired:
        helper.kill()
        return False


def _started(name: str) -> "subprocess.Popen[bytes] | None":
    path = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, sys.path)])
    quiet = subprocess.DEVNULL
    try:
        helper = subprocess.Popen(
            [sys.executable, "-P", "-c", _HELPER, name],
            env=os.environ | {"PYTHONPATH": path, "GMENGINE_THREADS": "1"},
            stdin=quiet,
            stdout=quiet,
            stderr=quiet,
        )
    except OSError:
        return None
    atexit.register(_stop, helper, os.getpid())
    return helper


def _stop(helper: "subprocess.Popen[bytes]", owner: int) -> None:
    if os.getpid() == owner:
        helper.kill()
        helper.wait()
