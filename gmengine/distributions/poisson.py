"""Counts of events that come at a given rate."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln, pdtr

from gmengine.arrays import Array
from gmengine.distributions import compiled
from gmengine.distributions.contract import ExponentialFamily
from gmengine.distributions.differences import Derivatives


class Poisson(ExponentialFamily):
    """Counts. Its name is "poisson".

    `Graph.observed` takes its parameters as keywords: just `rate`.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.observed("y", "poisson", rate=3)
    >>> round(gm.log_likelihood(graph, [2]), 3)
    -1.496
    """

    parameters = {"rate": "non_negative"}
    support = "count"
    equation = "log p = y log(rate) - rate - log(y!)"
    m_step = "expected counts over expected exposure"
    symbols = {"rate": "lambda"}
    mean_parameter = "rate"
    log_linear = True
    compiled_draw = compiled.POISSON

    def natural_parameters(self, log_rate: Array) -> tuple[Sequence[Array], Array]:
        return [log_rate], np.exp(log_rate)

    def log_base(self, y: Array) -> Array:
        return np.asarray(-gammaln(y + 1))

    def derivatives(self, y: Array, log_rate: Array) -> Derivatives:
        rate = np.exp(log_rate)
        return [y - rate], [[rate]]

    def maximise(self, mean: Array) -> dict[str, Array]:
        return {"rate": mean}

    def sample(self, random: np.random.Generator, rate: Array) -> Array:
        return np.asarray(random.poisson(rate), float)

    def cdf(self, y: Array, rate: Array) -> Array:
        return np.where(y < 0, 0.0, pdtr(np.floor(y), rate))

    def moments(self, rate: Array) -> tuple[Array, Array]:
        return rate, rate
