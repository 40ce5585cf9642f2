"""`infer`, and the reading of a graph with its data."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from gmengine.data.evidence import Evidence
from gmengine.data.reading import read_evidence
from gmengine.errors import Error
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.structure import Values
from gmengine.inference.exact.change_of_variables import prepared
from gmengine.inference.second_opinion import warn_if_poor
from gmengine.inference.solution import Goal
from gmengine.inference.solvers import by_first_method, solver_for
from gmengine.inference.stationary import checked_values
from gmengine.inference.stream import filter_row_by_row
from gmengine.planning.any_evidence import question_for_any_evidence
from gmengine.planning.methods import InferenceProblem, MethodChoice
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request, Tuning
from gmengine.planning.visibility import Visibility
from gmengine.queries.answers import WithBarrenNodes
from gmengine.queries.posterior import Posterior
from gmengine.queries.predict import predictions
from gmengine.rewrites.nonlinear import lowered, uses_mixtures
from gmengine.rewrites.soft_evidence import takes_soft_evidence


@takes_soft_evidence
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
    """Every node's posterior in every row.

    By the graph's structure, this is the Kalman filter and RTS smoother, forward-backward, a junction tree, or a
    stated approximation.

    Parameters
    ----------
    graph : Graph
        The model. Every parameter must have a value.
    data : array, frame, dict or list
        The evidence, on any nodes. See the notes for its forms.
    mode : "smooth", "filter" or "predict"
        Condition each row on all the rows; on itself and those before it; or on those before it and its own inputs.
    method : str
        "auto" is exact wherever it can be, and otherwise picks an approximation. "exact" insists. The approximations
        are "structured", "mean_field", "gibbs", "loopy", "collapse", "quadrature" and "particles".
    seed : int or None
        Makes an approximation's starts and draws repeatable.
    sequence : column name, optional
        The column whose values tell sequences apart.
    memory_limit : float
        The bytes that an exact plan may need, by its estimate. An approximation may use the larger of this and 4 GB, so
        a low limit is a way to ask for one.
    groups : list of lists of names, optional
        Hidden nodes that an approximation keeps together. Those left out stand alone. A group may mix discrete and
        Gaussian nodes only if it holds all the hidden nodes.
    tuning : Tuning, optional
        The settings of the approximations.

    Returns
    -------
    Posterior
        Its rows are in the order given, with a list's sequences one after another.

    Raises
    ------
    gm.GraphError
        If the graph is not valid, or a parameter has no value.
    gm.DataError
        If the data do not suit the graph, or are impossible under it.
    gm.TooLargeError
        Under "exact", before anything is allocated, if exact inference is out of reach.
    gm.Error
        If the method does not apply. The message names one that does.

    Warns
    -----
    gm.ConvergenceWarning
        If an approximation has not settled, or a better method disagrees with it.
    gm.DataWarning
        If the graph has lags, and the rows' dates are out of step.

    Notes
    -----
    The data may be:

    - a dict of arrays by node, each `(rows, dim)` or `(rows,)`. Scalars are a single row, and a frame may stand for an
      array;
    - an array, for the only observed node;
    - a pandas or polars frame, or a pyarrow Table. Each node takes its `columns`, else the column with its name, else
      `name[0]`, `name[1]`, ... Other columns are ignored;
    - a frame's row, or a dict keyed by columns;
    - a list of those, for one sequence each;
    - a frame or dict with `sequence`. Sequences may interleave, but the rows of each must be in time order.

    Where a single node takes data and it has no `columns`, a frame of its width is taken whole, and further columns
    named after discrete nodes are their labels. A graph that was fitted to a frame looks for the same column names
    afterwards, in any order. That holds for a frame inside a dict too, unless it has none of those names: then it is
    read by position.

    NaN, None and masked entries are missing, and are integrated out one by one. Inputs cannot be missing. A
    `gm.Likelihood` is soft evidence.

    Examples
    --------
    >>> walk = gm.parts.level(noise=0.5).graph(noise=1)
    >>> gm.infer(walk, [10.0, np.nan, 12.0])["level"].mean.ravel().round(2)
    array([10.67, 11.  , 11.33])
    >>> gm.infer(walk, [10.0, np.nan, 12.0], mode="filter")["level"].mean.ravel().round(2)
    array([10.  , 10.  , 11.33])
    """
    request = Request(method, seed, memory_limit, groups, tuning)
    if mode not in ("smooth", "filter", "predict"):
        raise Error(f"mode must be 'smooth', 'filter' or 'predict', not {mode!r}.")
    if mode == "predict":
        return predictions(*read_for_streams(graph, data, sequence, method), request)
    evidence, values = read_problem(graph, data, sequence, method, copy=True)
    problem = _question(evidence, request, mode == "filter")
    goal = Goal.SMOOTH if mode == "smooth" else Goal.FILTER

    def work(choice: MethodChoice) -> Posterior:
        same = (
            method if choice.works_at_points else "auto" if choice.provenance.label != choice.method else choice.method
        )
        settled = replace(problem, request=replace(request, method=same, groups=groups if choice.groups else None))
        if (
            goal is Goal.FILTER
            and evidence.structure.temporal
            and not (choice.by_exact_engine or choice.works_at_points)
        ):
            answers, total = filter_row_by_row(evidence, values, settled.request)
            warn_if_poor(problem, choice, evidence, values)
            return Posterior(answers, evidence, total, choice.provenance, memory_limit)
        solution = solver_for(problem, choice, evidence).run(values, goal)
        warn_if_poor(problem, choice, evidence, values, solution if goal is Goal.SMOOTH else None)
        answers = WithBarrenNodes(solution, settled, evidence, values, goal, may_sample=method == "auto")
        return Posterior(answers, evidence, solution.log_likelihood, choice.provenance, memory_limit, solution.cost)

    return by_first_method(problem, work)[1]


def read_problem(
    graph: Graph, data: Any, sequence: Hashable | None, method: str, copy: bool = False
) -> tuple[Evidence, Values]:
    structure = structure_of(graph)
    structure.values()  # a missing value is reported before any fault in the data
    evidence = prepared(read_evidence(structure, data, sequence, copy=copy), method)
    return evidence, checked_values(evidence.structure)


def read_for_streams(graph: Graph, data: Any, sequence: Hashable | None, method: str) -> tuple[Evidence, Values]:
    """In a form that suits any pattern of gaps, such as rows that are yet to be seen."""
    structure = structure_of(graph)
    structure.values()
    evidence = lowered(read_evidence(structure, data, sequence, copy=True), uses_mixtures(method))
    return evidence, checked_values(evidence.structure)


def _question(evidence: Evidence, request: Request, filtering: bool) -> InferenceProblem:
    """Barren nodes wait until they are read. But "auto" must know now whether continuous ones will be exact."""
    if general := question_for_any_evidence(evidence, request):
        return general
    structure = evidence.structure
    problem = InferenceProblem(structure, Visibility.of(evidence), request, marginals=True, filtering=filtering)
    barren = [name for name, family in structure.families.items() if not family.is_table]
    barren = [name for name in barren if name not in problem.exact_plan.nodes]
    if request.method != "auto" or not barren or problem.why_not_exact:
        return problem
    wider = replace(problem, asked=tuple(barren))
    return wider if (wider.why_not_exact or wider.stand_ins) and not wider.exact_plan.unsummable_gaps else problem
