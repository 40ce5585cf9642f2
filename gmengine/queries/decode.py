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
    """Each hidden node's values in the most probable joint configuration, or the best that an approximation finds.

    Discrete nodes are maximised with the continuous ones integrated out, and those are then at their means. Gaps in
    an observed discrete node are summed out if it has no children, and otherwise decoded too.
    """
    request, (evidence, values) = (
        Request(method, seed, memory_limit, groups, tuning),
        read_problem(graph, data, sequence, method),
    )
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
