"""`infer` and `log_likelihood`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from gmengine.data.evidence import Evidence
from gmengine.data.reading import read_evidence
from gmengine.errors import Error
from gmengine.graph.graph import Graph, structure_of
from gmengine.inference.engine import Impossible
from gmengine.inference.solution import Answers, Goal
from gmengine.inference.stationary import checked_values
from gmengine.planning.methods import Choice, Question
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request, Tuning
from gmengine.planning.visibility import Visibility
from gmengine.queries.answers import WithBarrenNodes, solve
from gmengine.queries.posterior import Posterior
from gmengine.queries.solvers import by_first_method, solver_for
from gmengine.queries.stream import filter_row_by_row


def infer(
    graph: Graph,
    data: Any,
    *,
    mode: str = "smooth",
    method: str = "auto",
    seed: int | None = 0,
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    groups: Any = None,
    tuning: Tuning | None = None,
) -> Posterior:
    """Every node's posterior in every row: given all the data or, with `mode="filter"`, the rows so far."""
    request = Request(method, seed, memory_limit, groups, tuning)
    if mode not in ("smooth", "filter"):
        raise Error(f"mode must be 'smooth' or 'filter', not {mode!r}.")
    structure = structure_of(graph)
    values, evidence = checked_values(structure), read_evidence(structure, data, sequence, copy=True)
    question = _question(evidence, request, mode == "filter")
    goal = Goal.SMOOTH if mode == "smooth" else Goal.FILTER

    def work(choice: Choice) -> tuple[Answers, float | None]:
        settled = replace(
            question, request=replace(request, method=choice.method, groups=(choice.groups and groups) or None)
        )
        if goal is Goal.FILTER and structure.temporal and not choice.by_exact_engine:
            return filter_row_by_row(evidence, values, settled.request)
        solution = solver_for(question, choice, evidence).run(values, goal)
        return WithBarrenNodes(solution, settled, evidence, values, goal), solution.log_likelihood

    choice, (answers, total) = by_first_method(question, work)
    return Posterior(answers, evidence, total, choice.account)


def log_likelihood(
    graph: Graph,
    data: Any,
    *,
    method: str = "exact",
    seed: int | None = 0,
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    groups: Any = None,
    tuning: Tuning | None = None,
) -> float:
    """The log probability or density of the data, or an approximate method's figure for it; `-inf` if impossible."""
    request, structure = Request(method, seed, memory_limit, groups, tuning), structure_of(graph)
    if method == "gibbs":
        raise Error("The method 'gibbs' gives no likelihood. Use 'structured' for a lower bound.")
    values, evidence = checked_values(structure), read_evidence(structure, data, sequence)
    try:
        return solve(Question(structure, Visibility.of(evidence), request), evidence, values, Goal.LIKELIHOOD).objective
    except Impossible:
        return -np.inf


def _question(evidence: Evidence, request: Request, filtering: bool) -> Question:
    """Barren nodes wait until they are read. But "auto" must know now whether continuous ones will be exact."""
    structure = evidence.structure
    question = Question(structure, Visibility.of(evidence), request, marginals=True, filtering=filtering)
    barren = [name for name, family in structure.families.items() if not family.is_table]
    barren = [name for name in barren if name not in question.exact_plan.nodes]
    if request.method != "auto" or not barren or question.why_not_exact:
        return question
    wider = replace(question, asked=tuple(barren))
    return wider if wider.why_not_exact and not wider.exact_plan.missing_counts else question
