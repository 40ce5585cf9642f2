"""Any distribution whose links are Gaussian, as they are under a variational posterior of its hidden parents.

Entries are independent given the links. So each one's expected log density is an integral over its own few uncertain
links, however many parents there are, and Gauss-Hermite points take it.
"""

from functools import cached_property
from itertools import product

import numpy as np

from gmengine.arrays import Array, divided
from gmengine.distributions.blame import blamed
from gmengine.families.links import Links
from gmengine.families.outcomes import Outcomes, flattened
from gmengine.families.predictive import Mixture
from gmengine.families.rules import sigma_points
from gmengine.kernels.batched import sum_by

_DETERMINED = 1e-12  # the share of a link's variance that is left, below which the links before it determine it


class LinkPoints:
    """Link l is at its mean + Σ_j root[l][j] ξ[j], for each point ξ."""

    def __init__(self, links: Links) -> None:
        regressors, self.links = links.regressors, links
        assert regressors.normal is not None and regressors.cov is not None
        within = [(span.start <= regressors.normal) & (regressors.normal < span.stop) for span in links.predictor.links]
        self.columns = {number: mask for number, mask in enumerate(within) if mask.any()}  # among the Gaussian ones
        weights = links.weights[:, :, regressors.normal]
        weights = weights if len(weights) == 1 else weights[regressors.variant]
        self.weights = {number: weights * mask for number, mask in self.columns.items()}
        self.points, self.shares = sigma_points(len(self.columns))
        self.root, self.shifts = dict[int, list[Array]](), list[Array]()  # how far a unit of ξ[j] moves those columns
        for number, weight in self.weights.items():
            cross = np.einsum(
                "ndi,nij->ndj", np.broadcast_to(weight, (len(regressors.cov), *weight.shape[1:])), regressors.cov
            )
            variance, row = (cross * weight).sum(2), [(shift * weight).sum(2) for shift in self.shifts]
            left = variance - sum(entry**2 for entry in row)
            pivot = np.sqrt(np.where(left > _DETERMINED * variance, left, 0.0))
            cross = cross - sum(entry[..., None] * shift for entry, shift in zip(row, self.shifts, strict=True))
            self.root[number] = [*row, pivot]
            self.shifts.append(cross * divided(1, pivot)[..., None])

    @cached_property
    def each(self) -> list[Array]:
        """For each link, `(points or 1, cases, dim)`."""
        return [
            sum(
                (entry * self.points[:, j, None, None] for j, entry in enumerate(self.root.get(number, ()))), mean[None]
            )
            for number, mean in enumerate(self.links.each)
        ]

    def mean(self, terms: Array, shares: Array | None = None) -> Array:
        shares, shape = self.shares if shares is None else shares, self.links.linear.shape
        return (shares @ np.broadcast_to(terms, (len(shares), *shape)).reshape(len(shares), -1)).reshape(shape)


def at_link_points(points: LinkPoints, weights: Array) -> Mixture:
    """`weights` are `(configurations, rows)`."""
    shape, rows = (len(points.shares), *points.links.linear.shape), weights.shape[1]
    links = (np.broadcast_to(link, shape).reshape(-1, rows, shape[2]).swapaxes(0, 1) for link in points.each)
    shares = np.multiply.outer(points.shares, weights).reshape(-1, rows).T
    return Mixture(shares, tuple(links), points.links.predictor.family.node.distribution)


class UncertainOutcomes(Outcomes):
    def at_points(self, method: str, points: LinkPoints) -> list[Array]:
        with blamed(self.distribution, self.predictor.family.name, method):
            return flattened(getattr(self.distribution, method)(*self.statistics, *points.each))

    def expected(self, method: str, points: LinkPoints) -> list[Array]:
        """Each of the arrays that a method of the distribution gives, averaged and times the weights."""
        with np.errstate(all="ignore"):
            return [self._weighted(points.mean(terms)) for terms in self.at_points(method, points)]

    def log_densities(self, links: Links) -> Array:
        return self.expected("link_log_density", LinkPoints(links))[0]

    def _derivatives(self, links: Links) -> tuple[Array, Array]:
        """The gradient is exact. The curvature takes the density's bend to be independent of the regressors."""
        points, spans, regressors = LinkPoints(links), self.predictor.links, self.regressors
        terms, normal = self.at_points("derivatives", points), np.asarray(regressors.normal)
        means = [self._weighted(points.mean(term)) for term in terms]

        def by_variant(items: Array) -> Array:
            return sum_by(regressors.variant, self.predictor.count, np.ones(len(items)), items)

        gradient = self._by_coefficient(means[: len(spans)])
        for (number, columns), (j, shift) in product(points.columns.items(), enumerate(points.shifts)):
            pull = self._weighted(points.mean(terms[number], points.shares * points.points[:, j]))
            gradient[:, :, normal[columns]] += by_variant(pull[:, :, None] * shift[:, :, columns])
        curvature = np.zeros((*gradient.shape, self.predictor.width))
        for (one, other), bends in zip(product(range(len(spans)), repeat=2), means[len(spans) :], strict=True):
            curvature[:, :, spans[one], spans[other]] = self._products(bends, spans[one], spans[other])
            if one in points.columns and other in points.columns:
                rows, columns = np.flatnonzero(points.columns[one])[:, None], np.flatnonzero(points.columns[other])
                spread = np.asarray(regressors.cov)[:, None, rows, columns]
                curvature[:, :, normal[rows], normal[columns]] += by_variant(bends[:, :, None, None] * spread)
        return gradient, curvature
