"""Real values with heavy tails."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from gmengine.arrays import LOG_2PI, Array, divided
from gmengine.distributions.contract import FromLinks
from gmengine.distributions.differences import Derivatives
from gmengine.distributions.special import gamma_shape, log_minus_digamma, log_rising, log_rising_derivatives


class StudentT(FromLinks):
    """Real values with heavy tails. Its name is "student_t".

    `Graph.observed` takes its parameters as keywords: `location`, `scale` and `df`.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.observed("y", "student_t", location=0, scale=1, df=4)
    >>> round(gm.log_likelihood(graph, [1.0]), 3)
    -1.539
    """

    parameters = {"location": "real", "scale": "positive", "df": "positive"}
    support = "real"
    equation = "log p = -(df + 1)/2 log(1 + z^2/df) - log(scale sqrt(df) B(df/2, 1/2)), z = (y - location) / scale"
    m_step = "a weighted mean and spread, with each row weighted by (df + 1) / (df + z^2), and df from those weights"
    symbols = {"location": "mu", "scale": "sigma", "df": "nu"}

    def link_log_density(self, y: Array, location: Array, log_scale: Array, log_df: Array) -> Array:
        df = np.exp(log_df)
        constant = log_rising(df / 2, 0.5) - LOG_2PI / 2 - log_scale
        root = (y - location) * np.exp(-log_scale - log_df / 2)
        logs = np.log1p(root * root)
        if not np.max(logs, initial=0.0) < np.inf:  # the square has overflowed
            logs = 2 * np.log(np.hypot(1.0, root))
        logs *= (df + 1) / -2
        logs += constant
        return np.asarray(logs)

    def gradient(self, y: Array, location: Array, log_scale: Array, log_df: Array) -> Sequence[Array]:
        """In place where it can be, since an EM iteration is mostly this."""
        df, unit = np.exp(log_df), np.exp(-log_scale - log_df / 2)
        root = (y - location) * unit
        ratio = root * root
        by_df, weight = np.log1p(ratio), (df + 1) / (1 + ratio)
        root *= weight
        root *= unit
        ratio *= weight
        ratio -= 1
        by_df *= -df
        by_df += ratio
        by_df += 2 * log_rising_derivatives(df / 2, 0.5)[0] + 1
        by_df *= 0.5
        return [root, ratio, by_df]

    def derivatives(self, y: Array, location: Array, log_scale: Array, log_df: Array) -> Derivatives:
        df, scale = np.exp(log_df), np.exp(log_scale)
        z = (y - location) / scale
        rest = 1 / (1 + z * z / df)
        share, weight = rest * z * z / df, rest * (df + 1) / df
        both = (df + 1) * share * rest
        with_scale, with_df = 2 * weight * z * rest / scale, z * (1 - z * z) * rest**2 / (scale * df)
        of_df = df * np.log1p(z * z / df) / 2 - df * share + both / 2 - log_rising_derivatives(df / 2, 0.5)[1]
        return self.gradient(y, location, log_scale, log_df), [
            [weight * (rest - share) / scale**2, with_scale, with_df],
            [with_scale, 2 * both, both - df * share],
            [with_df, both - df * share, of_df],
        ]

    def improve(
        self, by_location: Array, by_scale: Array, by_df: Array, location: Array, scale: Array, df: Array
    ) -> dict[str, Array]:
        """A step of parameter-expanded EM (Liu, Rubin and Wu): y is normal given a gamma weight on its precision."""
        explained = 1 + by_scale  # the mean of weight × z²
        weight = (df + 1 - explained) / df
        shift = by_location * scale / weight
        squares = np.maximum(explained / weight - shift**2, 1e-10 * np.maximum(explained / weight, 1.0))
        mean_log = (explained + 2 * (log_rising_derivatives(df / 2, 0.5)[0] - by_df)) / df
        deficit = np.log1p(-explained / (df + 1)) + mean_log + log_minus_digamma((df + 1) / 2)
        return {"location": location + shift * scale, "scale": scale * np.sqrt(squares), "df": 2 * gamma_shape(deficit)}

    def start(self, y: Array, shares: Array) -> dict[str, Array]:
        low, middle, high = np.quantile(y, [0.25, 0.5, 0.75], axis=0, weights=shares, method="inverted_cdf")
        scale = np.where(high > low, (high - low) / 1.45, (shares * np.abs(y - middle)).sum(0))
        return {"location": middle, "scale": scale, "df": np.full(y.shape[1], 6.0)}

    def sample(self, random: np.random.Generator, location: Array, scale: Array, df: Array) -> Array:
        return np.asarray(location + scale * random.standard_t(df, np.broadcast(location, scale, df).shape))

    def cdf(self, y: Array, location: Array, scale: Array, df: Array) -> Array:
        return np.asarray(special.stdtr(df, (y - location) / scale))

    def moments(self, location: Array, scale: Array, df: Array) -> tuple[Array, Array]:
        """The location stands for a mean that does not exist."""
        return location, scale**2 * divided(df, np.asarray(df - 2), otherwise=np.inf)
