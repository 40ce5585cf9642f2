"""A node's linear predictor B z, with z = (1, its weighted parents).

It has one variant of B for each configuration of the node's selectors, then more for its first rows. A node
with a distribution has a link for each parameter, and their columns of B and z lie side by side.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmengine.arrays import Array, Ints, Mask, consecutive
from gmengine.families.cases import Cases, configuration_within
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Slot, Structure, Values
from gmengine.parameters.constraints import Constraint


@dataclass(frozen=True, eq=False)
class Equation:
    """The variants that share parameter keys: a node's usual rows, or its first ones."""

    variants: slice
    switches: tuple[Ref, ...]
    coefficients: dict[str, slice]  # key -> its columns of B; the intercepts come first
    noise: str  # the key of a Gaussian node's covariance


@dataclass(frozen=True, eq=False)
class Predictor:
    structure: Structure
    family: Family
    only: int | None = None  # the number of one intercept, for just the link that its weights add to

    @cached_property
    def weighted_links(self) -> dict[int, slice]:
        """By the number of an intercept, the columns of the link that its weights add to: its own, and then theirs.

        An intercept that is a vector has a further link for each later entry, in the columns just before these.
        """
        spans, start = {}, 0
        for number in range(len(self.family.weights)) if self.only is None else [self.only]:
            start += self._entries(number) - 1
            spans[number] = slice(start, start := start + 1 + sum(self.structure.sizes(self.family.weights[number])))
        return spans

    @cached_property
    def links(self) -> list[slice]:
        """The columns of every link, in the order in which a distribution takes them."""
        return [
            slice(span.start - entry, span.start - entry + 1) if entry else span
            for number, span in self.weighted_links.items()
            for entry in range(self._entries(number))
        ]

    def _entries(self, number: int) -> int:
        return math.prod(self.structure.slots[self.family.intercept_keys[number]].tail[1:]) if self.only is None else 1

    @cached_property
    def weight_columns(self) -> dict[str, slice]:
        columns: dict[str, slice] = {}
        for number, span in self.weighted_links.items():
            weights = self.family.weights[number]
            spans = consecutive([span.start + 1, *self.structure.sizes(weights)])[1:]
            columns.update(zip(weights.values(), spans, strict=True))
        return columns

    @cached_property
    def columns(self) -> dict[Ref, slice]:
        """Where each parent of its first link lies in z. A discrete one is its one-hot vector."""
        return {parent: self.weight_columns[key] for parent, key in self.family.weights[self.only or 0].items()}

    @cached_property
    def width(self) -> int:
        return max(span.stop for span in self.links)

    @cached_property
    def constraints(self) -> list[Constraint]:
        """Of the parameter behind each link."""
        slots = {number: self.structure.slots[self.family.intercept_keys[number]] for number in self.weighted_links}
        return [slot.constraint.unlinked for number, slot in slots.items() for _ in range(self._entries(number))]

    @cached_property
    def acts_through_exp(self) -> Mask:
        """For each column, whether its link is a logarithm or log odds, and so has no unit."""
        mask = np.zeros(self.width, bool)
        for span, constraint in zip(self.links, self.constraints, strict=True):
            mask[span] = not constraint.is_real
        return mask

    @cached_property
    def equations(self) -> tuple[Equation, ...]:
        family, count = self.family, self.structure.configurations(self.family.selectors)
        intercepts, initials = (
            {keys[number]: self._intercept_columns(number) for number in self.weighted_links}
            for keys in (family.intercept_keys, family.initial_keys)
        )
        usual = Equation(slice(0, count), family.selectors, intercepts | self.weight_columns, family.key("noise"))
        if family.initial != "values":
            return (usual,)
        axes = tuple(dict.fromkeys(ref for key in family.initial_keys for ref in self.structure.slots[key].axes))
        variants = slice(count, count + self.structure.configurations(axes))
        return usual, Equation(variants, axes, initials, family.key("initial_cov"))

    def _intercept_columns(self, number: int) -> slice:
        first, entries = self.weighted_links[number].start, self._entries(number)
        return (
            slice(first, first + 1) if entries == 1 else slice(first, first - entries if first >= entries else None, -1)
        )

    @cached_property
    def slots(self) -> list[Slot]:
        return [self.structure.slots[key] for equation in self.equations for key in equation.coefficients]

    @cached_property
    def flat_variant(self) -> int | None:
        """The variant with no equation: for rows that have a flat prior, or that keep a per-sequence value."""
        has_one = self.family.initial in ("given", "diffuse") or self.family.node.is_carried
        return self.equations[0].variants.stop if has_one else None

    @cached_property
    def count(self) -> int:
        return int(self.equations[-1].variants.stop) + (self.flat_variant is not None)

    def coefficients(self, values: Values) -> Array:
        """B for each variant, with each intercept as its link."""
        dim = self.family.node.dim
        coefficients = np.zeros((self.count, dim, self.width))
        for equation in self.equations:
            for key, columns in equation.coefficients.items():
                stack = self.structure.stacked(values, key, equation.switches)
                link = self.structure.slots[key].constraint.link
                coefficients[equation.variants, :, columns] = link(stack).reshape(len(stack), dim, -1)
        return coefficients

    def by_slot(self, by_variant: Array) -> dict[str, Array]:
        """From an array like B, such as its gradient, the sums over the uses of each learnt value."""
        sums = {}
        for equation in self.equations:
            for key, columns in equation.coefficients.items():
                if (slot := self.structure.slots[key]).moves:
                    which = configuration_within(slot.axes, equation.switches, self.structure.sizes(equation.switches))
                    sums[key], entries = np.zeros(slot.shape), by_variant[equation.variants, :, columns]
                    np.add.at(sums[key].reshape(-1, *slot.tail), which, entries.reshape(-1, *slot.tail))
        return sums

    def variant_of(self, cases: Cases) -> Ints:
        variant, is_first = cases.configuration(self.family.selectors), cases.evidence.first_rows(self.family)
        if is_first is not None:
            first, early = self.equations[-1], np.flatnonzero(cases.spread(is_first))
            variant[early] = self.flat_variant or first.variants.start + (
                cases.configuration(first.switches)[early] if first.switches else 0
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

    def all_regressors(self, cases: Cases) -> Array:
        """z, where every parent is known."""
        parts = [self.regressors(cases, tuple(self.family.weights[number])) for number in self.weighted_links]
        if len(self.links) == 1:
            return parts[0]
        z = np.ones((len(cases), self.width))
        for span, part in zip(self.weighted_links.values(), parts, strict=True):
            z[:, span] = part
        return z

    def indices(self, parents: tuple[Ref, ...], intercept: bool = False) -> Ints:
        spans = [slice(0, int(intercept)), *(self.columns[ref] for ref in parents)]
        return np.concatenate([np.arange(span.start, span.stop) for span in spans])
