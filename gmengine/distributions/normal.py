"""Real values whose spread may have parents too."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from gmengine.arrays import LOG_2PI, Array
from gmengine.distributions.contract import FromLinks
from gmengine.distributions.differences import Derivatives


class Normal(FromLinks):
    """Real values, for a spread that has parents. Its name is "normal".

    `Graph.observed` takes its parameters as keywords: `mean` and `std`. The linear-Gaussian node is
    `Graph.gaussian`.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.observed("y", "normal", mean=0, std=2)
    >>> round(gm.log_likelihood(graph, [1.0]), 3)
    -1.737
    """

    parameters = {"mean": "real", "std": "positive"}
    support = "real"
    equation = "log p = -z^2 / 2 - log(std) - log(2 pi) / 2, where z = (y - mean) / std"
    m_step = "the weighted mean and standard deviation"
    symbols = {"mean": "mu", "std": "sigma"}

    def link_log_density(self, y: Array, mean: Array, log_std: Array) -> Array:
        return np.asarray(((y - mean) * np.exp(-log_std)) ** 2 / -2 - (log_std + LOG_2PI / 2))

    def gradient(self, y: Array, mean: Array, log_std: Array) -> Sequence[Array]:
        z = (y - mean) * np.exp(-log_std)
        return [z * np.exp(-log_std), z * z - 1]

    def derivatives(self, y: Array, mean: Array, log_std: Array) -> Derivatives:
        by_mean, by_std = self.gradient(y, mean, log_std)
        return [by_mean, by_std], [[np.exp(-2 * log_std), 2 * by_mean], [2 * by_mean, 2 * (by_std + 1)]]

    def improve(self, by_mean: Array, by_std: Array, **parameters: Array) -> dict[str, Array]:
        """The exact M step. The gradient holds the moments of the residuals, so nothing cancels far from zero."""
        mean, std = (parameters[name] for name in self.parameters)
        shift, squares = by_mean * std, 1 + by_std
        best = mean + shift * std, std * np.sqrt(np.maximum(squares - shift**2, 1e-10 * np.maximum(squares, 1.0)))
        return dict(zip(self.parameters, best, strict=True))

    def start(self, y: Array, shares: Array) -> dict[str, Array]:
        (x,) = self.statistics(y)
        mean = (shares * x).sum(0)
        return dict(zip(self.parameters, (mean, np.sqrt((shares * (x - mean) ** 2).sum(0))), strict=True))

    def sample(self, random: np.random.Generator, mean: Array, std: Array) -> Array:
        return np.asarray(random.normal(mean, std))

    def cdf(self, y: Array, mean: Array, std: Array) -> Array:
        return np.asarray(special.ndtr((y - mean) / std))

    def moments(self, mean: Array, std: Array) -> tuple[Array, Array]:
        return mean, std**2
