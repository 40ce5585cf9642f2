"""A node's linear predictor B z, with z = (1, its weighted parents).

It has one variant of B for each configuration of the node's selectors, then more for its first rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmengine.arrays import Array, Ints, consecutive
from gmengine.families.cases import Cases
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Structure, Values

# The parameter that is the intercept: in the usual rows, and in the first ones.
_INTERCEPTS = {"gaussian": ("bias", "initial_mean"), "poisson": ("rate", "initial"), "discrete": ("table", "initial")}


@dataclass(frozen=True, eq=False)
class Equation:
    """The variants that share parameter keys: a node's usual rows, or its first ones."""

    variants: slice
    switches: tuple[Ref, ...]
    coefficients: dict[str, slice]  # key -> its columns of B; the first is the intercept
    noise: str  # the key of a Gaussian node's covariance


@dataclass(frozen=True, eq=False)
class Predictor:
    structure: Structure
    family: Family

    @cached_property
    def columns(self) -> dict[Ref, slice]:
        """Where each parent lies in z. A discrete one is its one-hot vector."""
        spans = consecutive([1, *self.structure.sizes(self.family.weighted)])
        return dict(zip(self.family.weighted, spans[1:], strict=True))

    @cached_property
    def width(self) -> int:
        return 1 + sum(self.structure.sizes(self.family.weighted))

    @cached_property
    def equations(self) -> tuple[Equation, ...]:
        family, count = self.family, self.structure.configurations(self.family.selectors)
        weights = dict(zip(family.weight_keys, self.columns.values(), strict=True))
        intercept, first = map(family.key, _INTERCEPTS[family.node.kind])
        usual = Equation(slice(0, count), family.selectors, {intercept: slice(0, 1), **weights}, family.key("noise"))
        if family.opening != "values":
            return (usual,)
        axes = self.structure.slots[first].axes
        variants = slice(count, count + self.structure.configurations(axes))
        return usual, Equation(variants, axes, {first: slice(0, 1)}, family.key("initial_cov"))

    @cached_property
    def flat_variant(self) -> int | None:
        """The variant of rows that have a flat prior. It has no equation."""
        return self.equations[0].variants.stop if self.family.opening in ("given", "diffuse") else None

    @cached_property
    def count(self) -> int:
        return int(self.equations[-1].variants.stop) + (self.flat_variant is not None)

    def coefficients(self, values: Values) -> Array:
        """B for each variant. A rate or a table stands in its first column as it is, not as its logarithm."""
        dim = self.family.node.dim
        coefficients = np.zeros((self.count, dim, self.width))
        for equation in self.equations:
            for key, columns in equation.coefficients.items():
                stack = self.structure.stacked(values, key, equation.switches)
                coefficients[equation.variants, :, columns] = stack.reshape(len(stack), dim, -1)
        return coefficients

    def variant_of(self, cases: Cases) -> Ints:
        variant, opening = cases.configuration(self.family.selectors), cases.evidence.opening(self.family)
        if opening is not None:
            first, own = self.equations[-1], np.flatnonzero(cases.spread(opening))
            variant[own] = self.flat_variant or first.variants.start + (
                cases.configuration(first.switches)[own] if first.switches else 0
            )
        return variant

    def regressors(self, cases: Cases, parents: tuple[Ref, ...]) -> Array:
        """The intercept and the given parents, all known in these cases."""
        if not parents:
            return np.ones((len(cases), 1))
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
