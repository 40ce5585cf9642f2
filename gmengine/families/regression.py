"""A Gaussian node as a regression, child = B z + e, and its expected sufficient statistics."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmengine.arrays import Array, Groups, Ints, group_codes, transposed
from gmengine.families.cases import Cases
from gmengine.families.predictor import Predictor
from gmengine.graph.structure import Values
from gmengine.parameters.forms import as_matrices, as_variances


@dataclass(frozen=True)
class Variants:
    coefficients: Array  # (variants, dim, regressors)
    noise: Array  # (variants, dim, dim), or (variants, dim) where every one is diagonal
    # From a linearisation, in each row: further equations on its hidden parents; and what those add to its angles.
    site: Array | None = None
    near: Array | None = None

    @property
    def variances(self) -> Array:
        return self.noise if self.noise.ndim == 2 else as_variances(self.noise, "full", 0)


@dataclass(frozen=True, eq=False)
class Regression(Predictor):
    @cached_property
    def diagonal(self) -> bool:
        forms = {self.structure.slots[equation.noise].form for equation in self.equations}
        return self.family.node.dim == 1 or "full" not in forms

    def variant_of(self, cases: Cases) -> Ints:
        """A function's result has a variant for each row: the line that stands in for it there."""
        return (
            cases.spread(np.arange(cases.evidence.rows)) if self.family.node.is_function else super().variant_of(cases)
        )

    def grouped_variants(self, cases: Cases) -> tuple[Ints, Groups]:
        """`variant_of`, and the cases that share one. Neither may be written to."""
        family, first_rows = self.family, cases.evidence.first_rows(self.family)
        if not (family.selectors or family.node.is_function) and self.count <= 2:  # at most the first rows differ
            if first_rows is None:
                return Groups.one(len(cases)).label, Groups.one(len(cases))
            is_first = cases.spread(first_rows)
            if (usual := is_first.argmin()) != (first := is_first.argmax()):
                return (variant := is_first.astype(np.int64)), Groups(variant, np.array([usual, first]))
        return (variant := self.variant_of(cases)), group_codes(variant)

    def variants(self, values: Values) -> Variants:
        dim, key = self.family.node.dim, self.family.key
        if self.family.node.is_function:
            return Variants(values[key("line")], values[key("leftover")], values.get(key("site")))
        noise = np.zeros((self.count, dim) if self.diagonal else (self.count, dim, dim))
        for equation in self.equations:
            held = self.structure.stacked(values, equation.noise, equation.switches)
            form = self.structure.slots[equation.noise].form
            noise[equation.variants] = (as_variances if self.diagonal else as_matrices)(held, form, dim)
        return Variants(self.coefficients(values), noise, near=values.get(key("near")))


@dataclass(frozen=True)
class RegressionStatistics:
    """Expected sums for each variant, of u = z - centre and of the residual e under the current parameters.

    Both are small beside the data, so nothing cancels where values are far from zero or the noise is tiny.
    """

    centre: Array  # (regressors,)  0 for the intercept
    uu: Array  # (variants, regressors, regressors)
    eu: Array  # (variants, dim, regressors)
    ee: Array  # (variants, dim, dim), or its diagonal (variants, dim)

    @staticmethod
    def zeros(regression: Regression, centre: Array) -> "RegressionStatistics":
        count, dim, width = regression.count, regression.family.node.dim, regression.width
        ee = np.zeros((count, dim) if regression.diagonal else (count, dim, dim))
        return RegressionStatistics(centre, np.zeros((count, width, width)), np.zeros((count, dim, width)), ee)

    @property
    def counts(self) -> Array:
        return self.uu[:, 0, 0]

    def __add__(self, other: "RegressionStatistics") -> "RegressionStatistics":
        moved = other.about(self.centre)
        return RegressionStatistics(self.centre, self.uu + moved.uu, self.eu + moved.eu, self.ee + moved.ee)

    def scaled(self, factor: float) -> "RegressionStatistics":
        return RegressionStatistics(self.centre, self.uu * factor, self.eu * factor, self.ee * factor)

    def about(self, centre: Array) -> "RegressionStatistics":
        if len(centre) == 1:
            return self
        shift = self.centre - centre
        uu = self.uu + shift[:, None] * self.uu[:, :1]
        return RegressionStatistics(centre, uu + uu[:, :, :1] * shift, self.eu + self.eu[:, :, :1] * shift, self.ee)

    def after(self, change: Array) -> "RegressionStatistics":
        """With `change` added to B."""
        return RegressionStatistics(
            self.centre, self.uu, self.eu - self._centred(change) @ self.uu, self.residual_scatter(change)
        )

    def _centred(self, change: Array) -> Array:
        """The same change, as one in the coefficients of u."""
        if len(self.centre) > 1:
            change = change.copy()
            change[:, :, 0] += change @ self.centre
        return change

    def residual_scatter(self, change: Array) -> Array:
        """`ee` after adding `change` to B."""
        change = self._centred(change)
        pull = change @ self.uu / 2 - self.eu
        if self.ee.ndim == 2:
            return self.ee + 2 * (pull * change).sum(2)
        half = pull @ transposed(change)
        return self.ee + half + transposed(half)


@dataclass(frozen=True)
class CasePosterior:
    """A continuous node's posterior in each case. The covariances are shared within classes."""

    mean: Array  # (cases, dim)
    spread: Array | None  # (classes, dim, dim), or variances (classes, dim); infinite where undetermined
    label: Ints  # (cases,)
