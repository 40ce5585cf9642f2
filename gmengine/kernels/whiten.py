"""Factorising covariances that may be singular, for the entries that are present."""

import math

import numpy as np

from gmengine.arrays import LOG_2PI, Array, Ints, Mask
from gmengine.kernels.jit import kernel
from gmengine.kernels.lanes import get, put
from gmengine.kernels.simd import add_scaled

SINGULAR = 1e-13  # an entry is determined by the others where they leave this share of its variance


@kernel
def whiten(covariances: Array, present: Mask, whitener: Array, exact: Mask, log_scale: Array, fill: Array) -> None:
    """Pivoted Cholesky on the present entries of e ~ N(0, covariances[g]), for each g. Outputs start at zero.

    whitener @ e   has independent N(0, 1) entries, but is exactly 0 where `exact`; rows of absent entries are zero
    log_scale      the log density of the present entries is log_scale - |whitener @ e|² / 2
    fill @ e       E[e | its present entries]
    covariances    is left holding Cov[e | its present entries]
    """
    size = present.shape[1]
    variance, pending = np.empty(size), np.empty(size, np.bool_)
    for g in range(len(covariances)):
        left, rows = covariances[g], whitener[g]  # row i of `rows` is entry i less what the pivots so far explain
        for i in range(size):
            variance[i], pending[i], rows[i, i] = left[i, i], present[g, i], 1.0
        while True:
            pivot, share = -1, SINGULAR
            for i in range(size):
                if pending[i] and left[i, i] > share * variance[i]:
                    pivot, share = i, left[i, i] / variance[i]
            if pivot < 0:
                break
            pending[pivot] = False
            for i in range(size):
                if (pending[i] or not present[g, i]) and left[i, pivot] != 0:
                    slope = left[i, pivot] / left[pivot, pivot]
                    add_scaled(left, i * size, -slope, left, pivot * size, size)
                    add_scaled(rows, i * size, -slope, rows, pivot * size, size)
            log_scale[g] -= (LOG_2PI + math.log(left[pivot, pivot])) / 2
            spread = math.sqrt(left[pivot, pivot])
            for j in range(size):
                rows[pivot, j] /= spread
        for i in range(size):
            exact[g, i] = pending[i]
            for j in range(size):
                if present[g, i] or present[g, j]:
                    left[i, j] = 0.0
                if not present[g, i]:
                    fill[g, i, j], rows[i, j] = -rows[i, j], 0.0
            fill[g, i, i] = 1.0 if present[g, i] else 0.0


@kernel
def factor_grams(grams: Array, smallest_pivot: float, sound: Mask) -> None:
    """Factor each Gram matrix in place as U'U. One with a small pivot is marked not `sound`."""
    size = grams.shape[1]
    for g in range(len(grams)):
        sound[g] = True
        for i in range(size):
            row = (g * size + i) * size
            if not get(grams, row + i) > smallest_pivot:
                sound[g] = False
                break
            scale = 1 / math.sqrt(get(grams, row + i))
            for j in range(size):
                put(grams, row + j, get(grams, row + j) * scale if j >= i else 0.0)
            for j in range(i + 1, size):
                add_scaled(grams, row + (j - i) * size, -get(grams, row + j), grams, row, size)


@kernel
def invert_roots(covariances: Array, whitener: Array, log_scale: Array) -> float:
    """The inverse of each Cholesky factor, into zeros, and the log density at the mean.

    Returns the least determinant of their correlations, which is 0 if one has no factor.
    """
    size, least = covariances.shape[1], 1.0
    uppers, sound = covariances.copy(), np.empty(len(covariances), np.bool_)
    factor_grams(uppers, 0.0, sound)
    for g in range(len(covariances)):
        if not sound[g]:
            return 0.0
        determinant, log_scale[g] = 1.0, -size * LOG_2PI / 2
        for i in range(size):
            row, pivot = (g * size + i) * size, uppers[g, i, i]
            put(whitener, row + i, 1 / pivot)
            for j in range(i):
                add_scaled(whitener, row, -uppers[g, j, i] / pivot, whitener, row + (j - i) * size, j + 1)
            determinant *= pivot * pivot / covariances[g, i, i]
            log_scale[g] -= math.log(pivot)
        least = min(least, determinant)
    return least


@kernel
def solve_normal_equations(uppers: Array, sound: Mask, which: Ints, projections: Array, solutions: Array) -> None:
    """For the cases that pick a sound U: `projections` b become U⁻ᵀ b, and `solutions` get U⁻¹ U⁻ᵀ b."""
    size = uppers.shape[1]
    for n in range(len(projections)):
        g = which[n]
        for i in range(size if sound[g] else 0):
            value = projections[n, i]
            for j in range(i):
                value -= uppers[g, j, i] * projections[n, j]
            projections[n, i] = value * (1 / uppers[g, i, i])
        for i in range(size - 1 if sound[g] else -1, -1, -1):
            value = projections[n, i]
            for j in range(i + 1, size):
                value -= uppers[g, i, j] * solutions[n, j]
            solutions[n, i] = value * (1 / uppers[g, i, i])
