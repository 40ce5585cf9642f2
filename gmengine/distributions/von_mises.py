"""Angles, in radians."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from gmengine.arrays import LOG_2PI, Array
from gmengine.distributions.contract import ExponentialFamily
from gmengine.distributions.differences import Derivatives

_NARROW = 1e4  # a concentration from which series are more precise than a ratio of Bessel functions


class VonMises(ExponentialFamily):
    """Angles, in radians. Its name is "von_mises".

    `Graph.observed` takes its parameters as keywords: `direction` and `concentration`. A fitted direction lies in
    (-π, π].

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.observed("y", "von_mises", direction=0, concentration=2)
    >>> round(gm.log_likelihood(graph, [1.0]), 3)
    -1.581
    """

    parameters = {"direction": "angle", "concentration": "positive"}
    support = "angle"
    equation = "log p = concentration cos(y - direction) - log(2 pi I0(concentration))"
    m_step = "the direction of the weighted mean of (cos(y), sin(y)), and the concentration that gives its length"
    symbols = {"direction": "mu", "concentration": "kappa"}

    def statistics(self, y: Array) -> tuple[Array, ...]:
        return np.cos(y), np.sin(y)

    def natural_parameters(self, direction: Array, log_kappa: Array) -> tuple[Sequence[Array], Array]:
        kappa = np.exp(log_kappa)
        return [kappa * np.cos(direction), kappa * np.sin(direction)], kappa + np.log(special.i0e(kappa)) + LOG_2PI

    def derivatives(self, cos: Array, sin: Array, direction: Array, log_kappa: Array) -> Derivatives:
        kappa = np.exp(log_kappa)
        along = cos * np.cos(direction) + sin * np.sin(direction)
        across = sin * np.cos(direction) - cos * np.sin(direction)
        length, slope = _length(kappa)
        by_kappa, cross = kappa * (along - length), -kappa * across
        return [kappa * across, by_kappa], [[kappa * along, cross], [cross, kappa**2 * slope - by_kappa]]

    def maximise(self, cos: Array, sin: Array) -> dict[str, Array]:
        """The concentration by Newton's method, from the approximation of Banerjee and others."""
        wanted = np.clip(np.hypot(cos, sin), 1e-100, 1 - 1e-15)
        kappa = wanted * (2 - wanted**2) / (1 - wanted**2)
        for _ in range(5):
            length, slope = _length(kappa)
            kappa = kappa * np.exp((wanted - length) / (kappa * slope))
        return {"direction": np.arctan2(sin, cos), "concentration": kappa}

    def sample(self, random: np.random.Generator, direction: Array, concentration: Array) -> Array:
        return np.asarray(random.vonmises(direction, concentration))

    def cdf(self, y: Array, direction: Array, concentration: Array) -> Array:
        """Measured round from the opposite direction."""
        from scipy.stats import vonmises

        return np.asarray(vonmises.cdf((y - direction + np.pi) % (2 * np.pi) - np.pi, concentration))

    def moments(self, direction: Array, concentration: Array) -> tuple[Array, Array]:
        return np.angle(np.exp(1j * direction)), -2 * np.log(_length(concentration)[0])


def _length(kappa: Array) -> tuple[Array, Array]:
    """Of the mean resultant, and its derivative."""
    length, inverse = special.i1e(kappa) / special.i0e(kappa), 1 / np.maximum(kappa, _NARROW)
    return length, np.where(kappa < _NARROW, 1 - length**2 - length / kappa, inverse**2 * (2 + inverse) / 4)
