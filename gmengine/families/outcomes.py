"""The expected log density of a generalised linear family, with its gradient and curvature in B.

For links η = B z, and cases with posterior weights w:  Q = Σ w log p(y | η),  ∂Q/∂B = Σ w (∂ log p / ∂η) z'.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Protocol, TypeVar

import numpy as np

from gmengine.arrays import Array, Groups, Ints, group_codes
from gmengine.distributions import Distribution
from gmengine.distributions.blame import blamed
from gmengine.families.links import Links, Regressors
from gmengine.families.predictor import Predictor
from gmengine.graph.structure import Values
from gmengine.kernels.batched import sum_by

Result = TypeVar("Result")

_TINY_VARIANT = 32  # cases


@dataclass(frozen=True)
class Extent:
    """Where the cases of each variant lie, whatever the parameters."""

    totals: Array  # (statistics, variants, dim)  Σ w statistic
    squares: Array  # (variants, dim, width, width)  Σ w z z'
    low: Array  # (variants, width)  the least z; infinite in a column that is uncertain
    high: Array

    def __add__(self, other: "Extent") -> "Extent":
        ends = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Extent(self.totals + other.totals, self.squares + other.squares, *ends)


class OutcomeSums(Protocol):
    """All that the M step asks of the cases, wherever they are."""

    @property
    def predictor(self) -> Predictor: ...

    @property
    def extent(self) -> Extent: ...

    def expected_totals(self, values: Values) -> Array: ...

    def expected_log_density(self, values: Values) -> float: ...

    def derivatives(self, values: Values) -> tuple[Array, Array]: ...

    def gradient(self, values: Values) -> Array: ...

    def scaled(self, factor: float) -> "OutcomeSums": ...


@dataclass(frozen=True)
class Outcomes:
    """The cases of a node with a distribution. Each is a row, or the mean of rows that have the same regressors."""

    predictor: Predictor
    regressors: Regressors
    weights: Array  # (cases, dim)  the expected number of observations
    statistics: tuple[Array, ...]  # each (cases, dim)

    @property
    def distribution(self) -> Distribution:
        assert self.predictor.family.node.distribution is not None
        return self.predictor.family.node.distribution

    @cached_property
    def extent(self) -> Extent:
        regressors, every = self.regressors, slice(0, self.predictor.width)
        squares = self._products(self.weights, every, every)
        ends = np.full((2, self.predictor.count, every.stop), np.inf)
        if self._has_tiny_variants:
            np.minimum.at(ends[0], regressors.variant, regressors.mean)
            np.minimum.at(ends[1], regressors.variant, -regressors.mean)
        else:
            for variant, columns in self._columns.items():
                ends[:, variant] = columns.min(1), -columns.max(1)
        for uncertain in (regressors.normal, *(parents.columns for parents in regressors.one_hots)):
            ends[:, :, [] if uncertain is None else uncertain] = np.inf
        totals = np.array([self._by_variant(self._weighted(statistic)) for statistic in self.statistics])
        return Extent(totals, squares, ends[0], -ends[1])

    def scaled(self, factor: float) -> "Outcomes":
        return replace(self, weights=self.weights * factor)

    def expected_totals(self, values: Values) -> Array:
        """`(variants, dim)`: the totals that these values predict, where the density is log-linear."""
        return self._by_variant(self.weights * Links(self.predictor, self.regressors, values).means)

    def summed(self, method: str, links: Links) -> list[Array]:
        """Each of the arrays that a method of the distribution gives, `(cases, dim)`, times the weights."""
        with blamed(self.distribution, self.predictor.family.name, method):
            return list(
                map(self._weighted, flattened(getattr(self.distribution, method)(*self.statistics, *links.arguments)))
            )

    def log_densities(self, links: Links) -> Array:
        """`(cases, dim)`: each weight times its expected log density, less the log base."""
        (logs,) = self.summed("link_log_density", links)
        if self.regressors.is_certain:
            return logs
        with np.errstate(invalid="ignore"):  # y multiplies E η, and not log E exp(η)
            return logs - self.weights * self.statistics[0] * np.nan_to_num(links.logs - links.linear)

    def expected_log_density(self, values: Values) -> float:
        return float(self.log_densities(Links(self.predictor, self.regressors, values)).sum())

    def derivatives(self, values: Values) -> tuple[Array, Array]:
        """The gradient `(variants, dim, width)`, and the curvature `(variants, dim, width, width)`."""
        return self._once("derivatives", values, self._derivatives)

    def gradient(self, values: Values) -> Array:
        if not self.regressors.is_certain or self.regressors.mean.shape[1] > len(self.predictor.links):
            return self.derivatives(values)[0]  # an M step will need both
        return self._once("gradient", values, lambda links: self._by_coefficient(self.summed("gradient", links)))

    def _once(self, what: str, values: Values, work: Callable[[Links], Result]) -> Result:
        """A quasi-Newton step and an M step both begin at the values of the E step."""
        key = what, self.predictor.coefficients(values).tobytes()
        if key not in self._known:
            self._known.clear()
            self._known[key] = work(Links(self.predictor, self.regressors, values))
        result: Result = self._known[key]
        return result

    @cached_property
    def _known(self) -> dict[tuple[str, bytes], Any]:
        return {}

    def _derivatives(self, links: Links) -> tuple[Array, Array]:
        spans, terms = self.predictor.links, self.summed("derivatives", links)
        if not self.regressors.is_certain:
            return self._tilted_derivatives(links, terms[1])
        curvature = np.zeros((*links.weights.shape, self.predictor.width))
        for (one, other), bends in zip(product(spans, repeat=2), terms[len(spans) :], strict=True):
            curvature[:, :, one, other] = self._products(bends, one, other)
        return self._by_coefficient(terms[: len(spans)]), curvature

    def _by_coefficient(self, by_link: list[Array]) -> Array:
        gradient = np.zeros((self.predictor.count, self.weights.shape[1], self.predictor.width))
        for span, pulls in zip(self.predictor.links, by_link, strict=True):
            gradient[:, :, span] = self._products(pulls, slice(0, 1), span)[:, :, 0]
        return gradient

    def _products(self, weights: Array, one: slice, other: slice) -> Array:
        """`(variants, dim, one, other)`: Σ weight × z z', between two spans of its columns."""
        z, count = self.regressors.mean, self.predictor.count
        if self._has_tiny_variants:
            terms = weights[:, :, None, None] * z[:, None, one, None] * z[:, None, None, other]
            return sum_by(self.regressors.variant, count, np.ones(len(z)), terms)
        sums = np.zeros((count, weights.shape[1], one.stop - one.start, other.stop - other.start))
        for cases, variant in self._variants():
            left, right = self._columns[variant][one], self._columns[variant][other]
            sums[variant] = [(left * column) @ right.T for column in weights[cases].T]
        return sums

    @cached_property
    def _columns(self) -> dict[int, Array]:
        """Each variant's z, transposed."""
        return {variant: np.ascontiguousarray(self.regressors.mean[cases].T) for cases, variant in self._variants()}

    @property
    def _has_tiny_variants(self) -> bool:
        """Too small to be worth a product of matrices each, as where a parameter is given for each row."""
        return len(self.weights) < _TINY_VARIANT * self.predictor.count

    def _tilted_derivatives(self, links: Links, expected: Array) -> tuple[Array, Array]:
        """Of Σ w (y E η - E exp η). The second term sees z as it is tilted by exp(η)."""
        gradient, curvature = np.zeros(links.weights.shape), np.zeros((*links.weights.shape, self.predictor.width))
        totals = self.weights * self.statistics[0]
        for cases, variant in self._variants():
            gradient[variant] = totals[cases].T @ self.regressors.mean[cases]
            for entry, weights in enumerate(expected[cases].T):
                mean, one_hots = links.tilted(cases, entry)
                gradient[variant, entry] -= weights @ mean
                curvature[variant, entry] = self.regressors.second_moment(cases, mean, weights)
                for parents, probabilities in one_hots:
                    centre, block = mean[:, parents.columns], np.ix_(parents.columns, parents.columns)
                    squares = (parents.points.T * (weights @ probabilities)) @ parents.points
                    curvature[variant, entry][block] += squares - (centre.T * weights) @ centre
        return gradient, curvature

    def _variants(self) -> Iterator[tuple[Ints | slice, int]]:
        return zip(self._groups.members(), self.regressors.variant[self._groups.example], strict=True)

    @cached_property
    def _groups(self) -> Groups:
        return group_codes(self.regressors.variant)

    def _weighted(self, terms: Array) -> Array:
        """A case with no weight adds nothing, even if it is impossible."""
        weighted = self.weights * terms
        return weighted if np.isfinite(weighted.sum()) else np.where(self.weights > 0, weighted, 0.0)

    def _by_variant(self, entries: Array) -> Array:
        variant, count = self.regressors.variant, self.predictor.count
        return np.column_stack([np.bincount(variant, column, count) for column in entries.T])


def flattened(result: Any) -> list[Array]:
    """The arrays in a method's result, in order."""
    return [array for part in result for array in flattened(part)] if isinstance(result, list | tuple) else [result]


class SoftmaxOutcomes(Outcomes):
    """Multinomial logistic regression. The one statistic is each state's share, and all states weigh alike."""

    def log_densities(self, links: Links) -> Array:
        totals = self.weights * self.statistics[0]
        return totals * np.where(totals > 0, links.log_probabilities(), 0.0)

    def _derivatives(self, links: Links) -> tuple[Array, Array]:
        """The states are coupled, so the curvature is `(variants, dim, width, dim, width)`."""
        regressors = self.regressors
        (count, dim, width), shares = links.weights.shape, links.means
        gradient, curvature = np.zeros((count, dim, width)), np.zeros((count, dim, width, dim, width))
        for cases, variant in self._variants():
            z, weights = regressors.mean[cases], self.weights[cases]
            gradient[variant] = (weights * self.statistics[0][cases]).T @ z
            for state, expected in enumerate((weights * shares[cases]).T):
                gradient[variant, state] -= expected @ links.tilted(cases, state)[0]
                couplings = expected[:, None] * ((np.arange(dim) == state) - shares[cases])
                for other in range(state + 1):
                    block = regressors.second_moment(cases, z, couplings[:, other])
                    curvature[variant, state, :, other] = curvature[variant, other, :, state] = block
        return gradient, curvature
