"""A function edge, rewritten as a node that holds the function's result and adds to the child with a weight of 1."""

from dataclasses import replace

import numpy as np

from gmengine.graph.declared import declare, declare_covariance
from gmengine.graph.nodes import Node, Ref
from gmengine.graph.resolve import Declaration
from gmengine.graph.structure import Structure
from gmengine.parameters.constraints import REAL


def with_results(structure: Structure, declaration: Declaration) -> list[Declaration]:
    """The results' bias, weights and noise only hold the place of the lines that will stand in for the functions."""
    params, results = dict(declaration.params), []
    for edge in declaration.functions:
        node, parents = Node(edge.output, "gaussian", edge.dim, internal=True, is_function=True), edge.parents
        bias, noise = f"{node.name}.bias", f"{node.name}.noise"
        held = {key: params.pop(key) for key in edge.keys.values()}
        held |= {
            bias: declare(bias, REAL, (edge.dim,), 0),
            noise: declare_covariance(noise, edge.dim, np.eye(edge.dim)),
        }
        for parent in parents:
            (key,) = node.edge_keys(parent)
            held[key] = declare(key, REAL, (edge.dim, structure.nodes[parent.name].dim), 0)
        results.append(Declaration(node, held, parents=tuple(dict.fromkeys(parents)), computes=edge))
        key = declaration.node.edge_keys(Ref(node.name))[edge.link]
        params[key] = declare(key, REAL, (edge.dim, edge.dim), 1)
    child = replace(
        declaration,
        params=params,
        parents=declaration.parents + tuple(Ref(result.node.name) for result in results),
        functions=(),
        indirect=tuple(ref for result in results for ref in result.parents),
    )
    return [*results, child]
