"""Waiting times with no memory."""

from collections.abc import Sequence

import numpy as np

from gmengine.arrays import Array
from gmengine.distributions.contract import ExponentialFamily
from gmengine.distributions.differences import Derivatives


class Exponential(ExponentialFamily):
    """Waiting times, from 0. Its name is "exponential".

    `Graph.observed` takes its parameters as keywords: just `mean`.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.observed("y", "exponential", mean=2)
    >>> round(gm.log_likelihood(graph, [1.0]), 3)
    -1.193
    """

    parameters = {"mean": "positive"}
    support = "non_negative"
    mean_parameter = "mean"
    equation = "log p = -y / mean - log(mean)"
    m_step = "the weighted mean"
    symbols = {"mean": "mu"}

    def natural_parameters(self, log_mean: Array) -> tuple[Sequence[Array], Array]:
        return [-np.exp(-log_mean)], log_mean

    def derivatives(self, y: Array, log_mean: Array) -> Derivatives:
        ratio = y * np.exp(-log_mean)
        return [ratio - 1], [[ratio]]

    def maximise(self, mean: Array) -> dict[str, Array]:
        return {"mean": mean}

    def sample(self, random: np.random.Generator, mean: Array) -> Array:
        return np.asarray(random.exponential(mean))

    def cdf(self, y: Array, mean: Array) -> Array:
        return np.asarray(-np.expm1(-np.maximum(y, 0.0) / mean))

    def moments(self, mean: Array) -> tuple[Array, Array]:
        return mean, mean**2
