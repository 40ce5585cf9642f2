"""Compiled kernels on disk. Whatever is wrong with a file or its folder costs a compilation and no more.

numba chooses the folder, and turns a kernel into bytes and back. Its own files are not used: it runs their machine
code unchecked, and processes that compile at once can cross the entries of their index.
"""

import hashlib
import logging
import os
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, config, serialize

from gmengine.errors import Error
from gmengine.kernels import ahead

_NOTICE = "gmengine is compiling kernels, which can take up to a minute. Later runs load them from a cache on disk."
_UNSAVED = "gmengine cannot cache its kernels (%s), so the next run will compile them again. Set NUMBA_CACHE_DIR."
_DIGEST_BYTES = hashlib.sha256().digest_size

_log = logging.getLogger(__name__)


class KernelCache(caching.NullCache):
    """One kernel's cache. numba asks it for each new signature before compiling, and tells it the result."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._function.__name__
        if (compiled := self._loaded(signature, context)) is not None:
            ahead.is_loaded(name)
            return compiled
        settings: Any = config
        settings.reload_config()  # as the compiler is about to
        if settings.DISABLE_JIT:  # since this kernel was declared
            refuse_to_interpret()
        _warn_once(_NOTICE)
        return self._loaded(signature, context) if ahead.before_compiling(name) else None

    def _loaded(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            return self._on_disk().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            self._on_disk().save_overload(signature, compiled)
        except RuntimeError:
            _warn_once(_UNSAVED % "no folder can be written to")
        except Exception as cause:
            _warn_once(_UNSAVED % (getattr(cause, "strerror", None) or repr(cause)))

    def _on_disk(self) -> Any:
        """Raises if numba finds no folder that it can write to."""
        numba_cache: Any = caching.FunctionCache(self._function)
        numba_cache._cache_file = _CheckedFiles(
            Path(numba_cache.cache_path), numba_cache._impl.filename_base, numba_cache._impl.locator.get_source_stamp()
        )
        return numba_cache


class _CheckedFiles:
    """One file for each signature and processor, which starts with a digest of its name, source and contents."""

    def __init__(self, folder: Path, kernel: str, source_stamp: Any) -> None:
        self._folder, self._kernel, self._source_stamp = folder, kernel, source_stamp

    def load(self, key: Any) -> Any:
        path = self._path(key)
        stored = path.read_bytes()
        digest, contents = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        return pickle.loads(contents) if digest == self._digest(path, contents) else None

    def save(self, key: Any, compiled: Any) -> None:
        path, contents = self._path(key), serialize.dumps(compiled)
        draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
        try:
            draft.write_bytes(self._digest(path, contents) + contents)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)

    def _digest(self, path: Path, contents: bytes) -> bytes:
        return hashlib.sha256(repr((path.name, self._source_stamp)).encode() + contents).digest()

    def _path(self, key: Any) -> Path:
        variant = hashlib.sha256(repr((key, numba.__version__, llvmlite.__version__)).encode()).hexdigest()
        return self._folder / f"{self._kernel}.{variant[:16]}.nbc"


def refuse_to_interpret(*_: Any, **__: Any) -> Any:
    """Kernels hold vector instructions that have no meaning in Python."""
    raise Error("NUMBA_DISABLE_JIT is set, but gmengine's kernels run only when compiled. Unset it, or set it to 0.")


@cache
def _warn_once(message: str) -> None:
    _log.warning(message)
