"""Successes in a known number of trials."""

import numpy as np
from scipy import special

from gmengine.arrays import Array
from gmengine.distributions.contract import FromLinks, times
from gmengine.distributions.differences import Derivatives


class Binomial(FromLinks):
    """Successes in some trials. Its name is "binomial".

    `Graph.observed` takes its parameters as keywords: `probability`, and `trials`, which is a number or an input and
    is never learnt.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.observed("y", "binomial", probability=0.25, trials=10)
    >>> round(gm.log_likelihood(graph, [2]), 3)
    -1.267
    """

    parameters = {"probability": "unit", "trials": "count"}
    support = "count"
    ceiling = "trials"
    equation = "log p = log(C(trials, y)) + y log(probability) + (trials - y) log(1 - probability)"
    symbols = {"probability": "p", "trials": "n"}

    def link_log_density(self, y: Array, log_odds: Array, trials: Array) -> Array:
        failures = np.maximum(trials - y, 0.0)
        logs = times(y, special.log_expit(log_odds)) + times(failures, special.log_expit(-log_odds))
        return np.where(y <= trials, logs - special.betaln(y + 1, failures + 1) - np.log1p(trials), -np.inf)

    def derivatives(self, y: Array, log_odds: Array, trials: Array) -> Derivatives:
        chance, rest, none = special.expit(log_odds), special.expit(-log_odds), np.zeros(())
        return [y * rest - (trials - y) * chance, none], [[trials * chance * rest, none], [none, none]]

    def start(self, y: Array, shares: Array) -> dict[str, Array]:
        """The trials are not known here, and Newton's method finds the probability from anywhere."""
        return {"probability": np.full(y.shape[1], 0.5), "trials": y.max(0)}

    def sample(self, random: np.random.Generator, probability: Array, trials: Array) -> Array:
        return np.asarray(random.binomial(np.rint(trials).astype(np.int64), probability), float)

    def cdf(self, y: Array, probability: Array, trials: Array) -> Array:
        below = special.betaincc(np.floor(y) + 1, trials - np.floor(y), probability)
        return np.where(y < 0, 0.0, np.where(y < trials, below, 1.0))

    def moments(self, probability: Array, trials: Array) -> tuple[Array, Array]:
        return trials * probability, trials * probability * (1 - probability)
