"""`log_likelihood`, for data wherever they are."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from gmengine.data.dates import notes_on_dates
from gmengine.data.sources.opening import opened
from gmengine.data.sources.slabs import Reader
from gmengine.errors import DataError, DataWarning, Error, listing, warn
from gmengine.graph.graph import Graph, structure_of
from gmengine.inference.blocks.data import BlockData
from gmengine.inference.exact.change_of_variables import prepared
from gmengine.inference.exact.engine import Impossible
from gmengine.inference.second_opinion import warn_if_poor
from gmengine.inference.solution import Goal, Solver
from gmengine.inference.solvers import by_first_method, solver_for
from gmengine.inference.stationary import checked_values
from gmengine.planning.limits import noiseless_families
from gmengine.planning.methods import InferenceProblem, MethodChoice
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request, Tuning
from gmengine.planning.visibility import Visibility
from gmengine.queries.infer import read_problem
from gmengine.rewrites.soft_evidence import takes_soft_evidence

_SAMPLE_ROWS = 100


@takes_soft_evidence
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
    client: Any = None,
) -> float:
    """The log probability or density of the data, in nats.

    Parameters
    ----------
    graph : Graph
        The model. Every parameter must have a value.
    data : array, frame, dict, list, path or Blocks
        As for `gm.fit`, so of any size.
    method : str
        By default it insists on "exact". "auto" or a name allows an approximation, as for `gm.infer`.
    seed, sequence, memory_limit, groups, tuning
        As for `gm.infer`.
    client : distributed.Client, optional
        Its workers hold the data and do the work.

    Returns
    -------
    float
        It is `-inf` for impossible data. An approximation gives its bound or its estimate.

    Raises
    ------
    gm.GraphError
        If the graph is not valid, or a parameter has no value.
    gm.DataError
        If the data do not suit the graph.
    gm.TooLargeError
        If exact inference is out of reach, and no other method is allowed.
    gm.Error
        If zero noise leaves the data a cost and no density.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> rain = graph.discrete("rain", ["no", "yes"], table=[0.8, 0.2])
    >>> graph.edge(rain, graph.discrete("road", ["clear", "jammed"], table=[[0.9, 0.1], [0.4, 0.6]]))
    >>> print(np.exp(gm.log_likelihood(graph, {"road": "jammed"})).round(2))
    0.2
    """
    request, structure = Request(method, seed, memory_limit, groups, tuning), structure_of(graph)
    if method == "gibbs":
        raise Error("The method 'gibbs' gives no likelihood. Use 'structured' for a lower bound.")
    structure.values()  # a missing value is reported before any fault in the data
    found = opened(Reader(structure, sequence), data, None, client, {})
    solver: Callable[[MethodChoice], Solver]
    if found.store is None:
        evidence, values = read_problem(graph, found.whole, sequence, method)
        problem = InferenceProblem(evidence.structure, Visibility.of(evidence), request)
        solver = partial(solver_for, problem, evidence=evidence)
    else:
        blocks = BlockData.of(found.store, _SAMPLE_ROWS, found.block_rows, with_sums=False)
        blocks = blocks.under(prepared(blocks.outline, method).structure)
        problem, values = blocks.problem(request, learning=False), checked_values(blocks.structure)
        solver = partial(blocks.solver, problem)
        for note in notes_on_dates(structure, data, sequence):
            warn(note, DataWarning)
    try:
        choice, solution = by_first_method(problem, lambda choice: solver(choice).run(values, Goal.LIKELIHOOD))
    except Impossible:
        return -np.inf
    if solution.cost is not None:
        names = listing(family.name for family in noiseless_families(solution.plan))
        raise DataError(
            f"The data have no density: with the zero noise of {names}, some observed values are exact functions of "
            "others. Give it some noise, or read gm.infer(graph, data).cost."
        )
    solution.diagnostics.warn_unless_converged(choice.provenance.label)
    if found.store is None:
        warn_if_poor(problem, choice, evidence, values)
    return solution.objective
