"""Any of scipy's univariate distributions."""

from typing import Any

import numpy as np

from gmengine.arrays import Array
from gmengine.distributions.contract import Distribution
from gmengine.errors import GraphError, listing, suggestion


def from_scipy(family: Any, **constraints: str) -> Distribution:
    """A distribution from a family of `scipy.stats`.

    Parameters
    ----------
    family : scipy distribution
        Not a frozen one.
    **constraints : str
        The parameters, under scipy's names, each "real", "positive", "unit" or "angle". Every shape must be named. A
        `loc` or `scale` that is not stays at 0 or 1.

    Returns
    -------
    Distribution
        For `Graph.observed`.

    Raises
    ------
    gm.GraphError
        If a shape is not named, or a name is unknown.

    Examples
    --------
    >>> from scipy import stats
    >>> graph = gm.Graph()
    >>> y = graph.observed("y", gm.distributions.from_scipy(stats.gumbel_r, loc="real"), loc=0)
    >>> print(np.exp(gm.log_likelihood(graph, [0])).round(3))
    0.368
    """
    return ScipyFamily(family, constraints)


class ScipyFamily(Distribution):
    def __init__(self, family: Any, constraints: dict[str, str]) -> None:
        from scipy import stats

        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise GraphError(
                f"from_scipy takes a family such as scipy.stats.gumbel_r, not yet frozen, and not {family!r:.80}."
            )
        self.family, self.parameters, self._is_discrete = family, constraints, isinstance(family, stats.rv_discrete)
        shapes = [shape.strip() for shape in (family.shapes or "").split(",") if shape]
        known = [*shapes, "loc"] if self._is_discrete else [*shapes, "loc", "scale"]
        if unknown := [name for name in constraints if name not in known]:
            raise GraphError(f"scipy's {family.name} has no parameter {unknown[0]!r}. {suggestion(unknown[0], known)}")
        if missing := [shape for shape in shapes if shape not in constraints]:
            raise GraphError(f"scipy's {family.name} also needs {listing(missing)}, as in {missing[0]}='positive'.")
        self.check_declaration()
        probes = (self.from_links(self.probe_links(np.full(len(constraints), number))) for number in (0.3, 1.1))
        lows, highs = np.array([family.support(**probe) for probe in probes]).T
        if self._is_discrete:
            self.support = "count"
        elif (lows == 0).all():
            self.support = "unit" if (highs == 1).all() else "non_negative"
        else:
            self.support = "angle" if constraints.get("loc") == "angle" else "real"

    @property
    def name(self) -> str:
        return str(self.family.name)

    def __repr__(self) -> str:
        return f"from_scipy({self.name}, {', '.join(f'{name}={word!r}' for name, word in self.parameters.items())})"

    def log_density(self, y: Array, **parameters: Array) -> Array:
        return np.asarray((self.family.logpmf if self._is_discrete else self.family.logpdf)(y, **parameters))

    def sample(self, random: np.random.Generator, **parameters: Array) -> Array:
        return np.asarray(self.family.rvs(**parameters, size=self.shape_under(parameters), random_state=random), float)

    def cdf(self, y: Array, **parameters: Array) -> Array:
        return super().cdf(y, **parameters) if self.domain.is_circular else np.asarray(self.family.cdf(y, **parameters))

    def moments(self, **parameters: Array) -> tuple[Array, Array]:
        """The median stands for a mean that does not exist."""
        if self.domain.is_circular:
            return super().moments(**parameters)
        mean, variance = self.family.stats(**parameters)
        mean = mean if np.isfinite(mean).all() else np.where(np.isfinite(mean), mean, self.family.median(**parameters))
        return np.asarray(mean), np.where(np.isfinite(variance), variance, np.inf)
