"""Positive values whose logarithm is normal."""

import numpy as np

from gmengine.arrays import Array, log
from gmengine.distributions.normal import Normal


class LogNormal(Normal):
    """Positive values whose logarithm is normal. Its name is "lognormal".

    `Graph.observed` takes its parameters as keywords: `mean_log` and `std_log`, which are those of log y.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.observed("y", "lognormal", mean_log=0, std_log=1)
    >>> round(gm.log_likelihood(graph, [1.0]), 3)
    -0.919
    """

    parameters = {"mean_log": "real", "std_log": "positive"}
    support = "positive"
    equation = "log p = -z^2 / 2 - log(y std_log) - log(2 pi) / 2, where z = (log(y) - mean_log) / std_log"
    m_step = "the weighted mean and standard deviation of log(y)"
    symbols = {"mean_log": "mu", "std_log": "sigma"}

    def statistics(self, y: Array) -> tuple[Array, ...]:
        return (np.log(y),)

    def log_base(self, y: Array) -> Array:
        return -np.log(y)

    def sample(self, random: np.random.Generator, mean_log: Array, std_log: Array) -> Array:
        return np.asarray(random.lognormal(mean_log, std_log))

    def cdf(self, y: Array, mean_log: Array, std_log: Array) -> Array:
        return super().cdf(log(np.maximum(y, 0.0)), mean_log, std_log)

    def moments(self, mean_log: Array, std_log: Array) -> tuple[Array, Array]:
        mean = np.exp(mean_log + std_log**2 / 2)
        return mean, mean**2 * np.expm1(std_log**2)
