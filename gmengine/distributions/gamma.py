"""Positive, skewed values whose variance is mean² / shape."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from gmengine.arrays import LOG_2PI, Array
from gmengine.distributions.contract import ExponentialFamily
from gmengine.distributions.differences import Derivatives
from gmengine.distributions.special import gamma_shape, stirling_error


class Gamma(ExponentialFamily):
    """Positive, skewed values. Its name is "gamma".

    `Graph.observed` takes its parameters as keywords: `mean` and `shape`. The variance is mean² / shape.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.observed("y", "gamma", mean=2, shape=3)
    >>> round(gm.log_likelihood(graph, [1.0]), 3)
    -0.977
    """

    parameters = {"mean": "positive", "shape": "positive"}
    support = "positive"
    mean_parameter = "mean"
    equation = "log p = shape log(shape y / mean) - shape y / mean - log(y Gamma(shape))"
    m_step = "the weighted mean, and the shape that solves log(shape) - digamma(shape) = log(mean) - mean of log(y)"
    symbols = {"mean": "mu", "shape": "k"}

    def statistics(self, y: Array) -> tuple[Array, ...]:
        return y, np.log(y)

    def log_base(self, y: Array) -> Array:
        return -np.log(y)

    def natural_parameters(self, log_mean: Array, log_shape: Array) -> tuple[Sequence[Array], Array]:
        shape = np.exp(log_shape)
        return [-np.exp(log_shape - log_mean), shape], shape * (log_mean - 1) - _constant(log_shape)

    def link_log_density(self, y: Array, log_y: Array, log_mean: Array, log_shape: Array) -> Array:
        return np.asarray(np.exp(log_shape) * (log_y - log_mean - (y * np.exp(-log_mean) - 1)) + _constant(log_shape))

    def derivatives(self, y: Array, log_y: Array, log_mean: Array, log_shape: Array) -> Derivatives:
        shape = np.exp(log_shape)
        by_mean = shape * (y * np.exp(-log_mean) - 1)
        misfit = shape * (log_y - log_mean) - by_mean - stirling_error(shape, 1)
        return [by_mean, misfit + 0.5], [[by_mean + shape, -by_mean], [-by_mean, stirling_error(shape, 2) - misfit]]

    def maximise(self, mean: Array, mean_log: Array) -> dict[str, Array]:
        return {"mean": mean, "shape": gamma_shape(np.log(mean) - mean_log)}

    def sample(self, random: np.random.Generator, mean: Array, shape: Array) -> Array:
        return np.maximum(random.gamma(shape, mean / shape), np.finfo(float).tiny)

    def cdf(self, y: Array, mean: Array, shape: Array) -> Array:
        return np.asarray(special.gammainc(shape, np.maximum(y, 0.0) * shape / mean))

    def moments(self, mean: Array, shape: Array) -> tuple[Array, Array]:
        return mean, mean**2 / shape


def _constant(log_shape: Array) -> Array:
    return (log_shape - LOG_2PI) / 2 - stirling_error(np.exp(log_shape))
