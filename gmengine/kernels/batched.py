"""Small matrices, picked for each case by an index."""

import numpy as np

from gmengine.arrays import Array, Ints, transposed
from gmengine.kernels.jit import kernel
from gmengine.kernels.simd import add_scaled


def apply(matrices: Array, which: Ints, vectors: Array) -> Array:
    """`matrices[which[n]] @ vectors[n]` for every n."""
    if len(matrices) == 1:
        return vectors * matrices[0].T if vectors.shape[1] == 1 else vectors @ matrices[0].T
    result = np.zeros((len(vectors), matrices.shape[1]))
    _apply(np.array(transposed(matrices), order="C"), which, np.require(vectors, requirements="CW"), result)
    return result


def sum_by(which: Ints, groups: int, weights: Array, items: Array) -> Array:
    """The sum of `weights[n] * items[n]` within each group."""
    sums = np.zeros((groups, *items.shape[1:]))
    flat = np.require(items, requirements="CW").reshape(len(items), -1)
    _sum_by(which, np.require(weights, requirements="CW"), flat, sums.reshape(groups, -1))
    return sums


@kernel
def _apply(columns: Array, which: Ints, vectors: Array, result: Array) -> None:
    _, width, height = columns.shape
    for n in range(len(vectors)):
        for j in range(width):
            add_scaled(result, n * height, vectors[n, j], columns, (which[n] * width + j) * height, height)


@kernel
def _sum_by(which: Ints, weights: Array, items: Array, sums: Array) -> None:
    size = items.shape[1]
    for n in range(len(items)):
        add_scaled(sums, which[n] * size, weights[n], items, n * size, size)
