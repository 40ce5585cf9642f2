"""`decode`: the most probable configuration."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmengine.arrays import Ints
from gmengine.data.entries import to_labels
from gmengine.data.evidence import Column
from gmengine.graph.graph import Graph
from gmengine.inference.second_opinion import warn_if_poor
from gmengine.inference.solution import Goal
from gmengine.inference.solvers import by_first_method, solver_for
from gmengine.planning.methods import InferenceProblem, MethodChoice
from gmengine.planning.request import DEFAULT_MEMORY_LIMIT, Request, Tuning
from gmengine.planning.visibility import Visibility
from gmengine.queries.answers import solve
from gmengine.queries.infer import read_problem
from gmengine.rewrites.soft_evidence import takes_soft_evidence


@takes_soft_evidence
def decode(
    graph: Graph,
    data: Any,
    *,
    method: str = "exact",
    seed: int | None = 0,
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
    groups: Any = None,
    tuning: Tuning | None = None,
) -> dict[str, NDArray[Any]]:
    """The most probable joint configuration of the hidden nodes. On a chain, this is Viterbi's algorithm.

    Discrete nodes are maximised with the continuous ones integrated out, and those are then at their means.

    Parameters
    ----------
    graph : Graph
        The model. Every parameter must have a value.
    data : array, frame, dict or list
        The rows, in any of the forms that `gm.infer` takes. NaN is missing.
    method : str
        By default it insists on "exact". "auto" or a name allows an approximation, as for `gm.infer`.
    seed, sequence, memory_limit, groups, tuning
        As for `gm.infer`.

    Returns
    -------
    dict
        By node, `(rows,)` if it is discrete and otherwise `(rows, dim)`. It covers the nodes that are neither observed
        nor inputs, and also an observed discrete node that has both gaps and children.

    Raises
    ------
    gm.GraphError
        If the graph is not valid, or a parameter has no value.
    gm.DataError
        If the data do not suit the graph, or are impossible under it.
    gm.TooLargeError
        If exact inference is out of reach, and no other method is allowed.

    Examples
    --------
    >>> mixture = gm.templates.mog(1, 2).with_params({"s.table": [0.5, 0.5], "y.bias": [0, 4], "y.noise": 1})
    >>> gm.decode(mixture, [0.3, 5.0, 1.9])["s"].tolist()
    [0, 1, 0]
    """
    request = Request(method, seed, memory_limit, groups, tuning)
    evidence, values = read_problem(graph, data, sequence, method)
    structure, visibility = evidence.structure, Visibility.of(evidence)
    wanted = tuple(
        name
        for name, node in structure.nodes.items()
        if not node.internal
        if (not node.observed and node.kind != "input")
        or (node.discrete and name in visibility.gappy and structure.digraph[name])
    )
    discrete = tuple(name for name in wanted if structure.nodes[name].discrete)
    problem = InferenceProblem(structure, visibility, request, asked=discrete, decoding=True)

    def best_states(choice: MethodChoice) -> dict[str, Ints]:
        solver = solver_for(problem, choice, evidence)
        found = solver.best_states(values)
        solver.decoding.warn_unless_converged(choice.provenance.label)
        warn_if_poor(problem, choice, evidence, values)
        return found

    states = by_first_method(problem, best_states)[1]
    states = {name: path for name, path in states.items() if not structure.nodes[name].internal}
    evidence = evidence.with_columns({name: Column(np.ascontiguousarray(path), None) for name, path in states.items()})
    decoded = {name: to_labels(structure.nodes[name], evidence.seen[name].values) for name in discrete}
    if len(discrete) < len(wanted):
        request = replace(
            request, method=method if method in ("exact", "quadrature", "particles") else "auto", groups=None
        )
        solution = solve(
            InferenceProblem(structure, Visibility.of(evidence), request, wanted), evidence, values, Goal.SMOOTH
        )
        decoded.update({name: np.array(solution.moments(name, "mean")[0]) for name in wanted if name not in decoded})
    return {name: evidence.in_given_order(decoded[name]) for name in wanted}
