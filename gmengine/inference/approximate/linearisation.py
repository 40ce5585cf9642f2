"""Statistical linear regression: the line, with noise, that stands in for a function under a Gaussian belief.

Arrays have any leading axes, such as rows. The argument has D entries and the result K.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from gmengine.arrays import Array, diagonals, transposed
from gmengine.families.rules import sigma_points

Function = Callable[[Array], Array]  # from (points, ..., D) to (points, ..., K)

_NARROWEST = 1e-6  # of the argument's size: where it is known, the slope is the function's derivative
_RIDGE = 1e-10


def root_of(mean: Array, cov: Array) -> Array:
    """A triangle L with L L' = cov, widened just enough to be inverted."""
    width = np.maximum(np.sqrt(np.maximum(diagonals(cov), 0.0)), _NARROWEST * np.abs(mean) + 1e-100)[..., None]
    if mean.shape[-1] == 1:
        return width
    correlations = np.where(np.eye(mean.shape[-1], dtype=bool), 1 + _RIDGE, cov / width / transposed(width))
    try:
        return np.asarray(width * np.linalg.cholesky(correlations))
    except np.linalg.LinAlgError:  # rounding left it indefinite
        shortfall = np.minimum(np.linalg.eigvalsh(correlations)[..., :1, None], 0.0) - _RIDGE
        return np.asarray(width * np.linalg.cholesky(correlations - 2 * shortfall * np.eye(mean.shape[-1])))


def inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def times(matrices: Array, vectors: Array) -> Array:
    """For many small matrices, with `vectors` that may have a further leading axis."""
    if vectors.ndim == matrices.ndim and vectors.shape[-1] > 1:
        return np.moveaxis(np.moveaxis(vectors, 0, -2) @ transposed(matrices), -2, 0)
    return reduce(np.add, (matrices[..., j] * vectors[..., j, None] for j in range(vectors.shape[-1])))


def at_points(mean: Array, root: Array, points: Array) -> Array:
    """`(points, ..., D)`"""
    return np.moveaxis(mean[..., None, :] + points @ transposed(root), -2, 0)


def weighted_products(weights: Array, one: Array, other: Array) -> Array:
    """Σ weight × one other', over the first axis."""
    return np.moveaxis(one * weights[..., None], 0, -1) @ np.moveaxis(other, 0, -2)


@dataclass(frozen=True)
class Line:
    """f(h) ≈ offset + slope @ h + N(0, leftover)"""

    offset: Array  # (..., K)
    slope: Array  # (..., K, D)
    leftover: Array  # (..., K, K)

    @staticmethod
    def through(function: Function, mean: Array, cov: Array) -> "Line":
        (points, weights), root = sigma_points(mean.shape[-1]), root_of(mean, cov)
        results = function(at_points(mean, root, points))
        centre = np.tensordot(weights, results, 1)
        results = np.moveaxis(results - centre, 0, -1)
        along = np.tensordot(results, weights[:, None] * points, 1)
        errors = results - np.tensordot(along, points.T, 1)
        leftover = (errors * weights) @ transposed(errors)
        is_bent = diagonals(leftover) >= 1e-16 * (along**2).sum(-1) + 1e-28 * centre**2
        slope = along @ inverse(root)
        return Line(centre - times(slope, mean), slope, leftover * is_bent[..., None] * is_bent[..., None, :])

    def at(self, h: Array) -> Array:
        return self.offset + times(self.slope, h)

    def level(self, mean: Array, cov: Array) -> "Line":
        """One that gives the result the same spread, and says nothing of the argument."""
        return Line(self.at(mean), 0 * self.slope, self.leftover + self.slope @ cov @ transposed(self.slope))
