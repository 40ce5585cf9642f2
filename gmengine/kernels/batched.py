"""Small matrices, picked for each case by an index."""

import numpy as np

from gmengine.arrays import Array, Ints, plain, transposed
from gmengine.kernels.jit import kernel
from gmengine.kernels.lanes import get, put
from gmengine.kernels.simd import add_scaled, combine, copy, fill


def apply(matrices: Array, which: Ints, vectors: Array) -> Array:
    """`matrices[which[n]] @ vectors[n]` for every n."""
    if len(matrices) == 1:
        return vectors * matrices[0].T if vectors.shape[1] == 1 else vectors @ matrices[0].T
    result = np.empty((len(vectors), matrices.shape[1]))
    _apply(np.array(transposed(matrices), order="C"), which, plain(vectors), result)
    return result


def sum_by(which: Ints, groups: int, weights: Array, items: Array) -> Array:
    """The sum of `weights[n] * items[n]` within each group."""
    sums = np.zeros((groups, *items.shape[1:]))
    flat = plain(items).reshape(len(items), -1)
    _sum_by(which, plain(weights), flat, sums.reshape(groups, -1))
    return sums


@kernel
def _apply(columns: Array, which: Ints, vectors: Array, result: Array) -> None:
    _, width, height = columns.shape
    for n in range(len(vectors)):
        combine(result, n * height, height, vectors, n * width, width, columns, which[n] * width * height, height)


@kernel
def _sum_by(which: Ints, weights: Array, items: Array, sums: Array) -> None:
    size = items.shape[1]
    for n in range(len(items)):
        add_scaled(sums, which[n] * size, weights[n], items, n * size, size)


@kernel
def place(matrices: Array, which: Ints, first_row: int, columns: Ints, result: Array) -> None:
    """result[n, first_row:, columns] = matrices[which[n]], with zeros in those rows' other columns."""
    (_, rows, count), (_, height, width) = matrices.shape, result.shape
    in_order = count > 0
    for j in range(count):
        in_order &= columns[j] == columns[0] + j
    for n in range(len(result)):
        source, target = which[n] * rows * count, (n * height + first_row) * width
        fill(result, target, 0.0, rows * width if count < width else 0)
        for i in range(rows):
            if in_order:
                copy(result, target + i * width + columns[0], matrices, source + i * count, count)
            for j in range(0 if in_order else count):
                put(result, target + i * width + get(columns, j), get(matrices, source + i * count + j))


@kernel
def add_picked(target: Array, values: Array, which: Ints) -> None:
    """target += values[which]"""
    for n in range(len(target)):
        put(target, n, get(target, n) + get(values, get(which, n)))
