"""For the kernels that take longest to compile, arguments of the types that the engine passes."""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from gmengine.kernels.gaussian_sweep import Beliefs, FilterTrace, Smoothed, Transitions, filter_forward, smooth_backward


def _arrays(kinds: str) -> list[Any]:
    """Each is a letter for float, integer or boolean, and its number of axes."""
    types = {"f": np.float64, "i": np.int64, "b": np.bool_}
    return [np.zeros((1,) * int(kind[1]), types[kind[0]]) for kind in kinds.split()]


def signatures() -> dict[str, tuple[Any, tuple[Any, ...]]]:
    beliefs, trace = Beliefs(*_arrays("f2 f3 b2")), FilterTrace(*_arrays("i1 f4 b3 f2"))
    transitions = Transitions(*_arrays("i1 f3 b2 f2 f3 f3 b2 i2 f2 i1 f3"))
    starts, by_row, means, factors = _arrays("i1 f1 f2 f3")
    arguments = {
        filter_forward: (starts, transitions, beliefs, by_row, trace, factors, 0.0),
        smooth_backward: (starts, trace, means, factors, True, 0, beliefs, Smoothed(*_arrays("f2 i1 i1 f3 f3"))),
    }
    return {kernel.__name__: (kernel, tuple(map(numba.typeof, given))) for kernel, given in arguments.items()}


def compile_named(names: Sequence[str]) -> None:
    for kernel, signature in map(signatures().__getitem__, names):
        kernel.compile(signature)
