"""A simpler graph to fit first: the same nodes with no lags, and Gaussians in place of nonlinear ones."""

from dataclasses import replace

from gmengine.errors import Error
from gmengine.graph.declared import declare, declare_covariance
from gmengine.graph.resolve import Declaration, resolve
from gmengine.graph.structure import Structure
from gmengine.parameters.constraints import REAL, SIMPLEX


def simpler(structure: Structure) -> Structure | None:
    structure = structure.source or structure
    if structure.functions or not (structure.longest_lag or structure.nonlinear):
        return None
    try:
        return resolve({name: _without_time(declaration) for name, declaration in structure.declarations.items()})
    except Error:
        return None


def _without_time(declaration: Declaration) -> Declaration:
    node = declaration.node
    parents = tuple(ref for ref in declaration.parents if not ref.lag)
    dropped = {key for ref in declaration.parents if ref.lag for key in node.edge_keys(ref)}
    params = {key: declared for key, declared in declaration.params.items() if key not in dropped}
    switches = [
        replace(
            switch,
            only=switch.only and tuple(part for part in switch.only if part not in dropped and part != "initial"),
        )
        for switch in declaration.switches
        if not switch.selector.lag
    ]
    changed = len(parents) < len(declaration.parents) or len(switches) < len(declaration.switches)
    if node.discrete and changed:
        params = {key: declared for key, declared in params.items() if not key.startswith(f"{node.name}.duration.")}
        params[f"{node.name}.table"] = declare(f"{node.name}.table", SIMPLEX, (node.dim,), None)
    elif node.kind == "nonlinear" or (node.kind == "gaussian" and changed and not node.observed):
        params[f"{node.name}.bias"] = declare(f"{node.name}.bias", REAL, (node.dim,), 0)
        params[f"{node.name}.noise"] = declare_covariance(f"{node.name}.noise", node.dim, 1)
        node = replace(node, kind="gaussian", links=())
    return Declaration(node, params, "omitted", parents, tuple(switch for switch in switches if switch.only != ()))
