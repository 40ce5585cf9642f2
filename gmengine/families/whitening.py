"""A Gaussian noise, which may be singular, factorised for the entries that are present."""

from dataclasses import dataclass

import numpy as np

from gmengine.arrays import Array, Mask, transposed
from gmengine.kernels.whiten import whiten


@dataclass(frozen=True)
class Whitened:
    """The noise of the entries that are present, for each pattern. See the `whiten` kernel."""

    whitener: Array
    exact: Mask
    log_scale: Array
    fill: Array
    leftover: Array

    @property
    def precision(self) -> Array:
        """Of the directions that have any noise."""
        whitener = self.whitener * ~self.exact[:, :, None]
        return transposed(whitener) @ whitener


def whitened(covariances: Array, present: Mask | None = None) -> Whitened:
    shape = covariances.shape
    present = np.ones(shape[:2], bool) if present is None else np.ascontiguousarray(present)
    result = Whitened(
        np.zeros(shape), np.zeros(shape[:2], bool), np.zeros(shape[0]), np.zeros(shape), covariances.copy()
    )
    whiten(result.leftover, present, result.whitener, result.exact, result.log_scale, result.fill)
    return result
