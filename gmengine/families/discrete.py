"""A discrete family: the table that each row picks, its expected counts, and its M step."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Evidence
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Slot, Structure, Values
from gmengine.potentials.program import row_major


@dataclass(frozen=True)
class Counts:
    """Expected counts, by the key of the table that they belong to."""

    tables: dict[str, Array]

    def __add__(self, other: "Counts") -> "Counts":
        return Counts({key: counts + other.tables[key] for key, counts in self.tables.items()})

    def scaled(self, factor: float) -> "Counts":
        return Counts({key: counts * factor for key, counts in self.tables.items()})


@dataclass(frozen=True)
class Tables:
    """A family's tables end to end, all of one shape: the usual one, the first rows', and one of ones."""

    structure: Structure
    family: Family

    @property
    def scope(self) -> tuple[Ref, ...]:
        return (*self.family.parents, Ref(self.family.name))

    @property
    def keys(self) -> list[str]:
        return [self.family.key(part) for part in ("table", "initial")[: 1 + (self.family.opening == "values")]]

    @property
    def size(self) -> int:
        return self.structure.configurations(self.scope)

    def strides(self) -> dict[Ref, int]:
        return row_major(self.scope, dict(zip(self.scope, self.structure.sizes(self.scope), strict=True)))

    def joined(self, values: Values, with_ones: bool = False) -> Array:
        tables = [self.structure.stacked(values, key, self.family.parents).ravel() for key in self.keys]
        return np.concatenate([*tables, np.ones(self.size * with_ones)])

    def picks(self, evidence: Evidence, hidden: frozenset[str]) -> tuple[Ints | None, bool]:
        """Where each row's table starts, given its observed variables, and whether any row takes the ones."""
        family, opening = self.family, evidence.opening(self.family)
        picks = np.zeros(evidence.rows, np.int64) if opening is None else opening * self.size
        for ref, stride in self.strides().items():
            if ref.name not in hidden:
                picks += stride * evidence.column(ref).values
        silent = np.zeros(evidence.rows, bool)  # rows in which the node has no say
        if family.node.per_sequence:
            silent = evidence.position > 0
        elif family.name not in hidden:
            silent = evidence.column(Ref(family.name)).incomplete
        picks[silent] = len(self.keys) * self.size
        return (picks if picks.any() else None), bool(silent.any())

    def counts(self, joined: Array) -> Counts:
        """From counts that are laid out as `joined` lays out the tables."""
        parents, tables = self.family.parents, {}
        for number, key in enumerate(self.keys):
            counts = joined[number * self.size : (number + 1) * self.size].reshape(self.structure.sizes(self.scope))
            axes = self.structure.slots[key].axes
            tables[key] = counts.sum(tuple(axis for axis, parent in enumerate(parents) if parent not in axes))
        return Counts(tables)


def maximise_table(slot: Slot, table: Array, counts: Array) -> Array:
    """Free entries share what the fixed ones leave, in proportion to their counts. A row with none is kept."""
    counts = np.where(slot.free, counts, 0.0)
    totals = counts.sum(-1, keepdims=True)
    share = 1.0 if slot.wholly_learnt else np.where(slot.free, table, 0.0).sum(-1, keepdims=True)
    counted = slot.free & (totals > 1e-290)
    return np.where(counted, share * counts / np.where(counted, totals, 1.0), table)


def expected_log_probability(counts: Mapping[str, Array], values: Values) -> float:
    with np.errstate(divide="ignore"):
        return sum(float(n[n > 0] @ np.log(values[key][n > 0])) for key, n in counts.items())
