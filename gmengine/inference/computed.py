"""Functions whose arguments are all known: they are worked out, and the engine reads their results as data."""

from collections.abc import Callable, Iterable

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Column, Evidence
from gmengine.graph.links import apply_links
from gmengine.graph.structure import Family, Values
from gmengine.inference.solution import Goal, Solution, Solver
from gmengine.planning.plan import Plan


def result_of(family: Family, argument: Callable[..., Array], values: Values) -> Array:
    """`argument` gives the values of each parent."""
    if edge := family.computes:
        return edge([argument(ref) for ref in edge.parents], values)
    return apply_links(family.name, family.node.links, argument(family.parents[0]))


def with_computed(evidence: Evidence, families: Iterable[Family], values: Values) -> Evidence:
    """An edge's function is not called in its child's first rows."""
    for family in families:
        is_first, results = evidence.first_rows(family), np.zeros((evidence.rows, family.node.dim))
        rows = slice(None) if is_first is None else ~is_first
        arguments = {ref: evidence.column(ref).values[rows] for ref in family.parents}
        results[rows] = result_of(family, arguments.__getitem__, values)
        evidence = evidence.with_columns({family.name: Column(results, None)})
    return evidence


class Computing(Solver):
    """It makes its inner solver afresh whenever the functions' parameters change."""

    def __init__(self, plan: Plan, evidence: Evidence, make: Callable[[Evidence], Solver]) -> None:
        self.plan, self.evidence, self._make = plan, evidence, make
        self._keys = [key for family in plan.computed for key in family.function_keys]
        self._latest: tuple[list[bytes], Solver] | None = None
        self.under({key: np.asarray(plan.structure.slots[key].start) for key in self._keys})

    def under(self, values: Values) -> Solver:
        at = [np.asarray(values[key]).tobytes() for key in self._keys]
        if self._latest is None or self._latest[0] != at:
            self._latest = at, self._make(with_computed(self.evidence, self.plan.computed, values))
        self.follow(self._latest[1])
        return self._latest[1]

    @property
    def has_gradient(self) -> bool:
        return self._latest is not None and self._latest[1].has_gradient

    def settle(self, values: Values) -> None:
        (inner := self.under(values)).settle(values)
        self.follow(inner)

    def softened(self, values: Values) -> Values:
        return self.under(values).softened(values)

    def run(self, values: Values, goal: Goal, previous: Solution | None = None, thorough: bool = False) -> Solution:
        return self.under(values).run(values, goal, previous, thorough)

    def best_states(self, values: Values) -> dict[str, Ints]:
        states = (inner := self.under(values)).best_states(values)
        self.decoding = inner.decoding
        return states
