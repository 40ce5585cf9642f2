"""The links η = B z of a softmax node or of a node with a distribution, in each case.

Under a variational posterior the parents in z are uncertain. What a log-linear density then needs, E η and E exp(η),
is still in closed form.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmengine.arrays import Array, Ints, log, plain
from gmengine.errors import GraphError
from gmengine.families.predictor import Predictor
from gmengine.graph.structure import Values
from gmengine.kernels.batched import apply

LARGEST_LOG_MEAN = 600.0
_CENTRING_STEPS, _CENTRED = 60, 1e-7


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
class OneHotParents:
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
    one_hots: tuple[OneHotParents, ...] = ()

    @property
    def is_certain(self) -> bool:
        return self.cov is None and not self.one_hots

    def second_moment(self, cases: Ints | slice, mean: Array, weights: Array) -> Array:
        """Σ weight × E[z z'] over the cases, but for the spread of the one-hot parents."""
        moment = (mean.T * weights) @ mean
        if self.normal is not None and self.cov is not None:
            moment[np.ix_(self.normal, self.normal)] += np.tensordot(weights, self.cov[cases], 1)
        return moment


class Links:
    """Under given values. The *strength* of an entry is exp(η): a count's mean, or a state's odds."""

    def __init__(self, predictor: Predictor, regressors: Regressors, values: Values) -> None:
        self.predictor, self.regressors, variant = predictor, regressors, regressors.variant
        self.weights, self.each = predictor.coefficients(values), list[Array]()  # E η: for each link, (cases, dim)
        for span in predictor.links:
            link = self.weights[:, :, span.start].take(variant, 0)
            self.weights[:, :, span.start] = 0.0  # it may be minus infinity
            if span.stop > span.start + 1:
                link += apply(plain(self.weights[:, :, span]), variant, plain(regressors.mean[:, span]))
            self.each.append(link)
        self.linear = self.each[0]

    @property
    def arguments(self) -> list[Array]:
        """The links as a distribution takes them. An uncertain one is the link of the expected strength."""
        return self.each if self.regressors.is_certain else [self.logs]

    @cached_property
    def directions(self) -> Array:
        """`(cases, dim, Gaussian columns)`: the weights that their uncertainty passes through.

        For a softmax, E log Σ exp(η) ≤ a·Eη + log Σ E exp(η - a·η) for any a. The tightest a is the vector of expected
        shares itself, so the weights are centred on that. The bound is then exact to second order.
        """
        regressors = self.regressors
        weights = plain(self.weights[:, :, regressors.normal]).take(regressors.variant, 0)
        if not self.predictor.family.node.discrete:
            return weights
        assert regressors.cov is not None
        by_case = np.ascontiguousarray(weights.transpose(1, 2, 0))  # numpy is slow along short last axes
        cov = np.einsum(
            "ikn,jkn->ijn", np.einsum("ikn,kln->iln", by_case, regressors.cov.transpose(1, 2, 0).copy()), by_case
        )
        linear, shares = np.ascontiguousarray(self.linear.T), softmax(self.linear).T
        for _ in range(_CENTRING_STEPS):
            pulled = np.einsum("ijn,jn->in", cov, shares)
            variances = np.einsum("iin->in", cov) - 2 * pulled + (pulled * shares).sum(0)
            change = softmax((linear + variances / 2).T).T - shares
            shares += change / (1 + (shares * np.abs(variances)).sum(0))
            if np.abs(change).max() < _CENTRED:
                break
        return np.ascontiguousarray((by_case - np.einsum("in,ikn->kn", shares, by_case)).transpose(2, 0, 1))

    def effects(self, one_hot_parents: OneHotParents) -> Array:
        """`(variants, dim, points)`"""
        return self.weights[:, :, one_hot_parents.columns] @ one_hot_parents.points.T

    def lift(self, one_hot_parents: OneHotParents) -> Array:
        """How much uncertain one-hot parents raise the log strength above its value at the mean."""
        variant, effects = self.regressors.variant, self.effects(one_hot_parents)
        top = effects.max(2, keepdims=True)
        expected = apply(np.exp(np.maximum(effects - top, -700.0)), variant, one_hot_parents.probabilities)
        return log(expected) + top[variant, :, 0] - apply(effects, variant, one_hot_parents.probabilities)

    @cached_property
    def logs(self) -> Array:
        """`(cases, dim)`: log E[strength]"""
        logs = self.linear
        if self.regressors.cov is not None:
            logs = logs + np.einsum("nik,nik->ni", self.directions @ self.regressors.cov, self.directions) / 2
        return sum(map(self.lift, self.regressors.one_hots), logs)

    @cached_property
    def means(self) -> Array:
        """`(cases, dim)`: the expected counts, or the states' shares."""
        if self.predictor.family.node.discrete:
            return softmax(self.logs)
        return np.exp(np.minimum(self.logs, LARGEST_LOG_MEAN))

    def checked(self) -> "Links":
        family = self.predictor.family
        for constraint, link in zip(self.predictor.constraints, self.arguments, strict=True):
            if family.node.distribution and constraint.link_name == "log" and not link.max() <= LARGEST_LOG_MEAN:
                raise GraphError(
                    f"A {constraint.noun} of {family.name!r} overflows. Its weights act through exp; use smaller ones."
                )
        return self

    def log_probabilities(self) -> Array:
        """`(cases, states)`: a discrete node's expected log probabilities, or their lower bound."""
        return self.linear - log_totals(self.logs)[:, None]

    def tilted(self, cases: Ints | slice, entry: int) -> tuple[Array, list[tuple[OneHotParents, Array]]]:
        """The mean of z and its one-hot parents' probabilities, with the cases weighted by one entry's strength."""
        regressors = self.regressors
        mean, one_hots = regressors.mean[cases].copy(), []
        if regressors.cov is not None:
            mean[:, regressors.normal] += np.einsum("nij,nj->ni", regressors.cov[cases], self.directions[cases, entry])
        for one_hot_parents in regressors.one_hots:
            effects = (
                self.weights[regressors.variant[cases][0], entry, one_hot_parents.columns] @ one_hot_parents.points.T
            )
            strengths = np.exp(np.maximum(effects - effects.max(), -700.0))
            chances = one_hot_parents.probabilities[cases]
            probabilities = chances * strengths / (chances @ strengths)[:, None]
            mean[:, one_hot_parents.columns] = probabilities @ one_hot_parents.points
            one_hots.append((one_hot_parents, probabilities))
        return mean, one_hots
