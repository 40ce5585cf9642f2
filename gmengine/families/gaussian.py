"""A Gaussian family in a batch of cases: its potential, then its node's posterior and its statistics."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from gmengine import memory
from gmengine.arrays import LOG_2PI, Array, Groups, Ints, Mask, diagonals, group_codes, plain, symmetric, transposed
from gmengine.families.cases import Cases
from gmengine.families.complete import add_products
from gmengine.families.regression import Marginal, Moments, Regression, Variants
from gmengine.graph.nodes import Ref
from gmengine.kernels.batched import apply, sum_by
from gmengine.kernels.independent import scaled_errors
from gmengine.kernels.residuals import expected_moments
from gmengine.kernels.whiten import whiten
from gmengine.potentials.gaussian import Belief, Potential, flat_image
from gmengine.potentials.projection import reduce_rows
from gmengine.threads import MOVE, in_threads, spans_of_work

Detail = Literal["mean", "variance", "cov"]

_TALL = 16  # rows; with fewer, projecting them first gains nothing
_FEW_ROWS = 16  # for each variant; with no more, a loop over variants costs more than an array of all the products
_MANY_ROWS = 1024  # for each variant; with fewer, the arrays of all cases stay in cache


@dataclass(frozen=True)
class Whitened:
    """The noise of the entries that are present, for each pattern. See the `whiten` kernel."""

    whitener: Array
    exact: Mask
    log_scale: Array
    fill: Array
    leftover: Array

    @property
    def precision(self) -> Array:
        """Of the directions that have any noise."""
        whitener = self.whitener * ~self.exact[:, :, None]
        return transposed(whitener) @ whitener


def whitened(covariances: Array, present: Mask | None = None) -> Whitened:
    shape = covariances.shape
    present = np.ones(shape[:2], bool) if present is None else np.ascontiguousarray(present)
    result = Whitened(
        np.zeros(shape), np.zeros(shape[:2], bool), np.zeros(shape[0]), np.zeros(shape), covariances.copy()
    )
    whiten(result.leftover, present, result.whitener, result.exact, result.log_scale, result.fill)
    return result


class GaussianCases:
    """What the data fix about a family, whatever its parameters."""

    def __init__(self, regression: Regression, cases: Cases, hidden: frozenset[str]) -> None:
        family = regression.family
        self.regression, self.cases = regression, cases
        self.is_hidden = family.name in hidden  # otherwise the node's gaps are marginalised here
        parents = tuple(ref for ref in family.parents if ref.name in hidden and ref not in cases.boundary)
        known = tuple(ref for ref in family.parents if ref not in parents)
        self.scope = (*parents, Ref(family.name)) if self.is_hidden else parents
        self.hidden_columns, self.known_columns = regression.indices(parents), regression.indices(known, True)
        self.known = regression.regressors(cases, known)
        self.variant = regression.variant_of(cases)
        self.by_variant = group_codes(self.variant)
        self.column = cases.evidence.column(Ref(family.name))
        self.seen = family.name in cases.evidence.seen
        self.gap_patterns = cases.spread_groups(self.column.patterns) if self.seen else Groups.one(len(cases))
        self.patterns = self.by_variant if self.is_hidden else self.by_variant.refine(self.gap_patterns)
        self.pattern_variant = self.variant[self.patterns.example]
        self.flat = self.pattern_variant == regression.flat_variant
        # The entries that have an equation, in each pattern.
        self.present = self.observed(self.patterns) | self.is_hidden
        self.present[self.flat] = False
        self.complete = bool(self.present.all())

    def observed(self, groups: Groups) -> Mask:
        return ~self.column.mask()[self.cases.rows_of(groups.example)]

    @property
    def flat_cases(self) -> dict[str, Mask]:
        """For a hidden node with a flat prior in any case, which those are."""
        return (
            {self.regression.family.name: self.flat[self.patterns.label]} if self.is_hidden and self.flat.any() else {}
        )

    @cached_property
    def data(self) -> Array:
        return plain(self.cases.spread(self.column.values))

    @cached_property
    def present_by_case(self) -> Mask | None:
        return None if self.complete else self.present[self.patterns.label]

    @cached_property
    def members(self) -> list[tuple[Ints, int]]:
        """The cases of each variant that has any, and its number."""
        order, bounds = self.by_variant.sorted()
        return list(zip(np.split(order, bounds[1:-1]), self.variant[self.by_variant.example], strict=True))

    def evidence(self) -> Potential:
        """Exact rows that hold a hidden node at the values that it is seen to have."""
        observed = self.observed(self.gap_patterns)
        return Potential(observed[:, :, None] * np.eye(observed.shape[1]), observed, self.data, self.gap_patterns)


class GaussianFactor:
    """The family under given parameters. Its residual is e = offset + effect @ (the variables of its scope)."""

    def __init__(self, layout: GaussianCases, variants: Variants) -> None:
        self.layout, self.variants = layout, variants
        self.effect = -variants.coefficients[:, :, layout.hidden_columns]
        if layout.is_hidden:
            count, dim, _ = self.effect.shape
            self.effect = np.concatenate([self.effect, np.broadcast_to(np.eye(dim), (count, dim, dim))], axis=2)

    @cached_property
    def _whitened(self) -> Whitened:
        noise = self.variants.noise[self.layout.pattern_variant]
        return whitened(noise if noise.ndim == 3 else noise[:, None] * np.eye(noise.shape[1]), self.layout.present)

    def _by_variant(self, matrices: Array, vectors: Array) -> Array:
        groups = self.layout.by_variant
        return apply(matrices[self.layout.variant[groups.example]], groups.label, vectors)

    def _minus_offset(self) -> Array:
        """A new array: what the known parents predict, less the data."""
        layout = self.layout
        predicted = self._by_variant(self.variants.coefficients[:, :, layout.known_columns], layout.known)
        if not layout.is_hidden:
            predicted -= layout.data
        return predicted

    def potential(self, log_scale: Array, keep_zeros: bool) -> Potential:
        """The rows `whitener @ e = 0`. Their normaliser is added to `log_scale`."""
        layout, patterns, variant = self.layout, self.layout.patterns, self.layout.pattern_variant
        if layout.regression.diagonal and not layout.is_hidden:
            return self._independent_rows(log_scale, keep_zeros)
        noise = self._whitened
        _add_by_pattern(log_scale, noise.log_scale, patterns)
        matrix = noise.whitener @ self.effect[variant]
        if layout.is_hidden and len(layout.known_columns) == 1:  # nothing in its equation comes from the data
            constants = (noise.whitener @ self.variants.coefficients[variant, :, :1])[:, :, 0]
            return Potential(matrix, noise.exact, np.zeros((len(log_scale), 0)), patterns, constants)
        return Potential(matrix, noise.exact, apply(noise.whitener, patterns.label, self._minus_offset()), patterns)

    def _independent_rows(self, log_scale: Array, keep_zeros: bool) -> Potential:
        """The same for a diagonal noise, with no matrix of the node's dimension squared."""
        layout, patterns, variant = self.layout, self.layout.patterns, self.layout.pattern_variant
        zero = self.variants.noise == 0
        variances = np.where(zero, 1.0, self.variants.noise)
        precision_root, normaliser = variances**-0.5, np.where(zero, 0.0, (LOG_2PI + np.log(variances)) / -2)
        own = variant[:1] if len(layout.by_variant) == 1 else variant
        present = layout.present.astype(float)
        _add_by_pattern(log_scale, np.einsum("gi,gi->g", present, normaliser[own]), patterns)
        present *= precision_root[own]
        columns = np.ascontiguousarray(transposed(self.variants.coefficients[:, :, layout.known_columns]))
        exact, (_, rows, size) = zero[own] & layout.present, self.effect.shape

        def targets(cases: Ints, bases: Array | None) -> tuple[Array, Array]:
            errors, squares = memory.empty(len(cases), rows if bases is None else size), np.empty(len(cases))
            bases = np.zeros((0, 0, 0)) if bases is None else np.ascontiguousarray(bases)
            data = layout.known, layout.data, layout.variant, columns, patterns.label, present, bases
            in_threads(
                lambda own: scaled_errors(cases[own], *data, errors[own], squares[own]),
                spans_of_work(len(cases), rows * (2 * MOVE + bases.shape[2])),
            )
            return errors, squares

        if size and rows > max(_TALL, 2 * size) and not keep_zeros and not exact.any():
            matrices = precision_root[:, :, None] * self.effect
            return reduce_rows(matrices, variant, layout.present, patterns, targets, log_scale)
        errors, squares = targets(np.arange(len(log_scale)), None)
        if not size and not exact.any():
            log_scale -= squares / 2
            return Potential(np.zeros((len(patterns), 0, 0)), exact[:, :0], errors[:, :0], patterns)
        return Potential(self.effect[variant] * present[:, :, None], exact, errors, patterns)

    def _residuals(self, mean: Array) -> tuple[Array, Array]:
        """E[e] in each case: as it would be if the gaps held zeros, and as it is."""
        layout = self.layout
        raw = self._by_variant(self.effect, mean)
        raw -= self._minus_offset()
        if layout.present_by_case is None:
            return raw, raw
        if layout.regression.diagonal:
            return raw, raw * layout.present_by_case
        return raw, apply(self._whitened.fill, layout.patterns.label, raw)

    def marginal(self, belief: Belief, detail: Detail) -> Marginal:
        """The posterior of the node, from the belief in its scope."""
        layout, dim = self.layout, self.layout.regression.family.node.dim
        if layout.is_hidden:
            own = belief.marginal(np.arange(belief.mean.shape[1] - dim, belief.mean.shape[1]))
            mean, cov, flat_cov = own.mean, own.cov, own.flat_cov
            if detail != "cov":
                cov, flat_cov = diagonals(cov), None if flat_cov is None else diagonals(flat_cov)
        else:
            raw, residuals = self._residuals(belief.mean)
            mean = residuals - raw
            if detail != "mean":
                cov, flat_cov = self._gap_covariances(belief, detail)
        if layout.seen:
            mean = np.where(layout.cases.spread(layout.column.mask()), mean, layout.data)
        if detail == "mean":
            return Marginal(mean, None, belief.classes.label)
        if flat_cov is not None:
            cov = np.where(flat_cov == 0, cov, np.copysign(np.inf, flat_cov))
        if layout.seen:
            unknown = ~layout.observed(belief.classes)
            cov = np.where(unknown[:, :, None] & unknown[:, None, :] if detail == "cov" else unknown, cov, 0.0)
        return Marginal(mean, cov, belief.classes.label)

    def _gap_covariances(self, belief: Belief, detail: Detail) -> tuple[Array, Array | None]:
        """The finite and the infinite part for a node that is not in the tree. Observed entries are not meaningful."""
        layout = self.layout
        pattern = layout.patterns.label[belief.classes.example]
        effect, own = self.effect[layout.pattern_variant[pattern]], self.variants.noise[layout.pattern_variant[pattern]]
        identity = np.eye(effect.shape[1]) if detail == "cov" else np.ones(effect.shape[1])
        if own.ndim == 3:
            effect, own = effect - self._whitened.fill[pattern] @ effect, symmetric(self._whitened.leftover[pattern])
        if detail == "cov":
            cov = symmetric(effect @ belief.cov @ transposed(effect)) + (
                own if own.ndim == 3 else own[:, None] * identity
            )
        else:
            cov = ((effect @ belief.cov) * effect).sum(2) + (diagonals(own) if own.ndim == 3 else own)
        flat_cov = np.multiply.outer(layout.flat[pattern], identity) if layout.flat.any() else None
        if belief.flat_cov is None:
            return cov, flat_cov
        if detail == "cov":
            passed = flat_image(effect, belief.flat_cov)
        else:
            passed = flat_image(effect[:, :, None, :], belief.flat_cov[:, None])[:, :, 0, 0]
        return cov, passed if flat_cov is None else passed + flat_cov

    def moments(self, belief: Belief, weights: Array) -> Moments | None:
        """The expected statistics, with each case weighted. The output of g has none."""
        patterns = self.layout.patterns
        pattern = patterns.label[belief.classes.example]
        return self.moments_from(
            belief.mean, sum_by(pattern, len(patterns), belief.classes.sums(weights), belief.cov), weights
        )

    def moments_from(self, mean: Array, covs: Array, weights: Array) -> Moments | None:
        """The same from the scope's mean in each case, and its weighted covariances summed within each pattern."""
        layout, regression = self.layout, self.layout.regression
        if regression.family.node.applies_g:
            return None
        gaps_stand_alone = regression.diagonal or layout.is_hidden or layout.complete
        if gaps_stand_alone and len(weights) >= _MANY_ROWS * len(layout.by_variant):
            moments = self._streamed_moments(plain(mean), weights)
        else:
            regressors, residuals = self._regressors(mean, slice(None)), self._residuals(mean)[1]
            moments = mean_moments(regression, layout.variant, layout.by_variant, regressors, residuals, weights)
        if layout.scope or not layout.complete:
            self._add_covariances(moments, covs, weights)
        return moments

    def _regressors(self, mean: Array, cases: slice) -> Array:
        layout = self.layout
        regressors = np.empty((len(mean[cases]), layout.regression.width))
        regressors[:, layout.known_columns] = layout.known[cases]
        regressors[:, layout.hidden_columns] = mean[cases, : len(layout.hidden_columns)]
        return regressors

    def _streamed_moments(self, mean: Array, weights: Array) -> Moments:
        """`mean_moments` a block at a time, about the centre of a sample of the cases."""
        layout, regression, sample = self.layout, self.layout.regression, slice(None, None, len(weights) // 256)
        centre = weights[sample] @ self._regressors(mean, sample) / (weights[sample].sum() or 1.0)
        centre[0] = 0.0
        order, weights = np.concatenate([layout.known_columns, layout.hidden_columns]), plain(weights)
        child, moments = mean if layout.is_hidden else layout.data, Moments.zeros(regression, centre)
        present = layout.present[: 0 if layout.complete else None]
        tables = layout.known, mean, child, weights, layout.patterns.label, present, centre[order]
        for cases, number in layout.members:
            coefficients = self.variants.coefficients[number].copy()
            coefficients[:, 0] += coefficients @ centre
            own = coefficients[None].take(order, 2)
            sums = moments.uu[number], moments.eu[number], moments.ee[number].reshape(len(coefficients), -1)
            add_products(
                lambda part, products, cases=cases, own=own: expected_moments(cases[part], *tables, own, products),
                len(cases), order, *(array[None] for array in sums),
            )  # fmt: skip
        return moments

    def _add_covariances(self, moments: Moments, covs: Array, weights: Array) -> None:
        layout, hidden, parents = self.layout, self.layout.hidden_columns, len(self.layout.hidden_columns)
        counts, variant, size = layout.patterns.sums(weights), layout.pattern_variant, covs.shape[1]

        def total(items: Array) -> Array:
            return sum_by(variant, layout.regression.count, np.ones(len(variant)), items)

        cov = total(covs)
        moments.uu[:, hidden[:, None], hidden] += cov[:, :parents, :parents]
        if layout.complete or layout.is_hidden:
            cross = self.effect @ cov
            scatter = (cross * self.effect).sum(2) if layout.regression.diagonal else cross @ transposed(self.effect)
        elif not layout.regression.diagonal:
            effect = self._whitened.fill @ self.effect[variant]
            by_pattern = effect @ covs
            cross = total(by_pattern)
            scatter = total(by_pattern @ transposed(effect) + counts[:, None, None] * self._whitened.leftover)
        else:  # each entry sees the covariance of the rows in which it is present
            many = len(weights) <= _FEW_ROWS * len(layout.by_variant)
            cross = (
                total(layout.present[:, :, None] * self.effect[variant] @ covs) if many else np.zeros_like(self.effect)
            )
            for number in () if many else np.unique(variant):
                own = variant == number
                by_entry = layout.present[own].T @ covs[own].reshape(own.sum(), -1)
                cross[number] = np.einsum(
                    "ij,ijk->ik", self.effect[number], by_entry.reshape(len(by_entry), size, size)
                )
            scatter = (cross * self.effect).sum(2) + total(counts[:, None] * ~layout.present) * self.variants.noise
        moments.eu[:, :, hidden] += cross[:, :, :parents]
        moments.ee[:] += scatter


def _add_by_pattern(log_scale: Array, constants: Array, patterns: Groups) -> None:
    log_scale += constants[0] if len(patterns) == 1 else constants[patterns.label]


def mean_moments(
    regression: Regression, variant: Ints, groups: Groups, regressors: Array, residuals: Array, weights: Array
) -> Moments:
    """The moments of cases whose regressors and residuals are known. `regressors` is centred in place."""
    centre = weights @ regressors / (weights.sum() or 1.0)
    centre[0] = 0.0
    regressors -= centre
    if len(groups) > 1 and len(weights) <= _FEW_ROWS * len(groups):
        u, e = regressors[:, :, None], residuals[:, :, None]
        products = u * transposed(u), e * transposed(u), residuals**2 if regression.diagonal else e * transposed(e)
        return Moments(centre, *(sum_by(variant, regression.count, weights, own) for own in products))
    moments = Moments.zeros(regression, centre)
    for cases, number in zip(groups.members(), variant[groups.example], strict=True):
        u, e, weight = regressors[cases], residuals[cases], weights[cases, None]
        weighted = u * weight
        moments.uu[number], moments.eu[number] = u.T @ weighted, e.T @ weighted
        moments.ee[number] = weight[:, 0] @ (e * e) if regression.diagonal else e.T @ (e * weight)
    return moments
