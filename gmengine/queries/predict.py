"""One-step predictions: each row given the rows before it, and some of its own values."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Evidence
from gmengine.graph.structure import Values
from gmengine.inference.origins import Origins, linked_nodes, origins
from gmengine.inference.solution import Goal, InRows, Solution
from gmengine.inference.solvers import by_first_method
from gmengine.planning.methods import Provenance
from gmengine.planning.request import Request
from gmengine.queries.posterior import Posterior


class OneStepAhead:
    def __init__(self, evidence: Evidence, values: Values, request: Request) -> None:
        self.evidence, self.provenance = evidence, Provenance.of_exact()
        self._batches = list(origins(evidence, values, request, np.arange(evidence.rows)))
        self._order = np.argsort(np.concatenate([batch.rows for batch in self._batches]))

    def given(self, known: Evidence, asked: Iterable[str]) -> "Predicted":
        """`known` has the same rows, with fewer values."""
        solutions = [self._solved(batch, known, tuple(asked)) for batch in self._batches]
        answers = Predicted(solutions, self._order)
        if doubt := next((batch.doubt for batch in self._batches if batch.doubt), None):
            answers.diagnostics = replace(answers.diagnostics, converged=False, doubt=doubt.diagnostics.doubt)
        return answers

    def _solved(self, batch: Origins, known: Evidence, asked: tuple[str, ...]) -> Solution:
        stream, rows = batch.stream, known.stretches(batch.rows, np.ones_like(batch.rows))
        rows = stream.attach(rows if known.structure.temporal else replace(rows, starts=rows.starts[[0, -1]]))
        problem = stream.problem(rows, (*asked, *linked_nodes(known.structure)), continued=False)
        choice, solution = by_first_method(problem, lambda choice: stream.run(problem, choice, rows, Goal.FILTER))
        for provenance in (choice.provenance, batch.provenance):
            self.provenance = self.provenance if provenance.exact else provenance
        return solution


class Predicted(InRows):
    def __init__(self, solutions: list[Solution], rows: Ints) -> None:
        super().__init__(solutions, rows)
        self.solutions = solutions
        self.scored: Predicted = self  # the same rows with all their values

    @property
    def has_density(self) -> bool:
        return all(solution.log_likelihood is not None for solution in self.solutions)

    def row_log_likelihood(self) -> Array | None:
        terms = [solution.row_log_likelihood() for solution in self.scored.solutions]
        known = [part for part in terms if part is not None]
        return self._joined(known) if len(known) == len(terms) else None

    def joint(self, names: tuple[str, ...]) -> Array | None:
        tables = [table for solution in self.solutions if (table := solution.joint(names)) is not None]
        return self._joined(tables) if len(tables) == len(self.solutions) else None


def predictions(evidence: Evidence, values: Values, request: Request) -> Posterior:
    """Its log-likelihood is that of the data."""
    predictor, inputs = OneStepAhead(evidence, values, request), only_inputs(evidence)
    answers = predictor.given(inputs, evidence.structure.nodes)
    scored = answers.scored = predictor.given(evidence, ())
    total = sum(solution.objective for solution in scored.solutions) if scored.has_density else None
    costs = [solution.cost for solution in scored.solutions if solution.cost is not None]
    return Posterior(answers, inputs, total, predictor.provenance, request.memory_limit, sum(costs) if costs else None)


def only_inputs(evidence: Evidence) -> Evidence:
    return replace(evidence, seen={name: evidence.seen[name] for name in evidence.inputs})
