"""How far a time is from what this machine could do at best.

Each race states a floor on its work: the multiply-adds of the textbook algorithm with every symmetry and steady state
used, and the bytes of one reading of the input and one writing of the result. Exponentials, logarithms, divisions and
working arrays count as free, and so does waiting for the row before. No program can be expected to reach the floor.
"""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

FLOAT = 8
_SIDE = 1000  # of the matrices that are multiplied
_STREAMED = 2**26  # floats, over all cores: far more than a cache holds


@dataclass(frozen=True)
class Floor:
    """The least that one unit of work takes."""

    multiply_adds: float
    bytes: float


@dataclass(frozen=True)
class Limits:
    """Per second, on all cores together."""

    multiply_adds: float
    bytes: float

    def distance(self, floor: Floor, seconds: float) -> tuple[float, str]:
        """How many times longer the work took than the tighter limit allows, and which limit that is."""
        least, binding = max(
            (floor.multiply_adds / self.multiply_adds, "arithmetic"), (floor.bytes / self.bytes, "memory")
        )
        return seconds / least, binding


def triangle(side: int) -> int:
    """The distinct entries of a symmetric matrix."""
    return side * (side + 1) // 2


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def measure_limits() -> Limits:
    """Each core multiplies its own matrices; then it reads, and copies, its own long array. The best rates count."""
    squares = np.random.default_rng(0).random((cores(), 3, _SIDE, _SIDE))
    halves = np.ones((cores(), 2, _STREAMED // (2 * cores())))
    with threadpool_limits(1), ThreadPoolExecutor(cores()) as pool:
        multiplying = _best_seconds(pool, [partial(np.matmul, a, b, out=c) for a, b, c in squares])
        streaming = min(_best_seconds(pool, [partial(work, *pair) for pair in halves]) for work in (np.dot, np.copyto))
    return Limits(cores() * _SIDE**3 / multiplying, halves.nbytes / streaming)


def _best_seconds(pool: ThreadPoolExecutor, jobs: list[Callable[[], object]], repeats: int = 15) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        list(pool.map(lambda job: job(), jobs))
        times.append(time.perf_counter() - start)
    return min(times)
