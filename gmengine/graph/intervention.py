"""`intervene`: Pearl's do-operator, as a change of the graph."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from gmengine.errors import GraphError, listing, suggestion
from gmengine.graph.graph import Graph, declarations_of, from_declarations, structure_of
from gmengine.graph.nodes import Node


def intervene(graph: Graph, values: Mapping[str, Any]) -> Graph:
    """A new graph in which some nodes are set, in every row, and cut from their parents: Pearl's do-operator.

    Parameters
    ----------
    graph : Graph
        The model. Its parameters need no values.
    values : dict
        By node. A discrete node takes one of its states. Any other becomes a constant: a hidden Gaussian node with no
        noise.

    Returns
    -------
    Graph
        The graph under that intervention.

    Raises
    ------
    gm.GraphError
        If a node is unknown, is an input, or cannot take the value.

    Examples
    --------
    >>> graph = gm.Graph()
    >>> rain = graph.discrete("rain", ["no", "yes"], table=[0.8, 0.2])
    >>> graph.edge(rain, graph.discrete("road", ["clear", "jammed"], table=[[0.9, 0.1], [0.4, 0.6]]))
    >>> gm.infer(gm.intervene(graph, {"road": "jammed"}), {})["rain"].probs.round(2)  # a roadblock brings no rain
    array([[0.8, 0.2]])
    """
    structure, declarations = structure_of(graph), declarations_of(graph)
    if not isinstance(values, Mapping):
        raise GraphError(f"intervene takes a dict from nodes to their values, not {values!r:.60}.")
    for given, value in values.items():
        name = given.name if isinstance(given, Node) else given
        if name not in structure.visible:
            raise GraphError(f"The graph has no node {name!r}. {suggestion(name, structure.visible)}")
        if (node := graph[name]).kind == "input":
            raise GraphError(f"{name!r} is an input, which has no parents to be cut from. Give its value in the data.")
        alone = _set_state(node, value) if node.discrete else _set_value(node, value)
        declarations |= declarations_of(alone)
    structure_of(result := from_declarations(declarations))
    return result


def _set_state(node: Node, value: Any) -> Graph:
    states = node.states
    chosen = [isinstance(value, Hashable) and bool(state == value) for state in states]
    if not any(chosen):
        raise GraphError(f"Node {node.name!r} has no state {value!r}. Its states are {listing(states)}.")
    flags: dict[str, Any] = {"observed": node.observed, "per_sequence": node.per_sequence, "columns": node.columns}
    (alone := Graph()).discrete(node.name, node.labels or node.dim, table=np.array(chosen, float), **flags)
    return alone


def _set_value(node: Node, value: Any) -> Graph:
    if node.labels and np.ndim(value) == 0 and value in node.labels:  # an ordinal's level
        value = node.labels.index(value)
    try:
        bias = np.array(np.broadcast_to(np.asarray(value, float), node.dim))
    except (TypeError, ValueError):
        raise GraphError(
            f"Node {node.name!r} must be set to a number, or {node.dim} of them, not {value!r:.60}."
        ) from None
    if node.distribution and not node.distribution.domain.contains(bias).all():
        raise GraphError(f"Node {node.name!r} cannot be set to {value!r}: {node.distribution.domain.rule}.")
    (alone := Graph()).gaussian(node.name, node.dim, bias=bias, noise=0, per_sequence=node.per_sequence)
    return alone
