"""`decode`: the most probable configuration."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmengine.data.entries import to_labels
from gmengine.data.evidence import Column, Evidence
from gmengine.data.reading import read_evidence
from gmengine.graph.graph import Graph, structure_of
from gmengine.graph.structure import Values
from gmengine.inference.discrete import Goal
from gmengine.inference.engine import Densities, Engine, Run, impossible
from gmengine.inference.first_rows import best_with_past_summed
from gmengine.inference.queries import check_options
from gmengine.inference.stationary import checked_values
from gmengine.kernels.contractions import BEST
from gmengine.planning.cost import DEFAULT_MEMORY_LIMIT


def decode(
    graph: Graph,
    data: Any,
    *,
    method: str = "exact",
    seed: int | None = 0,
    sequence: Hashable | None = None,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
) -> dict[str, NDArray[Any]]:
    """Each hidden node's values in the most probable joint configuration.

    Discrete nodes are maximised with the continuous ones integrated out, and those are then at their means. Gaps in
    an observed discrete node are summed out if it has no children, and otherwise decoded too.
    """
    check_options(method, seed)
    structure = structure_of(graph)
    values, evidence = checked_values(structure), read_evidence(structure, data, sequence)
    gappy = {name for name in structure.nodes if name not in evidence.seen or evidence.seen[name].gaps is not None}
    wanted = [
        name
        for name, node in structure.nodes.items()
        if (not node.observed and node.kind != "input") or (node.discrete and name in gappy and structure.digraph[name])
    ]
    discrete = [name for name in wanted if structure.nodes[name].discrete]
    evidence = evidence.with_columns(_best_states(Engine.of(evidence, memory_limit, discrete), values))
    decoded = {name: to_labels(structure.nodes[name], evidence.seen[name].values) for name in discrete}
    if len(discrete) < len(wanted):
        run = Run(Engine.of(evidence, memory_limit, wanted), values, Goal.SMOOTH).require_possible()
        decoded.update({name: np.array(run.moments(name, "mean")[0]) for name in wanted if name not in decoded})
    return {name: evidence.in_given_order(decoded[name]) for name in wanted}


def _best_states(engine: Engine, values: Values) -> dict[str, Column]:
    evidence: Evidence = engine.evidence
    densities, scores, columns = Densities(engine, values, keep=False), np.zeros(evidence.rows), {}
    for part in engine.discrete:
        sweep = part.filled(values, BEST, densities.add)
        if part.pasts:
            states = best_with_past_summed(part, sweep, values)
        else:
            sweep.collect()
            states = sweep.backtrack()
        scores += sweep.log_evidence
        variables = part.layout.program.variables
        columns.update({ref.name: Column(states[:, v].copy(), None) for v, ref in enumerate(variables) if ref.lag == 0})
    for run in densities.runs:  # counts alone can be impossible whatever the hidden states
        if not run.engine.part.boundary and run.engine.part.families[0].node.kind == "poisson":
            run.add_log_densities(scores[:, None])
    if scores.min() == -np.inf:
        raise impossible(evidence, Run(engine, values, Goal.PREDICTION).row_log_likelihood)
    return columns
