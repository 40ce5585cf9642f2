"""Sequences continued a block of rows at a time, and `Filter` on top of that."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from gmengine.arrays import Ints
from gmengine.data.evidence import Column, Evidence, History
from gmengine.data.reading import read_evidence
from gmengine.errors import DataError
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Values
from gmengine.inference.boundary import Piece
from gmengine.inference.solution import Answers, Goal, Solution
from gmengine.inference.stationary import checked_values
from gmengine.nonlinear.lowering import lower
from gmengine.nonlinear.unmixing import prepared
from gmengine.planning.methods import Account, Choice, Question
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request, Tuning
from gmengine.planning.visibility import Visibility
from gmengine.queries.answers import InRows
from gmengine.queries.posterior import Posterior
from gmengine.queries.solvers import by_first_method, solver_for

_remembered = lru_cache(maxsize=16)(Question)  # so that a stream plans once, and not for every row


@dataclass(frozen=True)
class Stream:
    """All that later rows need of earlier ones. Its size does not grow with their number."""

    values: Values
    request: Request
    history: History | None = None
    visibility: Visibility | None = None
    pieces: list[Piece] = field(default_factory=list)

    def attach(self, evidence: Evidence) -> Evidence:
        """The evidence as a continuation. A per-sequence label that is known stays known."""
        if self.history is None:
            return evidence
        structure, labels = evidence.structure, {}
        for name in (name for name, node in structure.nodes.items() if node.per_sequence):
            old = self.history.recent[name].take((evidence.sequence_of + 1) * structure.memory - 1)
            new = evidence.column(Ref(name))
            if (~old.incomplete & ~new.incomplete & (old.values != new.values)).any():
                raise DataError(
                    f"The per-sequence node {name!r} had another value in the rows before. Give it just one."
                )
            if not old.incomplete.all():
                labels[name] = Column.of(
                    np.where(old.incomplete, new.values, old.values), old.incomplete & new.incomplete
                )
        return replace(evidence.with_columns(labels), history=self.history)

    def question(self, evidence: Evidence, asked: Iterable[str], continued: bool, filtering: bool = False) -> Question:
        visibility = Visibility.of(evidence, continued)
        if self.visibility:
            visibility = visibility.after(self.visibility)
        together = tuple(tuple(ref.name for ref in piece.variables) for piece in self.pieces)
        options: dict[str, Any] = {
            "marginals": True,
            "filtering": filtering,
            "together": together,
            "continued": continued,
        }
        return _remembered(evidence.structure, visibility, self.request, tuple(asked), **options)

    def run(self, question: Question, choice: Choice, evidence: Evidence, goal: Goal) -> Solution:
        return solver_for(question, choice, evidence, self.pieces if self.history else None).run(self.values, goal)

    def after(self, solution: Solution, evidence: Evidence) -> "Stream":
        """The goal must have been to predict or to filter."""
        pieces = solution.last_pieces()
        return replace(self, history=evidence.history_after(), visibility=solution.plan.visibility, pieces=pieces)

    def step(self, row: Evidence) -> tuple["Stream", Solution, Account]:
        """Filter one more row of each sequence, which `attach` has been through."""
        solution, account = self.solve(row, row.structure.nodes, Goal.FILTER)
        return self.after(solution, row), solution, account

    def solve(self, evidence: Evidence, asked: Iterable[str], goal: Goal) -> tuple[Solution, Account]:
        """For rows that more will follow."""
        question = self.question(evidence, asked, continued=True, filtering=goal is Goal.FILTER)
        choice, solution = by_first_method(question, lambda choice: self.run(question, choice, evidence, goal))
        return solution, choice.account


def filter_row_by_row(evidence: Evidence, values: Values, request: Request) -> tuple[Answers, float]:
    """For a method that has no filter of its own. Sequences of one length go together."""
    solutions, places = list[Solution](), list[Ints]()
    for length in np.unique(evidence.lengths):
        stream, first = Stream(values, request), evidence.starts[:-1][evidence.lengths == length]
        for rows in first + np.arange(length)[:, None]:
            seen = {name: column.take(rows) for name, column in evidence.seen.items()}
            source = rows if evidence.source_rows is None else evidence.source_rows[rows]
            row = Evidence(evidence.structure, np.arange(len(rows) + 1), seen, source_rows=source)
            stream, solution, _ = stream.step(stream.attach(row))
            solutions.append(solution)
            places.append(rows)
    return InRows(solutions, np.argsort(np.concatenate(places))), sum(solution.objective for solution in solutions)


class Filter:
    """Inference on a stream: the posterior after each new row, in constant memory."""

    def __init__(
        self,
        graph: Graph,
        *,
        method: str = "auto",
        seed: int | None = 0,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
        groups: Any = None,
        tuning: Tuning | None = None,
    ) -> None:
        self._structure, self._account = structure_of(graph), Account.of_exact()
        self._stream = Stream(
            checked_values(lower(self._structure)), Request(method, seed, memory_limit, groups, tuning)
        )
        self.log_likelihood: float | None = 0.0  # of all rows so far
        self.cost: float | None = None  # of those that have no density
        self.rows = 0

    def update(self, row: Any) -> Posterior:
        """Take one row: a dict, a vector, or a row of a frame. A row that raises an error is not taken."""
        if hasattr(row, "to_frame") and hasattr(row, "iloc"):  # a pandas row, indexed by its columns
            row = row.to_frame().T
        elif not isinstance(row, Mapping) and (row is None or (np.ndim(row) == 0 and row != row)):
            row = {}
        evidence = read_evidence(self._structure, row, copy=True)
        if evidence.rows != 1:
            raise DataError(f"Filter.update takes one row, not {evidence.rows}. For many, use gm.infer(mode='filter').")
        evidence = prepared(evidence, self._stream.request.method)
        if not self._structure.temporal:  # each row stands alone, and may be unmixed or not
            self._stream = Stream(self._stream.values, self._stream.request)
            evidence = replace(evidence, source_rows=None, history=History(np.array([self.rows]), {}, {}))
        evidence = self._stream.attach(evidence)
        self._stream, solution, account = self._stream.step(evidence)
        self._account = self._account if account.exact else account  # once approximate, always so
        both = (self.log_likelihood, solution.log_likelihood)
        self.log_likelihood = None if both[0] is None or both[1] is None else both[0] + both[1]
        self.cost = self.cost if solution.cost is None else (self.cost or 0.0) + solution.cost
        self.rows += 1
        return Posterior(solution, evidence, self.log_likelihood, self._account, self.cost)
