"""`infer` and `log_likelihood`."""

from collections.abc import Hashable
from typing import Any

from gmengine.arrays import Array
from gmengine.data.reading import read_evidence
from gmengine.errors import Error, TooLargeError, suggestion
from gmengine.families.gaussian import Detail
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.nodes import is_whole
from gmengine.inference.discrete import Goal
from gmengine.inference.engine import Engine, Run
from gmengine.inference.posterior import Posterior
from gmengine.inference.stationary import checked_values
from gmengine.planning.cost import DEFAULT_MEMORY_LIMIT

METHODS = ("auto", "exact")
_APPROXIMATIONS = ("structured", "mean_field", "gibbs", "loopy", "collapse")


def infer(
    graph: Graph,
    data: Any,
    *,
    mode: str = "smooth",
    method: str = "auto",
    seed: int | None = 0,
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
) -> Posterior:
    """Every node's posterior in every row: given all the data or, with `mode="filter"`, the rows so far."""
    check_options(method, seed)
    if mode not in ("smooth", "filter"):
        raise Error(f"mode must be 'smooth' or 'filter', not {mode!r}.")
    structure = structure_of(graph)
    values, evidence = checked_values(structure), read_evidence(structure, data, sequence, copy=True)
    goal = Goal.SMOOTH if mode == "smooth" else Goal.FILTER
    run = Run(Engine.of(evidence, memory_limit, marginals=True), values, goal).require_possible()
    return Posterior(RunAnswers(run, memory_limit), evidence, run.log_likelihood)


def log_likelihood(
    graph: Graph,
    data: Any,
    *,
    method: str = "exact",
    seed: int | None = 0,
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
) -> float:
    """The log probability or density of the data; `-inf` if they are impossible."""
    check_options(method, seed)
    structure = structure_of(graph)
    values, evidence = checked_values(structure), read_evidence(structure, data, sequence)
    return Run(Engine.of(evidence, memory_limit), values, Goal.LIKELIHOOD).log_likelihood


def check_options(method: str, seed: int | None) -> None:
    if method in _APPROXIMATIONS:
        raise Error(f"The approximate method {method!r} is not supported yet. Use method='exact'.")
    if method not in METHODS:
        raise Error(f"There is no method {method!r}. {suggestion(method, METHODS)}")
    if seed is not None and not (is_whole(seed) and seed >= 0):
        raise Error(f"seed must be a whole number from 0, or None for a fresh one, not {seed!r}.")


class RunAnswers:
    """Answers from a run. A node that the run left out as barren gets a further run when it is asked for."""

    def __init__(self, run: Run, memory_limit: float) -> None:
        self._runs, self._memory_limit = [run], memory_limit

    def probabilities(self, name: str) -> Array:
        return self._run_for(name).probabilities(name)

    def moments(self, name: str, detail: Detail) -> tuple[Array, Array | None]:
        return self._run_for(name).moments(name, detail)

    def row_log_likelihood(self) -> Array:
        run = self._runs[0]
        return (run if run.rows_are_sound else Run(run.engine, run.values, Goal.PREDICTION)).row_log_likelihood

    def _run_for(self, name: str) -> Run:
        for run in self._runs:
            if name in run.engine.plan.answers:
                return run
        evidence = run.engine.evidence
        try:
            engine = Engine.of(evidence, self._memory_limit, evidence.structure.nodes, marginals=True)
        except TooLargeError:
            engine = Engine.of(evidence, self._memory_limit, [name], marginals=True)
        self._runs[1:] = [Run(engine, run.values, run.goal)]
        return self._runs[1]
