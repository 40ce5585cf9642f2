"""Rows or sequences with a few hidden Gaussians set at points, and all else left to the exact engine."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gmengine.arrays import Array, Groups, Ints, Mask, consecutive
from gmengine.data.evidence import Column, Evidence
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Values
from gmengine.inference.computed import with_computed
from gmengine.inference.exact.continuous import WithoutDensity
from gmengine.inference.exact.engine import Engine, ExactSolution
from gmengine.inference.solution import Goal
from gmengine.planning.cost import estimate, with_rows
from gmengine.planning.integration import Integration
from gmengine.planning.methods import NotApplicable

_BATCH_BYTES = 50_000_000


@dataclass(frozen=True)
class Points:
    """Each belongs to a *unit*: an independent row, or a sequence."""

    units: Ints
    values: Array  # (points, all the entries of the nodes that are integrated)

    def __getitem__(self, which: Ints | Mask | slice) -> "Points":
        return Points(self.units[which], self.values[which])


class AtPoints:
    """`evidence` is cut into its units."""

    def __init__(self, integration: Integration, evidence: Evidence) -> None:
        self.plan, self.evidence, names = integration.rest, evidence, integration.names
        self.spans = dict(zip(names, consecutive(evidence.structure.sizes(map(Ref, names))), strict=True))
        last = [evidence.column(Ref(name)).take(evidence.starts[1:] - 1) for name in names]
        self.seen = np.hstack([np.zeros((evidence.sequences, 0)), *(column.values for column in last)])
        self.hidden = np.hstack([np.zeros((evidence.sequences, 0), bool), *(column.mask() for column in last)])

    @cached_property
    def _rows_at_once(self) -> int:
        one, two = (estimate(with_rows(self.plan, rows)).memory for rows in (1, 2))
        return _BATCH_BYTES // (two - one + 24 * self.evidence.structure.continuous_size + 100)

    def batches(self, points: Points) -> Iterator[slice]:
        batch = np.cumsum(self.evidence.lengths[points.units]) // max(self._rows_at_once, 1)
        bounds = [0, *(np.flatnonzero(np.diff(batch)) + 1), len(batch)]
        return map(slice, bounds[:-1], bounds[1:])

    def given(self, points: Points, values: Values, weights: Array | None = None) -> tuple[Evidence, Ints]:
        """A copy of its unit for each point, and the point that each row belongs to."""
        copies = self.evidence.sequences_at(points.units)
        owner = copies.sequence_of
        columns = {name: Column(points.values[owner, span], None) for name, span in self.spans.items()}
        starts = copies.starts if copies.structure.temporal else np.array([0, copies.rows])
        history = copies.history if copies.structure.temporal else None
        by_row = None if weights is None else weights[owner]
        given = replace(copies, starts=starts, seen=copies.seen | columns, weights=by_row, history=history)
        return with_computed(given, self.plan.computed, values), owner

    def solve(self, given: Evidence, values: Values, goal: Goal) -> ExactSolution:
        try:
            return ExactSolution(Engine(self.plan, given, ending=True), values, goal)
        except WithoutDensity:
            raise NotApplicable("given the values that it integrates, zero noise leaves the rest no density") from None

    def log_joint(self, points: Points, values: Values) -> Array:
        """log p(the unit's data, the point)"""
        logs = np.empty(len(points.units))
        for batch in self.batches(points):
            given, owner = self.given(points[batch], values)
            with np.errstate(all="ignore"):
                logs[batch] = np.bincount(owner, self.solve(given, values, Goal.LIKELIHOOD).row_terms)
        return np.where(np.isnan(logs), -np.inf, logs)


def equal_units(evidence: Evidence) -> Groups:
    """Of evidence that is cut into its units."""
    parts = [part for column in evidence.seen.values() for part in (column.values, column.gaps) if part is not None]
    table = np.ascontiguousarray(np.column_stack([np.zeros(evidence.rows), *parts]))
    _, example, label = np.unique(table.view(f"V{table[0].nbytes}")[:, 0], return_index=True, return_inverse=True)
    if evidence.sequences < evidence.rows:
        numbers = dict[bytes, int]()
        label = np.array(
            [numbers.setdefault(rows.tobytes(), len(numbers)) for rows in np.split(label, evidence.starts[1:-1])]
        )
        example = np.unique(label, return_index=True)[1]
    return Groups(label, example)
