"""A Gaussian family in a batch of cases, before it has parameters."""

from copy import copy
from functools import cached_property

import numpy as np

from gmengine.arrays import Array, Groups, Ints, Mask, plain, wrapped
from gmengine.families.cases import Cases
from gmengine.families.regression import Regression
from gmengine.graph.nodes import Ref
from gmengine.potentials.gaussian import Potential


class GaussianCases:
    """What the data fix about a family, whatever its parameters."""

    def __init__(self, regression: Regression, cases: Cases, hidden: tuple[Ref, ...]) -> None:
        family = regression.family
        self.regression, self.cases = regression, cases
        self.is_hidden = Ref(family.name) in hidden  # otherwise the node's gaps are marginalised here
        parents = tuple(ref for ref in family.parents if ref in hidden and ref not in cases.boundary)
        known = tuple(ref for ref in family.parents if ref not in parents)
        self.scope = (*parents, Ref(family.name)) if self.is_hidden else parents
        self.hidden_columns, self.known_columns = regression.indices(parents), regression.indices(known, True)
        self.known = regression.regressors(cases, known)
        self.variant, self.by_variant = regression.grouped_variants(cases)
        self.column = cases.evidence.column(Ref(family.name))
        self.seen = family.name in cases.evidence.seen
        self.gap_patterns = cases.spread_groups(self.column.patterns) if self.seen else Groups.one(len(cases))
        self.patterns = self.by_variant if self.is_hidden else self.by_variant.refine(self.gap_patterns)
        self.pattern_variant = self.variant[self.patterns.example]
        self.flat = self.pattern_variant == regression.flat_variant
        # The entries that have an equation, in each pattern.
        self.present = (
            np.ones((len(self.patterns), family.node.dim), bool) if self.is_hidden else self.observed(self.patterns)
        )
        self.present[self.flat] = False
        self.complete = bool(self.present.all())

    def observed(self, groups: Groups) -> Mask:
        return ~self.column.mask()[self.cases.rows_of(groups.example)]

    @property
    def flat_cases(self) -> dict[str, Mask]:
        """For a hidden node with a flat prior in any case, which those are."""
        family = self.regression.family
        has_any = self.is_hidden and self.flat.any() and not family.node.is_carried
        return {family.name: self.flat[self.patterns.label]} if has_any else {}

    @cached_property
    def data(self) -> Array:
        return plain(self.cases.spread(self.column.values))

    def unwrapped(self, known_part: Array, hidden_part: Array | None) -> "GaussianCases":
        """With each angle moved by whole turns to the nearest of what its parents predict."""
        layout, angles = copy(self), list(self.regression.family.node.angles)
        near = (known_part + (0.0 if hidden_part is None else self.cases.spread(hidden_part)))[:, angles]
        layout.data = self.data.copy()
        moved = near + wrapped(self.data[:, angles] - near)
        layout.data[:, angles] = np.where(self.cases.spread(self.column.mask())[:, angles], 0.0, moved)
        return layout

    @cached_property
    def present_by_case(self) -> Mask | None:
        return None if self.complete else self.present[self.patterns.label]

    @cached_property
    def members(self) -> list[tuple[Ints, int]]:
        """The cases of each variant that has any, and its number."""
        order, bounds = self.by_variant.sorted()
        return list(zip(np.split(order, bounds[1:-1]), self.variant[self.by_variant.example], strict=True))

    def evidence(self) -> Potential:
        """Of a hidden node that is seen in some entries."""
        if not (node := self.regression.family.node).is_carried:
            return Potential.holding(self.observed(self.gap_patterns), self.data, self.gap_patterns)
        news = self.cases.evidence.news(node.name)
        patterns = self.cases.spread_groups(news.patterns)
        return Potential.holding(
            ~news.mask()[self.cases.rows_of(patterns.example)], plain(self.cases.spread(news.values)), patterns
        )
