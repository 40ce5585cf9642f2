"""The threads that share the work on large data.

Work is cut into pieces by its size alone and their results are added in order, so the number of threads does not
change a result. While they run, BLAS is held to one thread, so that the two do not fight for the cores.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import copy_context
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

from gmengine.errors import Error
from gmengine.host.blas import one_blas_thread

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_THREADS = 1024
TURN, MOST_TURNS = 2_000_000, 32  # multiply-adds that are worth handing to a thread, and turns in one piece of work
MOVE = 8  # multiply-adds that take as long as moving one float through memory
CACHED_ENTRIES = 65_536  # of a temporary array that stays in cache
_SMALL_MATRIX = 256
_VARIABLE = "GMENGINE_THREADS"

_chosen: int | None = None
_inside = threading.local()


def set_threads(count: int | None) -> None:
    """Set how many threads share the work. Results do not depend on it, beyond rounding.

    Parameters
    ----------
    count : int or None
        From 1 to 1,024. None restores the default: the environment variable GMENGINE_THREADS, or else one for each
        core.

    Raises
    ------
    gm.Error
        If the count is out of that range.

    Notes
    -----
    While the engine works it holds BLAS to one thread, and OpenBLAS usually has one limit for the whole process. From
    threadpoolctl 3.8, the first thread to set that limit owns it. The engine leaves alone a limit that another thread
    owns, and does not stay the owner itself. A `threadpool_limits` block that another thread enters during a fit takes
    one thread for the original limit, and restores that as it ends. So set limits before starting threads that fit.

    Examples
    --------
    >>> gm.set_threads(1)
    >>> gm.get_threads()
    1
    >>> gm.set_threads(None)
    """
    global _chosen
    _chosen = None if count is None else _checked(count, "The number of threads")


def get_threads() -> int:
    """How many threads share the work.

    Returns
    -------
    int
        What `gm.set_threads` set, or the default.

    Raises
    ------
    gm.Error
        If GMENGINE_THREADS is not a valid count.

    Examples
    --------
    >>> gm.get_threads() >= 1
    True
    """
    if _chosen is not None:
        return _chosen
    if text := os.environ.get(_VARIABLE, "").strip():
        return _checked(int(text) if text.isdecimal() else text, _VARIABLE)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`work` on each item, in order. The first item to fail raises. A nested call adds no threads."""
    items = list(items)
    if len(items) < 2 or getattr(_inside, "busy", False):
        return [work(item) for item in items]
    count = min(get_threads(), len(items))
    results: list[Any] = [None] * len(items)
    failures: dict[int, BaseException] = {}
    waiting = iter(range(len(items)))

    def take_turns() -> None:
        with alone():
            while not failures and (number := next(waiting, None)) is not None:
                try:
                    results[number] = work(items[number])
                except BaseException as failure:
                    failures[-1 if isinstance(failure, KeyboardInterrupt) else number] = failure

    def help_out() -> None:
        with one_blas_thread():  # some BLAS libraries have a limit for each thread
            take_turns()

    others: list[Future[None]] = []
    with one_blas_thread():
        try:
            _start(help_out, count - 1, others)
            take_turns()
            _join(others)
        except BaseException as failure:  # such as Ctrl-C between items: no work may outlive the call
            failures[-1] = failure
            _join(others)
    if failures:
        raise failures[min(failures)]
    return results


def spans_of_work(count: int, work: int, least: int = 1) -> list[slice]:
    """`count` items, of `work` multiply-adds each, in about equal runs that are worth a thread's turn."""
    if count * work < 2 * TURN:
        return [slice(0, count)]
    parts = min(count * work // TURN, count // least, MOST_TURNS) // 2 * 2
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)] or [slice(0, count)]


def in_cache(work: Callable[[slice], Result], rows: int, width: int, least: int = 16) -> list[Result]:
    """`in_threads` on runs of rows so short that numpy's temporary arrays stay in cache."""
    step = max(CACHED_ENTRIES // width, least)
    return in_threads(work, (slice(first, min(first + step, rows)) for first in range(0, rows, step)))


@contextmanager
def alone() -> Iterator[None]:
    """For a thread that someone else has started, one for each core: it starts no others."""
    before, _inside.busy = getattr(_inside, "busy", False), True
    try:
        yield
    finally:
        _inside.busy = before


def blas_for(size: int) -> AbstractContextManager[None]:
    """For work whose matrices have no more rows than this. Small ones gain nothing from BLAS's threads."""
    return one_blas_thread() if size <= _SMALL_MATRIX else nullcontext()


def _start(work: Callable[[], None], count: int, started: list[Future[None]]) -> None:
    """None start once the main thread has ended, as in an exit handler. The caller then does all the work."""
    try:
        started.extend(_pool(os.getpid()).submit(copy_context().run, work) for _ in range(count))
    except RuntimeError as cause:
        if "shutdown" not in str(cause):
            raise


def _join(others: list[Future[None]]) -> None:
    for other in others:
        if not other.cancel():
            other.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork does not copy threads. They are started only as they are needed."""
    return ThreadPoolExecutor(MOST_THREADS, "gmengine")


def _checked(count: Any, what: str) -> int:
    if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= int(count) <= MOST_THREADS:
        raise Error(f"{what} must be a whole number from 1 to {MOST_THREADS:,}, not {count!r}.")
    return int(count)
