"""The exact engine on more rows than its working memory holds, a span at a time.

The forward pass keeps only the message into each span. A backward pass filters each span again from its message, and
smooths it with the message from the spans that follow.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmengine.arrays import Array, Ints
from gmengine.data.evidence import Evidence, History
from gmengine.data.spans import Span, spans_of_sequences
from gmengine.errors import TooLargeError
from gmengine.families.gaussian import Detail
from gmengine.graph.structure import Values
from gmengine.inference.boundary import BoundaryMessage, joined_messages
from gmengine.inference.exact.engine import Engine, ExactSolution, certain
from gmengine.inference.solution import Goal, Mixtures, Solution, Solver
from gmengine.inference.statistics import Statistics
from gmengine.planning.plan import Plan


@dataclass(frozen=True)
class Checkpoint:
    """All that some rows need of the rows before them."""

    history: History | None = None
    messages_in: list[BoundaryMessage] | None = None

    @staticmethod
    def after(solution: ExactSolution) -> "Checkpoint":
        return Checkpoint(solution.engine.evidence.history_after(), solution.outgoing_messages())


class Checkpointed(Solver):
    """`messages_in` from earlier rows must be of one sequence, if there are any."""

    def __init__(
        self, plan: Plan, evidence: Evidence, messages_in: list[BoundaryMessage] | None, ending: bool, rows: int
    ) -> None:
        self.plan, self.evidence, self._pieces, self._ending = plan, evidence, messages_in, ending
        self.spans = spans_of_sequences(evidence.starts, rows, rows)

    def run(self, values: Values, goal: Goal, previous: Solution | None = None, thorough: bool = False) -> Solution:
        return CheckpointedRun(self, values, goal)

    def best_states(self, values: Values) -> dict[str, Ints]:
        if any(self.plan.structure.nodes[name].discrete for name in self.plan.hidden):
            raise TooLargeError("The best states of all these rows need more memory. Raise memory_limit.")
        return {}

    def is_cut(self, row: int) -> bool:
        """Whether a span that begins or ends there does so within a sequence."""
        return bool(self.evidence.starts[np.searchsorted(self.evidence.starts, row)] != row)

    def engine(self, span: Span, before: Checkpoint | None) -> Engine:
        """`before` is needed where the span begins within a sequence."""
        whole, rows = self.evidence, slice(*span)
        low, high = np.searchsorted(whole.starts, [span[0] + 1, span[1]])
        if before is None:
            history = whole.history and whole.sequences_at(np.arange(low - 1, high)).history
            before = Checkpoint(history, self._pieces)
        evidence = Evidence(
            whole.structure,
            np.clip(whole.starts[low - 1 : high + 1], *span) - span[0],
            {name: column.take(rows) for name, column in whole.seen.items()},
            None if whole.weights is None else whole.weights[rows],
            before.history,
            np.arange(*span) if whole.source_rows is None else whole.source_rows[rows],
        )
        return Engine(self.plan, evidence, before.messages_in, self._ending and not self.is_cut(span[1]))


class CheckpointedRun(Solution):
    def __init__(self, solver: Checkpointed, values: Values, goal: Goal) -> None:
        self.solver, self.plan, self.values, self.goal = solver, solver.plan, values, goal
        self._checkpoints, self._last = list[Checkpoint | None]([None]), list[tuple[list[BoundaryMessage], int]]()
        self._terms, self._objective = np.empty(solver.evidence.rows), 0.0
        for span in solver.spans:
            run = solver.engine(span, self._checkpoints[-1]).run(values, Goal.PREDICTION)
            self._terms[slice(*span)], self._objective = run.row_terms, self._objective + run.objective
            self._checkpoints.append(Checkpoint.after(run) if solver.is_cut(span[1]) else None)
            if goal in (Goal.PREDICTION, Goal.FILTER) and not solver.is_cut(span[1]):
                self._last.append((run.outgoing_messages(), run.engine.evidence.sequences))

    @property
    def objective(self) -> float:
        return self._objective

    def row_log_likelihood(self) -> Array:
        return self._terms

    def outgoing_messages(self) -> list[BoundaryMessage]:
        return joined_messages(self.plan.structure, self._last)

    def _runs(self) -> Iterator[ExactSolution]:
        """From the last span to the first."""
        later = None
        for span, before in reversed(list(zip(self.solver.spans, self._checkpoints, strict=False))):
            yield (run := ExactSolution(self.solver.engine(span, before), self.values, self.goal, later=later))
            later = run.earlier() if before and self.goal is not Goal.FILTER else None
            del run

    @cached_property
    def _statistics(self) -> Statistics:
        total = Statistics()
        for part in map(ExactSolution.statistics, self._runs()):
            total.include(part, 1.0)
        return total

    def statistics(self) -> Statistics:
        return self._statistics

    @cached_property
    def _marginals(self) -> dict[str, list[Array]]:
        """Every node's probabilities, or its mean and variances, since a pass costs far more than they do."""
        nodes = [self.plan.structure.nodes[name] for name in self.plan.answers & self.plan.visibility.gappy]

        def answers(run: ExactSolution) -> list[tuple[Array | None, ...]]:
            return [(run.probabilities(n.name),) if n.discrete else run.moments(n.name, "variance") for n in nodes]

        by_node = zip(*map(answers, self._runs()), strict=True)
        return {node.name: _end_to_end(parts) for node, parts in zip(nodes, by_node, strict=True)}

    def probabilities(self, name: str) -> Array:
        if name in self.plan.visibility.gappy:
            return self._marginals[name][0]
        return np.asarray(np.eye(self.plan.structure.nodes[name].dim)[self.solver.evidence.seen[name].values])

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        if name not in self.plan.visibility.gappy:
            return certain(self.solver.evidence.seen[name].values, detail)
        if detail == "cov":
            mean, spread = _end_to_end(list(map(lambda run: run.moments(name, "cov"), self._runs())))
        else:
            mean, spread = self._marginals[name]
        return mean, None if detail == "mean" else spread

    def mixtures(self, name: str) -> Mixtures | None:
        runs = zip(reversed(self.solver.spans), self._runs(), strict=True)
        return [(span[0] + rows, mixture) for span, run in runs for rows, mixture in run.mixtures(name) or ()]

    def joint(self, names: tuple[str, ...]) -> Array:
        return np.concatenate([run.joint(names) for run in self._runs()][::-1])


def _end_to_end(backwards: Sequence[tuple[Array | None, ...]]) -> list[Array]:
    return [np.concatenate(parts[::-1]) for parts in zip(*backwards, strict=True)]
