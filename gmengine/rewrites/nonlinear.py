"""A graph with nonlinear nodes, rewritten with the Gaussian and discrete nodes that the engine knows.

A root with fixed parameters has independent entries, and each becomes a mixture of Gaussians. Any other nonlinear node
becomes two: the Gaussian that g is applied to, which keeps the node's parameters, and the output of g.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from gmengine.arrays import Array
from gmengine.data.evidence import Evidence
from gmengine.graph.declared import declare, declare_covariance
from gmengine.graph.nodes import Node, Ref, edge_key
from gmengine.graph.resolve import Declaration, Switch, resolve
from gmengine.graph.structure import Structure
from gmengine.parameters.constraints import REAL, SIMPLEX
from gmengine.parameters.forms import as_variances
from gmengine.parameters.param import diag
from gmengine.rewrites.function_edges import with_results
from gmengine.rewrites.mixtures import Mixture, mixture_for
from gmengine.rewrites.row_parameters import with_pickers

_SUMMED_COMPONENTS = 256  # joint, of all the entries of all the roots
_MOST_COMPONENTS, _FEWEST_COMPONENTS = 12, 3  # of one entry


def uses_mixtures(method: str) -> bool:
    """The methods that work at points need no stand-in for a nonlinear root."""
    return method not in ("quadrature", "particles")


def lowered(evidence: Evidence, mixtures: bool = True) -> Evidence:
    """With every rewriting that the engine needs."""
    evidence = with_pickers(evidence)
    structure = lower(evidence.structure, mixtures)
    return evidence if structure is evidence.structure else replace(evidence, structure=structure)


def lower(structure: Structure, mixtures: bool = True) -> Structure:
    return _lower(structure, mixtures) if structure.nonlinear or structure.functions else structure


def independent_entries(structure: Structure, name: str) -> list[tuple[float, float]] | None:
    """For a root whose entries are independent and fixed, the mean and variance that g is applied to in each."""
    family, dim = structure.families[name], structure.nodes[name].dim
    bias, noise = (structure.slots[family.key(part)] for part in ("bias", "noise"))
    if family.reads or family.by_row or bias.start is None or noise.start is None or bias.moves or noise.moves:
        return None
    variances = as_variances(noise.start, noise.form, dim)
    correlated = noise.form == "full" and np.count_nonzero(noise.start) > np.count_nonzero(variances)
    return None if correlated else list(zip(bias.start.tolist(), variances.tolist(), strict=True))


@lru_cache(maxsize=16)
def _lower(structure: Structure, mixtures: bool) -> Structure:
    roots = {
        name: priors for name in structure.nonlinear if mixtures and (priors := independent_entries(structure, name))
    }
    entries = sum(map(len, roots.values()))
    most = int(_SUMMED_COMPONENTS ** (1 / max(entries, 1)) + 1e-9)
    most = min(most, _MOST_COMPONENTS) if most >= _FEWEST_COMPONENTS else _MOST_COMPONENTS // 2
    fitted = {
        name: [
            mixture_for(name, link, *moments, most)
            for link, moments in zip(structure.nodes[name].links, entries, strict=True)
        ]
        for name, entries in roots.items()
    }
    components = np.prod([len(mixture.weights) for mixtures in fitted.values() for mixture in mixtures], dtype=float)
    declarations: list[Declaration] = []
    for name, declaration in structure.declarations.items():
        if name in fitted:
            declarations += (_summed if components <= _SUMMED_COMPONENTS else _apart)(declaration.node, fitted[name])
        else:
            *results, declaration = with_results(structure, declaration)
            declarations += results + (_through_g(declaration) if name in structure.nonlinear else [declaration])
    return replace(
        resolve({declaration.node.name: declaration for declaration in declarations}),
        source=structure,
        before_pickers=structure.before_pickers,
        row_keys=structure.row_keys,
        too_many_components=components > _SUMMED_COMPONENTS,
    )


def _gaussian(
    node: Node, bias: object, noise: object, weights: dict[Ref, Array], switches: tuple[Switch, ...] = ()
) -> Declaration:
    owner = node.owner
    params = {
        f"{owner}.bias": declare(f"{owner}.bias", REAL, (node.dim,), bias),
        f"{owner}.noise": declare_covariance(f"{owner}.noise", node.dim, noise),
    }
    for parent, weight in weights.items():
        params[edge_key(parent, owner)] = declare(edge_key(parent, owner), REAL, np.shape(weight), weight)
    return Declaration(node, params, parents=tuple(weights), switches=switches)


def _through_g(declaration: Declaration) -> list[Declaration]:
    node = declaration.node
    argument = Node(f"{node.name} (before g)", "gaussian", node.dim, keys_of=node.name, internal=True)
    output = replace(node, kind="gaussian", keys_of=f"{node.name} (g)", is_function=True)
    return [
        replace(declaration, node=argument),
        _gaussian(output, 0, np.ones(node.dim), {Ref(argument.name): np.eye(node.dim)}),
    ]


def _component(node: Node, entry: int, mixture: Mixture) -> Declaration:
    component = Node(f"{node.name}[{entry}] (component)", "discrete", len(mixture.weights), internal=True)
    return Declaration(
        component,
        {f"{component.name}.table": declare(f"{component.name}.table", SIMPLEX, (component.dim,), mixture.weights)},
    )


def _summed(node: Node, mixtures: list[Mixture]) -> list[Declaration]:
    """One Gaussian, switched by every entry's component."""
    components = [
        _component(node, entry, mixture) for entry, mixture in enumerate(mixtures) if len(mixture.weights) > 1
    ]
    shape = (*(component.node.dim for component in components), node.dim)
    grids = np.array(list(np.ndindex(*(len(mixture.weights) for mixture in mixtures))))
    means = np.column_stack([mixture.means[grids[:, entry]] for entry, mixture in enumerate(mixtures)]).reshape(shape)
    variances = np.column_stack([mixture.variances[grids[:, entry]] for entry, mixture in enumerate(mixtures)]).reshape(
        shape
    )
    switches = tuple(Switch(Ref(component.node.name), None) for component in components)
    return [*components, _gaussian(replace(node, kind="gaussian"), means, diag(variances), {}, switches=switches)]


def _apart(node: Node, mixtures: list[Mixture]) -> list[Declaration]:
    """A node for each entry, so that no parameter has an axis for every one."""
    declarations, weights = [], dict[Ref, Array]()
    for entry, mixture in enumerate(mixtures):
        component = _component(node, entry, mixture)
        value = Node(f"{node.name}[{entry}] (value)", "gaussian", 1, internal=True)
        switches = (Switch(Ref(component.node.name), None),)
        declarations += [
            component,
            _gaussian(value, mixture.means[:, None], diag(mixture.variances[:, None]), {}, switches=switches),
        ]
        weights[Ref(value.name)] = np.eye(node.dim)[:, entry : entry + 1]
    return [*declarations, _gaussian(replace(node, kind="gaussian"), 0, 0, weights)]
