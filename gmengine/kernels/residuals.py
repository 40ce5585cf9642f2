"""Densities and moments of the residuals e = y - B z of one Gaussian family under many sets of parameters.

Rows are taken a block at a time and transposed, so that SIMD runs across rows and the block stays in cache.
"""

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.kernels.jit import helper, kernel
from gmengine.kernels.simd import WIDE, dot, load_wide, repeat_wide, store

_BLOCK = 128


@kernel
def log_densities(
    regressors: Array,  # (rows, q)  z
    child: Array,  # (rows, p)  y
    coefficients: Array,  # (sets, p, q)  B
    whitener: Array,  # (sets, p, p) lower triangular, or (sets, p, 1) diagonal
    log_scale: Array,  # (sets,)
    shifts: Array,  # (sets, shifts, p)  whitened offsets of the mean, each tried with every set
    rows: Ints,  # (rows,)  where each row's results go
    columns: Ints,  # (sets, shifts)
    out: Array,  # added to
) -> None:
    """out[row, column] += log_scale - |whitener @ e - shift|² / 2"""
    q, p, diagonal = regressors.shape[1], child.shape[1], whitener.shape[2] == 1
    block, white, results = np.zeros((q + p, _BLOCK)), np.zeros((p, WIDE)), np.zeros(WIDE)
    for first in range(0, len(child), _BLOCK):
        count = _transpose(block, regressors, child, first)
        for lane in range(0, count, WIDE):
            for c in range(len(coefficients)):
                for i in range(p):
                    _store_residual(white, i * WIDE, block, lane, coefficients, c, i)
                for i in range(p - 1, -1, -1):
                    if diagonal:
                        entry = repeat_wide(whitener[c, i, 0]) * load_wide(white, i * WIDE)
                    else:
                        entry = repeat_wide(0.0)
                        for j in range(i + 1):
                            entry = entry + repeat_wide(whitener[c, i, j]) * load_wide(white, j * WIDE)
                    store(white, i * WIDE, entry)
                for a in range(shifts.shape[1]):
                    squares = repeat_wide(0.0)
                    for i in range(p):
                        entry = load_wide(white, i * WIDE) - repeat_wide(shifts[c, a, i])
                        squares = squares + entry * entry
                    store(results, 0, repeat_wide(log_scale[c]) - repeat_wide(0.5) * squares)
                    column = np.uint64(columns[c, a])
                    for n in range(min(WIDE, count - lane)):
                        out[np.uint64(rows[first + lane + n]), column] += results[n]


@kernel
def weighted_moments(
    regressors: Array,  # (rows, q)
    child: Array,  # (rows, p)
    coefficients: Array,  # (sets, p, q)
    weights: Array,  # (rows, sets)
    zz: Array,  # added to (sets, q, q)  Σ w z z'
    ez: Array,  # added to (sets, p, q)  Σ w e z'
    ee: Array,  # added to (sets, p, p) or, for the diagonal alone, (sets, p, 1)  Σ w e e'
) -> None:
    q, p, sets = regressors.shape[1], child.shape[1], len(coefficients)
    block, residuals = np.zeros((q + p, _BLOCK)), np.zeros((p, _BLOCK))
    weight, weighted = np.zeros(_BLOCK), np.zeros(_BLOCK)
    for first in range(0, len(child), _BLOCK):
        count = _transpose(block, regressors, child, first)
        for c in range(sets):
            for n in range(_BLOCK):
                weight[n] = weights[first + n, c] if n < count else 0.0
            for i in range(q):
                _multiply(weighted, weight, block, i)
                for j in range(i + 1):
                    zz[c, i, j] += dot(weighted, 0, block, j * _BLOCK, _BLOCK)
                    zz[c, j, i] = zz[c, i, j]
            for i in range(p):
                for lane in range(0, _BLOCK, WIDE):
                    _store_residual(residuals, i * _BLOCK + lane, block, lane, coefficients, c, i)
                _multiply(weighted, weight, residuals, i)
                for j in range(q):
                    ez[c, i, j] += dot(weighted, 0, block, j * _BLOCK, _BLOCK)
                if ee.shape[2] == 1:
                    ee[c, i, 0] += dot(weighted, 0, residuals, i * _BLOCK, _BLOCK)
                else:
                    for j in range(i + 1):
                        ee[c, i, j] += dot(weighted, 0, residuals, j * _BLOCK, _BLOCK)
                        ee[c, j, i] = ee[c, i, j]


@helper
def _transpose(block: Array, regressors: Array, child: Array, first: int) -> int:
    count, q = min(_BLOCK, len(child) - first), regressors.shape[1]
    for n in range(count):
        for j in range(q):
            block[j, n] = regressors[first + n, j]
        for i in range(child.shape[1]):
            block[q + i, n] = child[first + n, i]
    return count


@helper
def _store_residual(target: Array, at: int, block: Array, lane: int, coefficients: Array, c: int, i: int) -> None:
    q = coefficients.shape[2]
    residual = load_wide(block, (q + i) * _BLOCK + lane)
    for j in range(q):
        residual = residual - repeat_wide(coefficients[c, i, j]) * load_wide(block, j * _BLOCK + lane)
    store(target, at, residual)


@helper
def _multiply(result: Array, weight: Array, block: Array, row: int) -> None:
    for lane in range(0, _BLOCK, WIDE):
        store(result, lane, load_wide(weight, lane) * load_wide(block, row * _BLOCK + lane))
