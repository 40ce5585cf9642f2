"""An extra mass at exactly zero, around any other distribution."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from gmengine.arrays import Array, divided
from gmengine.distributions.contract import Distribution, FromLinks, times
from gmengine.distributions.differences import Derivatives
from gmengine.distributions.named import as_distribution
from gmengine.distributions.supports import Support, circular_moments, resultants
from gmengine.errors import GraphError


class ZeroInflated(FromLinks):
    """With the probability `zero` the value is exactly 0, and otherwise it is drawn from another distribution.

    Its other parameters are the inner one's. Its statistics are whether a value is zero, whether it is not, and
    those of the inner distribution where it is not.

    Parameters
    ----------
    inner : str or Distribution
        The other distribution.

    Raises
    ------
    gm.GraphError
        If there is no such distribution, or it cannot be inflated.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> y = graph.observed("y", gm.distributions.ZeroInflated("gamma"), mean=2, shape=3, zero=0.1)
    >>> print(np.exp(gm.log_likelihood(graph, [0])).round(3))
    0.1
    """

    def __init__(self, inner: str | Distribution) -> None:
        self.inner = law = as_distribution(inner)
        if "zero" in law.parameters:
            raise GraphError(f"{law.name} already has a parameter 'zero', so it cannot be zero-inflated.")
        self.parameters, self.symbols = {**law.parameters, "zero": "unit"}, {**law.symbols, "zero": "pi"}
        self.sizes, self.labels, self.ceiling = law.sizes, law.labels, law.ceiling
        self.equation = f"p = zero [y = 0] + (1 - zero) p_inner; for p_inner, {law.equation or law.name}"
        self._counts = law.domain.is_discrete  # then a zero may also be the inner distribution's
        self.has_sufficient_statistics = law.has_sufficient_statistics
        self.m_step = (
            None if self._counts or not law.m_step else f"the weighted share of zeros; from the rest, {law.m_step}"
        )
        self._typical = np.array(0.0 if self._counts else 0.5)  # what the inner one sees in place of a zero

    @property
    def name(self) -> str:
        return f"ZeroInflated{self.inner.name}"

    def __repr__(self) -> str:
        return f"ZeroInflated({self.inner!r})"

    @property
    def domain(self) -> Support:
        return self.inner.domain.with_zero()

    def statistics(self, y: Array) -> tuple[Array, ...]:
        is_zero = np.asarray(y == 0, float)
        inner = self.inner.statistics(np.where(is_zero, self._typical, y))
        return is_zero, 1 - is_zero, *(statistic * (1 - is_zero) for statistic in inner)

    def log_base(self, y: Array) -> Array:
        return np.where(y == 0, 0.0, self.inner.log_base(np.where(y == 0, self._typical, y)))

    def natural_parameters(self, *links: Array) -> tuple[Sequence[Array], Array]:
        coefficients, log_normaliser = self.inner.natural_parameters(*links[:-1])
        of_zero, of_rest = self._log_of_zero(links)[0], special.log_expit(-links[-1]) - log_normaliser
        return [of_zero, of_rest, *coefficients], np.zeros_like(of_zero)

    def link_log_density(self, zeros: Array, others: Array, *arguments: Array) -> Array:
        statistics, links = self._split(others, arguments)
        inner = self.inner.link_log_density(*statistics, *links[:-1])
        return times(zeros, self._log_of_zero(links)[0]) + times(others, special.log_expit(-links[-1]) + inner)

    def derivatives(self, zeros: Array, others: Array, *arguments: Array) -> Derivatives:
        """Those of a mixture: the two components' own, less the variance of their gradients given a zero."""
        statistics, links = self._split(others, arguments)
        pulls, bends = self.inner.derivatives(*statistics, *links[:-1])
        gradient = [times(others, pull) for pull in pulls]
        curvature = [[times(others, b) for b in row] for row in bends]
        chance, rest, inner_share = special.expit(links[-1]), special.expit(-links[-1]), self._log_of_zero(links)[1]
        doubt, cross = zeros * inner_share * (1 - inner_share), [np.zeros(())] * len(pulls)
        if self._counts:
            pulls, bends = self.inner.derivatives(*self.inner.statistics(self._typical), *links[:-1])
            cross = [doubt * pull for pull in pulls]
            for i, pull in enumerate(pulls):
                gradient[i] = gradient[i] + zeros * inner_share * pull
                curvature[i] = [
                    so_far + zeros * inner_share * bend - pull * term
                    for so_far, bend, term in zip(curvature[i], bends[i], cross, strict=True)
                ]
        curvature = [[*row, term] for row, term in zip(curvature, cross, strict=True)]
        return [*gradient, zeros * (rest - inner_share) - others * chance], [
            *curvature,
            [*cross, chance * rest - doubt],
        ]

    def maximise(self, zeros: Array, others: Array, *means: Array) -> dict[str, Array] | None:
        inner = None if self._counts else self.inner.maximise(*(mean / others for mean in means))
        return inner and {**inner, "zero": zeros}

    def start(self, y: Array, shares: Array) -> dict[str, Array]:
        zeros, others = (shares * (y == 0)).sum(0), shares * (y != 0) + 1e-9 / len(y)
        inner = self.inner.start(np.where(y == 0, self._typical, y), others / others.sum(0))
        return {**inner, "zero": np.clip(zeros * (0.7 if self._counts else 1.0), 0.5 / len(y), 0.99)}

    def sample(self, random: np.random.Generator, zero: Array, **parameters: Array) -> Array:
        shape = self.shape_under({**parameters, "zero": zero})
        spread = {name: np.broadcast_to(value, shape + self.shape_of(name)) for name, value in parameters.items()}
        return np.where(random.random(shape) < zero, 0.0, self.inner.sample(random, **spread))

    def cdf(self, y: Array, zero: Array, **parameters: Array) -> Array:
        inner = self.inner.cdf(y, **parameters)
        is_past = inner >= self.inner.cdf(0 * y, **parameters) if self.domain.is_circular else y >= 0
        return np.asarray(zero * is_past + (1 - zero) * inner)

    def moments(self, zero: Array, **parameters: Array) -> tuple[Array, Array]:
        mean, variance = self.inner.moments(**parameters)
        if self.domain.is_circular:
            return circular_moments(zero + (1 - zero) * resultants(mean, variance))
        return (1 - zero) * mean, (1 - zero) * (variance + zero * mean**2)

    def _split(self, others: Array, arguments: Sequence[Array]) -> tuple[list[Array], Sequence[Array]]:
        """The inner statistics, as means over the values that are not zero; and the links."""
        pairs = zip(arguments[: -self.link_count], self.inner.statistics(self._typical), strict=True)
        return [divided(sums, others, otherwise=typical) for sums, typical in pairs], arguments[-self.link_count :]

    def _log_of_zero(self, links: Sequence[Array]) -> tuple[Array, Array]:
        """log P(y = 0), and the share of that which is the inner distribution's."""
        extra = special.log_expit(links[-1])
        if not self._counts:
            return extra, np.zeros(())
        inner = self.inner.link_log_density(*self.inner.statistics(self._typical), *links[:-1])
        inner = inner + self.inner.log_base(self._typical) + special.log_expit(-links[-1])
        return np.logaddexp(extra, inner), special.expit(inner - extra)
