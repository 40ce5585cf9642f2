"""A Gaussian node as a regression, child = B z + e with z = (1, parents), and its expected statistics.

A node has one variant of (B, noise) for each configuration of its switches, then more for its first rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmengine.arrays import Array, Ints, consecutive, transposed
from gmengine.families.cases import Cases
from gmengine.graph.nodes import Ref
from gmengine.graph.params import as_matrices, as_variances
from gmengine.graph.structure import Family, Structure, Values


@dataclass(frozen=True, eq=False)
class Equation:
    """The variants that share parameter keys: a node's usual rows, or its first ones."""

    variants: slice
    switches: tuple[Ref, ...]
    coefficients: dict[str, slice]  # key -> its columns of B; the first is the intercept
    noise: str


@dataclass(frozen=True)
class Variants:
    coefficients: Array  # (variants, dim, regressors)
    noise: Array  # (variants, dim, dim), or (variants, dim) where every one is diagonal

    @property
    def variances(self) -> Array:
        return self.noise if self.noise.ndim == 2 else as_variances(self.noise, "full", 0)


@dataclass(frozen=True, eq=False)
class Regression:
    structure: Structure
    family: Family

    @cached_property
    def columns(self) -> dict[Ref, slice]:
        """Where each parent lies in z. A discrete one is its one-hot vector."""
        spans = consecutive([1, *self.structure.sizes(self.family.parents)])
        return dict(zip(self.family.parents, spans[1:], strict=True))

    @cached_property
    def width(self) -> int:
        return 1 + sum(self.structure.sizes(self.family.parents))

    @cached_property
    def equations(self) -> tuple[Equation, ...]:
        family, count = self.family, self.structure.configurations(self.family.switches)
        weights = dict(zip(family.weight_keys, self.columns.values(), strict=True))
        usual = Equation(
            slice(0, count), family.switches, {family.key("bias"): slice(0, 1), **weights}, family.key("noise")
        )
        if family.opening != "values":
            return (usual,)
        axes = self.structure.slots[family.key("initial_mean")].axes
        variants = slice(count, count + self.structure.configurations(axes))
        return usual, Equation(variants, axes, {family.key("initial_mean"): slice(0, 1)}, family.key("initial_cov"))

    @cached_property
    def flat_variant(self) -> int | None:
        """The variant of rows that have a flat prior. It has no equation."""
        return self.equations[0].variants.stop if self.family.opening in ("given", "diffuse") else None

    @cached_property
    def count(self) -> int:
        return int(self.equations[-1].variants.stop) + (self.flat_variant is not None)

    @cached_property
    def diagonal(self) -> bool:
        forms = {self.structure.slots[equation.noise].form for equation in self.equations}
        return self.family.node.dim == 1 or "full" not in forms

    def coefficients(self, values: Values) -> Array:
        """B for each variant."""
        dim = self.family.node.dim
        coefficients = np.zeros((self.count, dim, self.width))
        for equation in self.equations:
            for key, columns in equation.coefficients.items():
                stack = self.structure.stacked(values, key, equation.switches)
                coefficients[equation.variants, :, columns] = stack.reshape(len(stack), dim, -1)
        return coefficients

    def variants(self, values: Values) -> Variants:
        dim = self.family.node.dim
        noise = np.zeros((self.count, dim) if self.diagonal else (self.count, dim, dim))
        for equation in self.equations:
            held = self.structure.stacked(values, equation.noise, equation.switches)
            form = self.structure.slots[equation.noise].form
            noise[equation.variants] = (as_variances if self.diagonal else as_matrices)(held, form, dim)
        return Variants(self.coefficients(values), noise)

    def variant_of(self, cases: Cases) -> Ints:
        variant, opening = cases.configuration(self.family.switches), cases.evidence.opening(self.family)
        if opening is not None:
            first = self.equations[-1]
            other = self.flat_variant or first.variants.start + cases.configuration(first.switches)
            variant = np.where(cases.spread(opening), other, variant)
        return variant

    def regressors(self, cases: Cases, parents: tuple[Ref, ...]) -> Array:
        """The intercept and the given parents, all known in these cases."""
        sizes = self.structure.sizes(parents)
        known = np.zeros((len(cases), 1 + sum(sizes)))
        known[:, 0] = 1.0
        for ref, span in zip(parents, consecutive([1, *sizes])[1:], strict=True):
            if self.structure.nodes[ref.name].discrete:
                known[np.arange(len(cases)), span.start + cases.states(ref)] = 1.0
            else:
                known[:, span] = cases.spread(cases.evidence.column(ref).values)
        return known

    def indices(self, parents: tuple[Ref, ...], intercept: bool = False) -> Ints:
        spans = [slice(0, int(intercept)), *(self.columns[ref] for ref in parents)]
        return np.concatenate([np.arange(span.start, span.stop) for span in spans])


@dataclass(frozen=True)
class Moments:
    """Expected sums for each variant, of u = z - centre and of the residual e under the current parameters.

    Both are small beside the data, so nothing cancels where values are far from zero or the noise is tiny.
    """

    centre: Array  # (regressors,)  0 for the intercept
    uu: Array  # (variants, regressors, regressors)
    eu: Array  # (variants, dim, regressors)
    ee: Array  # (variants, dim, dim), or its diagonal (variants, dim)

    @staticmethod
    def zeros(regression: Regression, centre: Array) -> "Moments":
        count, dim, width = regression.count, regression.family.node.dim, regression.width
        ee = np.zeros((count, dim) if regression.diagonal else (count, dim, dim))
        return Moments(centre, np.zeros((count, width, width)), np.zeros((count, dim, width)), ee)

    @property
    def counts(self) -> Array:
        return self.uu[:, 0, 0]

    def __add__(self, other: "Moments") -> "Moments":
        moved = other.about(self.centre)
        return Moments(self.centre, self.uu + moved.uu, self.eu + moved.eu, self.ee + moved.ee)

    def about(self, centre: Array) -> "Moments":
        move = np.eye(len(centre))
        move[:, 0] += self.centre - centre
        return Moments(centre, move @ self.uu @ move.T, self.eu @ move.T, self.ee)

    def residual_scatter(self, change: Array) -> Array:
        """`ee` after adding `change` to B."""
        change = change.copy()
        change[:, :, 0] += change @ self.centre
        pull = change @ self.uu / 2 - self.eu
        if self.ee.ndim == 2:
            return self.ee + 2 * (pull * change).sum(2)
        half = pull @ transposed(change)
        return self.ee + half + transposed(half)


@dataclass(frozen=True)
class Marginal:
    """A continuous node's posterior in each case. The covariances are shared within classes."""

    mean: Array  # (cases, dim)
    spread: Array | None  # (classes, dim, dim), or variances (classes, dim); infinite where undetermined
    label: Ints  # (cases,)
