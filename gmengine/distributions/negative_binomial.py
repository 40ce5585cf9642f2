"""Counts whose variance, mean + mean² / shape, is above their mean."""

import numpy as np
from scipy import special

from gmengine.arrays import Array
from gmengine.distributions.contract import FromLinks
from gmengine.distributions.differences import Derivatives
from gmengine.distributions.special import log_rising, log_rising_derivatives


class NegativeBinomial(FromLinks):
    """Counts that vary more than their mean. Its name is "negative_binomial".

    `Graph.observed` takes its parameters as keywords: `mean` and `shape`. The variance is mean + mean² / shape.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.observed("y", "negative_binomial", mean=3, shape=2)
    >>> round(gm.log_likelihood(graph, [2]), 3)
    -1.756
    """

    parameters = {"mean": "positive", "shape": "positive"}
    support = "count"
    mean_parameter = "mean"
    equation = "log p = log(C(y + shape - 1, y)) + y log(q) + shape log(1 - q), where q = mean / (mean + shape)"
    symbols = {"mean": "mu", "shape": "k"}

    def log_base(self, y: Array) -> Array:
        return np.asarray(-special.gammaln(y + 1))

    def link_log_density(self, y: Array, log_mean: Array, log_shape: Array) -> Array:
        shape = np.exp(log_shape)
        return np.asarray(log_rising(shape, y) + y * log_mean + (shape + y) * special.log_expit(log_shape - log_mean))

    def derivatives(self, y: Array, log_mean: Array, log_shape: Array) -> Derivatives:
        shape, share = np.exp(log_shape), special.expit(log_mean - log_shape)
        pulled, (first, second) = (shape + y) * share, log_rising_derivatives(shape, y)
        bend, at_zero = pulled * special.expit(log_shape - log_mean), shape * special.log_expit(log_shape - log_mean)
        cross = shape * share - bend
        return [y - pulled, first + at_zero + pulled], [
            [bend, cross],
            [cross, bend - second - at_zero - 2 * shape * share],
        ]

    def start(self, y: Array, shares: Array) -> dict[str, Array]:
        mean = (shares * y).sum(0)
        excess = (shares * (y - mean) ** 2).sum(0) - mean
        return {"mean": mean, "shape": mean**2 / np.maximum(excess, mean / 10)}

    def sample(self, random: np.random.Generator, mean: Array, shape: Array) -> Array:
        return np.asarray(random.poisson(random.gamma(shape, mean / shape)), float)

    def cdf(self, y: Array, mean: Array, shape: Array) -> Array:
        return np.where(y < 0, 0.0, special.betaincc(np.floor(y) + 1, shape, mean / (mean + shape)))

    def moments(self, mean: Array, shape: Array) -> tuple[Array, Array]:
        return mean, mean + mean**2 / shape
