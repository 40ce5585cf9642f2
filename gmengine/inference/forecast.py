"""`forecast`: the sequences, continued into rows that have no data."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gmengine.arrays import Array
from gmengine.data.evidence import Evidence
from gmengine.data.reading import read_evidence, read_inputs
from gmengine.errors import Error
from gmengine.families.gaussian import Detail
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import is_whole
from gmengine.inference.discrete import Goal
from gmengine.inference.engine import Run
from gmengine.inference.posterior import Answers, Posterior
from gmengine.inference.queries import RunAnswers, check_options
from gmengine.inference.stationary import checked_values
from gmengine.inference.stream import Stream
from gmengine.planning.cost import DEFAULT_MEMORY_LIMIT, require_size


def forecast(
    graph: Graph,
    data: Any,
    steps: int,
    *,
    inputs: Any = None,
    method: str = "auto",
    seed: int | None = 0,
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
) -> Posterior:
    """The posterior over the next `steps` rows of each sequence.

    `inputs` holds the inputs in those rows, for each sequence or for all alike, and any other values known there.
    """
    check_options(method, seed)
    if not is_whole(steps) or steps < 1:
        raise Error(f"steps must be a whole number of at least 1, not {steps!r}.")
    structure = structure_of(graph)
    stream, past = Stream(checked_values(structure), memory_limit), read_evidence(structure, data, sequence)
    require_size(structure, int(steps) * past.sequences, memory_limit)
    future = replace(read_inputs(structure, inputs, [steps] * past.sequences, sequence, past.ids), columns=past.columns)
    linked = [name for name, family in structure.families.items() if family.longest_lag or family.node.per_sequence]
    run = stream.run(stream.plan(past, linked, continued=True), past, Goal.PREDICTION)
    log_likelihood, stream = run.log_likelihood, stream.after(run)
    future = stream.attach(future)
    plan = stream.plan(future, structure.nodes, continued=False)
    answers: Answers
    if plan.obstacle and _only_causes_are_given(future):
        answers = _StepwiseAnswers(stream, future, steps)
    else:
        answers = RunAnswers(stream.run(plan, future, Goal.SMOOTH), memory_limit)
    return Posterior(answers, future, log_likelihood + float(answers.row_log_likelihood().sum()))


def _only_causes_are_given(future: Evidence) -> bool:
    """Then no later row says anything about an earlier one."""
    structure = future.structure
    varying = [name for name in future.seen if not structure.nodes[name].per_sequence]
    return all(name in future.seen and future.seen[name].gaps is None for name in structure.with_ancestors(varying))


class _StepwiseAnswers:
    """Under a switch whose future is unknown, a Gaussian chain becomes a mixture that grows with every row. But with
    no evidence ahead, its mean and covariance for each discrete state are all that later means and covariances need,
    so carrying those alone is still exact."""

    def __init__(self, stream: Stream, future: Evidence, steps: int) -> None:
        self._runs: list[Run] = []
        for step in range(steps):
            rows = future.starts[:-1] + step
            seen = {name: column.take(rows) for name, column in future.seen.items()}
            row = stream.attach(Evidence(future.structure, np.arange(future.sequences + 1), seen))
            self._runs.append(
                stream.run(stream.plan(row, future.structure.nodes, True, one_row=True), row, Goal.FILTER)
            )
            stream = stream.after(self._runs[-1])

    def probabilities(self, name: str) -> Array:
        return _by_sequence([run.probabilities(name) for run in self._runs])

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        means, spreads = zip(*(run.moments(name, detail) for run in self._runs), strict=True)
        return _by_sequence(means), None if detail == "mean" else _by_sequence(spreads)

    def row_log_likelihood(self) -> Array:
        return _by_sequence([run.row_log_likelihood for run in self._runs])


def _by_sequence(by_step: Sequence[Array]) -> Array:
    return np.stack(by_step, axis=1).reshape(-1, *by_step[0].shape[1:])
