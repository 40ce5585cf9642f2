"""Proportions. The two shapes are mean × precision and (1 - mean) × precision."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from gmengine.arrays import Array
from gmengine.distributions.contract import ExponentialFamily
from gmengine.distributions.differences import Derivatives

_TINY = np.finfo(float).tiny


class Beta(ExponentialFamily):
    """Shares between 0 and 1. Its name is "beta".

    `Graph.observed` takes its parameters as keywords: `mean` and `precision`. Its two shapes are mean × precision
    and (1 - mean) × precision.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.observed("y", "beta", mean=0.3, precision=10)
    >>> round(gm.log_likelihood(graph, [0.25]), 3)
    1.031
    """

    parameters = {"mean": "unit", "precision": "positive"}
    support = "open_unit"
    equation = (
        "log p = (a - 1) log(y) + (b - 1) log(1 - y) - log(B(a, b)), where a = mean precision and b = precision - a"
    )
    symbols = {"mean": "mu", "precision": "phi"}

    def statistics(self, y: Array) -> tuple[Array, ...]:
        return np.log(y), np.log1p(-y)

    def log_base(self, y: Array) -> Array:
        return -np.log(y) - np.log1p(-y)

    def natural_parameters(self, log_odds: Array, log_precision: Array) -> tuple[Sequence[Array], Array]:
        a, b = (np.exp(log_precision + special.log_expit(sign * log_odds)) for sign in (1, -1))
        return [a, b], special.betaln(a, b)

    def derivatives(self, log_y: Array, log_rest: Array, log_odds: Array, log_precision: Array) -> Derivatives:
        mean, rest, precision = special.expit(log_odds), special.expit(-log_odds), np.exp(log_precision)
        a, b, slope = mean * precision, rest * precision, mean * rest * precision
        by_a, by_b = (
            logs - special.digamma(shape) + special.digamma(precision) for logs, shape in ((log_y, a), (log_rest, b))
        )
        bend_a, bend_b, bend = (special.polygamma(1, shape) for shape in (a, b, precision))
        by_mean, by_precision = slope * (by_a - by_b), a * by_a + b * by_b
        cross = slope * (a * bend_a - b * bend_b) - by_mean
        return [by_mean, by_precision], [
            [slope**2 * (bend_a + bend_b) - (rest - mean) * by_mean, cross],
            [cross, a * a * bend_a + b * b * bend_b - precision**2 * bend - by_precision],
        ]

    def start(self, y: Array, shares: Array) -> dict[str, Array]:
        mean = (shares * y).sum(0)
        return {"mean": mean, "precision": mean * (1 - mean) / (shares * (y - mean) ** 2).sum(0) - 1}

    def sample(self, random: np.random.Generator, mean: Array, precision: Array) -> Array:
        a, b = (np.maximum(share * precision, _TINY) for share in (mean, 1 - mean))
        return np.clip(random.beta(a, b), _TINY, np.nextafter(1.0, 0.0))

    def cdf(self, y: Array, mean: Array, precision: Array) -> Array:
        return np.asarray(special.betainc(mean * precision, (1 - mean) * precision, np.clip(y, 0.0, 1.0)))

    def moments(self, mean: Array, precision: Array) -> tuple[Array, Array]:
        return mean, mean * (1 - mean) / (1 + precision)
