"""The whitened errors of a Gaussian family whose noise is diagonal, and their projections."""

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.kernels.jit import helper, kernel
from gmengine.kernels.simd import NARROW, combine, get, load, put, repeat, store, total


@kernel
def scaled_errors(
    cases: Ints,
    regressors: Array,  # (all cases, q)  z
    child: Array,  # (all cases, p)  y
    variant: Ints,  # (all cases,)
    columns: Array,  # (variants, q, p)  B transposed
    pattern: Ints,  # (all cases,)
    scales: Array,  # (patterns, p)
    bases: Array,  # (variants, p, size), or empty
    errors: Array,  # out (cases, p)  scales * (B z - y); or, given bases, (cases, size) its product with them
    squares: Array,  # out (cases,)  the squared length of the error itself
) -> None:
    q, p, size = columns.shape[1], columns.shape[2], errors.shape[1]
    own = np.empty((1, p))
    for n, case in enumerate(cases):
        target, at = (own, 0) if len(bases) else (errors, n * p)
        first, scale = variant[case] * q * p, pattern[case] * p
        squares[n] = _errors(target, at, regressors, case * q, child, case * p, columns, first, scales, scale)
        if len(bases):
            combine(errors, n * size, size, own, 0, p, bases, variant[case] * p * size, size)


@helper
def _errors(
    target: Array,
    at: int,
    z: Array,
    z_at: int,
    y: Array,
    y_at: int,
    columns: Array,
    first: int,
    scales: Array,
    scale: int,
) -> float:
    q, p = columns.shape[1], columns.shape[2]
    sums, intercept, i = repeat(0.0), repeat(get(z, z_at)), 0
    while i + NARROW <= p:
        error = intercept * load(columns, first + i) - load(y, y_at + i)
        for j in range(1, q):
            error = error + repeat(get(z, z_at + j)) * load(columns, first + j * p + i)
        error = error * load(scales, scale + i)
        store(target, at + i, error)
        sums, i = sums + error * error, i + NARROW
    squares: float = total(sums)
    for rest in range(i, p):
        value = -get(y, y_at + rest)
        for j in range(q):
            value += get(z, z_at + j) * get(columns, first + j * p + rest)
        value *= get(scales, scale + rest)
        put(target, at + rest, value)
        squares += value * value
    return squares
