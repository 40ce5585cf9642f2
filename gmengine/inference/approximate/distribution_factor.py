"""A node with any distribution and hidden Gaussian parents, as a factor. Its expectations are by quadrature."""

from itertools import product
from typing import Any

import numpy as np

from gmengine.arrays import Array, as_diagonals, consecutive, diagonals, divided, transposed
from gmengine.data.evidence import Evidence
from gmengine.distributions.blame import blamed
from gmengine.distributions.supports import circular_moments, resultants
from gmengine.families.cases import Cases
from gmengine.families.gaussian import Detail
from gmengine.families.links import Links, Regressors
from gmengine.families.outcome_rows import without_gaps
from gmengine.families.predictive import Mixture
from gmengine.families.predictor import Predictor
from gmengine.families.regression import CasePosterior
from gmengine.families.rules import sigma_points
from gmengine.families.uncertain_links import LinkPoints, UncertainOutcomes, at_link_points
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Values
from gmengine.inference.approximate.factor import NonConjugate, Split, tiled, weighted
from gmengine.inference.approximate.marginals import Marginal, Marginals, Site, side_by_side
from gmengine.inference.exact.continuous import mixture_moments
from gmengine.inference.statistics import Statistics
from gmengine.planning.plan import Plan
from gmengine.potentials.gaussian_chain import covariance_factors

_LEAST_CURVATURE = 1e-6  # times the squared slope: a proposal must bend wherever it pulls


class DistributionFactor(NonConjugate):
    """x holds its Gaussian blocks end to end. An entry of x may stand in several columns of z, one for each link."""

    def __init__(self, plan: Plan, evidence: Evidence, family: Family, split: Split) -> None:
        structure, scope = plan.structure, plan.scope(family.name)
        boundary = structure.sorted_refs(ref for ref in scope if structure.nodes[ref.name].discrete)
        super().__init__(split(scope), cases := Cases(evidence, slice(None), boundary))
        assert family.node.distribution is not None
        self.name, self.law, self.predictor = family.name, family.node.distribution, Predictor(structure, family)
        self.variant, self.known = self.predictor.variant_of(cases), self.predictor.all_regressors(cases)
        normal = {number: block for number, block in enumerate(self.blocks) if number not in self.discrete}
        refs = [ref for block in normal.values() for ref in block]
        spans = dict(zip(refs, consecutive(structure.sizes(refs)), strict=True))
        self.entries = {n: np.arange(spans[block[0]].start, spans[block[-1]].stop) for n, block in normal.items()}
        uses = [(key, ref) for key, ref in zip(family.weight_keys, family.weighted, strict=True) if ref in spans]
        self.columns = np.r_[tuple(self.predictor.weight_columns[key] for key, _ in uses)]
        self.sources, self.size = np.r_[tuple(spans[ref] for _, ref in uses)], spans[refs[-1]].stop
        self.column = evidence.column(Ref(family.name))
        y = without_gaps(self.column) if family.name in evidence.seen else np.full(self.column.values.shape, np.nan)
        with blamed(self.law, self.name, "statistics"):
            self.statistics = tuple(map(cases.spread, self.law.statistics(y)))
            self.constant = np.where(self.column.mask(), 0.0, self.law.log_base(y)).sum(1)
        self.present = cases.spread(1.0 - self.column.mask())

    def bind(self, values: Values) -> None:
        self.values = values

    def load(self, marginals: Marginals) -> None:
        super().load(marginals)
        self._forget()

    def put(self, block: int, marginal: Marginal) -> None:
        super().put(block, marginal)
        if block in self.entries:
            self._forget()

    def _forget(self) -> None:
        self._points: LinkPoints | None = None
        self._known_logs: Array | None = None

    def _parents(self) -> tuple[Array, Array]:
        parts = [(entries, self.marginals[number]) for number, entries in self.entries.items()]
        joint = side_by_side(parts, self.cases.row_count, self.size)
        return tiled(joint.mean, self.cases.configurations), tiled(joint.cov, self.cases.configurations)

    @property
    def points(self) -> LinkPoints:
        if self._points is None:
            (mean, cov), z = self._parents(), self.known.copy()
            z[:, self.columns] = mean[:, self.sources]
            regressors = Regressors(self.variant, z, self.columns, cov[:, self.sources[:, None], self.sources])
            self._points = LinkPoints(Links(self.predictor, regressors, self.values))
        return self._points

    def _outcomes(self, weights: Array | float = 1.0) -> UncertainOutcomes:
        return UncertainOutcomes(self.predictor, self.points.links.regressors, self.present * weights, self.statistics)

    def _logs(self) -> Array:
        if self._known_logs is None:
            logs = self._outcomes().expected("link_log_density", self.points)[0].sum(1)
            self._known_logs = np.where(np.isnan(logs), -np.inf, logs)
        return self._known_logs

    def expected(self) -> Array:
        weights = self.weights()
        return self.constant + weighted(weights * (weights > 1e-100), self._logs().reshape(weights.shape)).sum(0)

    def message(self, block: int, penalty: float) -> Any:
        if block not in self.discrete:
            return self.site(block, from_data=False)
        return self.discrete[block].gathered(self._logs()[:, None], self.weights(block), penalty)

    def site(self, block: int, from_data: bool) -> Site:
        """A density that is not concave gets no negative curvature. The first site is cautious: it bends as much more
        as the square of its slope."""
        points, count = self.points, self.law.link_count
        terms = [
            np.nan_to_num(term, posinf=0.0, neginf=0.0) for term in self._outcomes().expected("derivatives", points)
        ]
        slope = np.stack([terms[link] for link in points.weights], -1)
        bend = np.stack([terms[count * (1 + one) + other] for one, other in product(points.weights, repeat=2)], -1)
        bend = _positive(bend.reshape(*slope.shape, -1))
        bend += (1.0 if from_data else _LEAST_CURVATURE) * slope[..., None] * slope[..., None, :]
        onto_block = (self.sources[:, None] == self.entries[block]).astype(float)
        weights = np.stack([weight @ onto_block for weight in points.weights.values()], 2)
        weights = np.broadcast_to(weights, (*slope.shape, weights.shape[3]))
        precision = np.einsum("ndki,ndkj->nij", weights, np.einsum("ndkl,ndlj->ndkj", bend, weights))
        return self.pooled(precision, np.einsum("ndk,ndki->ni", slope, weights)).about(self.marginals[block].mean)

    def add_statistics(self, statistics: Statistics) -> None:
        weights = self.weights().reshape(-1, 1)
        statistics.outcomes.append(self._outcomes(weights * (weights > 1e-100)))

    def likeliest_links(self) -> list[Array]:
        return [link[self.likeliest_cases()] for link in self.points.links.each]

    def mixture(self) -> Mixture:
        return at_link_points(self.points, self.weights())

    def predict(self, detail: Detail) -> tuple[Array, Array | None]:
        weights, gaps, points = self.weights(), self.column.mask(), self.points
        means, variances = self._moments(points.each)
        if self.law.domain.is_circular:
            arrows = points.mean(resultants(means, variances)).reshape(*weights.shape, -1)
            mean, variance = circular_moments(np.einsum("cr,cri->ri", weights, arrows))
            spread: Array | None = as_diagonals(variance) if detail == "cov" else variance
        else:
            centre = points.mean(means)
            within = points.mean(variances + (means - centre) ** 2)
            within = self._covariances(within) if detail == "cov" else within
            mean, spread = mixture_moments(CasePosterior(centre, within, np.arange(len(centre))), weights)
        assert spread is not None
        both = gaps[:, :, None] & gaps[:, None, :] if detail == "cov" else gaps
        return np.where(gaps, mean, self.column.values), None if detail == "mean" else np.where(both, spread, 0.0)

    def _moments(self, links: list[Array]) -> list[Array]:
        with blamed(self.law, self.name, "moments"):
            return list(np.broadcast_arrays(*self.law.moments(**self.law.from_links(np.broadcast_arrays(*links)))))

    def _covariances(self, variances: Array) -> Array:
        """Entries covary through their parents, so those take points of their own."""
        if variances.shape[1] == 1:
            return variances[..., None]
        (points, shares), links = sigma_points(self.size), self.points.links
        moves = np.einsum("pc,nci->pni", points, covariance_factors(self._parents()[1]))[..., self.sources]
        each = list(links.each)
        for number, weights in self.points.weights.items():
            each[number] = each[number] + (weights * moves[:, :, None]).sum(3)
        means = self._moments(each)[0]
        means = means - np.tensordot(shares, means, 1)
        between = np.einsum("p,pni,pnj->nij", shares, means, means)
        return np.where(np.eye(variances.shape[1], dtype=bool), as_diagonals(variances), between)


def _positive(bend: Array) -> Array:
    """With any negative eigenvalue at zero, on a scale that does not depend on units."""
    if bend.shape[-1] == 1:
        return np.maximum(bend, 0.0)
    size = np.sqrt(np.abs(diagonals(bend)))
    unit = size[..., None] * size[..., None, :]
    sizes, directions = np.linalg.eigh(divided(bend, unit, 1e-280))
    return np.asarray(unit * (directions * np.maximum(sizes, 0.0)[..., None, :] @ transposed(directions)))
