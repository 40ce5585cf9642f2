"""Data as the engine reads them: every sequence end to end, with gaps marked."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gmengine.arrays import Array, Groups, Ints, Mask, group_masks
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Family, Structure


@dataclass(frozen=True, eq=False)
class Column:
    """One node's data. A discrete node has one entry in each row, its state's number."""

    values: Any  # (rows, dim) floats or (rows,) integers; 0 in a gap
    gaps: Mask | None  # the same shape; None where nothing is missing

    @staticmethod
    def of(values: Any, gaps: Mask) -> "Column":
        return Column(values, gaps if gaps.any() else None)

    @cached_property
    def incomplete(self) -> Mask:
        """The rows with a gap."""
        if self.gaps is None:
            return np.zeros(len(self.values), bool)
        return self.gaps if self.gaps.ndim == 1 else np.einsum("ij->i", self.gaps)  # much faster than any(1)

    @cached_property
    def patterns(self) -> Groups:
        """The rows of a continuous node, grouped by which entries they miss."""
        return Groups.one(len(self.values)) if self.gaps is None else group_masks(self.gaps)

    def mask(self) -> Mask:
        return np.broadcast_to(False, self.values.shape) if self.gaps is None else self.gaps

    def take(self, rows: Ints | slice) -> "Column":
        return Column(self.values[rows], None) if self.gaps is None else Column.of(self.values[rows], self.gaps[rows])

    def then(self, other: "Column") -> "Column":
        return Column.joined([self, other])

    @staticmethod
    def joined(parts: Sequence["Column"]) -> "Column":
        return Column.of(
            np.concatenate([part.values for part in parts]), np.concatenate([part.mask() for part in parts])
        )


@dataclass(frozen=True, eq=False)
class History:
    """What came before, where rows continue earlier sequences."""

    rows: Ints  # (sequences,)  how many there were
    recent: Mapping[str, Column]  # each sequence's last `memory` rows, for the nodes that later rows read
    awaited: Mapping[str, Ints]  # (sequences,)  the complete rows that an autoregression still takes as given

    def knows(self, name: str) -> bool:
        return not self.recent[name].mask().all()

    def at(self, sequences: Ints, memory: int) -> "History":
        recent = (sequences[:, None] * memory + np.arange(memory)).ravel()
        return History(
            self.rows[sequences],
            {name: column.take(recent) for name, column in self.recent.items()},
            {name: awaited[sequences] for name, awaited in self.awaited.items()},
        )

    def then(self, other: "History") -> "History":
        """With its sequences after these."""
        return History(
            np.append(self.rows, other.rows),
            {name: column.then(other.recent[name]) for name, column in self.recent.items()},
            {name: np.append(awaited, other.awaited[name]) for name, awaited in self.awaited.items()},
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, History) and all(map(np.array_equal, self._arrays(), other._arrays()))

    def _arrays(self) -> list[Any]:
        recent = (array for column in self.recent.values() for array in (column.values, column.mask()))
        return [self.rows, *recent, *self.awaited.values()]


@dataclass(frozen=True, eq=False)
class Evidence:
    structure: Structure
    starts: Ints  # (sequences + 1,)  where each sequence begins, then the number of rows
    seen: dict[str, Column]  # the nodes with at least one value
    weights: Array | None = None  # (rows,)  how many times each row counts
    history: History | None = None
    source_rows: Ints | None = None  # (rows,)  each row's place in the user's table, if they were regrouped
    ids: tuple[Any, ...] | None = None  # each sequence's value in the sequence column
    index: Any = None  # the index of the user's frame
    columns: Mapping[str, tuple[Hashable, ...]] = field(default_factory=dict)  # the frame's columns that nodes took
    sequence_column: Hashable | None = None
    _cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def rows(self) -> int:
        return int(self.starts[-1])

    @property
    def sequences(self) -> int:
        return len(self.starts) - 1

    @property
    def total_weight(self) -> float:
        return self.rows if self.weights is None else float(self.weights.sum())

    @cached_property
    def lengths(self) -> Ints:
        return np.diff(self.starts)

    @cached_property
    def sequence_of(self) -> Ints:
        return np.repeat(np.arange(self.sequences), self.lengths)

    @cached_property
    def position(self) -> Ints:
        """How many rows of its sequence come before each row."""
        origin = self.starts[:-1] - (self.history.rows if self.history else 0)
        return np.arange(self.rows) - np.repeat(origin, self.lengths)

    def column(self, ref: Ref) -> Column:
        """A node's data at a lag. What lies before a sequence's first row is arbitrary, but valid."""
        if ref.lag == 0 and ref.name in self.seen:
            return self.seen[ref.name]
        if ref not in self._cache:
            if ref.lag == 0:
                node = self.structure.nodes[ref.name]
                shape = (self.rows,) if node.discrete else (self.rows, node.dim)
                zero = np.int64(0) if node.discrete else 0.0
                self._cache[ref] = Column(np.broadcast_to(zero, shape), np.broadcast_to(True, shape))
            elif ref.name not in self.seen and not (self.history and self.history.knows(ref.name)):
                self._cache[ref] = self.column(Ref(ref.name))
            else:
                self._cache[ref] = self._at(ref.name, self.sequence_of, np.arange(self.rows) - ref.lag)
        column: Column = self._cache[ref]
        return column

    def _at(self, name: str, sequences: Ints, rows: Ints) -> Column:
        """Rows that may lie before the start of their sequence here."""
        latest, first = self.column(Ref(name)), self.starts[sequences]
        if not self.history:
            return latest.take(np.maximum(rows, first))
        if (rows >= first).all():
            return latest.take(rows)
        earlier = self.rows + (sequences + 1) * self.structure.memory + rows - first
        return latest.then(self.history.recent[name]).take(np.where(rows >= first, rows, earlier))

    def news(self, name: str) -> Column:
        """A node's data, less what a per-sequence Gaussian only repeats from the row before."""
        column = self.column(Ref(name))
        if not self.structure.nodes[name].is_carried:
            return column
        gaps = column.mask() | (~self.column(Ref(name, 1)).mask() & (self.position > 0)[:, None])
        return Column.of(column.values * ~gaps, gaps)

    def history_after(self) -> History:
        memory, families = self.structure.memory, self.structure.families
        sequences = np.repeat(np.arange(self.sequences), memory)
        rows = self.starts[sequences + 1] + np.tile(np.arange(-memory, 0), self.sequences)
        return History(
            self.lengths + (self.history.rows if self.history else 0),
            {name: self._at(name, sequences, rows) for name in self.structure.remembered},
            {name: self._awaited(f)[self.starts[1:] - 1] for name, f in families.items() if f.initial == "given"},
        )

    def first_rows(self, family: Family) -> Mask | None:
        """The rows in which a node does not follow its parents; None if there are none.

        For a per-sequence Gaussian those are all but the first.
        """
        if family.computes:
            return self.first_rows(self.structure.families[family.computes.child])
        if family.initial in ("none", "stationary") and not family.node.is_carried:
            return None
        if family.name not in self._cache:
            if family.node.is_carried:
                rows = self.position > 0
            else:
                rows = self._given_rows(family) if family.initial == "given" else self._first_rows(family.longest_lag)
            self._cache[family.name] = rows if rows.any() else None
        is_first: Mask | None = self._cache[family.name]
        return is_first

    def _first_rows(self, count: int) -> Mask:
        if self.sequences > 1:
            return self.position < count
        rows = np.zeros(self.rows, bool)
        rows[: max(count - self.history.rows[0], 0) if self.history else count] = True
        return rows

    def _awaited_at_start(self, family: Family) -> Ints:
        return self.history.awaited[family.name] if self.history else np.full(self.sequences, family.longest_lag)

    def _awaited(self, family: Family) -> Ints:
        """After each row, how many more consecutive complete rows an autoregression needs before it can start."""
        rows, first, before = np.arange(self.rows), self.starts[self.sequence_of], self._awaited_at_start(family)
        before = before[self.sequence_of]
        last_gap = np.maximum.accumulate(np.where(self.column(Ref(family.name)).incomplete, rows, -1))
        awaited = np.where(last_gap >= first, family.longest_lag - (rows - last_gap), before - (rows - first + 1))
        last_start = np.maximum.accumulate(np.where(awaited <= 0, rows, -1))
        return np.where((last_start >= first) | (before == 0), 0, awaited)

    def _given_rows(self, family: Family) -> Mask:
        awaited = np.roll(self._awaited(family), 1)
        awaited[self.starts[:-1]] = self._awaited_at_start(family)
        return awaited > 0

    def reads_gap(self, family: Family, ref: Ref, continued: bool) -> bool:
        """Whether a node follows `ref` in a row where `ref` has no value: here or, if `continued`, in rows to come."""
        if ref.lag and family.initial == "stationary" and not self.history:
            return True
        current = self.column(Ref(ref.name))
        if ref.name not in self.seen and (continued or not (self.history and ref.lag)):
            return True
        if current.gaps is None and not self.history:
            return False
        if continued and ref.lag and current.gaps is not None:
            pending = current.incomplete & (np.arange(self.rows) + ref.lag >= self.starts[self.sequence_of + 1])
            if family.initial == "given" and ref.name == family.name:
                pending &= self._awaited(family) == 0
            if pending.any():
                return True
        incomplete, is_first = self.column(ref).incomplete, self.first_rows(family)
        picks_initial = ref.lag == 0 and ref in family.selectors
        return bool((incomplete if is_first is None or picks_initial else incomplete & ~is_first).any())

    def informative_weight(self) -> float:
        """The number, or total weight, of the rows that add to the likelihood."""
        adds = np.zeros(self.rows, bool)
        for name, column in self.seen.items():
            family = self.structure.families[name]
            if family.node.kind != "input":
                valued = True if column.gaps is None else ~column.gaps.reshape(self.rows, -1).all(1)
                flat = self.first_rows(family) if family.initial in ("given", "diffuse") else None
                adds |= valued if flat is None else valued & ~flat
        return float(adds.sum() if self.weights is None else self.weights @ adds)

    def with_columns(self, columns: Mapping[str, Column]) -> "Evidence":
        return replace(self, seen={**self.seen, **columns})

    def sequences_at(self, sequences: Ints) -> "Evidence":
        """These sequences, which may repeat."""
        starts = np.append(0, np.cumsum(self.lengths[sequences]))
        rows = np.arange(starts[-1]) + np.repeat(self.starts[sequences] - starts[:-1], self.lengths[sequences])
        history = self.history and self.history.at(sequences, self.structure.memory)
        seen = {name: column.take(rows) for name, column in self.seen.items()}
        source_rows = rows if self.source_rows is None else self.source_rows[rows]
        weights = None if self.weights is None else self.weights[rows]
        return Evidence(self.structure, starts, seen, weights, history=history, source_rows=source_rows)

    def stretches(self, firsts: Ints, lengths: Ints, names: Collection[str] | None = None) -> "Evidence":
        """Runs of rows as sequences of their own, with the data of those nodes or of all."""
        starts = np.append(0, np.cumsum(lengths))
        rows = np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], lengths)
        taken = {name: column.take(rows) for name, column in self.seen.items() if names is None or name in names}
        seen = {name: column for name, column in taken.items() if column.gaps is None or not column.gaps.all()}
        source_rows = rows if self.source_rows is None else self.source_rows[rows]
        return Evidence(self.structure, starts, seen, source_rows=source_rows, columns=self.columns)

    @property
    def inputs(self) -> list[str]:
        return [name for name in self.seen if self.structure.nodes[name].kind == "input"]

    def units(self) -> "Evidence":
        """The same, cut into its independent units: sequences, or single rows where no row depends on another."""
        return self if self.structure.temporal else replace(self, starts=np.arange(self.rows + 1))

    def units_at(self, units: Ints) -> "Evidence":
        chosen = self.units().sequences_at(units)
        return chosen if self.structure.temporal else replace(chosen, starts=np.array([0, chosen.rows]))

    def in_given_order(self, rows: Any) -> Any:
        """Results by row, in the order of the user's table."""
        if self.source_rows is None:
            return rows
        restored = np.empty_like(rows)
        restored[self.source_rows] = rows
        return restored

    def describe_row(self, row: int) -> str:
        if self.history and self.sequences == 1:
            return f"row {self.position[row]}"
        return describe_row(row, self.starts, self.source_rows)


def describe_row(row: int, starts: Ints, source_rows: Ints | None) -> str:
    """A row as its user would find it, counting from 0."""
    if source_rows is not None:
        return f"row {source_rows[row]}"
    sequence = int(np.searchsorted(starts, row, side="right")) - 1
    return f"row {row - starts[sequence]} of sequence {sequence}" if len(starts) > 2 else f"row {row}"
