"""Yes or no, as 1 or 0."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from gmengine.arrays import Array
from gmengine.distributions.contract import ExponentialFamily
from gmengine.distributions.differences import Derivatives


class Bernoulli(ExponentialFamily):
    """Yes or no, as 1 or 0. Its name is "bernoulli".

    `Graph.observed` takes its parameters as keywords: just `probability`.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.observed("y", "bernoulli", probability=0.25)
    >>> round(gm.log_likelihood(graph, [1]), 3)
    -1.386
    """

    parameters = {"probability": "unit"}
    support = "binary"
    mean_parameter = "probability"
    equation = "log p = y log(probability) + (1 - y) log(1 - probability)"
    m_step = "the weighted share of ones"
    symbols = {"probability": "p"}

    def statistics(self, y: Array) -> tuple[Array, ...]:
        return y, 1 - y

    def natural_parameters(self, log_odds: Array) -> tuple[Sequence[Array], Array]:
        shared = np.log1p(np.exp(-np.abs(log_odds)))
        return [np.minimum(log_odds, 0.0) - shared, np.minimum(-log_odds, 0.0) - shared], np.zeros_like(shared)

    def derivatives(self, ones: Array, zeros: Array, log_odds: Array) -> Derivatives:
        chance, rest = special.expit(log_odds), special.expit(-log_odds)
        return [ones * rest - zeros * chance], [[chance * rest]]

    def maximise(self, ones: Array, zeros: Array) -> dict[str, Array]:
        return {"probability": ones / (ones + zeros)}

    def sample(self, random: np.random.Generator, probability: Array) -> Array:
        return np.asarray(random.random(np.shape(probability)) < probability, float)

    def cdf(self, y: Array, probability: Array) -> Array:
        return np.where(y < 0, 0.0, np.where(y < 1, 1 - probability, 1.0))

    def moments(self, probability: Array) -> tuple[Array, Array]:
        return probability, probability * (1 - probability)
