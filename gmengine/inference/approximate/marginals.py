"""What a group tells a factor about its variables there, and what the factor tells it back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmengine.arrays import Array, Groups, Ints, Mask, consecutive, diagonals, divided, symmetric, transposed
from gmengine.data.evidence import Evidence
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Structure
from gmengine.kernels.batched import apply
from gmengine.potentials.gaussian import Belief, Potential
from gmengine.potentials.gaussian_chain import covariance_factors

Scope = tuple[Ref, ...]


@dataclass(frozen=True)
class GaussianMarginal:
    mean: Array  # (rows, size)
    cov: Array  # (rows, size, size)
    flat_cov: Array | None = None  # the part of the covariance that is infinite

    @staticmethod
    def at(mean: Array) -> "GaussianMarginal":
        return GaussianMarginal(mean, np.zeros((*mean.shape, mean.shape[1])))

    @staticmethod
    def of(belief: Belief) -> "GaussianMarginal":
        label, flat = belief.classes.label, belief.flat_cov
        return GaussianMarginal(
            belief.mean, belief.cov[label], flat[label] if flat is not None and flat.any() else None
        )

    def __getitem__(self, rows: Ints | slice) -> "GaussianMarginal":
        return GaussianMarginal(self.mean[rows], self.cov[rows], None if self.flat_cov is None else self.flat_cov[rows])

    def entries(self, span: slice) -> "GaussianMarginal":
        flat_cov = None if self.flat_cov is None else self.flat_cov[:, span, span]
        return GaussianMarginal(self.mean[:, span], self.cov[:, span, span], flat_cov)


Marginal = Any  # for discrete variables, probabilities (rows, joint states); for Gaussian ones, a Normal
Marginals = Mapping[Scope, Marginal]


@dataclass(frozen=True)
class Site:
    """The potential exp(linear·x - x·precision·x / 2) in each row."""

    precision: Array
    linear: Array

    def about(self, centre: Array) -> "Site":
        """The same, as a potential on x, if this one is on x - centre."""
        return Site(self.precision, self.linear + np.einsum("rij,rj->ri", self.precision, centre))

    def toward(self, other: "Site", step: Array | float) -> "Site":
        along = np.reshape(step, (-1, 1))
        return Site(
            self.precision + along[:, :, None] * (other.precision - self.precision),
            self.linear + along * (other.linear - self.linear),
        )

    def potential(self) -> Potential:
        if self.linear.shape[1] == 1:
            root = np.sqrt(np.maximum(self.precision, 0.0))
            targets = divided(self.linear, root[:, 0])
            return Potential(root, np.zeros(targets.shape, bool), targets, Groups.each(len(root)))
        root = covariance_factors(symmetric(self.precision))
        scale = divided(1, np.sqrt(np.maximum(diagonals(self.precision), 0.0)))
        unit = root * scale[:, None, :]  # its rows are orthogonal
        squares = (unit * unit).sum(2)
        targets = np.einsum("nij,nj->ni", unit, self.linear * scale) / np.where(squares > 0, squares, 1.0)
        return Potential(root, np.zeros(targets.shape, bool), targets, Groups.each(len(root)))


def expected_log(message: Array | Potential, marginal: Marginal) -> Array:
    """The expected logarithm of a potential in each row. Exact rows hold, and count for nothing."""
    if not isinstance(message, Potential):
        return np.einsum("ij,ij->i", marginal, np.where(marginal > 0, message, 0.0))
    label, noisy = message.patterns.label, message.matrix * ~message.exact[:, :, None]
    errors = (apply(noisy, label, marginal.mean) - message.targets) * ~message.exact[label]
    return -(np.einsum("ij,ij->i", errors, errors) + traces(transposed(noisy) @ noisy, label, marginal.cov)) / 2


def traces(matrices: Array, which: Ints, covs: Array) -> Array:
    flat = covs.reshape(len(covs), -1)
    return apply(matrices.reshape(len(matrices), 1, -1), which, flat)[:, 0]


def one_hot(states: Ints, count: int) -> Array:
    result = np.zeros((len(states), count))
    result[np.arange(len(states)), states] = 1.0
    return result


def outer(marginals: Sequence[Array], rows: int) -> Array:
    """The joint probabilities of independent discrete marginals."""
    joint = marginals[0] if marginals else np.ones((rows, 1))
    for marginal in marginals[1:]:
        joint = (joint[:, :, None] * marginal[:, None, :]).reshape(rows, -1)
    return joint


def side_by_side(parts: Sequence[tuple[Ints, GaussianMarginal]], rows: int, size: int) -> GaussianMarginal:
    """Independent Gaussians, each at its entries."""
    any_flat = any(part.flat_cov is not None for _, part in parts)
    joint = GaussianMarginal(
        np.zeros((rows, size)), np.zeros((rows, size, size)), np.zeros((rows, size, size)) if any_flat else None
    )
    for entries, part in parts:
        joint.mean[:, entries], joint.cov[:, entries[:, None], entries] = part.mean, part.cov
        if joint.flat_cov is not None and part.flat_cov is not None:
            joint.flat_cov[:, entries[:, None], entries] = part.flat_cov
    return joint


def where(chosen: Mask, marginal: Marginal, other: Marginal) -> Marginal:
    """`marginal` in the chosen rows, and `other` in the rest."""
    if not isinstance(marginal, GaussianMarginal):
        return np.where(chosen[:, None], marginal, other)
    flat_cov, chosen = None, chosen[:, None, None]
    if marginal.flat_cov is not None or other.flat_cov is not None:
        flat_cov = np.where(
            chosen, *(0.0 if either.flat_cov is None else either.flat_cov for either in (marginal, other))
        )
    return GaussianMarginal(
        np.where(chosen[:, 0], marginal.mean, other.mean), np.where(chosen, marginal.cov, other.cov), flat_cov
    )


def marginal_of(structure: Structure, scope: Scope, marginal: Marginal, ref: Ref) -> Marginal:
    sizes, place = structure.sizes(scope), scope.index(ref)
    if isinstance(marginal, GaussianMarginal):
        return marginal.entries(consecutive(sizes)[place])
    return np.einsum(
        "rakb->rk", marginal.reshape(len(marginal), -1, sizes[place], structure.configurations(scope[place + 1 :]))
    )


def from_marginals(evidence: Evidence, scope: Scope, marginals: Mapping[str, Marginal]) -> Marginal:
    """A marginal in which every variable is independent. Before a sequence starts, its first row stands in."""
    rows, first = np.arange(evidence.rows), evidence.starts[evidence.sequence_of]
    parts = [marginals[ref.name][np.maximum(rows - ref.lag, first)] for ref in scope]
    if evidence.structure.nodes[scope[0].name].discrete:
        return outer(parts, evidence.rows)
    spans = consecutive(evidence.structure.sizes(scope))
    placed = [(np.arange(span.start, span.stop), part) for span, part in zip(spans, parts, strict=True)]
    return side_by_side(placed, evidence.rows, spans[-1].stop)
