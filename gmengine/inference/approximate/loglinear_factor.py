"""A log-linear family as a factor. Its expectations are in closed form, or for a softmax a lower bound."""

from typing import Any

import numpy as np

from gmengine.arrays import Array, consecutive, plain, transposed
from gmengine.data.evidence import Evidence
from gmengine.families.cases import Cases
from gmengine.families.gaussian import Detail
from gmengine.families.links import LARGEST_LOG_MEAN, Links, OneHotParents, Regressors, softmax
from gmengine.families.outcomes import Outcomes, SoftmaxOutcomes
from gmengine.families.predictive import Mixture
from gmengine.families.predictor import Predictor
from gmengine.families.regression import CasePosterior
from gmengine.families.rules import symmetric_points
from gmengine.families.uncertain_links import LinkPoints, at_link_points
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Values
from gmengine.inference.approximate.factor import NonConjugate, Split, tiled, weighted
from gmengine.inference.approximate.marginals import Marginal, Marginals, Site, one_hot, side_by_side
from gmengine.inference.exact.continuous import mixture_moments
from gmengine.inference.statistics import Statistics
from gmengine.kernels.batched import apply
from gmengine.planning.plan import Plan
from gmengine.potentials.gaussian_chain import covariance_factors

_LEAST_CURVATURE = 1e-8  # of the outcome's size: a proposal must bend wherever it pulls
_QUADRATURE_POINTS = 512


class LogLinearFamily(NonConjugate):
    def __init__(self, plan: Plan, evidence: Evidence, family: Family, split: Split) -> None:
        structure, scope, itself = plan.structure, plan.scope(family.name), Ref(family.name)
        boundary = structure.sorted_refs(ref for ref in scope if ref in family.selectors or ref == itself)
        super().__init__(split(scope), Cases(evidence, slice(None), boundary))
        self.name, self.predictor, cases = family.name, Predictor(structure, family), self.cases
        self.is_softmax, column, dim = family.node.discrete, evidence.column(itself), family.node.dim
        known = tuple(ref for ref in family.weighted if ref in boundary or ref not in scope)
        self.known, self.variant = np.zeros((len(cases), self.predictor.width)), self.predictor.variant_of(cases)
        self.known[:, self.predictor.indices(known, True)] = self.predictor.regressors(cases, known)
        self.columns = [self.predictor.indices(tuple(r for r in block if r not in boundary)) for block in self.blocks]
        self.normal = [number for number in range(len(self.blocks)) if number not in self.discrete]
        self.constant = np.zeros(evidence.rows)
        if not family.node.distribution:
            present = np.ones(len(cases)) if itself in boundary else cases.spread(1.0 - column.incomplete)
            self.exposure = np.repeat(present[:, None], dim, 1)
            self.total = one_hot(cases.states(itself), dim) * self.exposure
        else:
            self.exposure, self.total = cases.spread(1.0 - column.mask()), cases.spread(column.values)
            self.constant = (family.node.distribution.log_base(column.values) * ~column.mask()).sum(1)

    def bind(self, values: Values) -> None:
        self.values = values

    def load(self, marginals: Marginals) -> None:
        super().load(marginals)
        self._links: Links | None = None

    def put(self, block: int, marginal: Marginal) -> None:
        super().put(block, marginal)
        self._links = self._links if not len(self.columns[block]) else None

    def regressors(self, without: int | None = None) -> Regressors:
        count, mean, one_hots = self.cases.configurations, self.known.copy(), []
        for number, block in self.discrete.items():
            if block.adding and number != without:
                one_hots.append(
                    OneHotParents(self.columns[number], block.points, block.given_case(self.marginals[number]))
                )
                mean[:, self.columns[number]] = one_hots[-1].probabilities @ block.points
        normal = [number for number in self.normal if number != without]
        if not normal:
            return Regressors(self.variant, mean, one_hots=tuple(one_hots))
        columns = np.concatenate([self.columns[n] for n in normal])
        spans = consecutive([len(self.columns[n]) for n in normal])
        parts = [(np.arange(span.start, span.stop), self.marginals[n]) for n, span in zip(normal, spans, strict=True)]
        joint = side_by_side(parts, self.cases.row_count, len(columns))
        mean[:, columns] = tiled(joint.mean, count)
        return Regressors(self.variant, mean, columns, tiled(joint.cov, count), tuple(one_hots))

    @property
    def links(self) -> Links:
        self._links = self._links or Links(self.predictor, self.regressors(), self.values)
        return self._links

    def _outcomes(self, weights: Array | float = 1.0) -> Outcomes:
        kind = SoftmaxOutcomes if self.is_softmax else Outcomes
        return kind(self.predictor, self.links.regressors, self.exposure * weights, (self.total,))

    def _logs(self) -> Array:
        return self._outcomes().log_densities(self.links).sum(1)

    def expected(self) -> Array:
        weights = self.weights()
        logs = self._logs().reshape(weights.shape)
        return self.constant + weighted(weights * (weights > 1e-100), logs).sum(0)

    def message(self, block: int, penalty: float) -> Any:
        discrete = self.discrete.get(block)
        if discrete is None:
            return self.site(block, from_data=False)
        if not discrete.adding:
            logs = self._logs()[:, None]
        else:
            rest = Links(self.predictor, self.regressors(without=block), self.values)
            effects = transposed(rest.weights[:, :, self.columns[block]] @ discrete.points.T)
            logs = weighted(self.total, rest.linear).sum(1, keepdims=True) + apply(effects, self.variant, self.total)
            logs -= apply(np.exp(np.minimum(effects, LARGEST_LOG_MEAN / 6)), self.variant, self.exposure * rest.means)
        return discrete.gathered(logs, self.weights(block), penalty if len(self.blocks) > 1 else np.inf)

    def site(self, block: int, from_data: bool) -> Site:
        """`from_data`, it is taken at the strengths that the outcomes themselves suggest."""
        links = Links(self.predictor, self.regressors(block), self.values) if from_data else self.links
        weights = plain(links.weights[:, :, self.columns[block]]).take(self.variant, 0)
        possible = links.linear > -np.inf
        expected = self.exposure * possible * (self.total + 0.5 if from_data else links.means)
        if self.is_softmax:
            expected /= np.maximum(expected.sum(1, keepdims=True), 1.0)
            weights -= np.einsum("ni,nik->nk", expected, weights)[:, None]
        pull = (self.total - expected) * possible
        if from_data:
            pull += expected * np.where(expected > 0, np.log(expected + 1e-300) - links.linear, 0.0)
        curvature = expected + _LEAST_CURVATURE * self.total
        precision = transposed(weights * curvature[:, :, None]) @ weights
        linear = np.einsum("ni,nik->nk", pull, weights)
        site = self.pooled(precision, linear)
        return site if from_data else site.about(self.marginals[block].mean)

    def add_statistics(self, statistics: Statistics) -> None:
        weights = self.weights().reshape(-1, 1)
        statistics.outcomes.append(self._outcomes(weights * (weights > 1e-100)))

    def likeliest_links(self) -> list[Array]:
        return [self.links.logs[self.likeliest_cases()]]

    def mixture(self) -> Mixture:
        """Hidden one-hot parents count by their mean effect."""
        links, weights = self.links, self.weights()
        if links.regressors.cov is not None:
            return at_link_points(LinkPoints(links), weights)
        by_row = links.logs.reshape(*weights.shape, -1).swapaxes(0, 1)
        return Mixture(weights.T, (by_row,), self.predictor.family.node.distribution)

    def predict(self, detail: Detail) -> tuple[Array, Array | None]:
        weights, column = self.weights(), self.cases.evidence.column(Ref(self.name))
        if self.is_softmax:
            return np.einsum("cr,crk->rk", weights, self._shares().reshape(*weights.shape, -1)), None
        means, gaps = self.links.checked().means, column.mask()
        spread = None if detail == "mean" else self._count_covariances(means, detail == "cov")
        mean, spread = mixture_moments(CasePosterior(means, spread, np.arange(len(means))), weights)
        both = gaps[:, :, None] & gaps[:, None, :] if detail == "cov" else gaps
        return np.where(gaps, mean, column.values), None if spread is None else np.where(both, spread, 0.0)

    def _shares(self) -> Array:
        """The expected softmax, by a fixed rule whose points have exactly the mean and covariance of N(0, I)."""
        links = self.links
        if links.regressors.cov is None:
            return links.means
        effects = covariance_factors(links.regressors.cov) @ transposed(links.directions)
        points = symmetric_points(effects.shape[1], _QUADRATURE_POINTS // 2)[0]
        return sum((softmax(links.linear + point @ effects) for point in points), np.zeros(())) / len(points)

    def _count_covariances(self, means: Array, full: bool) -> Array:
        links = self.links
        regressors, pairs = links.regressors, "ni...,nj...->nij..." if full else "ni...,ni...->ni..."
        ratio = np.ones(1)  # of E[strength · strength] to the product of their means
        if regressors.cov is not None:
            products = np.einsum(pairs, links.directions @ regressors.cov, links.directions).sum(-1)
            ratio = np.exp(np.minimum(products, LARGEST_LOG_MEAN))
        for one_hot_parents in regressors.one_hots:
            effects = links.effects(one_hot_parents)[self.variant]
            scaled, chances = np.exp(effects - effects.max(2, keepdims=True)), one_hot_parents.probabilities[:, None, :]
            scaled /= (scaled * chances).sum(2, keepdims=True)
            ratio = ratio * np.einsum(pairs, scaled * chances, scaled).sum(-1)
        return np.einsum(pairs, means, means) * (ratio - 1) + (
            means[:, :, None] * np.eye(means.shape[1]) if full else means
        )
