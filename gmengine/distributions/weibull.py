"""Lifetimes whose hazard rises or falls as a power of time."""

import numpy as np
from scipy import special

from gmengine.arrays import Array
from gmengine.distributions.contract import FromLinks
from gmengine.distributions.differences import Derivatives


class Weibull(FromLinks):
    """Positive lifetimes. Its name is "weibull".

    `Graph.observed` takes its parameters as keywords: `scale` and `shape`. P(y > t) = exp(-(t / scale)^shape).

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.observed("y", "weibull", scale=2, shape=1.5)
    >>> round(gm.log_likelihood(graph, [1.0]), 3)
    -0.988
    """

    parameters = {"scale": "positive", "shape": "positive"}
    support = "positive"
    equation = "log p = log(shape / y) + x - exp(x), where x = shape log(y / scale)"
    symbols = {"scale": "lambda", "shape": "k"}

    def statistics(self, y: Array) -> tuple[Array, ...]:
        return (np.log(y),)

    def log_base(self, y: Array) -> Array:
        return -np.log(y)

    def link_log_density(self, log_y: Array, log_scale: Array, log_shape: Array) -> Array:
        x = np.exp(log_shape) * (log_y - log_scale)
        return np.asarray(log_shape + x - np.exp(x))

    def derivatives(self, log_y: Array, log_scale: Array, log_shape: Array) -> Derivatives:
        shape = np.exp(log_shape)
        hazard = np.exp(x := shape * (log_y - log_scale))
        cross = shape * (1 - hazard - x * hazard)
        gradient = [shape * (hazard - 1), 1 + x * (1 - hazard)]
        return gradient, [[shape**2 * hazard, cross], [cross, x * (x * hazard + hazard - 1)]]

    def start(self, y: Array, shares: Array) -> dict[str, Array]:
        """By the moments of log y, which is Gumbel."""
        centre = (shares * np.log(y)).sum(0)
        shape = np.pi / np.sqrt(6 * (shares * (np.log(y) - centre) ** 2).sum(0))
        return {"scale": np.exp(centre + np.euler_gamma / shape), "shape": shape}

    def sample(self, random: np.random.Generator, scale: Array, shape: Array) -> Array:
        return np.maximum(scale * random.weibull(shape, np.broadcast(scale, shape).shape), np.finfo(float).tiny)

    def cdf(self, y: Array, scale: Array, shape: Array) -> Array:
        return np.asarray(-np.expm1(-((np.maximum(y, 0.0) / scale) ** shape)))

    def moments(self, scale: Array, shape: Array) -> tuple[Array, Array]:
        first, second = special.gammaln(1 + 1 / shape), special.gammaln(1 + 2 / shape)
        return scale * np.exp(first), (scale * np.exp(first)) ** 2 * np.expm1(second - 2 * first)
