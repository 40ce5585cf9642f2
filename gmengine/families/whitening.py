"""A Gaussian noise, which may be singular, factorised for the entries that are present."""

from dataclasses import dataclass

import numpy as np

from gmengine.arrays import LOG_2PI, Array, Mask, transposed
from gmengine.kernels.whiten import SINGULAR, invert_roots, whiten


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


def any_singular(noise: Array) -> bool:
    """Of some variants' variances or covariances."""
    return bool(not noise.all() if noise.ndim == 2 else whitened(noise).exact.any())


def inverse_roots(noise: Array) -> tuple[Array, Array] | None:
    """Whiteners, each lower triangular or one column, and the log densities at the mean; None if any is singular."""
    if noise.ndim == 2:
        return None if any_singular(noise) else (noise[:, :, None] ** -0.5, (np.log(noise) + LOG_2PI).sum(1) / -2)
    whitener, log_scale = np.zeros(noise.shape), np.full(len(noise), np.nan)
    is_sound = invert_roots(noise, whitener, log_scale) > 10 * SINGULAR  # no entry keeps a smaller share than that
    return (whitener, log_scale) if is_sound or not (np.isnan(log_scale[-1]) or any_singular(noise)) else None
