"""Many small fits on all cores. They spend their time in Python, so threads would only take turns."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from gmengine.threads import alone, get_threads

Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_STARTING = 8.0  # seconds of work that is left
_BATCH_SECONDS, _BATCHES_FOR_A_WORKER = 2.0, 4


def in_processes(work: Callable[[Item], Result], items: Sequence[Item], client: Any = None) -> Iterator[Result]:
    """`work` on each item, in order, on a Dask client if there is one. The first two are done here: one compiles any
    kernels for the others, and the next shows whether they are worth a process. That changes no result."""
    seconds = 0.0
    for item in items[:2]:
        began, result = time.perf_counter(), _on_each(work, [item])[0]
        seconds = time.perf_counter() - began
        yield result
    rest, workers = items[2:], sum(client.nthreads().values()) if client else get_threads()
    if not client and (workers == 1 or seconds * len(rest) < _WORTH_STARTING):
        yield from (_on_each(work, [item])[0] for item in rest)
        return
    size = max(min(round(_BATCH_SECONDS / (seconds or 1.0)), len(rest) // (_BATCHES_FOR_A_WORKER * workers or 1)), 1)
    batches = [partial(_on_each, work, rest[first : first + size]) for first in range(0, len(rest), size)]
    for results in _on_cluster(batches, client) if client else _on_cores(batches, workers):
        yield from results


def _on_each(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    with alone():
        return [work(item) for item in items]


def _on_cores(batches: Sequence[Callable[[], list[Result]]], workers: int) -> Iterator[list[Result]]:
    from joblib import Parallel, delayed

    yield from Parallel(min(workers, len(batches)), return_as="generator", max_nbytes=None)(
        delayed(batch)() for batch in batches
    )


def _on_cluster(batches: Sequence[Callable[[], list[Result]]], client: Any) -> Iterator[list[Result]]:
    futures = [client.submit(batch, pure=False) for batch in batches]
    try:
        yield from (future.result() for future in futures)
    finally:
        client.cancel(futures)
