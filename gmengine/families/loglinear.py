"""Nodes whose parents act through exp: Poisson counts, and discrete nodes with continuous parents (softmax).

Both have strengths `intercept * exp(W z)`. A count's mean is its strength; a state's probability is its share of them.
Their parents may be uncertain, as under a variational posterior, and expectations are then in closed form.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from gmengine.arrays import Array, Ints, diagonals, group_codes, log, transposed
from gmengine.errors import GraphError
from gmengine.families.predictor import Predictor
from gmengine.graph.structure import Values
from gmengine.kernels.batched import apply

LARGEST_LOG_MEAN = 600.0
_CENTRING_STEPS = 60


def softmax(logs: Array) -> Array:
    """Of each row. numpy reduces a short last axis slowly, so this works on the transpose."""
    columns = np.ascontiguousarray(logs.T)
    columns = np.exp(columns - columns.max(0))
    return np.asarray(columns / columns.sum(0)).T


def log_totals(logs: Array) -> Array:
    """log Σ exp, of each row."""
    columns = np.ascontiguousarray(logs.T)
    top = np.maximum(columns.max(0), -1e300)
    return np.asarray(top + log(np.exp(columns - top).sum(0)))


@dataclass(frozen=True)
class Choice:
    """Columns of z that take one of a few values: the one-hot vectors of hidden discrete parents."""

    columns: Ints
    points: Array  # (points, columns)
    probabilities: Array  # (cases, points)


@dataclass(frozen=True)
class Regressors:
    """z in each case. Its uncertain parts are independent of one another."""

    variant: Ints  # (cases,)
    mean: Array  # (cases, width)
    normal: Ints | None = None  # the columns that are Gaussian
    cov: Array | None = None  # (cases, those, those)
    choices: tuple[Choice, ...] = ()


class Strengths:
    """The expected strengths in each case, under given values."""

    def __init__(self, predictor: Predictor, regressors: Regressors, values: Values) -> None:
        self.predictor, self.regressors = predictor, regressors
        self.weights = predictor.coefficients(values)
        intercepts = log(self.weights[:, :, 0])
        self.weights[:, :, 0] = 0.0
        self.linear = apply(self.weights, regressors.variant, regressors.mean) + intercepts[regressors.variant]

    @cached_property
    def directions(self) -> Array:
        """`(cases, dim, Gaussian columns)`: the weights that their uncertainty passes through.

        For a softmax, E log Σ exp(η) ≤ a·Eη + log Σ E exp(η - a·η) for any a. The tightest a is the vector of expected
        shares itself, so the weights are centred on that. The bound is then exact to second order.
        """
        regressors = self.regressors
        weights = self.weights[:, :, regressors.normal][regressors.variant]
        if not self.predictor.family.node.discrete:
            return weights
        cov, shares = weights @ regressors.cov @ transposed(weights), softmax(self.linear)
        for _ in range(_CENTRING_STEPS):
            pulled = np.einsum("nij,nj->ni", cov, shares)
            variances = diagonals(cov) - 2 * pulled + np.einsum("ni,ni->n", pulled, shares)[:, None]
            change = softmax(self.linear + variances / 2) - shares
            shares += change / (1 + np.einsum("ni,ni->n", shares, np.abs(variances))[:, None])
            if np.abs(change).max() < 1e-9:
                break
        return weights - shares[:, None, :] @ weights

    def effects(self, choice: Choice) -> Array:
        """`(variants, dim, points)`"""
        return self.weights[:, :, choice.columns] @ choice.points.T

    def lift(self, choice: Choice) -> Array:
        """How much a choice raises the log strength above its value at the mean."""
        variant, effects = self.regressors.variant, self.effects(choice)
        top = effects.max(2, keepdims=True)
        expected = apply(np.exp(np.maximum(effects - top, -700.0)), variant, choice.probabilities)
        return log(expected) + top[variant, :, 0] - apply(effects, variant, choice.probabilities)

    @cached_property
    def logs(self) -> Array:
        """`(cases, dim)`: log E[strength]"""
        logs = self.linear
        if self.regressors.cov is not None:
            logs = logs + ((self.directions @ self.regressors.cov) * self.directions).sum(2) / 2
        return sum(map(self.lift, self.regressors.choices), logs)

    @cached_property
    def means(self) -> Array:
        """`(cases, dim)`: the expected counts, or the states' shares."""
        if self.predictor.family.node.discrete:
            return softmax(self.logs)
        return np.exp(np.minimum(self.logs, LARGEST_LOG_MEAN))

    def checked_means(self) -> Array:
        family = self.predictor.family
        if not family.node.discrete and not self.logs.max() <= LARGEST_LOG_MEAN:
            raise GraphError(f"The mean of {family.name!r} overflows. Its weights act through exp; use smaller ones.")
        return self.means

    def log_probabilities(self) -> Array:
        """`(cases, states)`: a discrete node's expected log probabilities, or their lower bound."""
        return self.linear - log_totals(self.logs)[:, None]

    def tilted(self, cases: Ints | slice, entry: int) -> tuple[Array, list[tuple[Choice, Array]]]:
        """The mean of z, and each choice's probabilities, where the cases are weighted by one entry's strength."""
        regressors = self.regressors
        mean, choices = regressors.mean[cases].copy(), []
        if regressors.cov is not None:
            mean[:, regressors.normal] += np.einsum("nij,nj->ni", regressors.cov[cases], self.directions[cases, entry])
        for choice in regressors.choices:
            effects = self.weights[regressors.variant[cases][0], entry, choice.columns] @ choice.points.T
            strengths, chances = np.exp(np.maximum(effects - effects.max(), -700.0)), choice.probabilities[cases]
            probabilities = chances * strengths / (chances @ strengths)[:, None]
            mean[:, choice.columns] = probabilities @ choice.points
            choices.append((choice, probabilities))
        return mean, choices


@dataclass(frozen=True)
class Extent:
    """Where the cases of each variant lie, whatever the parameters."""

    totals: Array  # (variants, dim)
    squares: Array  # (variants, dim, width, width)  Σ exposure z z'
    low: Array  # (variants, width)  the least z; infinite in a column that is uncertain
    high: Array


class OutcomeSums(Protocol):
    """All that the M step asks of the cases, wherever they are."""

    @property
    def predictor(self) -> Predictor: ...

    @property
    def extent(self) -> Extent: ...

    def expected_totals(self, values: Values) -> Array: ...

    def expected_log_probability(self, values: Values) -> float: ...

    def slopes(self, values: Values) -> tuple[Array, Array]: ...

    def scaled(self, factor: float) -> "OutcomeSums": ...


@dataclass(frozen=True)
class Outcomes:
    """What the M step needs. No fixed set of sums will do, so the cases are kept."""

    predictor: Predictor
    regressors: Regressors
    exposure: Array  # (cases, dim)  the expected number of observations; for a softmax, the same for every state
    total: Array  # (cases, dim)  their expected sum

    @cached_property
    def extent(self) -> Extent:
        regressors, (count, width) = self.regressors, (self.predictor.count, self.predictor.width)
        squares, ends = np.zeros((count, self.total.shape[1], width, width)), np.full((2, count, width), np.inf)
        groups = group_codes(regressors.variant)
        for cases, variant in zip(groups.members(), regressors.variant[groups.example], strict=True):
            columns = np.ascontiguousarray(regressors.mean[cases].T)
            squares[variant] = [(columns * exposure) @ columns.T for exposure in self.exposure[cases].T]
            ends[:, variant] = columns.min(1), -columns.max(1)
        for uncertain in (regressors.normal, *(choice.columns for choice in regressors.choices)):
            ends[:, :, [] if uncertain is None else uncertain] = np.inf
        return Extent(self._by_variant(self.total), squares, ends[0], -ends[1])

    def expected_totals(self, values: Values) -> Array:
        """`(variants, dim)`: the totals that these values predict."""
        return self._by_variant(self.exposure * Strengths(self.predictor, self.regressors, values).means)

    def _by_variant(self, entries: Array) -> Array:
        return np.column_stack([np.bincount(self.regressors.variant, own, self.predictor.count) for own in entries.T])

    def expected_log_probability(self, values: Values) -> float:
        """Without the factorials."""
        strengths, seen = Strengths(self.predictor, self.regressors, values), self.total > 0
        if self.predictor.family.node.discrete:
            return float(self.total[seen] @ strengths.log_probabilities()[seen])
        return float(self.total[seen] @ strengths.linear[seen] - np.vdot(self.exposure, strengths.means))

    def scaled(self, factor: float) -> "Outcomes":
        return replace(self, exposure=self.exposure * factor, total=self.total * factor)

    def slopes(self, values: Values) -> tuple[Array, Array]:
        """The gradient in B, with the logarithm of the intercept, and the curvature: `(variants, dim, width, width)`,
        or for a softmax `(variants, dim, width, dim, width)`."""
        predictor, regressors = self.predictor, self.regressors
        strengths, discrete = Strengths(predictor, regressors, values), predictor.family.node.discrete
        count, dim, width = strengths.weights.shape
        gradient = np.zeros((count, dim, width))
        curvature = np.zeros((count, dim, width, dim, width) if discrete else (count, dim, width, width))
        groups, expected = group_codes(regressors.variant), self.exposure * strengths.means
        for cases, variant in zip(groups.members(), regressors.variant[groups.example], strict=True):
            gradient[variant] = self.total[cases].T @ regressors.mean[cases]
            for entry in range(dim):
                (mean, choices), weights = strengths.tilted(cases, entry), expected[cases, entry]
                gradient[variant, entry] -= weights @ mean
                if discrete:
                    couplings = weights[:, None] * ((np.arange(dim) == entry) - strengths.means[cases])
                    for other in range(entry + 1):
                        block = _second_moment(regressors, cases, regressors.mean[cases], couplings[:, other])
                        curvature[variant, entry, :, other] = curvature[variant, other, :, entry] = block
                    continue
                curvature[variant, entry] = _second_moment(regressors, cases, mean, weights)
                for choice, probabilities in choices:
                    own, block = mean[:, choice.columns], (choice.points.T * (weights @ probabilities)) @ choice.points
                    curvature[variant, entry][np.ix_(choice.columns, choice.columns)] += block - (own.T * weights) @ own
        return gradient, curvature


def _second_moment(regressors: Regressors, cases: Ints | slice, mean: Array, weights: Array) -> Array:
    moment = (mean.T * weights) @ mean
    if regressors.normal is not None and regressors.cov is not None:
        moment[np.ix_(regressors.normal, regressors.normal)] += np.tensordot(weights, regressors.cov[cases], 1)
    return moment
