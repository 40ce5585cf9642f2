"""Large working arrays, whose memory is used again once nothing refers to them.

The first touch of fresh memory can cost more than the pass that fills it, and the system takes large blocks back as
soon as they are freed. So up to `KEPT_BYTES` of them are kept for the next E step or query.
"""

import math
import weakref
from collections import deque
from contextlib import suppress

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.threads import MOVE, in_threads, spans_of_work

KEPT_BYTES = 200_000_000
CACHE_LINE = 8  # floats

_TINY = 1 << 12  # floats; finding a cache line would take longer than it saves
_SMALLEST = 1 << 15  # floats; malloc itself reuses anything smaller
_HUGE_PAGE = 1 << 18  # floats
_spare: deque[Array] = deque(maxlen=24)  # no lock: a finaliser can run at any point, and each operation is atomic


def empty(*shape: int) -> Array:
    """As `np.empty`, but starting on a cache line unless it is tiny. A large one starts on a huge page."""
    size = math.prod(shape)
    if size < _TINY:
        return np.empty(shape)
    if size < _SMALLEST:
        return _aligned(size, CACHE_LINE).reshape(shape)
    block = _spare_block(size)
    lease = np.frombuffer(block.data, count=size)  # every view of it keeps it alive, where a slice would keep `block`
    weakref.finalize(lease, _keep, block).atexit = False
    return lease.reshape(shape)


def integers(count: int) -> Ints:
    return empty(count).view(np.int64)


def zeros(*shape: int) -> Array:
    array = empty(*shape)
    clear(array.reshape(-1))
    return array


def clear(vector: Array) -> None:
    if len(vector) < _SMALLEST:
        return vector.fill(0.0)
    in_threads(lambda span: vector[span].fill(0.0), spans_of_work(len(vector), MOVE))


def copy(array: Array) -> Array:
    if array.dtype != np.float64 or array.size < _SMALLEST:
        return array.copy()
    result = empty(*array.shape)
    in_threads(
        lambda span: np.copyto(result[span], array[span]),
        spans_of_work(len(array), MOVE * array[0].size),
    )
    return result


def take(array: Array, rows: Ints) -> Array:
    result = empty(len(rows), *array.shape[1:])
    in_threads(
        lambda span: array.take(rows[span], 0, result[span], "clip"), spans_of_work(len(rows), MOVE * array[0].size)
    )
    return result


def _aligned(size: int, boundary: int) -> Array:
    block = np.empty(size + boundary)
    return block[-block.ctypes.data // 8 % boundary :][:size]


def _spare_block(size: int) -> Array:
    with suppress(IndexError):
        for _ in range(len(_spare)):
            block = _spare.pop()
            if size <= len(block) <= 1.25 * size:
                return block
            _spare.appendleft(block)
    return _aligned(size, _HUGE_PAGE if size >= 2 * _HUGE_PAGE else CACHE_LINE)


def _keep(block: Array) -> None:
    if block.nbytes <= KEPT_BYTES // 2:
        _spare.append(block)
        with suppress(IndexError):
            while 8 * sum(map(len, _spare.copy())) > KEPT_BYTES:
                _spare.popleft()
