"""The filter's state before each of many rows, so that all can be continued side by side, as sequences of their own.

A method that filters in one sweep gives only its last message. So the wanted rows are reached in a few rounds: in each,
every state that is known goes on to some of the rows ahead of it. Any other method goes a row at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gmengine.arrays import Ints
from gmengine.data.evidence import Evidence
from gmengine.graph.structure import Structure, Values
from gmengine.inference.boundary import joined_messages, messages_at
from gmengine.inference.solution import Goal, Solution
from gmengine.inference.solvers import by_first_method
from gmengine.inference.stream import Stream
from gmengine.planning.cost import estimate
from gmengine.planning.methods import Provenance
from gmengine.planning.request import Request
from gmengine.planning.visibility import Visibility

_OPERATIONS, _FOR_A_ROW = 5e6, 200  # that a round may spend on rows that it sweeps more than once


@dataclass(frozen=True)
class Origins:
    stream: Stream  # with a sequence for each row
    rows: Ints
    provenance: Provenance  # of the filter so far
    doubt: Solution | None = None  # a step that did not converge

    def at(self, structure: Structure, places: Ints) -> "Origins":
        stream = self.stream
        if stream.history:
            messages = messages_at(structure, stream.messages_in, len(self.rows), places)
            stream = replace(stream, history=stream.history.at(places, structure.memory), messages_in=messages)
        return replace(self, stream=stream, rows=self.rows[places])

    def then(self, structure: Structure, other: "Origins") -> "Origins":
        ours, theirs = self.stream, other.stream
        assert ours.history and theirs.history
        both = [(ours.messages_in, len(self.rows)), (theirs.messages_in, len(other.rows))]
        stream = replace(ours, history=ours.history.then(theirs.history), messages_in=joined_messages(structure, both))
        return Origins(stream, np.append(self.rows, other.rows), other.provenance, self.doubt or other.doubt)

    def is_like(self, other: "Origins") -> bool:
        plans = [[message.variables for message in each.stream.messages_in] for each in (self, other)]
        seen = [
            replace(each.stream.visibility, rows=1, sequences=1) for each in (self, other) if each.stream.visibility
        ]
        return bool(self.stream.history) and plans[0] == plans[1] and seen[0] == seen[1]


def origins(evidence: Evidence, values: Values, request: Request, rows: Ints) -> Iterator[Origins]:
    """Batches that together have each of the `rows`, which must rise."""
    fresh, structure = Stream(values, request), evidence.structure
    is_first = evidence.position[rows] == 0 if structure.temporal else np.ones(len(rows), bool)
    if is_first.any():
        yield Origins(fresh, rows[is_first], Provenance.of_exact())
    if is_first.all():
        return
    fresh = replace(fresh, visibility=Visibility.of(evidence, continued=True))  # one plan for every stretch
    choice = fresh.problem(evidence, linked_nodes(structure), continued=True, filtering=True).choice()
    if choice.by_exact_engine:
        budget = _OPERATIONS / (estimate(choice.plan).operations + _FOR_A_ROW)
        yield from _in_rounds(evidence, fresh, rows[~is_first], budget)
    else:
        yield from _row_by_row(evidence, fresh, rows[~is_first])


def linked_nodes(structure: Structure) -> list[str]:
    """Those whose messages a stream carries, and which each of its plans must therefore keep."""
    return [name for name, family in structure.families.items() if family.longest_lag or family.node.per_sequence]


def _advanced(evidence: Evidence, start: Origins, stops: Ints) -> Origins:
    stream, stretch = start.stream, start.stream.attach(evidence.stretches(start.rows, stops - start.rows))
    problem = stream.problem(stretch, linked_nodes(evidence.structure), continued=True, filtering=True)
    choice, solution = by_first_method(problem, lambda choice: stream.run(problem, choice, stretch, Goal.PREDICTION))
    provenance = start.provenance if choice.provenance.exact else choice.provenance
    doubt = start.doubt or (None if solution.diagnostics.converged else solution)
    return Origins(stream.after(solution, stretch), stops, provenance, doubt)


def _in_rounds(evidence: Evidence, fresh: Stream, wanted: Ints, budget: float) -> list[Origins]:
    structure, known = evidence.structure, [Origins(fresh, evidence.starts[:-1], Provenance.of_exact())]
    while len(wanted):
        rows = np.concatenate([batch.rows for batch in known])
        order = np.argsort(rows)
        before = order[np.searchsorted(rows[order], wanted) - 1]  # the nearest state behind each
        _, first, which, count = np.unique(before, return_index=True, return_inverse=True, return_counts=True)
        # Each known state goes on to evenly spaced rows of those ahead of it: as many as the budget allows.
        distance = np.maximum.reduceat(wanted - rows[before], np.sort(first)).sum()
        spacing = np.ceil((count + 1) / (1 + np.maximum(2 * budget // distance, 1)))[which]
        is_taken = (np.arange(len(wanted)) - first[which] + 1) % spacing == 0
        before, stops, wanted, offset = before[is_taken], wanted[is_taken], wanted[~is_taken], 0
        for batch in list(known):
            if (is_in := (offset <= before) & (before < offset + len(batch.rows))).any():
                _add(structure, known, _advanced(evidence, batch.at(structure, before[is_in] - offset), stops[is_in]))
            offset += len(batch.rows)
    return known[1:]


def _add(structure: Structure, known: list[Origins], new: Origins) -> None:
    for number, batch in enumerate(known):
        if batch.is_like(new):
            known[number] = batch.then(structure, new)
            return
    known.append(new)


def _row_by_row(evidence: Evidence, fresh: Stream, wanted: Ints) -> Iterator[Origins]:
    """Sequences of one length go together, and want the same rows."""
    is_wanted = np.isin(np.arange(evidence.rows), wanted)
    for length in np.unique(evidence.lengths[evidence.sequence_of[wanted]]):
        state = Origins(fresh, evidence.starts[:-1][evidence.lengths == length], Provenance.of_exact())
        for _ in range(evidence.position[wanted][evidence.lengths[evidence.sequence_of[wanted]] == length].max()):
            if is_wanted[(state := _advanced(evidence, state, state.rows + 1)).rows[0]]:
                yield state
