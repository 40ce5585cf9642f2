"""A Poisson or softmax family as a factor. Its expectations are in closed form, or for a softmax a lower bound."""

from typing import Any

import numpy as np
from scipy.special import gammaln

from gmengine.approximation.factor import CaseFactor, Split, tiled, weighted
from gmengine.approximation.shares import Share, Shares, Site, one_hot, side_by_side
from gmengine.arrays import Array, consecutive, transposed
from gmengine.data.evidence import Evidence
from gmengine.families.cases import Cases
from gmengine.families.gaussian import Detail
from gmengine.families.loglinear import LARGEST_LOG_MEAN, Choice, Outcomes, Regressors, Strengths, softmax
from gmengine.families.predictor import Predictor
from gmengine.families.regression import Marginal
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Values
from gmengine.inference.continuous import mixture_moments
from gmengine.inference.statistics import Statistics
from gmengine.kernels.batched import apply
from gmengine.planning.plan import Plan
from gmengine.potentials.gaussian_chain import covariance_factors

_LEAST_CURVATURE = 1e-8  # of the outcome's size: a proposal must bend wherever it pulls
_QUADRATURE_POINTS = 512


class LogLinearFamily(CaseFactor):
    is_conjugate = False

    def __init__(self, plan: Plan, evidence: Evidence, family: Family, split: Split) -> None:
        structure, scope, own = plan.structure, plan.scope(family.name), Ref(family.name)
        boundary = structure.sorted_refs(ref for ref in scope if ref in family.selectors or ref == own)
        super().__init__(split(scope), Cases(evidence, slice(None), boundary))
        self.name, self.predictor, cases = family.name, Predictor(structure, family), self.cases
        self.is_softmax, column, dim = family.node.discrete, evidence.column(own), family.node.dim
        known = tuple(ref for ref in family.weighted if ref in boundary or ref not in scope)
        self.known, self.variant = np.zeros((len(cases), self.predictor.width)), self.predictor.variant_of(cases)
        self.known[:, self.predictor.indices(known, True)] = self.predictor.regressors(cases, known)
        self.columns = [self.predictor.indices(tuple(r for r in block if r not in boundary)) for block in self.blocks]
        self.normal = [number for number in range(len(self.blocks)) if number not in self.discrete]
        self.constant = np.zeros(evidence.rows)
        if self.is_softmax:
            present = np.ones(len(cases)) if own in boundary else cases.spread(1.0 - column.incomplete)
            self.exposure = np.repeat(present[:, None], dim, 1)
            self.total = one_hot(cases.states(own), dim) * self.exposure
        else:
            self.exposure, self.total = cases.spread(1.0 - column.mask()), cases.spread(column.values)
            self.constant = -gammaln(column.values + 1).sum(1)

    def bind(self, values: Values) -> None:
        self.values = values

    def load(self, shares: Shares) -> None:
        super().load(shares)
        self._strengths: Strengths | None = None

    def put(self, block: int, share: Share) -> None:
        super().put(block, share)
        self._strengths = self._strengths if not len(self.columns[block]) else None

    def regressors(self, without: int | None = None) -> Regressors:
        count, mean, choices = self.cases.configurations, self.known.copy(), []
        for number, own in self.discrete.items():
            if own.adding and number != without:
                choices.append(Choice(self.columns[number], own.points, own.given_case(self.shares[number])))
                mean[:, self.columns[number]] = choices[-1].probabilities @ own.points
        normal = [number for number in self.normal if number != without]
        if not normal:
            return Regressors(self.variant, mean, choices=tuple(choices))
        columns, spans = (
            np.concatenate([self.columns[n] for n in normal]),
            consecutive([len(self.columns[n]) for n in normal]),
        )
        parts = [(np.arange(span.start, span.stop), self.shares[n]) for n, span in zip(normal, spans, strict=True)]
        joint = side_by_side(parts, self.cases.row_count, len(columns))
        mean[:, columns] = tiled(joint.mean, count)
        return Regressors(self.variant, mean, columns, tiled(joint.cov, count), tuple(choices))

    @property
    def strengths(self) -> Strengths:
        self._strengths = self._strengths or Strengths(self.predictor, self.regressors(), self.values)
        return self._strengths

    def _logs(self, strengths: Strengths) -> Array:
        if self.is_softmax:
            return weighted(self.total, strengths.log_probabilities()).sum(1)
        return weighted(self.total, strengths.linear).sum(1) - (self.exposure * strengths.means).sum(1)

    def expected(self) -> Array:
        weights = self.weights()
        logs = self._logs(self.strengths).reshape(weights.shape)
        return self.constant + weighted(weights * (weights > 1e-100), logs).sum(0)

    def message(self, block: int, penalty: float) -> Any:
        own = self.discrete.get(block)
        if own is None:
            return self.site(block, from_data=False)
        if not own.adding:
            logs = self._logs(self.strengths)[:, None]
        else:
            rest = Strengths(self.predictor, self.regressors(without=block), self.values)
            effects = transposed(rest.weights[:, :, self.columns[block]] @ own.points.T)
            logs = weighted(self.total, rest.linear).sum(1, keepdims=True) + apply(effects, self.variant, self.total)
            logs -= apply(np.exp(np.minimum(effects, LARGEST_LOG_MEAN / 6)), self.variant, self.exposure * rest.means)
        return own.gathered(logs, self.weights(block), penalty if len(self.blocks) > 1 else np.inf)

    def site(self, block: int, from_data: bool) -> Site:
        """A Gaussian with the slope and curvature of the expected logarithm: at the block's current share, or
        `from_data`, at the strengths that the outcomes themselves suggest."""
        strengths = Strengths(self.predictor, self.regressors(block), self.values) if from_data else self.strengths
        weights, possible = strengths.weights[:, :, self.columns[block]][self.variant], strengths.linear > -np.inf
        expected = self.exposure * possible * (self.total + 0.5 if from_data else strengths.means)
        if self.is_softmax:
            expected /= np.maximum(expected.sum(1, keepdims=True), 1.0)
            weights = weights - expected[:, None, :] @ weights
        pull = (self.total - expected) * possible
        if from_data:
            pull += expected * np.where(expected > 0, np.log(expected + 1e-300) - strengths.linear, 0.0)
        curvature = expected + _LEAST_CURVATURE * self.total
        precision, linear = (transposed(weights) * curvature[:, None, :]) @ weights, (pull[:, None, :] @ weights)[:, 0]
        by_case = self.weights()
        precision = np.einsum("cr,crij->rij", by_case, precision.reshape(*by_case.shape, *precision.shape[1:]))
        linear = np.einsum("cr,cri->ri", by_case, linear.reshape(*by_case.shape, -1))
        return Site(
            precision, linear if from_data else linear + np.einsum("rij,rj->ri", precision, self.shares[block].mean)
        )

    def add_statistics(self, statistics: Statistics) -> None:
        weights = self.weights().reshape(-1, 1)
        weights = weights * (weights > 1e-100)
        regressors = self.strengths.regressors
        statistics.loglinear.append(Outcomes(self.predictor, regressors, self.exposure * weights, self.total * weights))

    def predict(self, detail: Detail) -> tuple[Array, Array | None]:
        weights, column = self.weights(), self.cases.evidence.column(Ref(self.name))
        if self.is_softmax:
            return np.einsum("cr,crk->rk", weights, self._shares().reshape(*weights.shape, -1)), None
        means, gaps = self.strengths.checked_means(), column.mask()
        spread = None if detail == "mean" else self._count_covariances(means, detail == "cov")
        mean, spread = mixture_moments(Marginal(means, spread, np.arange(len(means))), weights)
        both = gaps[:, :, None] & gaps[:, None, :] if detail == "cov" else gaps
        return np.where(gaps, mean, column.values), None if spread is None else np.where(both, spread, 0.0)

    def _shares(self) -> Array:
        """The expected softmax, by a fixed rule whose points have exactly the mean and covariance of N(0, I)."""
        strengths = self.strengths
        if strengths.regressors.cov is None:
            return strengths.means
        effects = covariance_factors(strengths.regressors.cov) @ transposed(strengths.directions)
        points = np.random.default_rng(0).standard_normal(
            (_QUADRATURE_POINTS // 2 + effects.shape[1], effects.shape[1])
        )
        points = np.linalg.qr(points)[0] * np.sqrt(len(points))
        shares = (softmax(strengths.linear + sign * point @ effects) for point in points for sign in (1, -1))
        return sum(shares, np.zeros(())) / (2 * len(points))

    def _count_covariances(self, means: Array, full: bool) -> Array:
        strengths = self.strengths
        regressors, pairs = strengths.regressors, "ni...,nj...->nij..." if full else "ni...,ni...->ni..."
        ratio = np.ones(1)  # of E[strength · strength] to the product of their means
        if regressors.cov is not None:
            products = np.einsum(pairs, strengths.directions @ regressors.cov, strengths.directions).sum(-1)
            ratio = np.exp(np.minimum(products, LARGEST_LOG_MEAN))
        for choice in regressors.choices:
            effects = strengths.effects(choice)[self.variant]
            scaled, chances = np.exp(effects - effects.max(2, keepdims=True)), choice.probabilities[:, None, :]
            scaled /= (scaled * chances).sum(2, keepdims=True)
            ratio = ratio * np.einsum(pairs, scaled * chances, scaled).sum(-1)
        return np.einsum(pairs, means, means) * (ratio - 1) + (
            means[:, :, None] * np.eye(means.shape[1]) if full else means
        )
