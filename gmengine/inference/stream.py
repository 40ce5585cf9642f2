"""Sequences continued a block of rows at a time."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from gmengine.arrays import Ints
from gmengine.data.evidence import Column, Evidence, History
from gmengine.errors import DataError
from gmengine.graph.nodes import Ref
from gmengine.graph.structure import Values
from gmengine.inference.approximate.particles import ParticleMessage
from gmengine.inference.boundary import BoundaryMessage, GaussianMessage
from gmengine.inference.solution import Answers, Goal, InRows, Solution
from gmengine.inference.solvers import by_first_method, solver_for
from gmengine.planning.methods import InferenceProblem, MethodChoice, Provenance
from gmengine.planning.request import Request
from gmengine.planning.visibility import Visibility
from gmengine.potentials.gaussian_chain import ChainBelief

_remembered = lru_cache(maxsize=16)(InferenceProblem)  # so that a stream plans once, and not for every row


@lru_cache(maxsize=16)
def _with_particles(request: Request) -> Request:
    return replace(request, method="particles", groups=None)


@dataclass(frozen=True)
class Stream:
    """All that later rows need of earlier ones. Its size does not grow with their number."""

    values: Values
    request: Request
    history: History | None = None
    visibility: Visibility | None = None
    messages_in: list[BoundaryMessage] = field(default_factory=list)

    def attach(self, evidence: Evidence) -> Evidence:
        """The evidence as a continuation. A per-sequence value that is known stays known."""
        if self.history is None:
            return evidence
        structure, labels = evidence.structure, {}
        for name in (name for name, node in structure.nodes.items() if node.per_sequence):
            old = self.history.recent[name].take((evidence.sequence_of + 1) * structure.memory - 1)
            new = evidence.column(Ref(name))
            if (~old.mask() & ~new.mask() & (old.values != new.values)).any():
                raise DataError(
                    f"The per-sequence node {name!r} had another value in the rows before. Give it just one."
                )
            if not old.mask().all():
                labels[name] = Column.of(np.where(old.mask(), new.values, old.values), old.mask() & new.mask())
        return replace(evidence.with_columns(labels), history=self.history)

    def problem(
        self, evidence: Evidence, asked: Iterable[str], continued: bool, filtering: bool = False
    ) -> InferenceProblem:
        visibility = Visibility.of(evidence, continued)
        if self.visibility:
            visibility = visibility.after(self.visibility)
        together = tuple(tuple(ref.name for ref in message_in.variables) for message_in in self.messages_in)
        options: dict[str, Any] = {
            "marginals": True,
            "filtering": filtering,
            "together": together,
            "continued": continued,
        }
        request = self.request
        if request.method != "particles" and any(isinstance(each, ParticleMessage) for each in self.messages_in):
            request = _with_particles(request)
        return _remembered(evidence.structure, visibility, request, tuple(asked), **options)

    def run(self, problem: InferenceProblem, choice: MethodChoice, evidence: Evidence, goal: Goal) -> Solution:
        solver = solver_for(problem, choice, evidence, self.messages_in if self.history else None)
        return solver.run(evidence.structure.with_row_values(self.values), goal)

    def after(self, solution: Solution, evidence: Evidence) -> "Stream":
        """The goal must have been to predict or to filter."""
        messages_in = solution.outgoing_messages() if evidence.structure.temporal else []
        return replace(
            self, history=evidence.history_after(), visibility=solution.plan.visibility, messages_in=messages_in
        )

    def skipped_to(self, rows: int, message: ChainBelief) -> "Stream":
        """After rows that changed nothing but its one Gaussian message."""
        message_in = self.messages_in[0]
        assert self.history is not None and isinstance(message_in, GaussianMessage)
        history = replace(self.history, rows=np.array([rows]))
        return replace(self, history=history, messages_in=[replace(message_in, message=message)])

    def step(self, row: Evidence) -> tuple["Stream", Solution, Provenance]:
        """Filter one more row of each sequence, which `attach` has been through."""
        solution, provenance = self.solve(row, row.structure.nodes, Goal.FILTER)
        return self.after(solution, row), solution, provenance

    def solve(self, evidence: Evidence, asked: Iterable[str], goal: Goal) -> tuple[Solution, Provenance]:
        """For rows that more will follow."""
        problem = self.problem(evidence, asked, continued=True, filtering=goal is Goal.FILTER)
        choice, solution = by_first_method(problem, lambda choice: self.run(problem, choice, evidence, goal))
        return solution, choice.provenance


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
