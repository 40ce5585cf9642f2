"""A Gaussian family in a batch of cases: its potential, and then its node's posterior."""

from functools import cached_property
from typing import Literal

import numpy as np

from gmengine import memory
from gmengine.arrays import LOG_2PI, Array, Ints, diagonals, symmetric, transposed
from gmengine.families.gap_noise import GapNoise
from gmengine.families.gaussian_cases import GaussianCases
from gmengine.families.regression import CasePosterior, Variants
from gmengine.kernels.batched import add_picked, apply
from gmengine.kernels.independent import scaled_errors
from gmengine.potentials.gaussian import Belief, Potential, flat_image
from gmengine.potentials.projection import reduce_rows
from gmengine.threads import MOVE, in_threads, spans_of_work

Detail = Literal["mean", "variance", "cov"]

_TALL = 16  # rows; with fewer, projecting them first gains nothing
_FEW_TARGETS = 8192  # nor does it with so few in all the cases, if they have no gaps


class GaussianFactor:
    """The family under given parameters. Its residual is e = offset + effect @ (the variables of its scope)."""

    def __init__(self, layout: GaussianCases, variants: Variants) -> None:
        self.layout, self.variants = layout, variants
        if layout.regression.family.node.angles:
            self.layout = layout.unwrapped(self._known_part(), variants.near)
        self.effect = -variants.coefficients[:, :, layout.hidden_columns]
        if layout.is_hidden:
            count, dim, _ = self.effect.shape
            self.effect = np.concatenate([self.effect, np.eye(dim)[None].repeat(count, 0)], axis=2)

    @cached_property
    def noise(self) -> GapNoise:
        return GapNoise.of(self.variants.noise, self.layout.pattern_variant, self.layout.present)

    def _by_variant(self, matrices: Array, vectors: Array) -> Array:
        groups = self.layout.by_variant
        if len(matrices) == 1:
            return apply(matrices, groups.label, vectors)
        return apply(matrices[self.layout.variant[groups.example]], groups.label, vectors)

    def _minus_offset(self) -> Array:
        """A new array: what the known parents predict, less the data."""
        predicted = self._known_part()
        if not self.layout.is_hidden:
            predicted -= self.layout.data
        return predicted

    def _known_part(self) -> Array:
        return self._by_variant(self.variants.coefficients[:, :, self.layout.known_columns], self.layout.known)

    def _with_site(self, line: Potential, site: Array) -> Potential:
        """The further equations are on the hidden parents alone."""
        layout = self.layout
        matrix = np.pad(site[layout.pattern_variant, :, :-1], [(0, 0), (0, 0), (0, self.effect.shape[1])])
        targets = line.targets if line.constants is None else line.constants[layout.patterns.label]
        return Potential(
            np.hstack([line.matrix, matrix]),
            np.hstack([line.exact, np.zeros(matrix.shape[:2], bool)]),
            np.hstack([targets, site[layout.variant, :, -1]]),
            layout.patterns,
        )

    def potential(self, log_scale: Array, keep_zeros: bool) -> Potential:
        """The rows `whitener @ e = 0`. Their normaliser is added to `log_scale`."""
        rows = self._rows(log_scale, keep_zeros)
        return rows if self.variants.site is None else self._with_site(rows, self.variants.site)

    def _rows(self, log_scale: Array, keep_zeros: bool) -> Potential:
        layout, patterns, variant = self.layout, self.layout.patterns, self.layout.pattern_variant
        if layout.regression.diagonal and not layout.is_hidden:
            return self._independent_rows(log_scale, keep_zeros)
        noise = self.noise
        add_picked(log_scale, noise.log_scale, patterns.label)
        matrix = noise.whiten_matrices(self.effect[variant])
        if layout.is_hidden and len(layout.known_columns) == 1:  # nothing in its equation comes from the data
            constants = noise.whiten_matrices(self.variants.coefficients[variant, :, :1])[:, :, 0]
            return Potential(matrix, noise.exact, np.zeros((len(log_scale), 0)), patterns, constants)
        return Potential(matrix, noise.exact, noise.whiten(patterns.label, self._minus_offset()), patterns)

    def _independent_rows(self, log_scale: Array, keep_zeros: bool) -> Potential:
        """The same for a diagonal noise, with no matrix of the node's dimension squared."""
        layout, patterns, variant = self.layout, self.layout.patterns, self.layout.pattern_variant
        zero = self.variants.noise == 0
        variances = np.where(zero, 1.0, self.variants.noise)
        precision_root, normaliser = variances**-0.5, np.where(zero, 0.0, (LOG_2PI + np.log(variances)) / -2)
        variants = variant[:1] if len(layout.by_variant) == 1 else variant
        present = layout.present.astype(float)
        add_picked(log_scale, np.einsum("gi,gi->g", present, normaliser[variants]), patterns.label)
        present *= precision_root[variants]
        columns = np.ascontiguousarray(transposed(self.variants.coefficients[:, :, layout.known_columns]))
        exact, (_, rows, size) = zero[variants] & layout.present, self.effect.shape

        def targets(cases: Ints, bases: Array | None) -> tuple[Array, Array]:
            errors, squares = memory.empty(len(cases), rows if bases is None else size), np.empty(len(cases))
            bases = np.zeros((0, 0, 0)) if bases is None else np.ascontiguousarray(bases)
            data = layout.known, layout.data, layout.variant, columns, patterns.label, present, bases
            in_threads(
                lambda chunk: scaled_errors(cases[chunk], *data, errors[chunk], squares[chunk]),
                spans_of_work(len(cases), rows * (2 * MOVE + bases.shape[2])),
            )
            return errors, squares

        is_tall = rows > max(_TALL, 2 * size) and not (layout.complete and len(log_scale) * rows <= _FEW_TARGETS)
        if size and is_tall and not keep_zeros and not exact.any():
            matrices = precision_root[:, :, None] * self.effect
            return reduce_rows(matrices, variant, layout.present, patterns, targets, log_scale)
        errors, squares = targets(np.arange(len(log_scale)), None)
        if not size and not exact.any():
            log_scale -= squares / 2
            return Potential(np.zeros((len(patterns), 0, 0)), exact[:, :0], errors[:, :0], patterns)
        return Potential(self.effect[variant] * present[:, :, None], exact, errors, patterns)

    def residuals(self, mean: Array) -> tuple[Array, Array]:
        """E[e] in each case: as it would be if the gaps held zeros, and as it is."""
        layout = self.layout
        raw = self._by_variant(self.effect, mean)
        raw -= self._minus_offset()
        if layout.present_by_case is None:
            return raw, raw
        if layout.regression.diagonal:
            return raw, raw * layout.present_by_case
        return raw, self.noise.fill(layout.patterns.label, raw)

    def marginal(self, belief: Belief, detail: Detail) -> CasePosterior:
        """The posterior of the node, from the belief in its scope."""
        layout, dim = self.layout, self.layout.regression.family.node.dim
        if layout.is_hidden:
            of_node = belief.marginal(np.arange(belief.mean.shape[1] - dim, belief.mean.shape[1]))
            mean, cov, flat_cov = of_node.mean, of_node.cov, of_node.flat_cov
            if detail != "cov":
                cov, flat_cov = diagonals(cov), None if flat_cov is None else diagonals(flat_cov)
        else:
            raw, residuals = self.residuals(belief.mean)
            mean = residuals - raw
            if detail != "mean":
                cov, flat_cov = self._gap_covariances(belief, detail)
        if layout.seen:
            mean = np.where(layout.cases.spread(layout.column.mask()), mean, layout.cases.spread(layout.column.values))
        if detail == "mean":
            return CasePosterior(mean, None, belief.classes.label)
        if flat_cov is not None:
            cov = np.where(flat_cov == 0, cov, np.copysign(np.inf, flat_cov))
        if layout.seen:
            unknown = ~layout.observed(belief.classes)
            cov = np.where(unknown[:, :, None] & unknown[:, None, :] if detail == "cov" else unknown, cov, 0.0)
        return CasePosterior(mean, cov, belief.classes.label)

    def _gap_covariances(self, belief: Belief, detail: Detail) -> tuple[Array, Array | None]:
        """The finite and the infinite part for a node that is not in the tree. Observed entries are not meaningful."""
        layout = self.layout
        pattern = layout.patterns.label[belief.classes.example]
        effect = self.effect[layout.pattern_variant[pattern]]
        leftover = self.variants.noise[layout.pattern_variant[pattern]]
        identity = np.eye(effect.shape[1]) if detail == "cov" else np.ones(effect.shape[1])
        if leftover.ndim == 3:
            effect, leftover = effect - self.noise.fill_matrices(pattern, effect), self.noise.leftover(pattern)
        if detail == "cov":
            cov = symmetric(effect @ belief.cov @ transposed(effect)) + (
                leftover if leftover.ndim == 3 else leftover[:, None] * identity
            )
        else:
            cov = ((effect @ belief.cov) * effect).sum(2) + (diagonals(leftover) if leftover.ndim == 3 else leftover)
        flat_cov = np.multiply.outer(layout.flat[pattern], identity) if layout.flat.any() else None
        if belief.flat_cov is None:
            return cov, flat_cov
        if detail == "cov":
            passed = flat_image(effect, belief.flat_cov)
        else:
            passed = flat_image(effect[:, :, None, :], belief.flat_cov[:, None])[:, :, 0, 0]
        return cov, passed if flat_cov is None else passed + flat_cov
